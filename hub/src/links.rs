//! The hub's links, and what it knows of the peer on each.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use imip_cache::{Lease, Source};
use imip_topology::{PeerClock, Server};
use imip_wire::machine::{LinkId, Transport};
use imip_wire::{Address, Identity, Instant, Name, PeerUptime, ServerId};

/// What every link to a daemon has.
pub(crate) struct Connection {
    pub(crate) identity: Identity,
    pub(crate) address: SocketAddr,
    pub(crate) transport: Transport,
    pub(crate) heard: Instant,
    pub(crate) clock: PeerClock,
    /// The version in its hello or welcome; 0 without one.
    pub(crate) version: u32,
    /// Its monotonic clock.
    pub(crate) uptime: PeerUptime,
    pub(crate) holder: Holder,
}

impl Connection {
    /// Whether the peer knows all that version 2 has added.
    pub(crate) fn is_current(&self) -> bool {
        self.version >= 2
    }
}

/// What we know of the lease holder at the other end of one link.
pub(crate) struct Holder {
    /// When its link opened, or a mux was welcomed. Its first ask was sent after that, and takes this away.
    pub(crate) opened: Option<Instant>,
    /// Its last `lease_ask`, if we denied it. It is granted as soon as we can.
    pub(crate) denied_ask: Option<u64>,
    /// It is a mux that must be sent every round.
    pub(crate) keeps_local: bool,
}

impl Holder {
    pub(crate) fn new(opened: Instant) -> Self {
        Self { opened: Some(opened), denied_ask: None, keeps_local: false }
    }
}

pub(crate) struct MuxLink {
    pub(crate) connection: Connection,
    pub(crate) id: ServerId,
    /// `id`, as its requests carry it.
    pub(crate) from: Arc<str>,
    /// Absent from a mux that knows only the original specification.
    pub(crate) boot: Option<u64>,
    /// How we describe it to the cluster while it is in service.
    pub(crate) server: Server,
    pub(crate) service: Service,
    /// Requests from it and to it since the last review of our load.
    pub(crate) requests: u64,
    /// Its further hellos since the last heartbeat. Only the first is passed on at once.
    pub(crate) hellos: u64,
    /// While another hub lists its name too: when to say so next.
    pub(crate) duplicate_due: Option<Instant>,
}

/// Whether requests are routed to a mux.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Service {
    /// Not until its first `offer`. It may have dialled several hubs and chosen another.
    NotYet,
    Serving,
    /// It has said `leaving`, and has another hub for the requests that we cannot send on.
    Moving,
    /// It has said `leaving`, and waits for the answers to its requests.
    Stopping,
    /// A spec-only mux that has been told to reconnect. If it is still here then, it serves again.
    SentAway {
        until: Instant,
    },
}

pub(crate) struct HubLink {
    pub(crate) connection: Connection,
    pub(crate) name: Name,
    pub(crate) boot: u64,
    /// What it has granted us on this link.
    pub(crate) lease: Lease,
    /// It has said `leaving`, and may exit as soon as it has our `drained`.
    pub(crate) is_leaving: bool,
    /// It has answered our `leaving`.
    pub(crate) drained: bool,
}

#[derive(Default)]
pub(crate) struct Links {
    pub(crate) admins: BTreeMap<LinkId, Identity>,
    pub(crate) muxes: BTreeMap<LinkId, MuxLink>,
    pub(crate) hubs: BTreeMap<LinkId, HubLink>,
    /// The link that each of our servers gets its requests on.
    pub(crate) servers: BTreeMap<ServerId, LinkId>,
    /// The hubs that the muxes were last told of.
    pub(crate) advertised: Vec<(Name, Address)>,
    /// No link can have been silent for too long before this.
    next_silence_check: Instant,
}

impl Links {
    pub(crate) fn connection(&self, link: LinkId) -> Option<&Connection> {
        self.muxes.get(&link).map(|mux| &mux.connection).or_else(|| self.hubs.get(&link).map(|hub| &hub.connection))
    }

    pub(crate) fn connection_mut(&mut self, link: LinkId) -> Option<&mut Connection> {
        self.muxes
            .get_mut(&link)
            .map(|mux| &mut mux.connection)
            .or_else(|| self.hubs.get_mut(&link).map(|hub| &mut hub.connection))
    }

    /// Who is at the other end of a link that has been welcomed, or is an admin's.
    pub(crate) fn identity(&self, link: LinkId) -> Option<&Identity> {
        self.connection(link).map(|connection| &connection.identity).or_else(|| self.admins.get(&link))
    }

    /// What speaks against caching an answer from this link.
    pub(crate) fn source(&self, link: LinkId) -> Source {
        if self.connection(link).is_some_and(|it| it.clock.is_off) { Source::ClockOff } else { Source::Trusted }
    }

    /// Whether the peer knows our additions to the specification.
    pub(crate) fn is_versioned(&self, link: LinkId) -> bool {
        self.muxes.get(&link).map_or_else(|| self.hubs.contains_key(&link), |mux| mux.boot.is_some())
    }

    /// The links of the muxes that do.
    pub(crate) fn versioned_muxes(&self) -> impl Iterator<Item = (LinkId, &Connection)> {
        self.muxes.iter().filter(|(_, mux)| mux.boot.is_some()).map(|(link, mux)| (*link, &mux.connection))
    }

    /// Every link that sends heartbeats.
    pub(crate) fn versioned(&self) -> impl Iterator<Item = (LinkId, &Connection)> {
        self.hubs.iter().map(|(link, hub)| (*link, &hub.connection)).chain(self.versioned_muxes())
    }

    /// Whether a request may be sent to the hub at the other end.
    pub(crate) fn takes_requests(&self, link: LinkId) -> bool {
        self.hubs.get(&link).is_some_and(|hub| !hub.is_leaving)
    }

    pub(crate) fn to_hub(&self, name: &Name) -> Option<(LinkId, &HubLink)> {
        self.hubs.iter().find(|(_, hub)| hub.name == *name).map(|(link, hub)| (*link, hub))
    }

    /// The links that should send heartbeats and have sent nothing for `silence`. The caller closes them.
    pub(crate) fn find_silent(&mut self, now: Instant, silence: Duration) -> Vec<LinkId> {
        if now < self.next_silence_check {
            return Vec::new();
        }
        let deadlines = || self.versioned().map(|(link, connection)| (link, connection.heard + silence));
        let silent = deadlines().filter(|(_, due)| *due <= now).map(|(link, _)| link).collect();
        self.next_silence_check =
            deadlines().map(|(_, due)| due).filter(|due| now < *due).min().unwrap_or(now + silence);
        silent
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.next_silence_check
    }
}
