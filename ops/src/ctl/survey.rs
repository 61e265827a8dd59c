//! The topology and every node's status, through one hub.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_wire::control::{GetStatus, NotCaching};
use imip_wire::report::{ServerReport, Status, TopologyReport};
use imip_wire::{Code, Failure, Kind, Message, NodeId, ServerId, Typed};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout_at};

use super::target::Admin;
use crate::exit::Stop;

/// Questions in flight. They share a lane with leases and cleans, which must not queue behind thousands of them.
const WINDOW: usize = 128;
/// Longer than a hub waits for a node, so a hub that is silent for this long is itself in trouble.
pub(super) const SILENCE: Duration = Duration::from_secs(5);

/// What each node said, or why it said nothing.
pub(super) type Statuses = BTreeMap<NodeId, Result<Status, Failure>>;

pub(super) struct Survey {
    pub(super) topology: TopologyReport,
    /// Of the reachable hubs, and of the muxes that know `get_status`.
    pub(super) statuses: Statuses,
}

impl Survey {
    pub(super) async fn take(admin: &mut Admin) -> Result<Self, Stop> {
        Self::about(admin, &[]).await
    }

    /// A survey in which each node also says whether it has the answer to this encoded `request`.
    pub(super) async fn about(admin: &mut Admin, request: &[u8]) -> Result<Self, Stop> {
        let topology = topology(admin).await?;
        let hubs = topology.hubs.iter().filter(|hub| hub.reachable).map(|hub| NodeId::Hub(hub.name.clone()));
        let servers = topology.servers.iter().filter(|server| server.not_caching != Some(NotCaching::SpecOnly));
        let statuses = statuses(admin, hubs.chain(servers.map(node_of)).collect(), request).await?;
        Ok(Self { topology, statuses })
    }
}

pub(super) fn node_of(server: &ServerReport) -> NodeId {
    NodeId::Mux(ServerId { deployment: server.deployment.clone(), server: server.server.clone() })
}

pub(super) async fn topology(admin: &mut Admin) -> Result<TopologyReport, Stop> {
    read(&admin.call(Message::new(Kind::GetTopology), SILENCE).await?).map_err(|failure| Stop::Failed(failure.message))
}

/// The report in a `done`.
pub(super) fn read<T: DeserializeOwned>(answer: &Message) -> Result<T, Failure> {
    if answer.kind == Kind::Error {
        return Err(Failure::from_message(answer));
    }
    serde_json::from_slice(&answer.body).map_err(|error| {
        Code::MALFORMED.because(format!("cannot read the report: {error}; use an imipctl of the node's version"))
    })
}

async fn statuses(admin: &mut Admin, nodes: Vec<NodeId>, request: &[u8]) -> Result<Statuses, Stop> {
    let (mut unasked, mut asked, mut statuses) = (nodes.into_iter(), BTreeMap::new(), Statuses::new());
    let mut answer_due = Instant::now() + SILENCE;
    loop {
        for node in unasked.by_ref().take(WINDOW - asked.len()) {
            admin.last_ref += 1;
            let question = GetStatus { node: Some(node.clone()), relays: None };
            admin.connection.queue(&question.to_message().with_body(request.to_vec()).asking(admin.last_ref));
            asked.insert(admin.last_ref, node);
        }
        if asked.is_empty() {
            return Ok(statuses);
        }
        let received = timeout_at(answer_due, admin.connection.receive()).await;
        let answer = received
            .unwrap_or_else(|_| Err(std::io::ErrorKind::TimedOut.into()))
            .map_err(|error| Stop::Failed(format!("lost the hub at {}: {error}", admin.address)))?;
        if let Some(node) = answer.answers().and_then(|number| asked.remove(&number)) {
            statuses.insert(node, read(&answer));
            answer_due = Instant::now() + SILENCE;
        }
    }
}

#[cfg(test)]
pub(super) mod example {
    //! Healthy clusters, for tests to spoil.

    use imip_wire::control::Membership;
    use imip_wire::machine::Transport;
    use imip_wire::report::{HubReport, LinkStatus};

    use super::*;

    impl Survey {
        /// Hubs `h1` to `hN` in a full mesh, with `servers` dealt out among them in turn.
        pub(in crate::ctl) fn example(hubs: usize, servers: &[impl AsRef<str>]) -> Self {
            let hub = |index: usize| HubReport {
                name: format!("h{}", index + 1).parse().unwrap(),
                address: format!("h{}.example:2345", index + 1).parse().unwrap(),
                up: true,
                reachable: true,
                membership: Membership::Admitted,
                via: None,
                caching: true,
                not_caching: None,
                draining: false,
            };
            let server = |(index, id): (usize, ServerId)| ServerReport {
                deployment: id.deployment,
                server: id.server,
                hub: hub(index % hubs).name,
                mids: 1,
                customers: Vec::new(),
                serves: BTreeMap::new(),
                load: 0,
                transport: Transport::Quic,
                caching: true,
                not_caching: None,
            };
            let topology = TopologyReport {
                seen_from: hub(0).name,
                hubs: (0..hubs).map(hub).collect(),
                servers: servers.iter().map(|name| name.as_ref().parse().unwrap()).enumerate().map(server).collect(),
            };
            let link = |peer| LinkStatus { peer, transport: Transport::Quic, clock_offset: 0.001 };
            let hubs = topology.hubs.iter().map(|hub| {
                let others = topology.hubs.iter().filter(|it| it.name != hub.name).map(|it| format!("hub {}", it.name));
                let own = topology.servers.iter().filter(|it| it.hub == hub.name);
                let peers = others.chain(own.map(|it| format!("mux {}", node_of(it))));
                (NodeId::Hub(hub.name.clone()), 0, peers.map(link).collect())
            });
            let muxes = topology.servers.iter().map(|it| (node_of(it), 1, vec![link(format!("hub {}", it.hub))]));
            let statuses = hubs.chain(muxes).map(|(node, mids, links): (NodeId, _, _)| {
                let status =
                    Status { node: node.to_string(), uptime: 60.0, ready: true, mids, links, ..Status::default() };
                (node, Ok(status))
            });
            Self { statuses: statuses.collect(), topology }
        }

        pub(in crate::ctl) fn status_mut(&mut self, node: &str) -> &mut Status {
            self.statuses.get_mut(&node.parse().unwrap()).unwrap().as_mut().unwrap()
        }

        pub(in crate::ctl) fn lose_hub(&mut self, name: &str) {
            let hub = self.topology.hubs.iter_mut().find(|hub| hub.name.as_str() == name).unwrap();
            (hub.up, hub.reachable, hub.caching) = (false, false, false);
            self.statuses.remove(&name.parse().unwrap());
        }
    }
}
