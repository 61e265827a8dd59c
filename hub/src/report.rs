//! What the hub tells operators.

use std::time::Duration;

use imip_wire::control::{GetStatus, Member, Membership};
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::report::{HubReport, LinkStatus, ServerReport, Setup, Status, TopologyReport};
use imip_wire::typed::Pair;
use imip_wire::{Code, Failure, Message, NodeId, Now, Typed};

use crate::{Hub, Purpose};

/// A node answers `get_status` from memory.
const STATUS_TIMEOUT: Duration = Duration::from_secs(3);
/// No `get_status` is passed on over a link that has this many questions open, requests included.
const MAX_OPEN_QUESTIONS: usize = 1 << 16;

impl Hub {
    /// What [`Self::status`] is to say of the program around this hub.
    pub fn set_setup(&mut self, setup: Setup) {
        self.setup = setup;
    }

    /// This hub's state and counts.
    pub fn status(&self, now: Now) -> Status {
        let connections = self
            .links
            .hubs
            .values()
            .map(|hub| &hub.connection)
            .chain(self.links.muxes.values().map(|mux| &mux.connection));
        let links = connections.map(|connection| LinkStatus {
            peer: connection.identity.to_string(),
            transport: connection.transport,
            clock_offset: connection.clock.offset,
        });
        let known: Vec<_> = self.known_hubs().collect();
        let mut status = Status {
            node: self.config.name.to_string(),
            uptime: (now.mono - self.started).as_secs_f64(),
            setup: self.setup.clone(),
            hubs_known: known.len() as u64,
            hubs_reachable: known.iter().filter(|hub| self.gossip.reaches(&hub.name)).count() as u64,
            hubs_expected: Some(self.config.expect_hubs.unwrap_or(0).into()),
            cache_limit_bytes: self.config.cache_bytes,
            ready: self.drain.is_none() && self.membership.is_admitted(),
            draining: self.drain.is_some(),
            not_caching: self.own_lease.not_caching(),
            links: links.collect(),
            warnings: self.warnings.current(now.mono),
            ..self.requests.status(&self.cache)
        };
        status.queues.waiting = self.waiting.len() as u64;
        status.queues.forwarded = self.references.open() as u64;
        status.queues.cleans = self.cleans.len() as u64;
        status.queues.unconfirmed_cleans = self.cleans.unconfirmed().len() as u64;
        status.queues.announcements = self.announcements.count() as u64;
        status
    }

    /// The cluster as this hub sees it.
    pub fn topology(&self) -> TopologyReport {
        let mut servers = Vec::new();
        for record in self.gossip.records() {
            servers.extend(record.servers.iter().map(|(id, server)| {
                let not_caching = server.not_caching.or(record.head.not_caching);
                // Every mux serves this type itself, which says nothing about its mids.
                let mut serves = server.serves.clone();
                serves.remove(imip_wire::commd::REQUEST_TYPE);
                ServerReport {
                    deployment: id.deployment.clone(),
                    server: id.server.clone(),
                    hub: record.head.hub.clone(),
                    mids: server.mids,
                    customers: server.customers.iter().cloned().collect(),
                    serves,
                    load: record
                        .head
                        .loads
                        .iter()
                        .find(|Pair(loaded, _)| loaded == id)
                        .map_or(0, |Pair(_, load)| *load),
                    transport: server.transport,
                    caching: not_caching.is_none(),
                    not_caching,
                }
            }));
        }
        servers.sort_by(|a, b| (&a.deployment, &a.server, &a.hub).cmp(&(&b.deployment, &b.server, &b.hub)));
        TopologyReport {
            seen_from: self.config.name.clone(),
            hubs: self.known_hubs().map(|hub| self.report(hub)).collect(),
            servers,
        }
    }

    /// Takes a `get_status` from an admin or a hub, and answers it or passes it toward the node that it names.
    pub(crate) fn handle_get_status(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        let (reply_to, GetStatus { node, relays }) =
            (ReplyTo::required(link, message)?, GetStatus::from_message(message)?);
        let Some(node) = node.filter(|node| !matches!(node, NodeId::Hub(hub) if *hub == self.config.name)) else {
            let key = GetStatus::key_in(message)?.map(|key| self.requests.inspect(&self.cache, now.mono, &key));
            self.out.answer(reply_to, Status { key, ..self.status(now) }.to_message());
            return Ok(());
        };
        let (hub, own_mux) = match &node {
            NodeId::Hub(hub) => (Some(hub), None),
            NodeId::Mux(server) => (self.hub_of(server), self.links.servers.get(server).copied()),
        };
        let (next, question) = match (own_mux, hub.and_then(|hub| self.gossip.route(hub))) {
            (Some(mux), _) if self.links.is_versioned(mux) => (mux, GetStatus::default()),
            (Some(_), _) => return Err(Code::MALFORMED.because(format!("{node} sent no version, so it has no status"))),
            (None, Some(route)) if relays != Some(0) => {
                (route.link, GetStatus { node: Some(node), relays: Some(relays.unwrap_or(route.hops) - 1) })
            }
            (None, _) => {
                let cause = format!("{node} cannot be reached; imipctl topology lists the nodes that can");
                return Err(Code::NO_DESTINATION.because(cause));
            }
        };
        if self.references.open_on(next) >= MAX_OPEN_QUESTIONS {
            return Err(Code::OVERLOADED.because("the link toward that node has too many questions open; try again"));
        }
        let deadline = now.mono + STATUS_TIMEOUT;
        self.references.ask(
            &mut self.out,
            next,
            question.to_message().with_body(message.body.clone()),
            deadline,
            Purpose::Status(reply_to),
        );
        Ok(())
    }

    fn known_hubs(&self) -> impl Iterator<Item = Member> {
        self.membership.roster().members().into_iter().filter(|member| member.membership <= Membership::Admitted)
    }

    fn report(&self, member: Member) -> HubReport {
        let head = self.gossip.record(&member.name).map(|record| &record.head);
        let not_caching = head.and_then(|head| head.not_caching);
        HubReport {
            up: head.is_some() && member.membership == Membership::Admitted,
            reachable: head.is_some(),
            via: self.gossip.route(&member.name).filter(|route| route.hops > 1).map(|route| route.next.clone()),
            caching: head.is_some() && not_caching.is_none(),
            not_caching,
            draining: head.is_some_and(|head| head.draining),
            name: member.name,
            address: member.address,
            membership: member.membership,
        }
    }
}
