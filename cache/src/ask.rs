//! A request that a node has taken in.

use std::collections::BTreeSet;

use imip_wire::machine::ReplyTo;
use imip_wire::{Hop, Instant, Message, Request};

/// Names a request during its stay.
pub type RequestId = u64;

/// Who sent a request, as far as that changes how it is treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// A mid, or a mux that knows only the original specification. It never sees `busy` or our hop fields.
    Plain,
    /// One of our muxes, asking its hub.
    Mux,
    /// A hub that has chosen the server already. It hears of `busy` and of losses, and decides what to do next.
    Hub,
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
    /// It has been sent to the mux or mid that will serve it.
    AtServer,
}

/// A request that is owed an answer.
#[derive(Debug)]
pub struct Ask {
    /// Where the answer goes.
    pub asker: ReplyTo,
    /// Who sent it.
    pub caller: Caller,
    /// What it asks.
    pub request: Request,
    /// When it came in.
    pub arrived: Instant,
    /// Where it is waiting.
    pub place: Place,
    /// The equal requests that wait on its fetch.
    pub(crate) waiters: BTreeSet<RequestId>,
    /// How many mids, or their muxes, have died under it.
    pub(crate) servers_lost: u32,
    /// The asker's link has closed.
    pub(crate) abandoned: bool,
}

impl Ask {
    /// When it times out.
    pub fn deadline(&self) -> Instant {
        self.arrived + self.request.timeout
    }

    /// Its place in a queue: when it came in, less what it had waited before that.
    pub fn seniority(&self) -> Instant {
        Instant::from_nanos(self.arrived.as_nanos().saturating_sub(self.request.hop.age.as_nanos() as u64))
    }

    /// The `request` for the next daemon. `hop` is completed with what the desk knows.
    pub fn to_daemon(&self, now: Instant, hop: Hop) -> Message {
        let hop = Hop { uncoalesced: self.request.hop.uncoalesced, age: now - self.seniority(), ..hop };
        self.request.to_message(self.deadline() - now, &hop)
    }

    /// The `request` for a mid, or for a mux that knows only the original specification.
    pub fn to_plain(&self, now: Instant) -> Message {
        self.request.to_message(self.deadline() - now, &Hop::default())
    }
}
