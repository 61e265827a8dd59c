//! A request that a node has taken in.

use std::time::Duration;

use imip_wire::machine::{LinkId, ReplyTo, RequestId};
use imip_wire::{Hop, Instant, Message, PeerUptime, Request, Response, Why};

use crate::Permit;

/// Who sent a request, as far as that changes how it is treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// A mid, or a mux that knows only the original specification. It never sees our hop fields, and no `busy` for a
    /// `request`.
    Plain,
    /// A mid that keeps copies in its own memory. It is treated like a plain one, but told for how long it may.
    CachingMid,
    /// One of our muxes, asking its hub.
    Mux,
    /// A hub that has chosen the server already. It hears of `busy` and of losses, and decides what to do next.
    Hub,
}

impl Caller {
    /// Whether it is one of our own daemons.
    pub fn is_daemon(self) -> bool {
        matches!(self, Self::Mux | Self::Hub)
    }
}

/// Where a request is waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// At this node, to be sent on.
    Here,
    /// On the fetch of an equal request.
    Behind(RequestId),
    /// It has been sent to a hub.
    AtHub,
    /// It has been sent to the mux or mid that will serve it, on this link.
    AtServer(LinkId),
    /// It is a `get_or_fill` whose asker has the turn.
    AtAsker,
}

/// The state of a `get_or_fill` from the moment that its asker is given the turn.
#[derive(Debug)]
pub(super) struct Turn {
    /// The hub that gave us the turn, until it has had its answer.
    pub(super) upstream: Option<ReplyTo>,
    /// What the asker has filled in, while we wait to hear whether the hub has taken it.
    pub(super) answer: Option<Response>,
}

/// A request that has not had its answer yet.
#[derive(Debug)]
pub struct PendingRequest {
    /// Where the answer goes.
    pub reply_to: ReplyTo,
    /// Who sent it.
    pub caller: Caller,
    /// What it asks.
    pub request: Request,
    /// When it came in.
    pub arrived: Instant,
    /// Where it is waiting.
    pub place: Place,
    pub(super) deadline: Instant,
    /// Decides whose fetches it may share.
    pub(super) arrival: Permit,
    /// Decides what becomes of its own fetch's answer. It is taken anew each time that the request is sent.
    pub(super) sent: Permit,
    /// When it became a fetch.
    pub(super) fetching_since: Instant,
    /// The timer that ends its wait for another's fetch.
    pub(super) wait_timer: Option<u64>,
    pub(super) turn: Option<Box<Turn>>,
    /// It is a `get_or_fill` that an expired copy here can answer, if it turns out that another has the turn.
    pub(super) has_stale_copy: bool,
    pub(super) why: Why,
    /// What its link is charged for it.
    pub(super) bytes: usize,
    /// How many mids, or their muxes, have died under it.
    pub(super) servers_lost: u32,
    /// Nobody reads its answer any more.
    pub(super) is_abandoned: bool,
}

impl PendingRequest {
    /// When it times out.
    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    /// Whether its asker has given up on it and it must not be begun, because it may change something.
    pub fn is_too_late(&self, now: Instant) -> bool {
        self.deadline <= now && !self.request.is_repeatable()
    }

    /// Whether it cannot go to a daemon yet, because it needs a deadline on that daemon's clock, which is unknown.
    pub fn awaits_clock(&self, now: Instant, peer: PeerUptime) -> bool {
        !self.request.is_repeatable() && peer.at(now).is_none()
    }

    /// Its place in a queue: when it came in, less what it had waited before that.
    pub fn seniority(&self) -> Instant {
        self.arrived.before(self.request.hop.age)
    }

    /// The message for the next daemon, whose clock is `peer`. `hop` is completed with what the table knows.
    pub fn to_daemon(&self, now: Instant, peer: PeerUptime, hop: Hop) -> Message {
        let (Hop { uncoalesced, max_fetch_age, renews, .. }, time_left) =
            (self.request.hop.clone(), self.deadline - now);
        let deadline = (!self.request.is_repeatable()).then(|| peer.at(now)).flatten().map(|theirs| theirs + time_left);
        let hop = Hop { uncoalesced, max_fetch_age, renews, deadline, age: now - self.seniority(), ..hop };
        if !self.has_stale_copy {
            return self.request.to_message(time_left, &hop);
        }
        let mut request = self.request.clone();
        request.fill.iter_mut().for_each(|fill| fill.waits = false);
        request.to_message(time_left, &hop)
    }

    /// The `request` for a mid, or for a mux that knows only the original specification.
    pub fn to_plain(&self, now: Instant) -> Message {
        self.request.to_message(self.deadline - now, &Hop::default())
    }

    /// Whether it may wait for an equal request's fetch, and others for its own.
    pub(super) fn coalesces(&self) -> bool {
        let Request { body, hop, fill, .. } = &self.request;
        body.is_empty() && !hop.uncoalesced && fill.as_ref().is_none_or(|fill| fill.coalesces)
    }

    pub(super) fn fetch_age(&self, now: Instant) -> Duration {
        now - self.fetching_since
    }
}
