//! A message's last step: into its receiver's mailbox, and out of it.

use std::time::Duration;

use imip_wire::commd::{ReceiveMessage, TakeMessage};
use imip_wire::machine::ReplyTo;
use imip_wire::{Failure, Instant};

use super::Commd;
use super::address::{Filter, Label, LabelPattern};
use super::commprocs::{Commproc, not_enrolled};
use super::ids::{EnrollmentId, LetterId};
use super::mailbox::{Expiry, Letter, Mailbox, MailboxSpace, Origin, Slot};
use super::relay::Outcome;
use super::timers::Timer;

/// How much longer a receiver has to take a message that it was handed just before its time ran out.
const TAKE_GRACE: Duration = Duration::from_secs(1);

impl Commd {
    /// Puts a message in the mailbox of one commproc that matches `to`. If it cannot, the sender must be told why.
    pub(super) fn place(&mut self, to: &LabelPattern, letter: Letter) -> Result<MailboxSpace, Outcome> {
        let enrollment = self.choose_receiver(to, &letter).ok_or(Outcome::NotEnrolled)?;
        let (id, config) = (LetterId(self.number()), &self.config);
        let (total_before, total) = (self.commprocs.mailbox_bytes, self.commprocs.mailbox_bytes + letter.bytes());
        let mailbox = self.commprocs.mailbox(enrollment).ok_or(Outcome::NotEnrolled)?;
        if !mailbox.fits(&letter, config) || total_before >= config.total_bytes() {
            return Err(Outcome::MailboxFull);
        }
        if let Some(until) = letter.until {
            self.timers.set(Timer::Letter(enrollment, id), until);
        }
        if let Some((reply_to, delivery)) = mailbox.push(id, letter) {
            self.timers.clear(Timer::Receive(enrollment));
            self.out.answer(reply_to, delivery);
        }
        let has_plenty = mailbox.has_plenty_of_space(config) && total < config.total_bytes() / 2;
        self.commprocs.mailbox_bytes = total;
        Ok(if has_plenty { MailboxSpace::Plenty } else { MailboxSpace::Little })
    }

    /// Prefers a commproc that waits for the message, and then the emptiest mailbox. The sender itself comes last, and never
    /// matches a wildcard name.
    fn choose_receiver(&self, to: &LabelPattern, letter: &Letter) -> Option<EnrollmentId> {
        let mut best = None;
        for (enrollment, commproc) in self.commprocs.matching(to) {
            let is_sender = matches!(letter.origin, Origin::Here(_)) && commproc.label == letter.sender;
            if !is_sender && commproc.mailbox.waits_for(letter) {
                return Some(enrollment);
            } else if !is_sender || to.name.is_some() {
                let rank = (is_sender, commproc.mailbox.letters().len(), enrollment);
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
        match (mailbox.hand_over_oldest(&filter), call.timeout.filter(|timeout| !timeout.is_zero())) {
            (Some(delivery), _) => self.out.answer(reply_to, delivery),
            (None, None) => self.answer(reply_to, Ok(())),
            (None, Some(timeout)) => {
                mailbox.wait(reply_to, filter);
                self.timers.set(Timer::Receive(enrollment), now + timeout);
            }
        }
        Ok(())
    }

    /// Tells a receive that waits that there is no message.
    pub(super) fn end_receive(&mut self, now: Instant, enrollment: EnrollmentId) {
        if let Some(commproc) = self.commprocs.get_mut(enrollment)
            && let Some(reply_to) = commproc.mailbox.stop_waiting()
        {
            commproc.active_at = now;
            self.timers.clear(Timer::Receive(enrollment));
            self.answer(reply_to, Ok(()));
        }
    }

    pub(super) fn take_message(&mut self, now: Instant, reply_to: ReplyTo, call: TakeMessage) -> Result<(), Failure> {
        let (enrollment, Commproc { mailbox, .. }) = self.commprocs.caller(now, reply_to.link, call.name, call.id)?;
        // A number from before a restart must not take a message that the receiver has never seen.
        if mailbox.is_handed_over(LetterId(call.number)) {
            self.remove_letter(enrollment, LetterId(call.number), Outcome::Taken);
        }
        self.answer(reply_to, Ok(()));
        Ok(())
    }

    pub(super) fn expire_letter(&mut self, now: Instant, enrollment: EnrollmentId, id: LetterId) {
        match self.commprocs.mailbox(enrollment).and_then(|mailbox| mailbox.expire(id)) {
            Some(Expiry::Unseen) => self.remove_letter(enrollment, id, Outcome::Withdrawn),
            Some(Expiry::InGrace) => self.timers.set(Timer::Letter(enrollment, id), now + TAKE_GRACE),
            Some(Expiry::NeverTaken) => self.remove_letter(enrollment, id, Outcome::Unconfirmed),
            None => debug_assert!(false, "a letter's timer is cleared when the letter is removed"),
        }
    }

    pub(super) fn close_mailbox(&mut self, enrollment: EnrollmentId, label: &Label, mut mailbox: Mailbox) {
        if let Some(reply_to) = mailbox.stop_waiting() {
            self.timers.clear(Timer::Receive(enrollment));
            self.answer(reply_to, Err(&not_enrolled(label)));
        }
        let slots = mailbox.into_slots();
        if !slots.is_empty() {
            tracing::warn!(commproc = %label, messages = slots.len(), "a commproc has left messages untaken");
        }
        for slot in slots {
            let outcome = if slot.is_handed_over { Outcome::Unconfirmed } else { Outcome::Left };
            self.end_letter(enrollment, &slot, outcome);
        }
    }

    fn remove_letter(&mut self, enrollment: EnrollmentId, id: LetterId, outcome: Outcome) {
        if let Some(slot) = self.commprocs.mailbox(enrollment).and_then(|mailbox| mailbox.remove(id)) {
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
