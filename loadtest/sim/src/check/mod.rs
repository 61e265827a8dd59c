//! What must hold in every run. Each checker has a file of its own and knows nothing of the others.

mod answers;
mod expiry;
mod herds;
mod kept_cleans;
pub(crate) mod losses;
mod orders;
pub(crate) mod recovery;
pub(crate) mod spinning;
mod staleness;

use std::error::Error;
use std::fmt;

use imip_wire::{Instant, InvalidName};
pub use kept_cleans::kept_cleans_have_run;

use crate::History;

/// Something that must not happen, and did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// The checker that objects.
    pub checker: &'static str,
    /// What it saw. Times and the numbers of calls are those in the trace.
    pub detail: String,
}

impl Violation {
    pub(crate) fn new(checker: &'static str, detail: impl Into<String>) -> Self {
        Self { checker, detail: detail.into() }
    }

    /// Names the node that the detail is about.
    pub(crate) fn of(self, node: &str) -> Self {
        Self { detail: format!("{node} {}", self.detail), ..self }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.checker, self.detail)
    }
}

impl Error for Violation {}

impl From<InvalidName> for Violation {
    fn from(error: InvalidName) -> Self {
        Self::new("setup", error.to_string())
    }
}

/// The checks that hold at every moment, however broken the cluster is.
pub fn safety(history: &History, now: Instant) -> Result<(), Violation> {
    staleness::check(history)?;
    orders::check(history)?;
    expiry::check(history)?;
    answers::check(history, now)?;
    herds::check(history)
}
