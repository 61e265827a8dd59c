//! The hub's muxes: putting them in service, telling them of the other hubs, and moving them.

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use imip_topology::{Server, preference};
use imip_wire::control::{Leaving, MoveServer, Offer, Reconnect, Topology};
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::{Address, Code, Failure, Instant, Kind, MAX_TIMEOUT, Message, Name, ServerId, Typed};

use crate::links::Service;
use crate::{Hub, Purpose};

/// How long a mux has to answer `reconnect`: a dial and a hello, with room to spare.
const MOVE_TIMEOUT: Duration = Duration::from_secs(12);

impl Hub {
    pub(crate) fn handle_offer(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        let offer = Offer::from_message(message)?;
        let Some(mux) = self.links.muxes.get_mut(&link) else { return Ok(()) };
        (mux.server.mids, mux.server.serves) = (offer.mids, Server::types(offer.serves));
        mux.server.round_trip = offer.round_trip;
        if offer.new_customers {
            mux.server.customers = Arc::new(offer.customers.into_iter().collect());
        }
        match mux.service {
            Service::NotYet => self.put_in_service(now, link),
            _ => self.publish_server(now, link),
        }
        Ok(())
    }

    pub(crate) fn put_in_service(&mut self, now: Instant, link: LinkId) {
        let Some(mux) = self.links.muxes.get_mut(&link) else { return };
        tracing::info!(server = %mux.id, address = %mux.connection.address, transport = %mux.connection.transport, "a mux has joined");
        mux.service = Service::Serving;
        self.links.servers.insert(mux.id.clone(), link);
        self.publish_server(now, link);
    }

    /// Tells the cluster what a mux now offers, if it is the one in service under its name.
    pub(crate) fn publish_server(&mut self, now: Instant, link: LinkId) {
        if let Some(mux) = self.links.muxes.get(&link).filter(|mux| self.links.servers.get(&mux.id) == Some(&link)) {
            self.gossip.set_server(&mut self.out, now, &mux.id, mux.server.clone());
        }
    }

    pub(crate) fn withdraw_server(&mut self, now: Instant, link: LinkId, id: &ServerId) {
        if self.links.servers.get(id) == Some(&link) {
            self.links.servers.remove(id);
            self.gossip.remove_server(&mut self.out, now, id);
        }
    }

    /// A mux or hub wants no new requests.
    pub(crate) fn handle_leaving(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        let service = if Leaving::from_message(message)?.stopping { Service::Stopping } else { Service::Moving };
        self.owed_drained.insert(link);
        self.requests.release_turns_from(&mut self.out, link);
        if let Some(hub) = self.links.hubs.get_mut(&link) {
            hub.is_leaving = true;
        }
        if let Some(id) = self.set_service(link, service) {
            tracing::info!(server = %id, "a mux is leaving");
            self.withdraw_server(now, link, &id);
        }
        if service == Service::Moving {
            self.hand_back_queued(now, Some(link));
        }
        Ok(())
    }

    /// Sends `topology` to every mux if a hub has started, stopped or moved.
    pub(crate) fn send_topologies(&mut self) {
        let up = self.gossip.records().map(|record| &record.head).filter(|head| !head.draining);
        let up: Vec<_> = up.map(|head| (head.hub.clone(), head.address.clone())).collect();
        if up != self.links.advertised && !up.is_empty() {
            self.links.advertised = up;
            self.resend_topologies();
        }
    }

    pub(crate) fn resend_topologies(&mut self) {
        for (link, mux) in &self.links.muxes {
            self.out.tell(*link, &self.topology_for(&mux.id));
        }
    }

    pub(crate) fn topology_for(&self, server: &ServerId) -> Topology {
        let mut hubs: Vec<_> = self.links.advertised.iter().collect();
        hubs.sort_by_cached_key(|(hub, _)| preference(server, hub));
        let (names, hubs) = hubs.into_iter().cloned().unzip();
        Topology { hubs, names, forgotten: self.membership.roster().forgotten().cloned().collect() }
    }

    /// Takes a `move_server` from an admin or a hub, and carries it out or passes it toward the mux's hub.
    pub(crate) fn move_server(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        let (reply_to, order) = (ReplyTo::required(link, message)?, MoveServer::from_message(message)?);
        let route = self.hub_of(&order.server).and_then(|hub| self.gossip.route(hub));
        let (next, message) = match (self.links.servers.get(&order.server).copied(), route) {
            (_, Some(route)) if order.relays != Some(0) => {
                let relays = Some(order.relays.unwrap_or(route.hops) - 1);
                (route.link, MoveServer { relays, ..order }.to_message())
            }
            (Some(mux), _) if self.links.is_versioned(mux) => (mux, Reconnect { hub: order.to }.to_message()),
            (Some(mux), _) => {
                self.send_reconnect(now, mux, order.to);
                let note = "this mux sent no version, so it cannot confirm the move; see imipctl topology";
                self.out.answer(reply_to, Message::new(Kind::Done).with("note", note));
                return Ok(());
            }
            (None, _) => {
                let cause = format!("{} is not connected; imipctl topology lists the servers that are", order.server);
                return Err(Code::NO_DESTINATION.because(cause));
            }
        };
        self.references.ask(&mut self.out, next, message, now + MOVE_TIMEOUT, Purpose::Move(reply_to));
        Ok(())
    }

    /// The hub that a server has joined most lately.
    pub(crate) fn hub_of(&self, server: &ServerId) -> Option<&Name> {
        let records = self.gossip.records();
        let holders = records.filter_map(|record| Some((record.servers.get(server)?.since, &record.head.hub)));
        holders.max().map(|(_, hub)| hub)
    }

    /// Tells a mux to move, without waiting to hear whether it did.
    pub(crate) fn send_reconnect(&mut self, now: Instant, link: LinkId, hub: Address) {
        self.out.tell(link, &Reconnect { hub });
        // A spec-only mux moves only once its requests have stopped coming, and never says `leaving`.
        if !self.links.is_versioned(link)
            && let Some(id) = self.set_service(link, Service::SentAway { until: now + MAX_TIMEOUT })
        {
            self.withdraw_server(now, link, &id);
        }
    }

    /// Tells the cluster of the hellos that were held back since the last heartbeat.
    pub(crate) fn publish_held_hellos(&mut self, now: Instant) {
        let held_back =
            self.links.muxes.iter_mut().filter_map(|(link, mux)| (take(&mut mux.hellos) > 1).then_some(*link));
        held_back.collect::<Vec<_>>().into_iter().for_each(|link| self.publish_server(now, link));
    }

    /// Puts back in service the spec-only muxes that were sent away and have not gone, and the muxes whose place was
    /// taken by a late `offer` on an older link of theirs, which has since closed.
    pub(crate) fn review_muxes(&mut self, now: Instant) {
        let stayed = self.links.muxes.iter().filter(|(_, mux)| {
            (mux.service == Service::Serving || matches!(mux.service, Service::SentAway { until } if until <= now))
                && !self.links.servers.contains_key(&mux.id)
        });
        stayed.map(|(link, _)| *link).collect::<Vec<_>>().into_iter().for_each(|link| self.put_in_service(now, link));
    }

    fn set_service(&mut self, link: LinkId, service: Service) -> Option<ServerId> {
        let mux = self.links.muxes.get_mut(&link)?;
        mux.service = service;
        Some(mux.id.clone())
    }
}
