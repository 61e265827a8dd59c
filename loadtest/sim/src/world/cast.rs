//! Adds hubs, muxes, mids and operators to a world. Each is started as it is added, unless said otherwise.

use std::net::{Ipv4Addr, SocketAddr};

use imip_wire::{Address, DEFAULT_PORT, Identity, InvalidName, Name, ServerId};

use super::process::{Node, Program, Setup};
use super::{NodeId, World};
use crate::Manner;
use crate::client::{self, Role};

/// A node's address is this plus its number. No packet is ever sent there.
const FIRST_ADDRESS: u32 = Ipv4Addr::new(127, 1, 0, 0).to_bits();

impl World {
    /// Adds a hub that is not started yet. Hubs are named `h1`, `h2` and so on.
    pub fn plan_hub(&mut self) -> Result<NodeId, InvalidName> {
        let name: Name = format!("h{}", self.hubs().count() + 1).parse()?;
        let config = imip_hub::Config::new(name.clone(), socket_of(NodeId(self.nodes.len())).into());
        Ok(self.add(name.to_string(), Some(Identity::Hub(name)), Setup::Hub(config), None))
    }

    /// Adds a hub that joins through `peers`, or with none founds a cluster.
    pub fn add_hub(&mut self, peers: &[NodeId]) -> Result<NodeId, InvalidName> {
        let hub = self.plan_hub()?;
        self.set_peers(hub, peers);
        self.start(hub);
        Ok(hub)
    }

    /// Adds a cluster: the first hub founds it, and the others join through that one.
    pub fn add_hubs(&mut self, count: usize) -> Result<Vec<NodeId>, InvalidName> {
        let founder = self.add_hub(&[])?;
        [Ok(founder)].into_iter().chain((1..count).map(|_| self.add_hub(&[founder]))).collect()
    }

    /// Adds the mux of `DEPLOYMENT/SERVER`, which tries these hubs in order.
    pub fn add_mux(&mut self, server: &str, hubs: &[NodeId]) -> Result<NodeId, InvalidName> {
        self.add_mux_with(server, hubs, |_| {})
    }

    /// The same, with settings other than the defaults.
    pub fn add_mux_with(
        &mut self,
        server: &str,
        hubs: &[NodeId],
        change: impl FnOnce(&mut imip_mux::Config),
    ) -> Result<NodeId, InvalidName> {
        let id: ServerId = server.parse()?;
        let mut config = imip_mux::Config::new(id.clone(), hubs.iter().map(|hub| self.address(*hub)).collect());
        change(&mut config);
        let mux = self.add(server.to_owned(), Some(Identity::Mux(id)), Setup::Mux(config), None);
        self.start(mux);
        Ok(mux)
    }

    /// Adds a mux that knows only the original specification. It asks and serves by itself, as if it were a mid.
    pub fn add_spec_only_mux(&mut self, server: &str, hubs: &[NodeId], manner: Manner) -> Result<NodeId, InvalidName> {
        let mux =
            self.add_client(server.to_owned(), Some(Identity::Mux(server.parse()?)), Role::SpecOnlyMux, hubs, manner);
        self.history.borrow_mut().spec_only_muxes.push(mux);
        Ok(mux)
    }

    /// Adds a mid beside a mux.
    pub fn add_mid(&mut self, mux: NodeId, manner: Manner) -> NodeId {
        self.add_client(format!("{}:{}", self.name(mux), self.nodes.len()), None, Role::Mid, &[mux], manner)
    }

    /// Adds an operator who talks to this hub.
    pub fn add_admin(&mut self, hub: NodeId) -> Result<NodeId, InvalidName> {
        let name = format!("admin@{}", self.name(hub));
        let identity = Identity::Admin(name.parse()?);
        Ok(self.add_client(name, Some(identity), Role::Admin, &[hub], Manner::asker()))
    }

    /// Changes a hub's settings, for its next start.
    pub fn configure_hub(&mut self, hub: NodeId, change: impl FnOnce(&mut imip_hub::Config)) {
        if let Setup::Hub(config) = &mut self.nodes[hub.0].setup {
            change(config);
        }
    }

    /// Sets the hubs that a hub joins through, for its next start.
    pub fn set_peers(&mut self, hub: NodeId, peers: &[NodeId]) {
        let peers = peers.iter().map(|peer| self.address(*peer)).collect();
        self.configure_hub(hub, |config| config.peers = peers);
    }

    /// Makes every DNS name lead to `answer` when `asker` dials it.
    pub fn set_dns_answer(&mut self, asker: NodeId, answer: NodeId) {
        self.nodes[asker.0].dns_answer = Some(answer);
    }

    /// Changes how a mid treats the requests that it gets from now on.
    pub fn change_manner(&mut self, mid: NodeId, change: impl FnOnce(&mut Manner)) {
        let node = &mut self.nodes[mid.0];
        let Setup::Client(config) = &mut node.setup else { return };
        change(&mut config.manner);
        if let Some(Program::Client(client)) = node.process.as_mut().map(|process| &mut process.program) {
            client.config.manner = config.manner.clone();
        }
    }

    /// A node's name, as the trace and the daemons spell it.
    pub fn name(&self, node: NodeId) -> &str {
        &self.nodes[node.0].name
    }

    /// Where a node listens.
    pub fn address(&self, node: NodeId) -> Address {
        socket_of(node).into()
    }

    /// A node's state file, to read, replace or remove.
    pub fn state_file(&mut self, node: NodeId) -> &mut Option<Vec<u8>> {
        &mut self.nodes[node.0].state_file
    }

    /// Every node.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.nodes.len()).map(NodeId)
    }

    /// Every hub.
    pub fn hubs(&self) -> impl Iterator<Item = NodeId> {
        self.nodes().filter(|node| matches!(self.nodes[node.0].identity, Some(Identity::Hub(_))))
    }

    /// Every mux, spec-only ones included.
    pub fn muxes(&self) -> impl Iterator<Item = NodeId> {
        self.nodes().filter(|node| matches!(self.nodes[node.0].identity, Some(Identity::Mux(_))))
    }

    /// The mux of a mid.
    pub(crate) fn mux_of(&self, node: NodeId) -> Option<NodeId> {
        Some(self.nodes[node.0].host).filter(|host| *host != node)
    }

    pub(super) fn node_at(&self, asker: NodeId, address: &Address) -> Option<NodeId> {
        let Address::Ip(SocketAddr::V4(socket)) = address else { return self.nodes[asker.0].dns_answer };
        Some(NodeId(socket.ip().to_bits().checked_sub(FIRST_ADDRESS)? as usize))
            .filter(|node| node.0 < self.nodes.len())
    }

    fn add_client(
        &mut self,
        name: String,
        identity: Option<Identity>,
        role: Role,
        homes: &[NodeId],
        manner: Manner,
    ) -> NodeId {
        let (mux, deployment) = (homes.first().copied().filter(|_| role == Role::Mid), name.split('/').next());
        let homes = homes.iter().map(|home| self.address(*home)).collect();
        let config = client::Config { role, homes, manner, mux, deployment: deployment.unwrap_or_default().into() };
        let client = self.add(name, identity, Setup::Client(config), mux);
        self.start(client);
        client
    }

    fn add(&mut self, name: String, identity: Option<Identity>, setup: Setup, host: Option<NodeId>) -> NodeId {
        let id = NodeId(self.nodes.len());
        self.nodes.push(Node {
            name,
            identity,
            socket: socket_of(id),
            setup,
            host: host.unwrap_or(id),
            clock: Default::default(),
            state_file: None,
            is_disk_failing: false,
            is_congested: false,
            obstacles: Vec::new(),
            garbled: None,
            dns_answer: None,
            run: 0,
            process: None,
        });
        id
    }
}

fn socket_of(node: NodeId) -> SocketAddr {
    (Ipv4Addr::from_bits(FIRST_ADDRESS + node.0 as u32), DEFAULT_PORT).into()
}
