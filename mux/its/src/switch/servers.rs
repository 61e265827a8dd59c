//! Registers socket servers, frees them after their clients, and ties them to the next.

use std::time::Duration;

use imip_client::its::{FourBytes, ReplyCode};
use imip_wire::{Instant, WallTime};

use super::event::{ReplyTo, SocketId};
use super::pool::{State, Waiter};
use super::socket::{LAST_ANSWER, MessageCounts, QUIET};
use super::{Switch, Work};
use crate::frame::Frame;
use crate::protocol::{Answer, End, Ending};

/// How long another `its`'s client waits here before the mux is told to look elsewhere.
const REMOTE_WAIT: Duration = Duration::from_millis(100);

impl Switch {
    pub(super) fn register(&mut self, id: SocketId, frame: &Frame) -> Result<(), ReplyCode> {
        let socket = self.sockets.get_mut(&id).filter(|socket| socket.server.is_some() || socket.session.is_none());
        let server = &mut socket.ok_or(ReplyCode::UndefinedState)?.server;
        let is_free = self.pool.register(server, frame.function())? == State::Free;
        self.write(id, frame.reply(FourBytes::ZERO, b""));
        if is_free {
            self.serve_waiter(id);
        }
        Ok(())
    }

    /// Frees a server once nothing that it sends can have been meant for its previous client, or else disconnects it.
    pub(super) fn settle_server(&mut self, id: SocketId) {
        let Some(socket) = self.sockets.get(&id).filter(|socket| !socket.has_ended_input()) else { return };
        let Some(server) = &socket.server else { return };
        let MessageCounts { read: answers, written: questions } = socket.counts;
        let free_at = match server.state() {
            State::Free | State::Tied => return,
            State::Starting if server.is_ready() => Instant::ZERO,
            State::Starting => return,
            State::Settling { .. } if !socket.is_between_messages() => Instant::NEVER,
            State::Settling { spoke: false, .. } if answers == questions => Instant::ZERO,
            State::Settling { .. } if answers >= questions && server.is_ready() => Instant::ZERO,
            State::Settling { .. } if answers >= questions || server.is_ready() => socket.active_at + QUIET,
            State::Settling { .. } => Instant::NEVER,
        };
        let mut give_up_at = socket.active_at + LAST_ANSWER;
        if let State::Settling { left_at, .. } = server.state() {
            // A server that sends a feed never falls quiet, and would be lost to its function for good.
            give_up_at = give_up_at.min(left_at + self.config.idle_timeout);
        }
        if self.is_due(free_at) {
            if let Some(server) = self.sockets.get_mut(&id).and_then(|socket| socket.server.as_mut()) {
                self.pool.mark_free(id, server);
            }
            self.serve_waiter(id);
        } else if self.is_due(give_up_at) {
            tracing::debug!(socket = id.0, "disconnecting a server that has not finished with a client that has left");
            self.close(id, Ending::Cut);
        }
    }

    /// Gives a free server to the client that has waited longest for it.
    fn serve_waiter(&mut self, id: SocketId) {
        let server = self.sockets.get(&id).and_then(|socket| socket.server.as_ref()).filter(|_| self.can_tie());
        match server.and_then(|server| self.pool.pop_waiter_for(server)) {
            Some(Waiter { reply_to, from, .. }) => self.tie(id, reply_to, from, None),
            None => self.pool.recall_handed_back(),
        }
    }

    pub(super) fn asked_to_open(&mut self, reply_to: ReplyTo, from: End, first: Frame) {
        match self.free_server(first.function()) {
            Some(id) => self.tie(id, reply_to, from, Some(first)),
            None => self.answer(reply_to, Answer::NotNow),
        }
    }

    pub(super) fn asked_to_wait(&mut self, reply_to: ReplyTo, from: End, function: FourBytes, since: WallTime) {
        if let Some(id) = self.free_server(function) {
            return self.tie(id, reply_to, from, None);
        }
        let hand_back_at = match reply_to {
            ReplyTo::Remote(_) => self.now.mono + REMOTE_WAIT,
            ReplyTo::Local(_) => Instant::NEVER,
        };
        self.deadline = self.deadline.min(hand_back_at);
        self.pool.push_waiter(Waiter { reply_to, from, function, since, hand_back_at });
    }

    pub(super) fn review_waiters(&mut self) {
        for waiter in self.pool.pop_all_waiters() {
            if self.stopping || self.is_due(waiter.hand_back_at) {
                self.pool.note_handed_back();
                self.answer(waiter.reply_to, Answer::Busy);
            } else if let Some(id) = self.free_server(waiter.function) {
                // There was no room for another session when this server came free.
                self.tie(id, waiter.reply_to, waiter.from, None);
            } else {
                self.pool.push_waiter(waiter);
            }
        }
    }

    pub(super) fn free_server(&self, function: FourBytes) -> Option<SocketId> {
        let handles = |id: &SocketId| self.sockets.get(id)?.server.as_ref().map(|server| server.handles(function));
        self.pool.free().find(|id| handles(id) == Some(true)).filter(|_| self.can_tie())
    }

    fn tie(&mut self, id: SocketId, reply_to: ReplyTo, client: End, first: Option<Frame>) {
        if let Some(server) = self.sockets.get_mut(&id).and_then(|socket| socket.server.as_mut()) {
            self.pool.mark_tied(id, server);
        }
        let (number, now) = (self.new_session_number(), self.now.mono);
        self.update_socket(id, |socket| (socket.session, socket.counts) = (Some(number), MessageCounts::default()));
        let channel = self.open_session(number, id, client);
        channel.hold(reply_to, now);
        match first {
            Some(first) => self.deliver(id, first),
            // The client has yet to send its first message, and waits for this answer to do so.
            None => channel.make_due(),
        }
        self.work.push_back(Work::Session(number));
    }
}
