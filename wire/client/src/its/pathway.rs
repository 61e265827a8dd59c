//! Serving socket clients as a Pathway server class.

use bytes::Bytes;
use imip_wire::{Code, Failure};

use super::code::Escaped;
use super::{FourBytes, unpadded};
use crate::{Offer, Request, Response};

/// The mids that a monitor name and a server name choose. Letter case and padding are ignored.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Class(String);

impl Class {
    /// Fails with code 2 if the monitor's name is over 8 bytes or the server's over 16, since no message could name it.
    pub fn new(monitor: impl AsRef<[u8]>, server: impl AsRef<[u8]>) -> Result<Self, Failure> {
        let [monitor, server] = [monitor.as_ref(), server.as_ref()].map(|name| unpadded(name).to_ascii_lowercase());
        if monitor.len() > 8 || server.len() > 16 {
            return Err(Code::MALFORMED.because("a Pathway monitor's name has at most 8 bytes, and a server's 16"));
        }
        Ok(Self(format!("its.pathway.{}.{}", Escaped(&monitor), Escaped(&server))))
    }

    /// The request type that its mids serve, such as `its.pathway.$pwy.my-svr`.
    pub fn request_type(&self) -> &str {
        &self.0
    }

    /// The offer of a mid that serves this class alone.
    pub fn offer(&self, capacity: u32) -> Offer {
        Offer::new(capacity).with_types([self.request_type()])
    }
}

/// What a socket client sent to a [`Class`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathwayMessage {
    /// Its transaction code.
    pub trans_code: FourBytes,
    /// Its return code.
    pub return_code: FourBytes,
    /// What follows the 38-byte header.
    pub data: Bytes,
}

impl PathwayMessage {
    /// Reads a request from ITS. Fails with code 2.
    pub fn from_request(request: &Request) -> Result<Self, Failure> {
        let code = |key| {
            let code = request.field(key).and_then(|code| code.parse().ok());
            code.ok_or_else(|| Code::MALFORMED.because(format!("a Pathway request needs a {key} of four characters")))
        };
        Ok(Self { trans_code: code("trans_code")?, return_code: code("return_code")?, data: request.body().clone() })
    }

    /// The request that carries it to a mid of `class` in `deployment`.
    pub fn into_request(self, class: &Class, deployment: &str) -> Request {
        Request::new(class.request_type(), deployment)
            .with_field("trans_code", self.trans_code)
            .with_field("return_code", self.return_code)
            .with_body(self.data)
    }

    /// The response that gives the client `data` and return code 0000.
    pub fn reply(&self, data: impl Into<Bytes>) -> Response {
        Response::new(data)
    }

    /// The same with a return code of the application's.
    pub fn reply_with_code(&self, return_code: FourBytes, data: impl Into<Bytes>) -> Response {
        Response::new(data).with_field("return_code", return_code)
    }
}
