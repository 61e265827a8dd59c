//! The numbering of one channel's messages, and what is known of each.

use std::collections::{BTreeMap, BTreeSet};

use super::ids::SendingId;
use super::relay::WINDOW;

/// What may be on its way at once, beyond one message.
const WINDOW_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Unsent,
    InFlight,
    /// The other host has it, and waits for an earlier one.
    Early,
}

struct Slot {
    id: SendingId,
    bytes: usize,
    state: State,
    /// An earlier attempt failed in a way that may still have delivered it.
    is_in_doubt: bool,
}

/// What the answer to one attempt says of its message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Attempt {
    Delivered,
    NotDelivered,
    Unknown,
}

/// A message goes from `queued` through `numbered` to `arrived`, and is removed wherever it is when it has an outcome.
#[derive(Default)]
pub(super) struct Window {
    /// Ids ascend, so this is the order of sending.
    queued: BTreeSet<SendingId>,
    numbered: BTreeMap<u64, Slot>,
    /// Those that lie in a mailbox.
    arrived: BTreeMap<u64, SendingId>,
    next_seq: u64,
}

impl Slot {
    fn may_have_arrived(&self) -> bool {
        self.is_in_doubt || self.state != State::Unsent
    }
}

impl Window {
    pub(super) fn queue(&mut self, id: SendingId) {
        self.queued.insert(id);
    }

    pub(super) fn remove(&mut self, id: SendingId, seq: Option<u64>) {
        self.queued.remove(&id);
        if let Some(seq) = seq.filter(|seq| self.id_of(*seq) == Some(id)) {
            self.numbered.remove(&seq);
            self.arrived.remove(&seq);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queued.is_empty() && self.numbered.is_empty() && self.arrived.is_empty()
    }

    /// In the order of sending.
    pub(super) fn ids(&self) -> Vec<SendingId> {
        let numbered = self.numbered.values().map(|slot| &slot.id);
        self.arrived.values().chain(numbered).chain(&self.queued).copied().collect()
    }

    pub(super) fn id_of(&self, seq: u64) -> Option<SendingId> {
        self.numbered.get(&seq).map(|slot| slot.id).or_else(|| self.arrived.get(&seq).copied())
    }

    /// The lowest number that the other host still has to wait for.
    pub(super) fn floor(&self) -> u64 {
        self.numbered.keys().next().copied().unwrap_or(self.next_seq)
    }

    pub(super) fn may_have_arrived(&self, seq: u64) -> bool {
        self.numbered.get(&seq).is_none_or(Slot::may_have_arrived)
    }

    /// Whether the other host may have any of the messages.
    pub(super) fn is_committed(&self) -> bool {
        !self.arrived.is_empty() || self.numbered.values().any(Slot::may_have_arrived)
    }

    /// Whether the other host holds messages whose outcomes it has yet to report.
    pub(super) fn awaits_news(&self) -> bool {
        !self.arrived.is_empty() || self.numbered.values().any(|slot| slot.state == State::Early)
    }

    /// The next message to send or to send again, which then counts as in flight.
    pub(super) fn next_to_send(&mut self, bytes_of: impl Fn(SendingId) -> usize) -> Option<(u64, SendingId)> {
        if let Some((seq, slot)) = self.numbered.iter_mut().find(|(_, slot)| slot.state == State::Unsent) {
            slot.state = State::InFlight;
            return Some((*seq, slot.id));
        }
        let (seq, id) = (self.next_seq, *self.queued.first()?);
        if seq >= self.floor() + WINDOW || self.numbered.values().map(|slot| slot.bytes).sum::<usize>() >= WINDOW_BYTES
        {
            return None;
        }
        self.queued.remove(&id);
        self.numbered.insert(seq, Slot { id, bytes: bytes_of(id), state: State::InFlight, is_in_doubt: false });
        self.next_seq += 1;
        Some((seq, id))
    }

    pub(super) fn note_attempt(&mut self, seq: u64, result: Attempt) {
        if let Some(slot) = self.numbered.get_mut(&seq) {
            slot.state = if result == Attempt::Delivered { State::Early } else { State::Unsent };
            slot.is_in_doubt |= result == Attempt::Unknown;
        }
    }

    /// Marks one message below `next` as having arrived, and returns it.
    pub(super) fn pop_arrived(&mut self, next: u64) -> Option<SendingId> {
        let (seq, Slot { id, .. }) = self.numbered.first_entry().filter(|first| *first.key() < next)?.remove_entry();
        self.arrived.insert(seq, id);
        Some(id)
    }

    /// Starts over for a new session. Returns the messages that the old one may have had, which cannot be sent again.
    pub(super) fn restart(&mut self) -> Vec<SendingId> {
        let Self { queued, numbered, arrived, .. } = std::mem::take(self);
        let (doubtful, unsent): (Vec<_>, Vec<_>) = numbered.into_values().partition(Slot::may_have_arrived);
        self.queued = queued;
        self.queued.extend(unsent.iter().map(|slot| slot.id));
        arrived.into_values().chain(doubtful.iter().map(|slot| slot.id)).collect()
    }
}
