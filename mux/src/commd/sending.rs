//! Handles a message for its sender, from `send_message` to its one outcome.
//!
//! An asynchronous call is normally answered when the message is in the receiver's mailbox, so that the call itself fails
//! if the receiver is unknown or full. It is answered at once if the previous message has just found plenty of space
//! there, or if the host is out of reach. A later failure is then reported by `last_ack_message` or `leave`.

use bytes::Bytes;
use imip_wire::commd::{ANSWER_GRACE, DEFAULT_TIMEOUT, LastAckMessage, SendMessage, WITHDRAWN};
use imip_wire::machine::ReplyTo;
use imip_wire::{Code, Failure, Instant};

use super::Commd;
use super::address::{Label, LabelPattern};
use super::channel::CONFIRM_TIMEOUT;
use super::commprocs::not_enrolled;
use super::ids::{ChannelId, EnrollmentId, SendingId};
use super::mailbox::{Letter, MailboxSpace, Origin};
use super::relay::Outcome;
use super::send_state::{Closed, Mode, Receiver, SendState, Sending};
use super::timers::Timer;

const MAX_SENDINGS: usize = 1 << 18;

impl Commd {
    pub(super) fn send_message(
        &mut self,
        now: Instant,
        reply_to: ReplyTo,
        call: SendMessage,
        body: Bytes,
    ) -> Result<(), Failure> {
        let id = SendingId(self.number());
        let (enrollment, commproc) = self.commprocs.caller(now, reply_to.link, call.name, call.id)?;
        let send_state = &mut commproc.send_state;
        let is_local = self.hosts.resolve(call.to_host.as_deref())? == *self.hosts.own();
        let is_buffer_full = send_state.buffered_bytes() >= self.config.mailbox_bytes
            || self.buffered_bytes >= self.config.total_bytes();
        if send_state.has_too_many() || self.sendings.len() >= MAX_SENDINGS || (is_buffer_full && !is_local) {
            return Err(Code::OVERLOADED.because("too many messages are under way; send again when some are taken"));
        }
        let mode = match call.mid {
            Some(mid) => Mode::Asynchronous { mid },
            None => Mode::Synchronous { until: now + call.timeout.unwrap_or(DEFAULT_TIMEOUT) },
        };
        let to = Receiver { host: call.to_host, pattern: LabelPattern::new(call.to_name, call.to_id) };
        let (sender, body, reply_to) = (commproc.label.clone(), Some(body), Some(reply_to));
        let sending = Sending { enrollment, sender, to, mode, body, reply_to, route: None };
        send_state.add(id, &sending);
        self.buffered_bytes += sending.bytes();
        let expects_room = send_state.expects_room(now, &sending.to);
        self.timers.set(Timer::Sending(id), sending.until().unwrap_or(now + CONFIRM_TIMEOUT));
        self.sendings.insert(id, sending);
        if self.dispatch(now, id).is_some_and(|channel| self.is_out_of_reach(now, channel)) {
            self.stop_waiting(id);
        } else if expects_room {
            self.accept(id);
        }
        Ok(())
    }

    /// Puts a message in a mailbox here, or else on the channel to its host, which is returned.
    pub(super) fn dispatch(&mut self, now: Instant, id: SendingId) -> Option<ChannelId> {
        let sending = self.sendings.get_mut(&id)?;
        sending.route = None;
        let channel = match self.hosts.resolve(sending.to.host.as_deref()) {
            Ok(host) if host == *self.hosts.own() => {
                let (sender, body, until) = (sending.sender.clone(), sending.body.clone()?, sending.until());
                let to = sending.to.pattern.clone();
                self.timers.clear(Timer::Sending(id));
                match self.place(&to, Letter { host, sender, body, origin: Origin::Here(id), until }) {
                    Ok(_) => self.note_arrival(id),
                    Err(outcome) => self.conclude_with(id, outcome),
                }
                return None;
            }
            host => host.and_then(|host| self.channel_to(now, host)),
        };
        let channel = channel.inspect_err(|failure| self.conclude(id, Err(failure.clone()))).ok()?;
        self.sendings.get_mut(&id)?.route = Some((channel, None));
        self.channels.get(channel)?.window.queue(id);
        Some(channel)
    }

    /// The message lies in a mailbox, here or on the other host.
    pub(super) fn note_arrival(&mut self, id: SendingId) {
        let Some(sending) = self.sendings.get_mut(&id) else { return };
        let bytes = sending.bytes();
        sending.body = None;
        self.buffered_bytes -= bytes;
        match self.commprocs.send_state(sending.enrollment) {
            Some(send_state) => send_state.release(bytes),
            None if sending.reply_to.is_none() => return self.conclude(id, Ok(())),
            None => {}
        }
        self.stop_waiting(id);
    }

    /// The other host has said how much room the message found.
    pub(super) fn note_room(&mut self, now: Instant, id: SendingId, room: MailboxSpace) {
        if let Some(sending) = self.sendings.get(&id)
            && let Some(send_state) = self.commprocs.send_state(sending.enrollment)
        {
            send_state.note_space(now, &sending.to, room);
        }
    }

    /// Answers an asynchronous call, if it has not been.
    fn accept(&mut self, id: SendingId) {
        let sending = self.sendings.get_mut(&id).filter(|sending| sending.until().is_none());
        if let Some(reply_to) = sending.and_then(|sending| sending.reply_to.take()) {
            self.answer(reply_to, Ok(()));
        }
    }

    /// Stops waiting for an asynchronous message to be confirmed: answers its call, and lets a `leave` go on.
    fn stop_waiting(&mut self, id: SendingId) {
        let Some(enrollment) = self.sendings.get(&id).filter(|it| it.until().is_none()).map(|it| it.enrollment) else {
            return;
        };
        self.timers.clear(Timer::Sending(id));
        self.accept(id);
        if let Some(send_state) = self.commprocs.send_state(enrollment) {
            send_state.confirm(id);
        }
        self.answer_waiting_calls(enrollment);
    }

    pub(super) fn expire_sending(&mut self, now: Instant, id: SendingId) {
        let Some(sending) = self.sendings.get(&id) else { return };
        let (Some(until), to) = (sending.until(), &sending.to) else { return self.stop_waiting(id) };
        let failure = if !self.may_have_arrived(sending) {
            WITHDRAWN.because(format!("{to} could not be reached in time: {}", self.trouble_with(sending.route)))
        } else if now < until + ANSWER_GRACE {
            return self.timers.set(Timer::Sending(id), until + ANSWER_GRACE);
        } else {
            Code::LOST.because(format!("no word came from the host of {to} in time; it may have taken the message"))
        };
        self.conclude(id, Err(failure));
    }

    pub(super) fn conclude_with(&mut self, id: SendingId, outcome: Outcome) {
        if let Some(sending) = self.sendings.get(&id) {
            self.conclude(id, outcome.explain(&sending.to));
        }
    }

    /// Removes a message and reports its outcome. Every accepted message ends here, exactly once.
    pub(super) fn conclude(&mut self, id: SendingId, outcome: Result<(), Failure>) {
        let Some(sending) = self.sendings.remove(&id) else { return };
        self.timers.clear(Timer::Sending(id));
        self.buffered_bytes -= sending.bytes();
        if let Some((channel, seq)) = sending.route
            && let Some(channel) = self.channels.get(channel)
        {
            channel.window.remove(id, seq);
        }
        let mut untold = outcome.as_ref().err().filter(|_| sending.reply_to.is_none()).cloned();
        if let Some(send_state) = self.commprocs.send_state(sending.enrollment) {
            send_state.remove(id, &sending, outcome.is_err());
            if let Mode::Asynchronous { mid } = sending.mode {
                untold = untold.and_then(|failure| send_state.push_failure(mid, failure));
            }
        }
        if let Some(failure) = untold {
            log_untold(&sending.sender, 1, &failure);
        }
        if let Some(reply_to) = sending.reply_to {
            self.answer(reply_to, outcome.as_ref().copied());
        }
        self.answer_waiting_calls(sending.enrollment);
    }

    pub(super) fn last_ack_message(
        &mut self,
        now: Instant,
        reply_to: ReplyTo,
        call: LastAckMessage,
    ) -> Result<(), Failure> {
        let (enrollment, _) = self.commprocs.caller(now, reply_to.link, call.name, call.id)?;
        self.answer_last_ack(enrollment);
        if let Some(send_state) = self.commprocs.send_state(enrollment) {
            send_state.begin_last_ack(reply_to);
        }
        match call.timeout.filter(|timeout| !timeout.is_zero()) {
            Some(timeout) => {
                self.timers.set(Timer::LastAck(enrollment), now + timeout);
                self.answer_waiting_calls(enrollment);
            }
            None => self.answer_last_ack(enrollment),
        }
        Ok(())
    }

    pub(super) fn answer_last_ack(&mut self, enrollment: EnrollmentId) {
        if let Some((reply_to, answer)) = self.commprocs.send_state(enrollment).and_then(SendState::end_last_ack) {
            self.timers.clear(Timer::LastAck(enrollment));
            self.out.answer(reply_to, answer);
        }
    }

    /// Answers a `last_ack_message` or a `leave` that has nothing left to wait for.
    pub(super) fn answer_waiting_calls(&mut self, enrollment: EnrollmentId) {
        let Some(send_state) = self.commprocs.send_state(enrollment) else { return };
        let may_leave = send_state.is_leave_due();
        if send_state.is_last_ack_due() {
            self.answer_last_ack(enrollment);
        }
        if may_leave {
            self.remove_commproc(enrollment);
        }
    }

    pub(super) fn close_send_state(&mut self, enrollment: EnrollmentId, label: &Label, send_state: SendState) {
        self.timers.clear(Timer::LastAck(enrollment));
        let Closed { last_ack, leave, untold, sendings } = send_state.close();
        if let Some(reply_to) = last_ack {
            self.answer(reply_to, Err(&not_enrolled(label)));
        }
        match leave {
            Some((reply_to, Some(error))) => self.out.answer(reply_to, error),
            Some((reply_to, None)) => self.answer(reply_to, Ok(())),
            None => {}
        }
        if let Some(first) = untold.first() {
            log_untold(label, untold.len(), first);
        }
        // Messages that are in a mailbox already need no tracking, since their sender cannot be told any more.
        for id in sendings {
            if self.sendings.get(&id).is_some_and(|sending| sending.body.is_none() && sending.reply_to.is_none()) {
                self.conclude(id, Ok(()));
            }
        }
    }
}

fn log_untold(sender: &Label, messages: usize, failure: &Failure) {
    tracing::warn!(%sender, messages, "a commd message has failed, and its sender cannot be told: {failure}");
}
