//! Sending to a remote server as a `$receive` caller.

use bytes::Bytes;
use imip_wire::{Code, Failure};

use super::{FourBytes, ReplyCode};
use crate::{Client, Error, Request, Response, blocking};

/// The request type that takes the `$receive` structure.
pub const RECEIVE_TYPE: &str = "its.receive";

/// The 299-byte `$receive` structure. A value that is too long for its field fails the call with code 2.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RemoteMessage {
    /// The application's transaction code, of up to four digits.
    pub trans_code: u16,
    /// The application's transaction key, of up to 16 bytes.
    pub trans_key: String,
    /// The sender's Pathway monitor, of up to 8 bytes.
    pub monitor: String,
    /// The sender's Pathway server, of up to 16 bytes.
    pub server: String,
    /// The sender's address, of up to 16 bytes.
    pub address: String,
    /// The remote server's port; by default, the one that ITS itself listens on.
    pub port: Option<u16>,
    /// The remote server's number in the hosts file.
    pub remote_server: u16,
    /// Up to 220 bytes, which are padded with spaces.
    pub data: Bytes,
}

impl RemoteMessage {
    /// A message whose other fields are blank.
    pub fn new(trans_code: u16, remote_server: u16, data: impl Into<Bytes>) -> Self {
        Self { trans_code, remote_server, data: data.into(), ..Self::default() }
    }

    /// The 299 bytes.
    pub fn encode(&self) -> Result<Bytes, Failure> {
        let (trans_code, remote_server) = (format!("{:04}", self.trans_code), format!("{:03}", self.remote_server));
        let port = self.port.map(|port| port.to_string()).unwrap_or_default();
        let mut bytes = b"000299".to_vec();
        for (name, value, width) in [
            ("trans_code", trans_code.as_bytes(), 4),
            ("return_code", b"0000", 4),
            ("trans_key", self.trans_key.as_bytes(), 16),
            ("monitor", self.monitor.as_bytes(), 8),
            ("server", self.server.as_bytes(), 16),
            ("address", self.address.as_bytes(), 16),
            ("port", port.as_bytes(), 6),
            ("remote_server", remote_server.as_bytes(), 3),
            ("data", &self.data, 220),
        ] {
            if value.len() > width {
                return Err(Code::MALFORMED.because(format!("{name} has {} bytes; {width} is the most", value.len())));
            }
            let end = bytes.len() + width;
            bytes.extend_from_slice(value);
            bytes.resize(end, b' ');
        }
        Ok(bytes.into())
    }

    /// The request that carries it to an ITS of `deployment`, for a caller that sets a timeout or a server.
    pub fn to_request(&self, deployment: &str) -> Result<Request, Failure> {
        Ok(Request::new(RECEIVE_TYPE, deployment).with_body(self.encode()?))
    }
}

/// A remote server's reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RemoteReply(Bytes);

impl RemoteReply {
    /// Reads the response to [`RemoteMessage::to_request`]. When ITS itself refused the message, this fails with its
    /// [`ReplyCode`] as the error's code.
    pub fn from_response(response: Response) -> Result<Self, Failure> {
        let reply = Self(response.body().clone());
        match response.field("its_error") {
            _ if reply.0.len() < 14 => Err(Code::MALFORMED.because("the response holds no ITS message")),
            Some(cause) => {
                let code = reply.return_code().number().unwrap_or(ReplyCode::UndefinedState as u16);
                Err(Code(code.into()).because(cause))
            }
            None => Ok(reply),
        }
    }

    /// The whole message, as the remote server wrote it.
    pub fn as_bytes(&self) -> &Bytes {
        &self.0
    }

    /// Its return code.
    pub fn return_code(&self) -> FourBytes {
        FourBytes([self.0[10], self.0[11], self.0[12], self.0[13]])
    }

    /// Its user data, padding included, if it has the layout of the request.
    pub fn data(&self) -> Option<&[u8]> {
        self.0.get(79..)
    }
}

impl Client {
    /// Sends a message through an ITS of this deployment to a remote server in its hosts file, and returns the reply.
    pub async fn send_remote(&self, message: RemoteMessage) -> Result<RemoteReply, Error> {
        let response = self.request(message.to_request(self.server().deployment.as_str())?).await?;
        Ok(RemoteReply::from_response(response)?)
    }
}

impl blocking::Client {
    /// See [`Client::send_remote`].
    pub fn send_remote(&self, message: RemoteMessage) -> Result<RemoteReply, Error> {
        self.block_on(self.as_async().send_remote(message))
    }
}
