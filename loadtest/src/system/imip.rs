//! A cluster of the real `mi_hub` and `mi_mux`, set up through `imipctl` as an operator would.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::{Programs, Server, Site, free_address};
use crate::connection::Endpoint;
use crate::load::Target;
use crate::object::Object;
use crate::progress;
use crate::protocol::Op;
use crate::protocol::imip::{Client, Origin, Route};
use crate::responder::Responder;

/// The deployment that asks.
pub const NEAR: &str = "near";
/// The deployment that answers.
pub const FAR: &str = "far";

/// The shape of a cluster.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// How many hubs.
    pub hubs: usize,
    /// How many muxes ask. They take the hubs in turn, from the first.
    pub near_muxes: usize,
    /// How many muxes have a responder. They take the hubs in turn, from the last.
    pub far_muxes: usize,
    /// Every node's `--cache-size`, whatever the user's flags say.
    pub cache_bytes: Option<u64>,
}

impl Layout {
    /// Mux, hub, hub, mux.
    pub const TWO_HUBS: Self = Self { hubs: 2, near_muxes: 1, far_muxes: 1, cache_bytes: None };
    /// Mux, hub, mux.
    pub const ONE_HUB: Self = Self { hubs: 1, ..Self::TWO_HUBS };
}

/// A running hub.
#[derive(Clone, Debug)]
pub struct Hub {
    /// Its process.
    pub server: Server,
    name: String,
    address: SocketAddr,
}

/// A running mux.
#[derive(Clone, Debug)]
pub struct Mux {
    /// Its process.
    pub server: Server,
    /// Where its mids connect.
    pub socket: PathBuf,
    id: String,
    hub: String,
}

impl Mux {
    /// Its socket.
    pub fn endpoint(&self) -> Endpoint {
        Endpoint::Unix(self.socket.clone())
    }
}

/// A running cluster.
pub struct Cluster {
    /// The hubs.
    pub hubs: Vec<Hub>,
    /// The muxes of [`NEAR`].
    pub near: Vec<Mux>,
    /// The muxes of [`FAR`].
    pub far: Vec<Mux>,
    /// The muxes of a third deployment, which [`Self::add_bystanders`] starts.
    pub bystanders: Vec<Mux>,
    responders: Vec<Responder>,
    fetches: Arc<AtomicU64>,
    programs: Programs,
    /// Its folder and processes. Further daemons can be started in it.
    pub site: Site,
}

impl Cluster {
    /// Starts a cluster, and waits until every node is linked and caching.
    pub fn start(programs: &Programs, layout: Layout) -> Result<Self> {
        let mut programs = programs.clone();
        if let Some(bytes) = layout.cache_bytes {
            for flags in [&mut programs.hub_flags, &mut programs.mux_flags] {
                set_cache_size(flags, bytes);
            }
        }
        let (site, none) = (Site::new()?, Vec::new);
        let (hubs, responders, fetches) = (Vec::new(), Vec::new(), Arc::default());
        let mut cluster =
            Self { hubs, near: none(), far: none(), bystanders: none(), responders, fetches, programs, site };
        cluster.control(&["ca", "init", "ca"])?;
        cluster.control(&["ca", "issue", "ca", "--admin", "load", "--out", "admin"])?;
        (0..layout.hubs).try_for_each(|_| cluster.start_hub())?;
        cluster.await_topology()?;
        for number in 0..layout.near_muxes {
            let mux = cluster.start_mux(NEAR, number, number % layout.hubs)?;
            cluster.near.push(mux);
        }
        for number in 0..layout.far_muxes {
            let mux = cluster.start_mux(FAR, number, layout.hubs - 1 - number % layout.hubs)?;
            cluster.far.push(mux);
        }
        cluster.await_topology()?;
        Ok(cluster)
    }

    /// Starts a responder for requests of the type `kind` at each far mux, or at the near ones if there is none.
    /// Returns the near muxes as a target for those requests.
    pub fn serve(&mut self, kind: &str) -> Result<Target> {
        self.serve_tagged(kind, 0)
    }

    /// Like [`Self::serve`], with this many tags on each object.
    pub fn serve_tagged(&mut self, kind: &str, tags: u32) -> Result<Target> {
        let (muxes, deployment) = if self.far.is_empty() { (&self.near, NEAR) } else { (&self.far, FAR) };
        let origin = || Origin { tags, fetches: self.fetches.clone(), ..Origin::new(kind) };
        for mux in muxes {
            self.responders.push(self.site.once_ready(|| Responder::start(&mux.endpoint(), origin()))?);
        }
        let route = Route { kind: kind.into(), deployment: deployment.into() };
        let endpoints = self.near.iter().map(Mux::endpoint).collect();
        let target = Target::new("IMIP", endpoints, self.site.servers(), move || Client::new(&route));
        target.await_answer(Op::Get(Object { key: u64::MAX, bytes: 0, cacheable: true }), true)?;
        Ok(target)
    }

    /// How many requests for cacheable objects have reached the responders.
    pub fn fetches(&self) -> u64 {
        self.fetches.load(Ordering::Relaxed)
    }

    /// Links `count` idle muxes to the first hub. Targets that exist already do not count their CPU time.
    pub fn add_bystanders(&mut self, count: usize) -> Result<()> {
        for number in 0..count {
            progress::detail(format_args!("starting mux {} of {count}", number + 1));
            let mux = self.start_mux("idle", self.bystanders.len(), 0)?;
            self.bystanders.push(mux);
        }
        self.await_topology()
    }

    /// Waits until every hub sees all nodes caching, and each mux on the hub that it was given.
    pub fn await_topology(&self) -> Result<()> {
        let check = |hub: &Hub| {
            let address = hub.address.to_string();
            let json = self.control(&["--hub", &address, "--identity", "admin", "topology", "--json"])?;
            self.check_topology(&serde_json::from_slice(&json)?).with_context(|| format!("as {} sees it", hub.name))
        };
        self.hubs.iter().try_for_each(|hub| self.site.once_ready(|| check(hub))).context("starting the cluster")
    }

    fn check_topology(&self, topology: &Topology) -> Result<()> {
        for Hub { name, .. } in &self.hubs {
            ensure!(
                topology.hubs.iter().any(|hub| hub.name == *name && hub.up && hub.caching),
                "{name} is not caching"
            );
        }
        for Mux { id, hub, .. } in self.near.iter().chain(&self.far).chain(&self.bystanders) {
            let found =
                topology.servers.iter().find(|seen| id.split_once('/') == Some((&seen.deployment, &seen.server)));
            ensure!(found.is_some_and(|seen| seen.hub == *hub && seen.caching), "{id} is not caching under {hub}");
        }
        Ok(())
    }

    fn start_hub(&mut self) -> Result<()> {
        let (name, address) = (format!("h{}", self.hubs.len() + 1), free_address()?);
        let mut flags = vec!["--listen".to_owned(), address.to_string()];
        if let Some(first) = self.hubs.first() {
            flags.extend(["--peer".to_owned(), first.address.to_string()]);
        }
        flags.extend_from_slice(&self.programs.hub_flags);
        let server = self.start_node("hub", &name, &flags)?;
        self.hubs.push(Hub { server, name, address });
        Ok(())
    }

    fn start_mux(&mut self, deployment: &str, number: usize, hub: usize) -> Result<Mux> {
        let (id, socket) = (format!("{deployment}/s{number}"), format!("{deployment}{number}.sock"));
        let Hub { name: hub, address, .. } = self.hubs[hub].clone();
        let mut flags = vec!["--socket".to_owned(), socket.clone(), "--hub".to_owned(), address.to_string()];
        flags.extend_from_slice(&self.programs.mux_flags);
        Ok(Mux { server: self.start_node("mux", &id, &flags)?, socket: self.site.path(&socket), id, hub })
    }

    fn start_node(&mut self, role: &str, name: &str, flags: &[String]) -> Result<Server> {
        let (program, identity) = (format!("mi_{role}"), name.replace('/', "-"));
        self.control(&["ca", "issue", "ca", &format!("--{role}"), name, "--out", &identity])?;
        let folders =
            ["--identity".to_owned(), identity.clone(), "--state-dir".to_owned(), format!("{identity}-state")];
        self.site.start(&format!("{program} {name}"), &self.programs.locate(&program)?, folders.iter().chain(flags))
    }

    fn control(&self, arguments: &[&str]) -> Result<Vec<u8>> {
        self.site.run(&self.programs.locate("imipctl")?, arguments)
    }
}

/// What we need of `imipctl topology --json`. Read loosely, so that other versions can be measured too.
#[derive(Deserialize)]
struct Topology {
    hubs: Vec<SeenHub>,
    servers: Vec<SeenServer>,
}

#[derive(Deserialize)]
struct SeenHub {
    name: String,
    up: bool,
    caching: bool,
}

#[derive(Deserialize)]
struct SeenServer {
    deployment: String,
    server: String,
    hub: String,
    caching: bool,
}

pub(super) fn set_cache_size(flags: &mut Vec<String>, bytes: u64) {
    set_flag(flags, "--cache-size", &format!("{}KiB", bytes >> 10));
}

/// Gives `flag` this value in place of any that it has.
pub(super) fn set_flag(flags: &mut Vec<String>, flag: &str, value: &str) {
    let mut is_value = false;
    flags.retain(|word| !std::mem::replace(&mut is_value, word == flag) && word.split('=').next() != Some(flag));
    flags.extend([flag.to_owned(), value.to_owned()]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scenarios_flag_replaces_the_users_in_either_spelling() {
        let mut flags = ["--size", "1", "--threads", "2", "--size=3", "--sizes=4"].map(String::from).to_vec();
        set_flag(&mut flags, "--size", "5");
        assert_eq!(flags, ["--threads", "2", "--sizes=4", "--size", "5"]);
    }
}
