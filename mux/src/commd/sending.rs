//! A message as its sender sees it: from `send_message` to the one outcome that it is told.
//!
//! An asynchronous message is answered when it lies in the receiver's mailbox, so that the call itself fails if the
//! receiver is unknown or full. It is answered sooner, as soon as it is buffered here, where waiting would tell
//! nothing: the previous message has just found plenty of room there, or the host is out of reach. If it fails after
//! that, `last_ack_message` or `leave` says so.

use std::collections::{BTreeSet, VecDeque};
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use imip_wire::commd::{ANSWER_GRACE, DEFAULT_TIMEOUT, LastAck, LastAckMessage, SendMessage, WITHDRAWN};
use imip_wire::machine::ReplyTo;
use imip_wire::{Code, Failure, Instant, Message, Typed};

use super::address::{Label, LabelPattern};
use super::commprocs::not_enrolled;
use super::mailbox::{Letter, MailboxSpace, OVERHEAD_BYTES, Origin};
use super::relay::Outcome;
use super::timers::Timer;
use super::{ChannelId, Commd, EnrollmentId, SendingId};

/// How long an asynchronous sender waits for word from the other host. A hub takes a second to deny that one exists.
pub(super) const CONFIRM_TIMEOUT: Duration = Duration::from_millis(1500);
/// How many of a sender's messages may be answered on the strength of an earlier one's finding room, and how large.
pub(super) const MAX_UNCONFIRMED: usize = 64;
pub(super) const MAX_UNCONFIRMED_BYTES: usize = 1 << 20;
/// How long such a finding holds.
const ROOM_HOLDS: Duration = Duration::from_secs(1);

const MAX_PER_SENDER: usize = 1 << 14;
const MAX_SENDINGS: usize = 1 << 18;
/// How many failures wait for one sender, each with its `mid`. It hears of any further ones as a whole.
const MAX_FAILURES: usize = 1024;

/// A receiver, as its sender named it. The host is kept that way too, since the aliases may change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Receiver {
    pub(super) host: Option<String>,
    pub(super) pattern: LabelPattern,
}

impl fmt::Display for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.host.iter().try_for_each(|host| write!(f, "{host}:"))?;
        self.pattern.fmt(f)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Mode {
    Synchronous { until: Instant },
    Asynchronous { mid: u64 },
}

pub(super) struct Sending {
    enrollment: EnrollmentId,
    pub(super) sender: Label,
    pub(super) to: Receiver,
    pub(super) mode: Mode,
    /// `None` once it is in a mailbox.
    pub(super) body: Option<Bytes>,
    /// `None` once the call is answered.
    pub(super) reply_to: Option<ReplyTo>,
    /// The channel that carries it, and its number there once it has one.
    pub(super) route: Option<(ChannelId, Option<u64>)>,
}

impl Sending {
    pub(super) fn until(&self) -> Option<Instant> {
        match self.mode {
            Mode::Synchronous { until } => Some(until),
            Mode::Asynchronous { .. } => None,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.body.as_ref().map_or(0, |body| body.len() + OVERHEAD_BYTES)
    }
}

/// What one commproc has sent.
#[derive(Default)]
pub(super) struct SendState {
    sendings: BTreeSet<SendingId>,
    /// How many of them are asynchronous.
    outstanding: usize,
    /// Those of them for which word from the other host is still worth waiting for.
    unconfirmed: BTreeSet<SendingId>,
    buffered_bytes: usize,
    /// The receiver that last had plenty of room, and until when that is believed.
    room: Option<(Receiver, Instant)>,
    last_ack: Option<u64>,
    /// Asynchronous messages that failed after their calls were answered, oldest first. An entry without a `mid`
    /// stands for all that found no room here.
    failures: VecDeque<(Option<u64>, Failure)>,
    /// The `last_ack_message` that waits.
    flushing: Option<ReplyTo>,
    /// The `leave` that waits.
    pub(super) leaving: Option<ReplyTo>,
}

impl SendState {
    pub(super) fn is_waiting(&self) -> bool {
        self.flushing.is_some() || self.leaving.is_some() || self.sendings.len() > self.outstanding
    }

    fn expects_room(&self, now: Instant, to: &Receiver) -> bool {
        self.room.as_ref().is_some_and(|(receiver, until)| receiver == to && now < *until)
            && self.unconfirmed.len() <= MAX_UNCONFIRMED
            && self.buffered_bytes <= MAX_UNCONFIRMED_BYTES
    }

    /// Keeps a failure for the sender to hear. It is handed back if the sender will only hear that there were more.
    fn push_failure(&mut self, mid: u64, failure: Failure) -> Option<Failure> {
        if self.failures.len() < MAX_FAILURES {
            self.failures.push_back((Some(mid), failure));
            return None;
        }
        if !matches!(self.failures.back(), Some((None, _))) {
            let cause =
                format!("further messages failed while {MAX_FAILURES} failures were unheard; see the mux's log");
            self.failures.push_back((None, Code::LOST.because(cause)));
        }
        Some(failure)
    }

    fn pop_failure(&mut self) -> Option<Message> {
        Some(match self.failures.pop_front()? {
            (Some(mid), failure) => failure.to_message().with("mid", mid),
            (None, failure) => failure.to_message(),
        })
    }
}

impl Commd {
    pub(super) fn send_message(
        &mut self,
        now: Instant,
        reply_to: ReplyTo,
        call: SendMessage,
        body: Bytes,
    ) -> Result<(), Failure> {
        let id = self.number();
        let (enrollment, commproc) = self.commprocs.caller(now, reply_to.link, call.name, call.id)?;
        let send_state = &mut commproc.send_state;
        let is_local = self.hosts.resolve(call.to_host.as_deref())? == *self.hosts.own();
        let is_buffer_full =
            send_state.buffered_bytes >= self.config.mailbox_bytes || self.buffered_bytes >= self.config.total_bytes();
        if send_state.sendings.len() >= MAX_PER_SENDER
            || self.sendings.len() >= MAX_SENDINGS
            || (is_buffer_full && !is_local)
        {
            return Err(Code::OVERLOADED.because("too many messages are under way; send again when some are taken"));
        }
        let mode = match call.mid {
            Some(mid) => Mode::Asynchronous { mid },
            None => Mode::Synchronous { until: now + call.timeout.unwrap_or(DEFAULT_TIMEOUT) },
        };
        let to = Receiver { host: call.to_host, pattern: LabelPattern::new(call.to_name, call.to_id) };
        let (sender, body, reply_to) = (commproc.label.clone(), Some(body), Some(reply_to));
        let sending = Sending { enrollment, sender, to, mode, body, reply_to, route: None };
        send_state.sendings.insert(id);
        send_state.buffered_bytes += sending.bytes();
        self.buffered_bytes += sending.bytes();
        if call.mid.is_some() {
            send_state.outstanding += 1;
            send_state.unconfirmed.insert(id);
        }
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
            Some(send_state) => send_state.buffered_bytes -= bytes,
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
            send_state.room = (room == MailboxSpace::Plenty).then(|| (sending.to.clone(), now + ROOM_HOLDS));
        }
    }

    /// Answers an asynchronous call, if it has not been.
    fn accept(&mut self, id: SendingId) {
        let sending = self.sendings.get_mut(&id).filter(|sending| sending.until().is_none());
        if let Some(reply_to) = sending.and_then(|sending| sending.reply_to.take()) {
            self.answer(reply_to, Ok(()));
        }
    }

    /// Neither the call nor a `leave` waits any longer for word of an asynchronous message.
    fn stop_waiting(&mut self, id: SendingId) {
        let Some(enrollment) = self.sendings.get(&id).filter(|it| it.until().is_none()).map(|it| it.enrollment) else {
            return;
        };
        self.timers.clear(Timer::Sending(id));
        self.accept(id);
        if let Some(send_state) = self.commprocs.send_state(enrollment) {
            send_state.unconfirmed.remove(&id);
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

    /// The one way out for a message that has been accepted.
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
            send_state.sendings.remove(&id);
            send_state.buffered_bytes -= sending.bytes();
            if let Mode::Asynchronous { mid } = sending.mode {
                send_state.outstanding -= 1;
                send_state.unconfirmed.remove(&id);
                if outcome.is_ok() {
                    send_state.last_ack = Some(mid);
                } else {
                    send_state.room = None;
                }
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
            send_state.flushing = Some(reply_to);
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
        let Some(send_state) = self.commprocs.send_state(enrollment) else { return };
        let Some(reply_to) = send_state.flushing.take() else { return };
        self.timers.clear(Timer::LastAck(enrollment));
        let last_ack = LastAck { mid: send_state.last_ack, outstanding: send_state.outstanding as u64 };
        self.out.answer(reply_to, send_state.pop_failure().unwrap_or_else(|| last_ack.to_message()));
    }

    /// Answers a `last_ack_message` or a `leave` that has nothing left to wait for.
    pub(super) fn answer_waiting_calls(&mut self, enrollment: EnrollmentId) {
        let Some(send_state) = self.commprocs.send_state(enrollment) else { return };
        let may_leave = send_state.leaving.is_some() && send_state.unconfirmed.is_empty();
        if send_state.outstanding == 0 || !send_state.failures.is_empty() {
            self.answer_last_ack(enrollment);
        }
        if may_leave {
            self.remove_commproc(enrollment);
        }
    }

    pub(super) fn close_send_state(&mut self, enrollment: EnrollmentId, label: &Label, mut send_state: SendState) {
        self.timers.clear(Timer::LastAck(enrollment));
        if let Some(reply_to) = send_state.flushing.take() {
            self.answer(reply_to, Err(&not_enrolled(label)));
        }
        if let Some(reply_to) = send_state.leaving.take() {
            match send_state.pop_failure() {
                Some(error) => self.out.answer(reply_to, error),
                None => self.answer(reply_to, Ok(())),
            }
        }
        if let Some((_, first)) = send_state.failures.front() {
            log_untold(label, send_state.failures.len(), first);
        }
        // Nobody is left to hear what becomes of those that have arrived.
        for id in send_state.sendings {
            if self.sendings.get(&id).is_some_and(|sending| sending.body.is_none() && sending.reply_to.is_none()) {
                self.conclude(id, Ok(()));
            }
        }
    }
}

fn log_untold(sender: &Label, messages: usize, failure: &Failure) {
    tracing::warn!(%sender, messages, "a commd message has failed, and its sender cannot be told: {failure}");
}
