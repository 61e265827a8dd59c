//! The names that certificates carry.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

const MAX_NAME_BYTES: usize = 64;

/// The name of a hub, deployment, server or administrator: letters, digits and `.`, `_`, `-`, `@`, `+`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(Arc<str>);

/// Text that is not a [`Name`] or a [`ServerId`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidName {
    /// Empty, too long, or holding a character that names may not.
    #[error("{0:?} is not a name: use 1 to 64 letters, digits and . _ - @ +, starting with a letter or digit")]
    Spelling(String),
    /// The slash is missing.
    #[error("{0:?} does not name a server: write DEPLOYMENT/SERVER, such as vic/adm1")]
    NotAServer(String),
}

impl Name {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let valid = text.len() <= MAX_NAME_BYTES
            && text.starts_with(char::is_alphanumeric)
            && text.chars().all(|c| c.is_alphanumeric() || "._-@+".contains(c));
        if valid { Ok(Self(text.into())) } else { Err(InvalidName::Spelling(text.to_owned())) }
    }
}

impl TryFrom<String> for Name {
    type Error = InvalidName;

    fn try_from(text: String) -> Result<Self, InvalidName> {
        text.parse()
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A server, and so its mux: `DEPLOYMENT/SERVER`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServerId {
    /// The group of servers that share their data.
    pub deployment: Name,
    /// The server's name within its deployment.
    pub server: Name,
}

impl FromStr for ServerId {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let (deployment, server) = text.split_once('/').ok_or_else(|| InvalidName::NotAServer(text.to_owned()))?;
        Ok(Self { deployment: deployment.parse()?, server: server.parse()? })
    }
}

impl fmt::Display for ServerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.deployment, self.server)
    }
}

/// A hub or a mux, as an operator names it: `h1` or `vic/adm1`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum NodeId {
    /// A hub.
    Hub(Name),
    /// A server's mux.
    Mux(ServerId),
}

impl FromStr for NodeId {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        if text.contains('/') { text.parse().map(Self::Mux) } else { text.parse().map(Self::Hub) }
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hub(name) => name.fmt(f),
            Self::Mux(server) => server.fmt(f),
        }
    }
}

/// The role and name in a certificate.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Identity {
    /// A hub.
    Hub(Name),
    /// A server's mux.
    Mux(ServerId),
    /// An operator.
    Admin(Name),
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hub(name) => write!(f, "hub {name}"),
            Self::Mux(server) => write!(f, "mux {server}"),
            Self::Admin(name) => write!(f, "admin {name}"),
        }
    }
}
