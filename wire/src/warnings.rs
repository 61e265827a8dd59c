//! Troubles that repeat, kept so that each is logged once and can be asked for.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Instant;

const MAX_WARNINGS: usize = 64;
/// A trouble that has not recurred for this long is over.
const KEPT_FOR: Duration = Duration::from_secs(30);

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
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.about, self.message)
    }
}

/// The latest trouble with each subject, such as a peer or an address.
#[derive(Debug, Default)]
pub struct Warnings(BTreeMap<String, (Instant, String)>);

impl Warnings {
    /// Notes a trouble. Returns whether it is news, and so should be logged.
    pub fn note(&mut self, now: Instant, subject: String, trouble: &str) -> bool {
        self.0.retain(|_, (last, _)| now < *last + KEPT_FOR);
        if self.0.len() >= MAX_WARNINGS && !self.0.contains_key(&subject) {
            return false;
        }
        self.0.insert(subject, (now, trouble.to_owned())).is_none_or(|(_, before)| before != trouble)
    }

    /// The trouble with `subject` is over.
    pub fn clear(&mut self, subject: &str) {
        self.0.remove(subject);
    }

    /// The troubles that are not over.
    pub fn current(&self, now: Instant) -> Vec<Warning> {
        let current = self.0.iter().filter(|(_, (last, _))| now < *last + KEPT_FOR);
        current.map(|(subject, (_, trouble))| Warning { about: subject.clone(), message: trouble.clone() }).collect()
    }
}
