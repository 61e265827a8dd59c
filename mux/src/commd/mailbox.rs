//! A message's last step: into its receiver's mailbox, and out of it.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use imip_wire::commd::{Delivery, ReceiveMessage, TakeMessage};
use imip_wire::machine::ReplyTo;
use imip_wire::{Failure, Instant, Message, ServerId, Typed};

use super::address::{Filter, Label, LabelPattern};
use super::commprocs::{Commproc, not_enrolled};
use super::relay::Outcome;
use super::sending::{MAX_UNCONFIRMED, MAX_UNCONFIRMED_BYTES};
use super::timers::Timer;
use super::{Commd, EnrollmentId, LetterId, SendingId, SessionId};

/// What a message costs beside its body, so that empty ones count too.
pub(super) const OVERHEAD_BYTES: usize = 128;
/// How much longer a receiver has to take a message that it was handed just before its time ran out.
const TAKE_GRACE: Duration = Duration::from_secs(1);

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

struct Slot {
    id: LetterId,
    letter: Letter,
    /// The receiver has been sent it, and so may have it.
    is_handed_over: bool,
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

impl Letter {
    fn bytes(&self) -> usize {
        self.body.len() + OVERHEAD_BYTES
    }
}

impl Slot {
    fn hand_over(&mut self) -> Message {
        self.is_handed_over = true;
        let Letter { host, sender, body, .. } = &self.letter;
        Delivery { from_host: host.clone(), from_name: sender.name.clone(), from_id: sender.id, number: self.id }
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

    fn waits_for(&self, letter: &Letter) -> bool {
        self.waiting.as_ref().is_some_and(|(_, filter)| filter.matches(&letter.host, &letter.sender))
    }

    fn position(&self, id: LetterId) -> Option<usize> {
        self.slots.binary_search_by_key(&id, |slot| slot.id).ok()
    }
}

impl Commd {
    /// Puts a message in the mailbox of one commproc that matches `to`. If it cannot, the sender must be told why.
    pub(super) fn place(&mut self, to: &LabelPattern, letter: Letter) -> Result<MailboxSpace, Outcome> {
        let enrollment = self.choose_receiver(to, &letter).ok_or(Outcome::NotEnrolled)?;
        let (id, config, total) = (self.number(), &self.config, &mut self.commprocs.mailbox_bytes);
        let mailbox = &mut self.commprocs.all.get_mut(&enrollment).ok_or(Outcome::NotEnrolled)?.mailbox;
        let is_full = mailbox.slots.len() >= config.mailbox_messages
            || (mailbox.bytes + letter.bytes() > config.mailbox_bytes && !mailbox.slots.is_empty())
            || *total >= config.total_bytes();
        if is_full {
            return Err(Outcome::MailboxFull);
        }
        mailbox.bytes += letter.bytes();
        *total += letter.bytes();
        if let Some(until) = letter.until {
            self.timers.set(Timer::Letter(enrollment, id), until);
        }
        let mut slot = Slot { id, letter, is_handed_over: false };
        if mailbox.waits_for(&slot.letter)
            && let Some((reply_to, _)) = mailbox.waiting.take()
        {
            self.timers.clear(Timer::Receive(enrollment));
            self.out.answer(reply_to, slot.hand_over());
        }
        mailbox.slots.push_back(slot);
        let has_plenty = config.mailbox_messages - mailbox.slots.len() >= MAX_UNCONFIRMED
            && mailbox.bytes + MAX_UNCONFIRMED_BYTES <= config.mailbox_bytes
            && mailbox.slots.len() < config.mailbox_messages / 2
            && mailbox.bytes < config.mailbox_bytes / 2
            && *total < config.total_bytes() / 2;
        Ok(if has_plenty { MailboxSpace::Plenty } else { MailboxSpace::Little })
    }

    /// One that waits for the message, or else the one with the least to read. The sender itself comes last, and never
    /// matches a wildcard name.
    fn choose_receiver(&self, to: &LabelPattern, letter: &Letter) -> Option<EnrollmentId> {
        let mut best = None;
        for (enrollment, commproc) in self.commprocs.matching(to) {
            let is_sender = matches!(letter.origin, Origin::Here(_)) && commproc.label == letter.sender;
            if !is_sender && commproc.mailbox.waits_for(letter) {
                return Some(enrollment);
            } else if !is_sender || to.name.is_some() {
                let rank = (is_sender, commproc.mailbox.slots.len(), enrollment);
                best = Some(best.map_or(rank, |best| rank.min(best)));
            }
        }
        best.map(|(.., enrollment)| enrollment)
    }

    /// A commproc waits in one receive at a time, so this ends an earlier one.
    pub(super) fn receive_message(
        &mut self,
        now: Instant,
        reply_to: ReplyTo,
        call: ReceiveMessage,
    ) -> Result<(), Failure> {
        let host = call.from_host.filter(|host| !host.is_empty()).map(|host| self.hosts.resolve(Some(&host)));
        let host = host.transpose()?;
        let or_host = host.as_ref().filter(|host| self.hosts.may_be_own(host)).map(|_| self.hosts.own().clone());
        let filter = Filter { host, or_host, pattern: LabelPattern::new(call.from_name, call.from_id) };
        let (enrollment, _) = self.commprocs.caller(now, reply_to.link, call.name, call.id)?;
        self.end_receive(now, enrollment);
        let Some(mailbox) = self.commprocs.mailbox(enrollment) else { return Ok(()) };
        let oldest = mailbox.slots.iter_mut().find(|slot| filter.matches(&slot.letter.host, &slot.letter.sender));
        match (oldest, call.timeout.filter(|timeout| !timeout.is_zero())) {
            (Some(slot), _) => self.out.answer(reply_to, slot.hand_over()),
            (None, None) => self.answer(reply_to, Ok(())),
            (None, Some(timeout)) => {
                mailbox.waiting = Some((reply_to, filter));
                self.timers.set(Timer::Receive(enrollment), now + timeout);
            }
        }
        Ok(())
    }

    /// Tells a receive that waits that there is no message.
    pub(super) fn end_receive(&mut self, now: Instant, enrollment: EnrollmentId) {
        if let Some(commproc) = self.commprocs.all.get_mut(&enrollment)
            && let Some((reply_to, _)) = commproc.mailbox.waiting.take()
        {
            commproc.active_at = now;
            self.timers.clear(Timer::Receive(enrollment));
            self.answer(reply_to, Ok(()));
        }
    }

    pub(super) fn take_message(&mut self, now: Instant, reply_to: ReplyTo, call: TakeMessage) -> Result<(), Failure> {
        let (enrollment, Commproc { mailbox, .. }) = self.commprocs.caller(now, reply_to.link, call.name, call.id)?;
        // A number from before a restart must not take a message that the receiver has never seen.
        if mailbox.position(call.number).is_some_and(|position| mailbox.slots[position].is_handed_over) {
            self.remove_letter(enrollment, call.number, Outcome::Taken);
        }
        self.answer(reply_to, Ok(()));
        Ok(())
    }

    pub(super) fn expire_letter(&mut self, now: Instant, enrollment: EnrollmentId, id: LetterId) {
        let mailbox = self.commprocs.mailbox(enrollment);
        let Some(slot) = mailbox.and_then(|mailbox| mailbox.slots.get_mut(mailbox.position(id)?)) else { return };
        match (slot.is_handed_over, slot.letter.until.take()) {
            (false, _) => self.remove_letter(enrollment, id, Outcome::Withdrawn),
            (true, Some(_)) => self.timers.set(Timer::Letter(enrollment, id), now + TAKE_GRACE),
            (true, None) => self.remove_letter(enrollment, id, Outcome::Unconfirmed),
        }
    }

    pub(super) fn close_mailbox(&mut self, enrollment: EnrollmentId, label: &Label, mailbox: Mailbox) {
        if let Some((reply_to, _)) = mailbox.waiting {
            self.timers.clear(Timer::Receive(enrollment));
            self.answer(reply_to, Err(&not_enrolled(label)));
        }
        if !mailbox.slots.is_empty() {
            tracing::warn!(commproc = %label, messages = mailbox.slots.len(), "a commproc has left messages untaken");
        }
        for slot in mailbox.slots {
            let outcome = if slot.is_handed_over { Outcome::Unconfirmed } else { Outcome::Left };
            self.end_letter(enrollment, &slot, outcome);
        }
    }

    fn remove_letter(&mut self, enrollment: EnrollmentId, id: LetterId, outcome: Outcome) {
        let Some(mailbox) = self.commprocs.mailbox(enrollment) else { return };
        if let Some(slot) = mailbox.position(id).and_then(|position| mailbox.slots.remove(position)) {
            mailbox.bytes -= slot.letter.bytes();
            self.end_letter(enrollment, &slot, outcome);
        }
    }

    fn end_letter(&mut self, enrollment: EnrollmentId, slot: &Slot, outcome: Outcome) {
        self.commprocs.mailbox_bytes -= slot.letter.bytes();
        self.timers.clear(Timer::Letter(enrollment, slot.id));
        match slot.letter.origin {
            Origin::Here(id) => self.conclude_with(id, outcome),
            Origin::Session(id, seq) => self.sessions.log(id, seq, outcome),
        }
    }
}
