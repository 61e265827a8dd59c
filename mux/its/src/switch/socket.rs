//! One connection: its messages in turn, its limits and its timeouts.

use std::time::Duration;

use bytes::Bytes;
use imip_client::its::ReplyCode;
use imip_wire::Instant;

use super::pool::Server;
use super::{Action, SocketId, Switch, Work};
use crate::frame::{Fault, Frame, Parser, Purpose};
use crate::protocol::Ending;

/// How far a socket is read ahead of a message that has to wait.
const READ_AHEAD_BYTES: usize = 64 << 10;
/// With this much unwritten, a socket gets nothing more from its session.
const CONGESTED_BYTES: usize = 256 << 10;
/// With this much, which a session alone cannot reach, its own messages wait too, since they may need replies.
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
    /// Its session's tally at the end of its input left an answer to come.
    awaits_last_answer: bool,
    awaits_pathway: bool,
    unwritten_bytes: usize,
    closing: bool,
    /// When a message last came or went.
    pub(super) active_at: Instant,
    /// Its search or session.
    pub(super) session: Option<u64>,
    pub(super) counts: MessageCounts,
    /// Present once it has registered a function code.
    pub(super) server: Option<Server>,
}

impl Socket {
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

impl Switch {
    pub(super) fn admit(&mut self, id: SocketId) {
        let is_full = self.sockets.len() >= self.config.max_connections
            && self.sockets.values().filter(|socket| !socket.closing).count() >= self.config.max_connections;
        let socket = Socket {
            parser: Parser::new(self.config.max_message_bytes),
            partial_since: None,
            has_spoken: false,
            reading: true,
            input_ended: false,
            awaits_last_answer: false,
            awaits_pathway: false,
            unwritten_bytes: 0,
            closing: false,
            active_at: self.now.mono,
            session: None,
            counts: MessageCounts::default(),
            server: None,
        };
        self.sockets.insert(id, socket);
        self.work.push_back(Work::Socket(id));
        if is_full {
            self.reject(id, Fault::bare(ReplyCode::TooManySockets));
            self.close(id, Ending::Left);
        }
    }

    pub(super) fn update_socket(&mut self, id: SocketId, update: impl FnOnce(&mut Socket)) {
        if let Some(socket) = self.sockets.get_mut(&id) {
            update(socket);
            self.work.push_back(Work::Socket(id));
        }
    }

    pub(super) fn write(&mut self, id: SocketId, bytes: Bytes) {
        if let Some(socket) = self.sockets.get_mut(&id).filter(|socket| !socket.closing) {
            socket.unwritten_bytes += bytes.len();
            socket.active_at = self.now.mono;
            self.actions.push_back(Action::Write(id, bytes));
        }
    }

    pub(super) fn written(&mut self, id: SocketId, bytes: usize) {
        let Some(socket) = self.sockets.get_mut(&id) else { return };
        if socket.is_congested() {
            // A reader that is slowly catching up is not idle.
            socket.active_at = self.now.mono;
            self.work.push_back(Work::Socket(id));
            self.work.extend(socket.session.map(Work::Session));
        }
        socket.unwritten_bytes -= bytes;
    }

    pub(super) fn pathway_replied(&mut self, id: SocketId, reply: Bytes) {
        self.write(id, reply);
        self.update_socket(id, |socket| socket.awaits_pathway = false);
    }

    /// Closes a socket and ends whatever it takes part in.
    pub(super) fn close(&mut self, id: SocketId, ending: Ending) {
        let Some(socket) = self.sockets.get_mut(&id).filter(|socket| !socket.closing) else { return };
        socket.closing = true;
        self.actions.push_back(Action::Close(id));
        if let Some(server) = socket.server.take() {
            self.pool.remove(id, &server);
        }
        if let Some(number) = socket.session.take() {
            self.end_search(number);
            self.leave_session(number, ending);
        }
    }

    pub(super) fn closed(&mut self, id: SocketId) {
        // A peer may send its last messages and hang up at once. They still go to its session.
        while let Some(socket) = self.sockets.get_mut(&id).filter(|socket| !socket.closing)
            && let Some(session) = socket.session.and_then(|number| self.sessions.get_mut(&number))
            && let Some(message) = socket.parser.pop()
        {
            if let Some(frame) = message.ok().filter(|frame| frame.purpose() == Purpose::Data) {
                session.channel.send(frame);
            }
        }
        self.close(id, Ending::Left);
        self.sockets.remove(&id);
    }

    pub(super) fn advance_socket(&mut self, id: SocketId) {
        while let Some(message) = self.next_message(id) {
            match message {
                Ok(frame) => self.handle_frame(id, frame),
                Err(fault) => self.reject(id, fault),
            }
        }
        self.settle_server(id);
        if let Some(session) = self.sockets.get(&id).and_then(|socket| socket.session) {
            self.review_search(session);
        }
        let must_wait = self.must_wait(id);
        let Some(socket) = self.sockets.get_mut(&id).filter(|socket| !socket.closing) else { return };
        let reading = !must_wait || socket.parser.buffered_bytes() < READ_AHEAD_BYTES;
        if reading != std::mem::replace(&mut socket.reading, reading) {
            self.actions.push_back(Action::SetReading(id, reading));
        }
        let is_partial = !must_wait && !socket.parser.is_idle();
        socket.partial_since = is_partial.then(|| socket.partial_since.unwrap_or(self.now.mono));
        if !socket.awaits_pathway {
            self.close_if_over(id, must_wait);
        }
    }

    fn close_if_over(&mut self, id: SocketId, must_wait: bool) {
        let Some(socket) = self.sockets.get_mut(&id) else { return };
        let in_session = socket.session.is_some_and(|number| self.sessions.contains_key(&number));
        let may_be_idle = in_session || !socket.has_spoken || socket.unwritten_bytes >= STUCK_BYTES;
        let idle_at = if may_be_idle { socket.active_at + self.config.idle_timeout } else { Instant::NEVER };
        let partial_at = socket.partial_since.map_or(Instant::NEVER, |since| since + self.config.partial_timeout);
        let (mut left_at, mut is_cut_short) = (Instant::NEVER, false);
        if socket.input_ended && !must_wait {
            // A client that has shut down its sending side looks just like one that has gone, so it gets its answer.
            let awaits_answer = in_session && socket.server.is_none() && socket.counts.written < socket.counts.read;
            socket.awaits_last_answer |= awaits_answer;
            left_at = match (awaits_answer, socket.awaits_last_answer) {
                (true, _) => socket.active_at + LAST_ANSWER,
                (false, true) => socket.active_at + QUIET,
                (false, false) => Instant::ZERO,
            };
            is_cut_short = !socket.parser.is_idle();
        }
        if self.is_due(partial_at) || (is_cut_short && self.is_due(left_at)) {
            self.reject(id, Fault::bare(ReplyCode::IllegalLength));
        } else if self.stopping || self.is_due(left_at) {
            self.close(id, Ending::Left);
        } else if self.is_due(idle_at) {
            tracing::debug!(socket = id.0, "closing an idle socket");
            self.close(id, Ending::Cut);
        }
    }

    /// Whether the socket's next message has to wait for an earlier one.
    fn must_wait(&self, id: SocketId) -> bool {
        let Some(socket) = self.sockets.get(&id) else { return true };
        let has_room = |number| self.sessions.get(&number).is_some_and(|session| session.channel.has_room());
        socket.closing
            || socket.awaits_pathway
            || socket.unwritten_bytes >= STUCK_BYTES
            || !socket.session.is_none_or(has_room)
    }

    fn next_message(&mut self, id: SocketId) -> Option<Result<Frame, Fault>> {
        if self.stopping || self.must_wait(id) {
            return None;
        }
        let socket = self.sockets.get_mut(&id)?;
        let message = socket.parser.pop()?;
        (socket.partial_since, socket.has_spoken, socket.active_at) = (None, true, self.now.mono);
        Some(message)
    }

    fn handle_frame(&mut self, id: SocketId, frame: Frame) {
        let Some(socket) = self.sockets.get_mut(&id) else { return };
        let outcome = match frame.purpose() {
            Purpose::Register => self.register(id, &frame),
            Purpose::Ready => socket.server.as_mut().map(Server::said_ready).ok_or(ReplyCode::UndefinedState),
            Purpose::Data => self.handle_data(id, frame.clone()),
            Purpose::Pathway => {
                socket.awaits_pathway = true;
                return self.actions.push_back(Action::CallPathway(id, frame));
            }
        };
        if let Err(code) = outcome {
            self.reject(id, Fault { code, reply: frame.reply(code, b"") });
        }
    }

    fn handle_data(&mut self, id: SocketId, frame: Frame) -> Result<(), ReplyCode> {
        let Some(socket) = self.sockets.get_mut(&id) else { return Ok(()) };
        socket.counts.read += 1;
        if let Some(server) = &mut socket.server {
            server.sent_data()?;
        }
        match socket.session.and_then(|number| Some((number, self.sessions.get_mut(&number)?))) {
            Some((number, session)) => {
                session.channel.send(frame);
                self.work.push_back(Work::Session(number));
            }
            None if socket.server.is_none() => self.start_search(id, frame),
            // It was meant for a client that has left.
            None => {}
        }
        Ok(())
    }

    pub(super) fn reject(&mut self, id: SocketId, fault: Fault) {
        tracing::debug!(socket = id.0, code = fault.code as u16, "refused a message: {}", fault.code);
        let is_fatal = fault.is_fatal();
        self.write(id, fault.reply);
        if is_fatal {
            self.close(id, Ending::Left);
        }
    }
}
