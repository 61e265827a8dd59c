//! One commproc's mailbox.

use std::collections::VecDeque;

use bytes::Bytes;
use imip_wire::commd::Delivery;
use imip_wire::machine::ReplyTo;
use imip_wire::{Instant, Message, ServerId, Typed};

use super::address::{Filter, Label};
use super::config::Config;
use super::ids::{LetterId, SendingId, SessionId};

/// What a message costs beside its body, so that empty ones count too.
pub(super) const OVERHEAD_BYTES: usize = 128;
/// A sender whose last message found plenty of space is answered at once, for up to this many messages and bytes.
pub(super) const MAX_UNCONFIRMED: usize = 64;
pub(super) const MAX_UNCONFIRMED_BYTES: usize = 1 << 20;

/// Who is told of a message's outcome.
#[derive(Clone, Copy, Debug)]
pub(super) enum Origin {
    Here(SendingId),
    /// Another host, which knows the message by this number.
    Session(SessionId, u64),
}

/// A message in a mailbox.
pub(super) struct Letter {
    /// The main name of the sender's host.
    pub(super) host: ServerId,
    pub(super) sender: Label,
    pub(super) body: Bytes,
    pub(super) origin: Origin,
    /// When a synchronous message is withdrawn.
    pub(super) until: Option<Instant>,
}

pub(super) struct Slot {
    pub(super) id: LetterId,
    pub(super) letter: Letter,
    /// The letter has been sent to the receiver, which has not acknowledged it yet.
    pub(super) is_handed_over: bool,
}

#[derive(Default)]
pub(super) struct Mailbox {
    slots: VecDeque<Slot>,
    bytes: usize,
    /// The `receive_message` that waits. No letter in the mailbox matches it.
    waiting: Option<(ReplyTo, Filter)>,
}

/// How full a mailbox is after taking a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum MailboxSpace {
    Plenty,
    Little,
}

/// Where a synchronous message stands when its timer fires.
pub(super) enum Expiry {
    /// The receiver has not asked for it.
    Unseen,
    /// The receiver has it, and gets a little longer to acknowledge it.
    InGrace,
    /// That extra time has passed too.
    NeverTaken,
}

impl Letter {
    pub(super) fn bytes(&self) -> usize {
        self.body.len() + OVERHEAD_BYTES
    }
}

impl Slot {
    fn hand_over(&mut self) -> Message {
        self.is_handed_over = true;
        let Letter { host, sender, body, .. } = &self.letter;
        Delivery { from_host: host.clone(), from_name: sender.name.clone(), from_id: sender.id, number: self.id.0 }
            .to_message()
            .with_body(body.clone())
    }
}

impl Mailbox {
    pub(super) fn is_waiting(&self) -> bool {
        self.waiting.is_some()
    }

    pub(super) fn letters(&self) -> impl ExactSizeIterator<Item = &Letter> {
        self.slots.iter().map(|slot| &slot.letter)
    }

    pub(super) fn waits_for(&self, letter: &Letter) -> bool {
        self.waiting.as_ref().is_some_and(|(_, filter)| filter.matches(&letter.host, &letter.sender))
    }

    /// An empty mailbox takes a letter of any size.
    pub(super) fn fits(&self, letter: &Letter, config: &Config) -> bool {
        self.slots.len() < config.mailbox_messages
            && (self.bytes + letter.bytes() <= config.mailbox_bytes || self.slots.is_empty())
    }

    /// Whether it is less than half full, and could take all that one sender may send unconfirmed.
    pub(super) fn has_plenty_of_space(&self, config: &Config) -> bool {
        self.slots.len() + MAX_UNCONFIRMED <= config.mailbox_messages
            && self.bytes + MAX_UNCONFIRMED_BYTES <= config.mailbox_bytes
            && self.slots.len() < config.mailbox_messages / 2
            && self.bytes < config.mailbox_bytes / 2
    }

    /// Adds a letter. If a receive waits for it, returns that call and its answer.
    pub(super) fn push(&mut self, id: LetterId, letter: Letter) -> Option<(ReplyTo, Message)> {
        debug_assert!(self.slots.back().is_none_or(|last| last.id < id), "letters are found by binary search");
        self.bytes += letter.bytes();
        let reply_to = if self.waits_for(&letter) { self.stop_waiting() } else { None };
        let mut slot = Slot { id, letter, is_handed_over: false };
        let answer = reply_to.map(|reply_to| (reply_to, slot.hand_over()));
        self.slots.push_back(slot);
        answer
    }

    /// The delivery of the oldest letter that matches. The letter stays until it is removed.
    pub(super) fn hand_over_oldest(&mut self, filter: &Filter) -> Option<Message> {
        self.slots.iter_mut().find(|slot| filter.matches(&slot.letter.host, &slot.letter.sender)).map(Slot::hand_over)
    }

    pub(super) fn wait(&mut self, reply_to: ReplyTo, filter: Filter) {
        debug_assert!(self.waiting.is_none(), "the earlier receive is answered first");
        self.waiting = Some((reply_to, filter));
    }

    /// Returns the receive that waited, which the caller must answer.
    pub(super) fn stop_waiting(&mut self) -> Option<ReplyTo> {
        self.waiting.take().map(|(reply_to, _)| reply_to)
    }

    pub(super) fn is_handed_over(&self, id: LetterId) -> bool {
        self.position(id).is_some_and(|position| self.slots[position].is_handed_over)
    }

    pub(super) fn expire(&mut self, id: LetterId) -> Option<Expiry> {
        let slot = self.slots.get_mut(self.position(id)?)?;
        Some(match (slot.is_handed_over, slot.letter.until.take()) {
            (false, _) => Expiry::Unseen,
            (true, Some(_)) => Expiry::InGrace,
            (true, None) => Expiry::NeverTaken,
        })
    }

    pub(super) fn remove(&mut self, id: LetterId) -> Option<Slot> {
        self.slots.remove(self.position(id)?).inspect(|slot| self.bytes -= slot.letter.bytes())
    }

    pub(super) fn into_slots(self) -> VecDeque<Slot> {
        self.slots
    }

    fn position(&self, id: LetterId) -> Option<usize> {
        self.slots.binary_search_by_key(&id, |slot| slot.id).ok()
    }
}
