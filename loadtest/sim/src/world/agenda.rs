//! What is going to happen, in order of true time.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use imip_wire::Instant;
use imip_wire::machine::{Event, LinkId};

use super::NodeId;
use super::network::Dial;

pub(super) enum Happening {
    /// Something may have arrived at this end of a link.
    Arrival(LinkId),
    /// The other end has stopped trying to deliver what it sent before it closed.
    LingerOver(LinkId),
    Dial(Box<Dial>),
    Alarm(NodeId),
    /// An event for one run of a node's program.
    Tell(NodeId, u32, Box<Event>),
    /// The write that this run started has finished.
    Written(NodeId, u32),
}

struct Entry {
    /// The time, then the order of planning.
    key: Reverse<(Instant, u64)>,
    happening: Happening,
}

#[derive(Default)]
pub(super) struct Agenda {
    entries: BinaryHeap<Entry>,
    planned: u64,
}

impl Agenda {
    pub(super) fn plan(&mut self, at: Instant, happening: Happening) {
        self.planned += 1;
        self.entries.push(Entry { key: Reverse((at, self.planned)), happening });
    }

    /// The next happening, unless it lies after `limit`.
    pub(super) fn pop(&mut self, limit: Instant) -> Option<(Instant, Happening)> {
        let Reverse((at, _)) = self.entries.peek()?.key;
        (at <= limit).then(|| self.entries.pop())?.map(|entry| (at, entry.happening))
    }
}

impl Ord for Entry {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key.cmp(&other.key)
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Entry {}
