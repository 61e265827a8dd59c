//! The requests that the hub cannot send on yet, in one queue for each destination.

use imip_topology::{Destination, Presence, Queues, WAS_THERE_WAIT};
use imip_wire::machine::RequestId;
use imip_wire::{Instant, Table};

pub(crate) struct Waiting {
    pub(crate) queues: Queues<Destination<'static>>,
    /// Other hubs' requests, until their time in the queue is up.
    timers: Table<RequestId>,
    /// After a restart, every destination may be on its way back until then.
    all_awaited_until: Instant,
}

impl Waiting {
    pub(crate) fn new(now: Instant, restarted: bool) -> Self {
        let all_awaited_until = if restarted { now + WAS_THERE_WAIT } else { now };
        Self { queues: Queues::default(), timers: Table::default(), all_awaited_until }
    }

    /// Lets a request wait only until `until`.
    pub(crate) fn limit(&mut self, id: RequestId, until: Instant) {
        self.timers.insert(until, id);
    }

    /// Takes out a request whose limit has passed.
    pub(crate) fn pop_expired(&mut self, now: Instant) -> Option<RequestId> {
        std::iter::from_fn(|| self.timers.pop_expired(now)).find(|id| self.queues.remove(*id).is_some())
    }

    /// Until when a destination that is absent may still turn up. `None` if it is present.
    pub(crate) fn awaited_until(&self, presence: Presence) -> Option<Instant> {
        presence.awaited_until(self.all_awaited_until)
    }

    pub(crate) fn len(&self) -> usize {
        self.queues.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}
