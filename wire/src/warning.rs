//! What a node tells operators of its troubles.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A trouble that a node has at present.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Warning {
    /// A peer's role and name, an address, `state` or `cleans`.
    pub about: String,
    /// The trouble, in words for the operator.
    pub message: String,
}

impl Warning {
    /// The words in every message about skew. Both ends of a link repeat them, and `imipctl doctor` goes by them.
    pub const SKEW: &str = "clocks are not synchronized";
    /// The same for two muxes with one name.
    pub const DUPLICATE_SERVER: &str = "duplicate server name";
    /// The same for a sender of cleans that are too wide or too frequent.
    pub const COSTLY_CLEANS: &str = "sends cleans that cost others their hits";
    /// The `about` of a hub that waits to found a cluster, or that may have founded one beside the real one.
    pub const FOUNDING: &str = "founding";
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.about, self.message)
    }
}
