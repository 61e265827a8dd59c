//! The mux's links to hubs. One is current and takes new requests; one that it has replaced is drained, then closed.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use imip_cache::{Lease, LeaseTiming};
use imip_topology::PeerClock;
use imip_wire::control::NotCaching;
use imip_wire::machine::{LinkId, Transport};
use imip_wire::{Address, Identity, Instant, PeerUptime};

use crate::search::DialReason;

/// How long an old link's lease is kept while the new link has granted none. An unbroken lease keeps the cache warm.
const HANDOVER: Duration = Duration::from_millis(300);

pub(crate) struct Uplink {
    pub(crate) hub: Identity,
    /// As it was dialled.
    pub(crate) address: Address,
    /// What that resolved to.
    pub(crate) socket: SocketAddr,
    pub(crate) transport: Transport,
    pub(crate) stage: Stage,
    pub(crate) timing: LeaseTiming,
    pub(crate) heard: Instant,
    pub(crate) clock: PeerClock,
    /// The hub's monotonic clock.
    pub(crate) uptime: PeerUptime,
    /// The hub's version has `get_or_fill`.
    pub(crate) knows_fills: bool,
    pub(crate) lease: Lease,
    /// Why our last ask for a lease was denied.
    pub(crate) denied: Option<NotCaching>,
    /// The customers have changed since this hub was told of them.
    pub(crate) has_old_customers: bool,
    /// We have said `leaving`.
    is_left: bool,
    /// The hub has answered it.
    pub(crate) is_drained: bool,
    /// Until then, a link that has been left is kept for its lease.
    handover_until: Option<Instant>,
}

pub(crate) enum Stage {
    Greeting {
        dial_reason: DialReason,
        until: Instant,
        /// The hub found our clock wrong, so `until` is the time for another hello and not for giving up.
        say_again: bool,
    },
    Open {
        next_ask: Instant,
    },
}

impl Uplink {
    pub(crate) fn new(
        now: Instant,
        address: Address,
        dial_reason: DialReason,
        peer: (Identity, SocketAddr, Transport),
    ) -> Self {
        let (hub, socket, transport) = peer;
        Self {
            hub,
            address,
            socket,
            transport,
            stage: Stage::Greeting { dial_reason, until: now, say_again: false },
            timing: LeaseTiming::default(),
            heard: now,
            clock: PeerClock::default(),
            uptime: PeerUptime::default(),
            knows_fills: false,
            lease: Lease::default(),
            denied: None,
            has_old_customers: false,
            is_left: false,
            is_drained: false,
            handover_until: None,
        }
    }

    pub(crate) fn is_greeting(&self) -> bool {
        matches!(self.stage, Stage::Greeting { .. })
    }

    pub(crate) fn goes_by(&self, address: &Address) -> bool {
        *address == self.address || *address == Address::Ip(self.socket)
    }

    /// Notes that we say `leaving`. Returns false if we have said it before.
    pub(crate) fn leave(&mut self, now: Instant, stopping: bool) -> bool {
        if std::mem::replace(&mut self.is_left, true) {
            return false;
        }
        self.handover_until = (!stopping).then(|| now + HANDOVER);
        true
    }

    /// Whether a link that has been left is needed neither for the hub's requests nor for its lease.
    pub(crate) fn is_retired(&mut self, now: Instant, has_new_lease: bool) -> bool {
        self.handover_until.take_if(|until| has_new_lease || *until <= now);
        self.is_drained && self.handover_until.is_none()
    }

    fn deadline(&self) -> Instant {
        let by_stage = match self.stage {
            Stage::Greeting { until, .. } => until,
            Stage::Open { next_ask } => next_ask.min(self.heard + self.timing.silence()),
        };
        by_stage.min(self.handover_until.unwrap_or(Instant::NEVER))
    }
}

#[derive(Default)]
pub(crate) struct Uplinks {
    pub(crate) links: BTreeMap<LinkId, Uplink>,
    pub(crate) current: Option<LinkId>,
    /// What the last hub said of requesters from other deployments. Local delivery follows it.
    pub(crate) trusts_requesters: bool,
}

impl Uplinks {
    pub(crate) fn current(&self) -> Option<(LinkId, &Uplink)> {
        self.current.and_then(|link| Some((link, self.links.get(&link)?)))
    }

    pub(crate) fn current_mut(&mut self) -> Option<(LinkId, &mut Uplink)> {
        self.current.and_then(|link| Some((link, self.links.get_mut(&link)?)))
    }

    /// Whether any hub has welcomed us and is still linked, be it the current one or one that we have left.
    pub(crate) fn has_hub(&self) -> bool {
        self.links.values().any(|uplink| !uplink.is_greeting())
    }

    pub(crate) fn handle_drained(&mut self, link: LinkId) {
        if let Some(uplink) = self.links.get_mut(&link) {
            uplink.is_drained = true;
        }
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.links.values().map(Uplink::deadline).min().unwrap_or(Instant::NEVER)
    }
}
