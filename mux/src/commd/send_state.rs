//! The messages that one commproc has sent, until it has been told their outcomes.

use std::collections::{BTreeSet, VecDeque};
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use imip_wire::commd::LastAck;
use imip_wire::machine::ReplyTo;
use imip_wire::{Code, Failure, Instant, Message, Typed};

use super::address::{Label, LabelPattern};
use super::ids::{ChannelId, EnrollmentId, SendingId};
use super::mailbox::{MAX_UNCONFIRMED, MAX_UNCONFIRMED_BYTES, MailboxSpace, OVERHEAD_BYTES};

/// How long a report of plenty of space is believed.
const ROOM_HOLDS: Duration = Duration::from_secs(1);

const MAX_PER_SENDER: usize = 1 << 14;
/// How many failures wait for one sender, each with its `mid`. Any more are reported together, as one.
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
    pub(super) enrollment: EnrollmentId,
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
    /// The asynchronous ones whose arrival the other host has not confirmed, and for which a `leave` would still wait.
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
    leaving: Option<ReplyTo>,
}

pub(super) struct Closed {
    /// The `last_ack_message` that waited.
    pub(super) last_ack: Option<ReplyTo>,
    /// The `leave` that waited, and the error that it reports.
    pub(super) leave: Option<(ReplyTo, Option<Message>)>,
    /// The failures that the sender will never hear of.
    pub(super) untold: Vec<Failure>,
    pub(super) sendings: BTreeSet<SendingId>,
}

impl SendState {
    pub(super) fn is_waiting(&self) -> bool {
        self.flushing.is_some() || self.leaving.is_some() || self.sendings.len() > self.outstanding
    }

    pub(super) fn expects_room(&self, now: Instant, to: &Receiver) -> bool {
        self.room.as_ref().is_some_and(|(receiver, until)| receiver == to && now < *until)
            && self.unconfirmed.len() <= MAX_UNCONFIRMED
            && self.buffered_bytes <= MAX_UNCONFIRMED_BYTES
    }

    /// Queues a failure for the sender. If the queue is full, the failure is returned for the log.
    pub(super) fn push_failure(&mut self, mid: u64, failure: Failure) -> Option<Failure> {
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

    pub(super) fn has_too_many(&self) -> bool {
        self.sendings.len() >= MAX_PER_SENDER
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.buffered_bytes
    }

    pub(super) fn add(&mut self, id: SendingId, sending: &Sending) {
        self.sendings.insert(id);
        self.buffered_bytes += sending.bytes();
        if sending.until().is_none() {
            self.outstanding += 1;
            self.unconfirmed.insert(id);
        }
    }

    /// A message's body has left this host's buffer.
    pub(super) fn release(&mut self, bytes: usize) {
        self.buffered_bytes -= bytes;
    }

    pub(super) fn note_space(&mut self, now: Instant, receiver: &Receiver, space: MailboxSpace) {
        self.room = (space == MailboxSpace::Plenty).then(|| (receiver.clone(), now + ROOM_HOLDS));
    }

    /// A `leave` no longer waits for this message.
    pub(super) fn confirm(&mut self, id: SendingId) {
        self.unconfirmed.remove(&id);
    }

    pub(super) fn remove(&mut self, id: SendingId, sending: &Sending, has_failed: bool) {
        let was_there = self.sendings.remove(&id);
        debug_assert!(was_there, "a message has one outcome");
        self.release(sending.bytes());
        if let Mode::Asynchronous { mid } = sending.mode {
            self.outstanding -= 1;
            self.confirm(id);
            if has_failed { self.room = None } else { self.last_ack = Some(mid) }
        }
    }

    pub(super) fn begin_last_ack(&mut self, reply_to: ReplyTo) {
        debug_assert!(self.flushing.is_none(), "the earlier call is answered first");
        self.flushing = Some(reply_to);
    }

    /// Whether a `last_ack_message` has nothing more to wait for.
    pub(super) fn is_last_ack_due(&self) -> bool {
        self.outstanding == 0 || !self.failures.is_empty()
    }

    /// Ends the `last_ack_message` that waits, and returns it with its answer.
    pub(super) fn end_last_ack(&mut self) -> Option<(ReplyTo, Message)> {
        let (reply_to, last_ack) =
            (self.flushing.take()?, LastAck { mid: self.last_ack, outstanding: self.outstanding as u64 });
        Some((reply_to, self.pop_failure().unwrap_or_else(|| last_ack.to_message())))
    }

    pub(super) fn begin_leave(&mut self, reply_to: ReplyTo) {
        self.leaving = Some(reply_to);
    }

    pub(super) fn is_leave_due(&self) -> bool {
        self.leaving.is_some() && self.unconfirmed.is_empty()
    }

    /// What is left to do when the commproc has gone.
    pub(super) fn close(mut self) -> Closed {
        let leave = self.leaving.take().map(|reply_to| (reply_to, self.pop_failure()));
        let untold = self.failures.into_iter().map(|(_, failure)| failure).collect();
        Closed { last_ack: self.flushing, leave, untold, sendings: self.sendings }
    }

    fn pop_failure(&mut self) -> Option<Message> {
        Some(match self.failures.pop_front()? {
            (Some(mid), failure) => failure.to_message().with("mid", mid),
            (None, failure) => failure.to_message(),
        })
    }
}
