//! The mids' requests that cannot go to a hub yet.

use std::collections::BTreeSet;

use imip_wire::machine::RequestId;
use imip_wire::{Instant, Table};

#[derive(Default)]
pub(crate) struct Held {
    for_a_hub: BTreeSet<RequestId>,
    resting: Table<RequestId>,
}

impl Held {
    /// Holds a request until a hub has welcomed us.
    pub(crate) fn await_hub(&mut self, id: RequestId) {
        self.for_a_hub.insert(id);
    }

    pub(crate) fn awaits_hub(&self, id: RequestId) -> bool {
        self.for_a_hub.contains(&id)
    }

    pub(crate) fn stop_awaiting_hub(&mut self, id: RequestId) {
        self.for_a_hub.remove(&id);
    }

    /// Takes out those that wait for a hub, oldest first.
    pub(crate) fn take(&mut self) -> BTreeSet<RequestId> {
        std::mem::take(&mut self.for_a_hub)
    }

    /// Holds a request until `until`.
    pub(crate) fn rest(&mut self, id: RequestId, until: Instant) {
        self.resting.insert(until, id);
    }

    pub(crate) fn pop_rested(&mut self, now: Instant) -> Option<RequestId> {
        self.resting.pop_expired(now)
    }

    pub(crate) fn len(&self) -> usize {
        self.for_a_hub.len() + self.resting.len()
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.resting.deadline()
    }
}
