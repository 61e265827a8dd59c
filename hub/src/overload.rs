//! Tells a lasting overload from a peak.

use std::time::Duration;

use imip_wire::Instant;

/// The share of a core from which the hub counts as overloaded.
pub(crate) const OVERLOADED_PERCENT: u32 = 90;
/// How long an overload must last before a mux is moved, and so the least time between two moves.
const SUSTAINED_FOR: Duration = Duration::from_secs(10);

/// How busy the hub is, and for how long it has been too busy.
#[derive(Default)]
pub(crate) struct Overload {
    cpu_percent: u32,
    since: Option<Instant>,
}

/// What a reading of the load calls for.
#[derive(PartialEq, Eq)]
pub(crate) enum Verdict {
    Wait,
    /// An overload has begun, so the muxes' requests are to be counted from now.
    StartCounting,
    /// It has lasted, so a mux is to be moved and the count begun again.
    Shed,
}

impl Overload {
    /// Rounded down to tens, so that an idle or steady hub has nothing to announce.
    pub(crate) fn cpu_percent(&self) -> u32 {
        self.cpu_percent
    }

    pub(crate) fn observe(&mut self, now: Instant, percent: u32) -> Verdict {
        self.cpu_percent = percent.min(100) / 10 * 10;
        let (since, verdict) = match self.since {
            _ if percent < OVERLOADED_PERCENT => (None, Verdict::Wait),
            None => (Some(now), Verdict::StartCounting),
            Some(since) if now < since + SUSTAINED_FOR => (Some(since), Verdict::Wait),
            Some(_) => (Some(now), Verdict::Shed),
        };
        self.since = since;
        verdict
    }
}
