//! Everything that commd waits for, in one queue.

use std::collections::BTreeSet;

use foldhash::HashMap;
use imip_wire::Instant;

use super::ids::{ChannelId, EnrollmentId, LetterId, QuestionId, SendingId, SessionId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Timer {
    /// A `receive_message` has waited long enough.
    Receive(EnrollmentId),
    /// A `last_ack_message` has waited long enough.
    LastAck(EnrollmentId),
    /// A synchronous message has lain long enough in a mailbox.
    Letter(EnrollmentId, LetterId),
    /// A sender has waited long enough for an answer from the other host.
    Sending(SendingId),
    Question(QuestionId),
    /// A channel's pause after a failure is over.
    Channel(ChannelId),
    /// Another host's request has been held long enough for news.
    Session(SessionId),
    /// The aliases file is taking too long to read.
    Aliases,
    /// Time to look for idle commprocs, channels and sessions.
    Sweep,
    /// A stopping mux has waited long enough for receivers.
    Stop,
}

#[derive(Default)]
pub(super) struct Timers {
    due: HashMap<Timer, Instant>,
    queue: BTreeSet<(Instant, Timer)>,
}

impl Timers {
    pub(super) fn set(&mut self, timer: Timer, at: Instant) {
        self.clear(timer);
        self.due.insert(timer, at);
        self.queue.insert((at, timer));
    }

    pub(super) fn clear(&mut self, timer: Timer) {
        if let Some(at) = self.due.remove(&timer) {
            self.queue.remove(&(at, timer));
        }
    }

    pub(super) fn is_set(&self, timer: Timer) -> bool {
        self.due.contains_key(&timer)
    }

    pub(super) fn pop_expired(&mut self, now: Instant) -> Option<Timer> {
        let (_, timer) = self.queue.first().copied().filter(|(at, _)| *at <= now)?;
        self.clear(timer);
        Some(timer)
    }

    pub(super) fn deadline(&self) -> Instant {
        self.queue.first().map_or(Instant::NEVER, |(at, _)| *at)
    }
}
