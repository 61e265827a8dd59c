//! The socket servers of this `its`, and the clients that wait for them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use imip_client::its::{FourBytes, ReplyCode};
use imip_wire::{Instant, WallTime};

use super::event::{ReplyTo, SocketId};
use crate::protocol::End;

/// How many different function codes one `its` offers.
const MAX_FUNCTIONS: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum State {
    /// It has not yet sent 7012.
    #[default]
    Starting,
    Free,
    Tied,
    /// Its client has left, but it cannot know that and may still answer. `spoke` is set if it has sent data since.
    Settling {
        spoke: bool,
        left_at: Instant,
    },
}

#[derive(Debug, Default)]
pub(super) struct Server {
    functions: BTreeSet<FourBytes>,
    state: State,
    /// Its latest message, in either direction, is a 7012.
    is_ready: bool,
}

impl Server {
    pub(super) fn state(&self) -> State {
        self.state
    }

    pub(super) fn is_ready(&self) -> bool {
        self.is_ready
    }

    pub(super) fn handles(&self, function: FourBytes) -> bool {
        self.functions.contains(&function)
    }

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

/// A client that waits for a server.
#[derive(Debug)]
pub(super) struct Waiter {
    pub(super) reply_to: ReplyTo,
    pub(super) from: End,
    pub(super) function: FourBytes,
    pub(super) since: WallTime,
    pub(super) hand_back_at: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Pool {
    /// How many servers have each function code.
    functions: BTreeMap<FourBytes, usize>,
    /// The server that has been free the longest comes first.
    free: VecDeque<SocketId>,
    /// Bounded by the connections and by the capacity that the driver offers.
    waiters: Vec<Waiter>,
    /// A waiter was answered `busy`, and the mux retries it only after a new offer.
    has_handed_back: bool,
    must_offer: bool,
}

impl Pool {
    pub(super) fn has(&self, function: FourBytes) -> bool {
        self.functions.contains_key(&function)
    }

    /// Adds a function code to a socket, which thereby becomes a server if it was none.
    pub(super) fn register(&mut self, server: &mut Option<Server>, function: FourBytes) -> Result<State, ReplyCode> {
        if !self.has(function) && self.functions.len() >= MAX_FUNCTIONS {
            return Err(ReplyCode::TooManySockets);
        }
        let server = server.get_or_insert_default();
        if server.functions.insert(function) {
            let servers = self.functions.entry(function).or_default();
            *servers += 1;
            self.must_offer |= *servers == 1;
        }
        Ok(server.state)
    }

    pub(super) fn mark_free(&mut self, id: SocketId, server: &mut Server) {
        debug_assert!(!self.free.contains(&id));
        server.state = State::Free;
        self.free.push_back(id);
    }

    pub(super) fn mark_tied(&mut self, id: SocketId, server: &mut Server) {
        debug_assert_eq!(server.state, State::Free);
        server.state = State::Tied;
        self.free.retain(|free| *free != id);
    }

    /// The free servers, starting with the one that has been free the longest.
    pub(super) fn free(&self) -> impl Iterator<Item = SocketId> {
        self.free.iter().copied()
    }

    pub(super) fn push_waiter(&mut self, waiter: Waiter) {
        self.waiters.push(waiter);
    }

    /// The client that has waited longest for one of this server's functions.
    pub(super) fn pop_waiter_for(&mut self, server: &Server) -> Option<Waiter> {
        let waiters = self.waiters.iter().enumerate().filter(|(_, waiter)| server.handles(waiter.function));
        waiters.min_by_key(|(_, waiter)| waiter.since).map(|(index, _)| index).map(|index| self.waiters.remove(index))
    }

    pub(super) fn pop_all_waiters(&mut self) -> Vec<Waiter> {
        std::mem::take(&mut self.waiters)
    }

    pub(super) fn note_handed_back(&mut self) {
        self.has_handed_back = true;
    }

    /// Has the mux retry the waiters that were handed back, because a server is now free.
    pub(super) fn recall_handed_back(&mut self) {
        self.must_offer |= std::mem::take(&mut self.has_handed_back);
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
