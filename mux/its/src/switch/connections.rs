//! Handles each socket's messages in turn, and closes it when it is finished or has timed out.

use bytes::Bytes;
use imip_client::its::ReplyCode;

use super::event::{Action, SocketId};
use super::pool::Server;
use super::socket::Socket;
use super::{Switch, Work};
use crate::frame::{Fault, Frame, Purpose};
use crate::protocol::Ending;

impl Switch {
    pub(super) fn admit(&mut self, id: SocketId) {
        let is_full = self.sockets.len() >= self.config.max_connections
            && self.sockets.values().filter(|socket| socket.is_open()).count() >= self.config.max_connections;
        self.sockets.insert(id, Socket::new(&self.config, self.now.mono));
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
        if let Some(socket) = self.sockets.get_mut(&id).filter(|socket| socket.is_open()) {
            socket.queued(bytes.len(), self.now.mono);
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
        socket.written(bytes);
    }

    pub(super) fn pathway_replied(&mut self, id: SocketId, reply: Bytes) {
        self.write(id, reply);
        self.update_socket(id, |socket| socket.awaits_pathway = false);
    }

    /// Closes a socket and ends whatever it takes part in.
    pub(super) fn close(&mut self, id: SocketId, ending: Ending) {
        let Some(socket) = self.sockets.get_mut(&id).filter(|socket| socket.is_open()) else { return };
        socket.begin_close();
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
        while let Some(socket) = self.sockets.get_mut(&id).filter(|socket| socket.is_open())
            && let Some(session) = socket.session.and_then(|number| self.sessions.get_mut(&number))
            && let Some(message) = socket.pop_message(self.now.mono)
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
        let Some(socket) = self.sockets.get_mut(&id).filter(|socket| socket.is_open()) else { return };
        self.actions
            .extend(socket.update_reading(must_wait, self.now.mono).map(|reading| Action::SetReading(id, reading)));
        if !socket.awaits_pathway {
            self.close_if_over(id, must_wait);
        }
    }

    fn close_if_over(&mut self, id: SocketId, must_wait: bool) {
        let Some(socket) = self.sockets.get_mut(&id) else { return };
        let in_session = socket.session.is_some_and(|number| self.sessions.contains_key(&number));
        let deadlines = socket.deadlines(&self.config, in_session, must_wait);
        if self.is_due(deadlines.incomplete) {
            self.reject(id, Fault::bare(ReplyCode::IllegalLength));
        } else if self.stopping || self.is_due(deadlines.finished) {
            self.close(id, Ending::Left);
        } else if self.is_due(deadlines.idle) {
            tracing::debug!(socket = id.0, "closing an idle socket");
            self.close(id, Ending::Cut);
        }
    }

    /// Whether the socket's next message has to wait for an earlier one.
    fn must_wait(&self, id: SocketId) -> bool {
        let Some(socket) = self.sockets.get(&id) else { return true };
        let has_room = |number| self.sessions.get(&number).is_some_and(|session| session.channel.has_room());
        socket.is_blocked() || !socket.session.is_none_or(has_room)
    }

    fn next_message(&mut self, id: SocketId) -> Option<Result<Frame, Fault>> {
        if self.stopping || self.must_wait(id) {
            return None;
        }
        self.sockets.get_mut(&id)?.pop_message(self.now.mono)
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
