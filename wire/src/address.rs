//! Where a hub listens.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The port of an address that names none.
pub const DEFAULT_PORT: u16 = 2345;

const MAX_HOST_BYTES: usize = 253;

/// A hub's address as people write it. Names are resolved at every dial.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Address {
    /// An IPv4 or IPv6 address with its port.
    Ip(SocketAddr),
    /// A DNS name. Without a port its SRV records are tried, and then [`DEFAULT_PORT`].
    Name {
        /// The name, in lower case.
        host: String,
        /// The port, if one was written.
        port: Option<u16>,
    },
}

/// Text that is not an [`Address`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an address: write HOST, HOST:PORT or [IPv6]:PORT, with a port up to 65535")]
pub struct InvalidAddress(String);

impl FromStr for Address {
    type Err = InvalidAddress;

    fn from_str(text: &str) -> Result<Self, InvalidAddress> {
        let invalid = || InvalidAddress(text.to_owned());
        if let Ok(socket) = text.parse() {
            return Ok(Self::Ip(socket));
        }
        let unbracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(ip) = unbracketed.parse::<IpAddr>() {
            return Ok(Self::Ip((ip, DEFAULT_PORT).into()));
        }
        let (host, port) = match text.split_once(':') {
            Some((host, port)) => (host, Some(port.parse().map_err(|_| invalid())?)),
            None => (text, None),
        };
        // Digits and dots alone are a mistyped IP address or a bare port, never a name.
        let is_name = host.len() <= MAX_HOST_BYTES
            && host.bytes().any(|byte| byte.is_ascii_alphabetic())
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
        if is_name { Ok(Self::Name { host: host.to_ascii_lowercase(), port }) } else { Err(invalid()) }
    }
}

impl From<SocketAddr> for Address {
    fn from(socket: SocketAddr) -> Self {
        Self::Ip(socket)
    }
}

impl TryFrom<String> for Address {
    type Error = InvalidAddress;

    fn try_from(text: String) -> Result<Self, InvalidAddress> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(socket) => socket.fmt(f),
            Self::Name { host, port: Some(port) } => write!(f, "{host}:{port}"),
            Self::Name { host, port: None } => f.write_str(host),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read_and_mistakes_are_refused() {
        for (text, written) in [
            ("127.0.0.1", "127.0.0.1:2345"),
            ("::1", "[::1]:2345"),
            ("[::1]", "[::1]:2345"),
            ("[::1]:7", "[::1]:7"),
            ("Hubs.Example", "hubs.example"),
            ("localhost:9", "localhost:9"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), written);
        }
        for text in ["", "2345", ":2345", "127.0.0.256", "hub:70000", "quic://hub", "a b"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
