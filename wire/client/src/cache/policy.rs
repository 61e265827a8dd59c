//! How a value is kept.

use std::time::Duration;

use crate::word;

/// How a value is kept: for how long, and under which tags. A plain [`Duration`] converts to it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Policy {
    pub(super) ttl: Duration,
    pub(super) tags: Vec<String>,
    pub(super) stale_while_revalidate: Option<Duration>,
    pub(super) stale_if_error: Option<Duration>,
}

impl Policy {
    /// Keeps the value this long, or until it is cleaned.
    #[inline]
    pub const fn new(ttl: Duration) -> Self {
        Self { ttl, tags: Vec::new(), stale_while_revalidate: None, stale_if_error: None }
    }

    /// Adds tags, which may be any strings. [`tag`](super::tag) does the same while the value is computed, and so costs
    /// nothing on a hit.
    pub fn with_tags(mut self, tags: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        self.tags.extend(tags.into_iter().map(word));
        self
    }

    /// For this long after the value expires, one caller computes it again while the others get the old value.
    pub fn stale_while_revalidate(self, window: Duration) -> Self {
        Self { stale_while_revalidate: Some(window), ..self }
    }

    /// For this long after the value expires, it is returned in place of the error of a computation that fails.
    pub fn stale_if_error(self, window: Duration) -> Self {
        Self { stale_if_error: Some(window), ..self }
    }
}

impl From<Duration> for Policy {
    #[inline]
    fn from(ttl: Duration) -> Self {
        Self::new(ttl)
    }
}
