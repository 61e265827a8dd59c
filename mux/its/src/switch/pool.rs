//! The socket servers of this `its`, and the clients that wait for them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use imip_client::its::{FourBytes, ReplyCode};
use imip_wire::{Instant, WallTime};

use super::socket::{LAST_ANSWER, MessageCounts, QUIET};
use super::{ReplyTo, SocketId, Switch, Work};
use crate::frame::Frame;
use crate::protocol::{Answer, End, Ending};

/// How many different function codes one `its` offers.
const MAX_FUNCTIONS: usize = 1024;
/// How long another `its`'s client waits here before the mux is told to look elsewhere.
const REMOTE_WAIT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// It has not yet sent 7012.
    Starting,
    Free,
    Tied,
    /// Its client has left. It has not been told, so it may not be done: `spoke` if it has sent data since.
    Settling {
        spoke: bool,
        left_at: Instant,
    },
}

#[derive(Debug)]
pub(super) struct Server {
    functions: BTreeSet<FourBytes>,
    state: State,
    /// Its latest message, in either direction, is a 7012.
    is_ready: bool,
}

impl Server {
    pub(super) fn said_ready(&mut self) {
        self.is_ready = true;
    }

    pub(super) fn got_data(&mut self) {
        self.is_ready = false;
    }

    pub(super) fn sent_data(&mut self) -> Result<(), ReplyCode> {
        match &mut self.state {
            State::Starting | State::Free => return Err(ReplyCode::UndefinedState),
            State::Settling { spoke, .. } => *spoke = true,
            State::Tied => {}
        }
        self.is_ready = false;
        Ok(())
    }

    pub(super) fn client_left(&mut self, now: Instant) {
        self.state = State::Settling { spoke: false, left_at: now };
    }
}

#[derive(Debug)]
struct Waiter {
    reply_to: ReplyTo,
    from: End,
    function: FourBytes,
    since: WallTime,
    hand_back_at: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Pool {
    /// How many servers have each function code.
    functions: BTreeMap<FourBytes, usize>,
    /// The server that has been free the longest comes first.
    free: VecDeque<SocketId>,
    /// Bounded by the connections and by the capacity that the driver offers.
    waiters: Vec<Waiter>,
    has_handed_back: bool,
    must_offer: bool,
}

impl Pool {
    pub(super) fn has(&self, function: FourBytes) -> bool {
        self.functions.contains_key(&function)
    }

    pub(super) fn remove(&mut self, id: SocketId, server: &Server) {
        self.free.retain(|free| *free != id);
        for function in &server.functions {
            self.functions.entry(*function).and_modify(|servers| *servers -= 1);
        }
        let before = self.functions.len();
        self.functions.retain(|_, servers| *servers > 0);
        self.must_offer |= self.functions.len() < before;
    }

    /// Forgets the wait of one of this switch's own clients.
    pub(super) fn withdraw(&mut self, client: &End) {
        self.waiters.retain(|waiter| matches!(waiter.reply_to, ReplyTo::Remote(_)) || waiter.from != *client);
    }

    pub(super) fn poll_offer(&mut self) -> Option<Vec<FourBytes>> {
        std::mem::take(&mut self.must_offer).then(|| self.functions.keys().copied().collect())
    }
}

impl Switch {
    pub(super) fn register(&mut self, id: SocketId, frame: &Frame) -> Result<(), ReplyCode> {
        let socket = self.sockets.get_mut(&id).filter(|socket| socket.server.is_some() || socket.session.is_none());
        let (socket, function) = (socket.ok_or(ReplyCode::UndefinedState)?, frame.function());
        if !self.pool.has(function) && self.pool.functions.len() >= MAX_FUNCTIONS {
            return Err(ReplyCode::TooManySockets);
        }
        let new_server = || Server { functions: BTreeSet::new(), state: State::Starting, is_ready: false };
        let server = socket.server.get_or_insert_with(new_server);
        if server.functions.insert(function) {
            let servers = self.pool.functions.entry(function).or_default();
            *servers += 1;
            self.pool.must_offer |= *servers == 1;
        }
        let is_free = server.state == State::Free;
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
        let free_at = match server.state {
            State::Free | State::Tied => return,
            State::Starting if server.is_ready => Instant::ZERO,
            State::Starting => return,
            State::Settling { .. } if !socket.is_between_messages() => Instant::NEVER,
            State::Settling { spoke: false, .. } if answers == questions => Instant::ZERO,
            State::Settling { .. } if answers >= questions && server.is_ready => Instant::ZERO,
            State::Settling { .. } if answers >= questions || server.is_ready => socket.active_at + QUIET,
            State::Settling { .. } => Instant::NEVER,
        };
        let mut give_up_at = socket.active_at + LAST_ANSWER;
        if let State::Settling { left_at, .. } = server.state {
            // A server that sends a feed never falls quiet, and would be lost to its function for good.
            give_up_at = give_up_at.min(left_at + self.config.idle_timeout);
        }
        if self.is_due(free_at) {
            self.set_state(id, State::Free);
            self.pool.free.push_back(id);
            self.serve_waiter(id);
        } else if self.is_due(give_up_at) {
            tracing::debug!(socket = id.0, "disconnecting a server that has not finished with a client that has left");
            self.close(id, Ending::Cut);
        }
    }

    /// Gives a free server to the client that has waited longest for it.
    fn serve_waiter(&mut self, id: SocketId) {
        let waiters = self.pool.waiters.iter().enumerate().filter(|(_, waiter)| self.handles(id, waiter.function));
        match waiters.min_by_key(|(_, waiter)| waiter.since).filter(|_| self.can_tie()) {
            Some((index, _)) => {
                let Waiter { reply_to, from, .. } = self.pool.waiters.remove(index);
                self.tie(id, reply_to, from, None);
            }
            None => self.pool.must_offer |= std::mem::take(&mut self.pool.has_handed_back),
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
        self.pool.waiters.push(Waiter { reply_to, from, function, since, hand_back_at });
    }

    pub(super) fn review_waiters(&mut self) {
        for waiter in std::mem::take(&mut self.pool.waiters) {
            if self.stopping || self.is_due(waiter.hand_back_at) {
                self.pool.has_handed_back = true;
                self.answer(waiter.reply_to, Answer::Busy);
            } else if let Some(id) = self.free_server(waiter.function) {
                // There was no room for another session when this server came free.
                self.tie(id, waiter.reply_to, waiter.from, None);
            } else {
                self.pool.waiters.push(waiter);
            }
        }
    }

    pub(super) fn free_server(&self, function: FourBytes) -> Option<SocketId> {
        self.pool.free.iter().copied().find(|id| self.handles(*id, function)).filter(|_| self.can_tie())
    }

    fn handles(&self, id: SocketId, function: FourBytes) -> bool {
        self.sockets
            .get(&id)
            .and_then(|socket| socket.server.as_ref())
            .is_some_and(|it| it.functions.contains(&function))
    }

    fn set_state(&mut self, id: SocketId, state: State) {
        if let Some(server) = self.sockets.get_mut(&id).and_then(|socket| socket.server.as_mut()) {
            server.state = state;
        }
    }

    fn tie(&mut self, id: SocketId, reply_to: ReplyTo, client: End, first: Option<Frame>) {
        self.pool.free.retain(|free| *free != id);
        self.set_state(id, State::Tied);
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
