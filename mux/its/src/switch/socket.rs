//! The state of one socket: its buffered input and output, and its timeouts.

use std::time::Duration;

use imip_wire::Instant;

use super::pool::Server;
use crate::config::Config;
use crate::frame::{Fault, Frame, Parser};
use crate::protocol::SessionId;

/// How far a socket is read ahead of a message that has to wait.
const READ_AHEAD_BYTES: usize = 64 << 10;
/// With this much unwritten, a socket gets nothing more from its session.
const CONGESTED_BYTES: usize = 256 << 10;
/// With this much unwritten, the socket's own messages wait too, since their replies would add to it.
const STUCK_BYTES: usize = 2 << 20;
/// A server that has been quiet this long after answering is taken to have said everything.
pub(super) const QUIET: Duration = Duration::from_millis(500);
/// How long an answer is awaited once the client has stopped sending.
pub(super) const LAST_ANSWER: Duration = Duration::from_secs(5);

/// The 7018 messages of a socket's current or latest session.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct MessageCounts {
    pub(super) read: u64,
    pub(super) written: u64,
}

#[derive(Debug)]
pub(super) struct Socket {
    parser: Parser,
    /// Since when the parser has been waiting for the rest of a message.
    partial_since: Option<Instant>,
    has_spoken: bool,
    reading: bool,
    input_ended: bool,
    /// It is a client that ended its input before its last message was answered.
    awaits_last_answer: bool,
    /// Its next message waits for the reply from a Pathway class.
    pub(super) awaits_pathway: bool,
    unwritten_bytes: usize,
    closing: bool,
    /// When a message last came or went.
    pub(super) active_at: Instant,
    /// Its search or session.
    pub(super) session: Option<SessionId>,
    pub(super) counts: MessageCounts,
    /// Present once it has registered a function code.
    pub(super) server: Option<Server>,
}

/// When a socket is to be closed, for each reason.
pub(super) struct Deadlines {
    /// A message has not arrived in full.
    pub(super) incomplete: Instant,
    /// The peer has ended its input, and has had the answers that it could expect.
    pub(super) finished: Instant,
    pub(super) idle: Instant,
}

impl Socket {
    pub(super) fn new(config: &Config, now: Instant) -> Self {
        Self {
            parser: Parser::new(config.max_message_bytes),
            partial_since: None,
            has_spoken: false,
            reading: true,
            input_ended: false,
            awaits_last_answer: false,
            awaits_pathway: false,
            unwritten_bytes: 0,
            closing: false,
            active_at: now,
            session: None,
            counts: MessageCounts::default(),
            server: None,
        }
    }

    pub(super) fn is_open(&self) -> bool {
        !self.closing
    }

    pub(super) fn begin_close(&mut self) {
        self.closing = true;
    }

    pub(super) fn queued(&mut self, bytes: usize, now: Instant) {
        self.unwritten_bytes += bytes;
        self.active_at = now;
    }

    pub(super) fn written(&mut self, bytes: usize) {
        debug_assert!(bytes <= self.unwritten_bytes, "only what was queued is written");
        self.unwritten_bytes -= bytes;
    }

    pub(super) fn pop_message(&mut self, now: Instant) -> Option<Result<Frame, Fault>> {
        let message = self.parser.pop()?;
        (self.partial_since, self.has_spoken, self.active_at) = (None, true, now);
        Some(message)
    }

    /// Whether its next message must wait for a reason of the socket's own.
    pub(super) fn is_blocked(&self) -> bool {
        self.closing || self.awaits_pathway || self.unwritten_bytes >= STUCK_BYTES
    }

    /// Call this after its messages were handled. Returns whether to read it, if that has changed.
    pub(super) fn update_reading(&mut self, must_wait: bool, now: Instant) -> Option<bool> {
        let is_partial = !must_wait && !self.parser.is_idle();
        self.partial_since = is_partial.then(|| self.partial_since.unwrap_or(now));
        let reading = !must_wait || self.parser.buffered_bytes() < READ_AHEAD_BYTES;
        (reading != std::mem::replace(&mut self.reading, reading)).then_some(reading)
    }

    pub(super) fn deadlines(&mut self, config: &Config, in_session: bool, must_wait: bool) -> Deadlines {
        let may_be_idle = in_session || !self.has_spoken || self.unwritten_bytes >= STUCK_BYTES;
        let idle = if may_be_idle { self.active_at + config.idle_timeout } else { Instant::NEVER };
        let incomplete = self.partial_since.map_or(Instant::NEVER, |since| since + config.partial_timeout);
        if !self.input_ended || must_wait {
            return Deadlines { incomplete, finished: Instant::NEVER, idle };
        }
        // A client that has only shut down its sending side looks like one that has gone, so both get time for an answer.
        let awaits_answer = in_session && self.server.is_none() && self.counts.written < self.counts.read;
        self.awaits_last_answer |= awaits_answer;
        let finished = match (awaits_answer, self.awaits_last_answer) {
            (true, _) => self.active_at + LAST_ANSWER,
            (false, true) => self.active_at + QUIET,
            (false, false) => Instant::ZERO,
        };
        Deadlines {
            incomplete: if self.parser.is_idle() { incomplete } else { incomplete.min(finished) },
            finished,
            idle,
        }
    }

    pub(super) fn read(&mut self, bytes: &[u8]) {
        if !self.closing {
            self.parser.push(bytes);
        }
    }

    pub(super) fn end_input(&mut self) {
        self.input_ended = true;
    }

    pub(super) fn has_ended_input(&self) -> bool {
        self.input_ended
    }

    pub(super) fn is_congested(&self) -> bool {
        self.unwritten_bytes >= CONGESTED_BYTES
    }

    pub(super) fn is_between_messages(&self) -> bool {
        self.parser.is_idle()
    }
}
