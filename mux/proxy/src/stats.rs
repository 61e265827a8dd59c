//! What the proxy counts.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use imip_wire::report::Histogram;

use crate::lock;
use crate::policy::NoCacheReason;

/// How a request was answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// From the cache, or from another request's fetch.
    Hit,
    /// With a stale copy.
    Stale,
    /// With a copy that the origin has just confirmed.
    Revalidated,
    /// By the origin, with a response that is stored.
    Miss,
    /// By the origin, with a response that is not.
    Pass,
    /// By the origin, for an unsafe method.
    Write,
    /// By the proxy, for a `PURGE`.
    Purge,
    /// With an error of the proxy's, because the origin failed.
    Failed,
    /// With an error of the proxy's, because of the request or a limit.
    Refused,
}

impl Outcome {
    /// Every outcome with its word, in the order of its number.
    pub const ALL: [(Self, &str); 9] = [
        (Self::Hit, "hit"),
        (Self::Stale, "stale"),
        (Self::Revalidated, "revalidated"),
        (Self::Miss, "miss"),
        (Self::Pass, "pass"),
        (Self::Write, "write"),
        (Self::Purge, "purge"),
        (Self::Failed, "failed"),
        (Self::Refused, "refused"),
    ];
}

/// The proxy's state and counters at one moment.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// Whether it has been told to stop.
    pub draining: bool,
    /// Whether its mux is connected and answering.
    pub has_mux: bool,
    /// Clients' connections that are open.
    pub connections: u64,
    /// Requests, by the word of their [`Outcome`].
    pub requests: Vec<(&'static str, u64)>,
    /// Responses that were not stored, by the word of their [`NoCacheReason`].
    pub not_stored: Vec<(&'static str, u64)>,
    /// The time from a request to the origin until its response's head.
    pub origin_latency: Histogram,
    /// Invalidations that were confirmed before their write was answered.
    pub cleans_confirmed: u64,
    /// Those that were not.
    pub cleans_unconfirmed: u64,
    /// Tags whose clean is still to be confirmed. A clean of everything counts as one.
    pub cleans_owed: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Stats {
    requests: [AtomicU64; Outcome::ALL.len()],
    not_stored: [AtomicU64; NoCacheReason::ALL.len()],
    cleans_confirmed: AtomicU64,
    cleans_unconfirmed: AtomicU64,
    origin_latency: Mutex<Histogram>,
}

impl Stats {
    pub(crate) fn count_request(&self, outcome: Outcome) {
        self.requests[outcome as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn count_not_stored(&self, reason: NoCacheReason) {
        self.not_stored[reason as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn count_clean(&self, is_confirmed: bool) {
        if is_confirmed { &self.cleans_confirmed } else { &self.cleans_unconfirmed }.fetch_add(1, Relaxed);
    }

    pub(crate) fn record_origin_latency(&self, took: Duration) {
        lock(&self.origin_latency).record(took);
    }

    /// The counters, with the rest of the report left at its defaults.
    pub(crate) fn report(&self) -> Report {
        let requests = Outcome::ALL.map(|(outcome, word)| (word, self.requests[outcome as usize].load(Relaxed)));
        let reasons = NoCacheReason::ALL.iter();
        Report {
            requests: requests.into(),
            not_stored: reasons.map(|it| (it.as_str(), self.not_stored[*it as usize].load(Relaxed))).collect(),
            origin_latency: lock(&self.origin_latency).clone(),
            cleans_confirmed: self.cleans_confirmed.load(Relaxed),
            cleans_unconfirmed: self.cleans_unconfirmed.load(Relaxed),
            ..Report::default()
        }
    }
}
