//! How a simulated mid behaves.

use std::time::Duration;

use imip_wire::{Code, StaleWindows};

/// How a mid serves requests, and how it uses its turns to fill.
#[derive(Clone, Debug)]
pub struct Manner {
    /// The `capacity` in its hello. It serves the types `object` and `order`.
    pub capacity: Option<u64>,
    /// The least time that an answer takes it.
    pub work: Duration,
    /// The most that is added to that at random.
    pub jitter: Duration,
    /// How long its answers may be cached.
    pub ttl: Option<Duration>,
    /// How long they may be served after that.
    pub stale: StaleWindows,
    /// How many times in a hundred it answers `busy`.
    pub busy_percent: u32,
    /// How many answers in a hundred are large.
    pub bulk_percent: u32,
    /// How many have the tag [`crate::Tag::Featured`].
    pub featured_percent: u32,
    /// How many are errors.
    pub error_percent: u32,
    /// The code of those errors, and whether they may be cached.
    pub error: (Code, bool),
    /// How many it never gives.
    pub hang_percent: u32,
    /// Any request or turn kills it.
    pub dies: bool,
    /// It asks for the mux's table of generations, and serves hits from its own memory.
    pub keeps_copies: bool,
}

impl Manner {
    /// A mid that answers at once, with objects that may be cached for an hour.
    pub fn origin() -> Self {
        Self {
            capacity: Some(64),
            work: Duration::from_millis(1),
            jitter: Duration::ZERO,
            ttl: Some(Duration::from_secs(3600)),
            stale: StaleWindows::default(),
            busy_percent: 0,
            bulk_percent: 0,
            featured_percent: 0,
            error_percent: 0,
            error: (Code(503), false),
            hang_percent: 0,
            dies: false,
            keeps_copies: false,
        }
    }

    /// A mid that only asks.
    pub fn asker() -> Self {
        Self { capacity: Some(0), ..Self::origin() }
    }
}
