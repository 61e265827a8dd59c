//! What the hub tells operators.

use imip_wire::Now;
use imip_wire::control::{Member, Membership};
use imip_wire::report::{HubReport, LinkStatus, ServerReport, Status, TopologyReport};
use imip_wire::typed::Pair;

use crate::Hub;

impl Hub {
    /// This hub's state and counts.
    pub fn status(&self, now: Now) -> Status {
        let lines = self.links.hubs.values().map(|hub| &hub.line).chain(self.links.muxes.values().map(|mux| &mux.line));
        let links = lines.map(|line| LinkStatus {
            peer: line.identity.to_string(),
            transport: line.transport,
            clock_offset: line.clock.offset,
        });
        let mut status = Status {
            ready: self.drain.is_none() && self.quorum.is_admitted(&self.config.name),
            draining: self.drain.is_some(),
            not_caching: self.standing.not_caching,
            links: links.collect(),
            warnings: self.warnings.current(now.mono),
            ..self.desk.status()
        };
        status.queues.waiting = self.waiting.len() as u64;
        status.queues.forwarded = self.references.open() as u64;
        status.queues.cleans = self.cleans.len() as u64;
        status.queues.unconfirmed_cleans = self.cleans.unconfirmed.patterns().len() as u64;
        status
    }

    /// The cluster as this hub sees it.
    pub fn topology(&self) -> TopologyReport {
        let present = self.roster.members().into_iter().filter(|member| member.membership <= Membership::Admitted);
        let mut servers = Vec::new();
        for record in self.gossip.records() {
            servers.extend(record.servers.iter().map(|(id, server)| {
                let not_caching = server.not_caching.or(record.head.not_caching);
                ServerReport {
                    deployment: id.deployment.clone(),
                    server: id.server.clone(),
                    hub: record.head.hub.clone(),
                    mids: server.mids,
                    customers: server.customers.iter().cloned().collect(),
                    serves: server.serves.clone(),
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
            hubs: present.map(|hub| self.report(hub)).collect(),
            servers,
        }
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
