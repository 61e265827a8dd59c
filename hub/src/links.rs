//! The hub's links, and what happens when one ends.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use imip_cache::{Lease, Source};
use imip_topology::{PeerClock, Server};
use imip_wire::machine::{Action, LinkId, Transport};
use imip_wire::{Address, Code, Identity, Instant, Loss, Name, PeerUptime, ServerId};

use crate::leases::Holder;
use crate::{Hub, Purpose};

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

    pub(crate) fn deadline(&self) -> Instant {
        self.next_silence_check
    }
}

impl Hub {
    pub(crate) fn close(&mut self, now: Instant, link: LinkId, reason: &str) {
        self.out.push(Action::Close(link));
        self.forget_link(now, link, reason);
    }

    /// Lets go of everything that depended on a link. Only the leases granted on it remain.
    pub(crate) fn forget_link(&mut self, now: Instant, link: LinkId, reason: &str) {
        self.links.admins.remove(&link);
        self.owed_drained.remove(&link);
        self.grantor.remove(now, link);
        if let Some(greeting) = self.greetings.remove(link) {
            self.end_greeting(now, &greeting);
        }
        let mut loss = Loss::Hub;
        if let Some(mux) = self.links.muxes.remove(&link) {
            loss = Loss::Server;
            self.withdraw_server(now, link, &mux.id);
            if mux.service == Service::Serving {
                tracing::info!(server = %mux.id, reason, "lost a mux");
            }
        }
        if let Some(hub) = self.links.hubs.remove(&link) {
            if self.drain.is_some() || self.gossip.record(&hub.name).is_some_and(|record| record.head.draining) {
                tracing::info!(hub = %hub.name, "a hub has stopped");
            } else {
                tracing::warn!(hub = %hub.name, reason, "lost the link to a hub");
            }
            self.gossip.remove_link(&mut self.out, now, link);
            self.cleans.allow_for_relinking(now);
            self.announce_soon(now);
        }
        self.abandon_requests(now, link);
        let announced = self.announcements.close(link);
        self.run_unattended(now, &announced);
        for purpose in self.references.close(link) {
            match purpose {
                Purpose::Request(forward) => {
                    self.requests.lost(&mut self.out, &mut self.cache, now, forward.request, loss)
                }
                Purpose::Fill(id) => {
                    let question = self.requests.lose_fill_link(&mut self.out, &mut self.cache, now, id, link);
                    self.ask_about_fill(id, question);
                }
                Purpose::Announce(id) => self.announcements.queue(id),
                Purpose::Status(reply_to) => {
                    self.out
                        .answer(reply_to, Code::LOST.because("a link closed before the node answered").to_message());
                }
                Purpose::Move(reply_to) => {
                    let cause = "a link closed before the mux answered; imipctl topology shows where it is now";
                    self.out.answer(reply_to, Code::LOST.because(cause).to_message());
                }
            }
        }
    }

    pub(crate) fn close_silent_links(&mut self, now: Instant) {
        if now < self.links.next_silence_check {
            return;
        }
        let silence = self.timing.silence();
        let silent =
            self.links.versioned().filter(|(_, connection)| connection.heard + silence <= now).map(|(link, _)| link);
        for link in silent.collect::<Vec<_>>() {
            self.close(now, link, &format!("nothing heard for {silence:?}"));
        }
        self.links.next_silence_check =
            self.links.versioned().map(|(_, connection)| connection.heard).min().unwrap_or(now) + silence;
    }
}
