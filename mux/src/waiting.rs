//! The requests that wait for one of the mux's own mids, in one queue for each type.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use imip_cache::{Caller, PendingRequest};
use imip_topology::{Presence, Queues, WAS_THERE_WAIT};
use imip_wire::machine::RequestId;
use imip_wire::{Instant, Table};

/// How long a hub's request stands in line with local ones. Without a place in line it would never get a turn.
const QUEUE_TIMEOUT: Duration = Duration::from_millis(100);
const REVIEW_EVERY: Duration = Duration::from_millis(50);

pub(crate) struct Waiting {
    queues: Queues<Arc<str>>,
    /// The hub's requests, until their time in the queue is up.
    timers: Table<RequestId>,
    /// The types for which the hub was told `busy` and awaits `free`.
    awaited_free: BTreeSet<Arc<str>>,
    /// After a restart, every mid may be on its way back until then.
    all_awaited_until: Instant,
    next_review: Instant,
}

impl Waiting {
    pub(crate) fn new(now: Instant, restarted: bool) -> Self {
        Self {
            queues: Queues::default(),
            timers: Table::default(),
            awaited_free: BTreeSet::new(),
            all_awaited_until: if restarted { now + WAS_THERE_WAIT } else { now },
            next_review: Instant::NEVER,
        }
    }

    pub(crate) fn push(&mut self, now: Instant, kind: Arc<str>, id: RequestId, pending: &PendingRequest) {
        if pending.caller == Caller::Hub {
            self.timers.insert(now + QUEUE_TIMEOUT, id);
        }
        self.queues.push(kind, pending.seniority(), id);
        self.next_review = self.next_review.min(now + REVIEW_EVERY);
    }

    /// The request that has waited longest for a type.
    pub(crate) fn front(&self, kind: &Arc<str>) -> Option<RequestId> {
        self.queues.front(kind).map(|(_, id)| id)
    }

    pub(crate) fn remove(&mut self, id: RequestId) {
        self.queues.remove(id);
    }

    /// Takes out a request of the hub's whose time in the queue is up.
    pub(crate) fn pop_expired(&mut self, now: Instant) -> Option<RequestId> {
        std::iter::from_fn(|| self.timers.pop_expired(now)).find(|id| self.queues.remove(*id).is_some())
    }

    /// Notes that the hub awaits `free` for a type. Types that are no longer served are forgotten, to bound the set.
    pub(crate) fn owe_free(&mut self, kind: Arc<str>, is_served: impl Fn(&Arc<str>) -> bool) {
        self.awaited_free.retain(is_served);
        self.awaited_free.insert(kind);
    }

    /// Returns whether the hub awaits `free` for a type, which the caller then sends.
    pub(crate) fn pop_owed_free(&mut self, kind: &Arc<str>) -> bool {
        self.awaited_free.remove(kind)
    }

    /// The types that have a queue, whenever it is time to see whether a mid still serves them.
    pub(crate) fn types_to_review(&mut self, now: Instant) -> Vec<Arc<str>> {
        if now < self.next_review {
            return Vec::new();
        }
        self.next_review = if self.queues.is_empty() { Instant::NEVER } else { now + REVIEW_EVERY };
        self.queues.keys().cloned().collect()
    }

    /// Until when a mid may still turn up for a type that has none. `None` if it has one.
    pub(crate) fn awaited_until(&self, presence: Presence) -> Option<Instant> {
        presence.awaited_until(self.all_awaited_until)
    }

    pub(crate) fn len(&self) -> usize {
        self.queues.len()
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.timers.deadline().min(self.next_review)
    }
}
