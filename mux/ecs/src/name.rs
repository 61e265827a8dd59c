//! The names of nodes and networks. They end up in request types, file names, tables and arguments.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::error::{Error, Result, excerpt, fail};

/// A node's name: one to eight characters, in which letter case counts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeName(Arc<str>);

/// A network's `MAIL_MRK`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mark(Arc<str>);

fn is_word(text: &str, most: usize) -> bool {
    (1..=most).contains(&text.chars().count())
        && !text.contains(|c: char| c.is_whitespace() || c.is_control() || c == ':')
}

impl NodeName {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for NodeName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if !is_word(text, 8) || text.contains(['/', '|', '=']) || text.starts_with(['-', '.', '#']) {
            fail!(
                "{:?} is not a node name: use 1 to 8 characters without spaces or : / | =, and do not start with - . #",
                excerpt(text)
            );
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl Mark {
    /// The mark as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for Mark {
    fn default() -> Self {
        Self(imip_client::ecs::DEFAULT_MARK.into())
    }
}

impl FromStr for Mark {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if !is_word(text, 64) {
            fail!("{:?} is not a mark: use 1 to 64 characters without spaces or colons", excerpt(text));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
