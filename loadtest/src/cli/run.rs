//! `imip-load run`.

use std::any::Any;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::error::ErrorKind;
use clap::{ArgGroup, Args, ValueEnum};
use imip_wire::Name;

use super::output::OutputFlags;
use super::value::{body_size, duration, within};
use super::{LOAD_TYPE, ProgramFlags, start_responder};
use crate::connection::Endpoint;
use crate::load::{Ops, Target, Workload, Zipf};
use crate::object::Object;
use crate::progress;
use crate::protocol::Op;
use crate::protocol::imip::{Client, Route};
use crate::report::{Machine, Run, Settings};
use crate::system::imip::{Cluster, Layout};
use crate::system::nats::Chain;
use crate::system::raise_file_limit;
use crate::system::stores::Store;

const DEFAULT_HUBS: usize = 2;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum System {
    Imip,
    Nats,
    Redis,
    Memcached,
}

#[derive(Args)]
pub(super) struct Flags {
    #[command(flatten)]
    load: LoadFlags,
    #[command(flatten)]
    own: OwnServers,
    #[command(flatten)]
    programs: ProgramFlags,
    #[command(flatten)]
    existing: ExistingCluster,
    #[command(flatten)]
    output: OutputFlags,
}

#[derive(Args)]
#[command(next_help_heading = "Workload")]
struct LoadFlags {
    /// How long to run
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    duration: Duration,
    /// Connections that ask
    #[arg(long, value_name = "N", default_value = "1", value_parser = within(1..=60_000_usize))]
    connections: usize,
    /// The most requests that await an answer, over all connections
    #[arg(long, value_name = "N", default_value = "128", value_parser = within(1..=60_000_usize))]
    in_flight: usize,
    /// Send this many requests a second, and count latency from when each was due [default: closed loop]
    #[arg(long, value_name = "N", value_parser = within(0.01..=1e8))]
    rate: Option<f64>,
    /// The size of each response's body
    #[arg(long, value_name = "SIZE", default_value = "411", value_parser = body_size)]
    body_size: usize,
    /// The share of requests that ask for a cacheable key; the rest reach the responder [default: 0; stores: 1]
    #[arg(long, value_name = "0..1", value_parser = within(0.0..=1.0))]
    hit_ratio: Option<f64>,
    /// How many cacheable keys there are
    #[arg(long, value_name = "N", default_value = "1000", value_parser = within(1..=50_000_000_u64))]
    keys: u64,
    /// How unequal the keys' popularity is: 0 is uniform, 1 is like the web
    #[arg(long, value_name = "EXPONENT", default_value = "0", value_parser = within(0.0..=10.0))]
    zipf: f64,
    /// Do not fetch every key before measuring
    #[arg(long)]
    cold: bool,
    /// Clean this many keys a second, and fail on any stale read (with bodies of 16 bytes or more)
    #[arg(long, value_name = "N", value_parser = within(0.01..=1e6))]
    clean_rate: Option<f64>,
    /// Threads of the generator, at most one for each connection
    #[arg(long, value_name = "N", default_value = "1", value_parser = within(1..=1024_usize))]
    client_threads: usize,
    /// Decides which keys are drawn
    #[arg(long, value_name = "N", default_value = "0")]
    seed: u64,
}

#[derive(Args)]
#[command(next_help_heading = "Servers started for the run")]
struct OwnServers {
    /// What to start
    #[arg(long, value_enum, default_value = "imip")]
    system: System,
    /// IMIP's hubs
    #[arg(long, value_name = "N", default_value_t = DEFAULT_HUBS, value_parser = within(1..=16_usize))]
    hubs: usize,
    /// Muxes that ask, over which the connections are spread
    #[arg(long, value_name = "N", default_value = "1", value_parser = within(1..=500_usize))]
    muxes: usize,
    /// Muxes that each have a responder
    #[arg(long, value_name = "N", default_value = "1", value_parser = within(1..=500_usize))]
    responders: usize,
}

#[derive(Args)]
#[command(next_help_heading = "An existing cluster, with requests of the type imip_load")]
#[command(group = ArgGroup::new("far").requires("socket"))]
struct ExistingCluster {
    /// Ask through this mux; repeat it to spread the connections
    #[arg(long, value_name = "PATH")]
    #[arg(conflicts_with_all = ["system", "hubs", "muxes", "responders", "bin_dir", "hub_flags", "mux_flags"])]
    socket: Vec<PathBuf>,
    /// Answer through this mux [default: the first --socket]
    #[arg(long, value_name = "PATH", group = "far")]
    responder_socket: Option<PathBuf>,
    /// Start no responder, and ask the `imip-load respond` in this deployment; stale reads are then not looked for
    #[arg(long, value_name = "NAME", group = "far")]
    deployment: Option<Name>,
}

pub(super) fn execute(flags: &Flags) -> Result<()> {
    let (load, machine) = (&flags.load, Machine::this());
    let settings = flags.settings().unwrap_or_else(|problem| {
        clap::Error::raw(ErrorKind::ArgumentConflict, format!("{problem}\n")).exit();
    });
    flags.output.check()?;
    raise_file_limit(load.connections as u64)?;
    progress::step("starting");
    let (target, _servers) = flags.start()?;
    if settings.hit_ratio > 0.0 && !load.cold {
        progress::step("filling the cache");
        target.fill(load.body_size, load.keys)?;
    }
    progress::step("measuring");
    let ops =
        Ops::Mixed { bytes: load.body_size, keys: Zipf::new(load.keys, load.zipf), hit_ratio: settings.hit_ratio };
    let sample = target.run(&Workload {
        ops,
        duration: load.duration,
        in_flight: load.in_flight,
        rate: load.rate,
        clean_rate: load.clean_rate,
        connections: load.connections,
        threads: load.client_threads,
        seed: load.seed,
    })?;
    flags.output.write(&Run::new(&target.name, machine, settings, sample.clone()))?;
    sample.without_failures().map(drop)
}

impl Flags {
    fn settings(&self) -> Result<Settings, &'static str> {
        let LoadFlags { connections, in_flight, rate, body_size, keys, zipf, cold, clean_rate, seed, .. } = self.load;
        let (system, endpoints) = (self.own.system, self.own.muxes.max(self.existing.socket.len()));
        let is_store = matches!(system, System::Redis | System::Memcached);
        let hit_ratio = self.load.hit_ratio.unwrap_or(if is_store { 1.0 } else { 0.0 });
        let OwnServers { hubs, muxes, responders, .. } = self.own;
        let is_tailored = (hubs, muxes, responders) != (DEFAULT_HUBS, 1, 1) || self.programs.is_given();
        match system {
            _ if system != System::Imip && is_tailored => {
                Err("a peer has one fixed layout; drop --hubs, --muxes, --responders and the flags for IMIP's programs")
            }
            _ if is_store && (hit_ratio < 1.0 || cold) => Err("a store cannot fetch; drop --hit-ratio and --cold"),
            System::Nats if hit_ratio > 0.0 => Err("NATS has no cache; drop --hit-ratio"),
            _ if system != System::Imip && clean_rate.is_some() => Err("only IMIP confirms cleans; drop --clean-rate"),
            _ if connections < endpoints => Err("some muxes would get no load; raise --connections"),
            _ => Ok(Settings {
                connections,
                in_flight,
                body_bytes: body_size,
                keys,
                zipf,
                hit_ratio,
                rate,
                clean_rate,
                seed,
            }),
        }
    }

    /// The target, and whatever must be kept for it to go on working.
    fn start(&self) -> Result<(Target, Box<dyn Any>)> {
        if let Some(first) = self.existing.socket.first() {
            return self.existing.join(first);
        }
        let store = |store: Store| (store.target.clone(), Box::new(store) as Box<dyn Any>);
        match self.own.system {
            System::Imip => {
                let OwnServers { hubs, muxes, responders, .. } = self.own;
                let layout = Layout { hubs, near_muxes: muxes, far_muxes: responders, cache_bytes: None };
                let mut cluster = Cluster::start(&self.programs.programs()?, layout)?;
                Ok((cluster.serve("object")?, Box::new(cluster)))
            }
            System::Nats => Chain::start().map(|chain| (chain.target.clone(), Box::new(chain) as Box<dyn Any>)),
            System::Redis => Store::redis().map(store),
            System::Memcached => Store::memcached().map(store),
        }
    }
}

impl ExistingCluster {
    fn join(&self, first: &PathBuf) -> Result<(Target, Box<dyn Any>)> {
        let (responder, deployment) = match &self.deployment {
            Some(deployment) => (None, deployment.to_string()),
            None => start_responder(self.responder_socket.as_ref().unwrap_or(first).clone())
                .map(|(responder, deployment)| (Some(responder), deployment))?,
        };
        let route = Route { kind: LOAD_TYPE.into(), deployment: deployment.clone() };
        let endpoints = self.socket.iter().cloned().map(Endpoint::Unix).collect();
        let target = Target::new("IMIP", endpoints, &[], move || Client::new(&route));
        let target = Target { shares_clock: responder.is_some(), ..target };
        let probe = Op::Get(Object { key: 0, bytes: 0, cacheable: false });
        let probes = Workload::new(Ops::listed(1, move |_| probe), 1);
        let reached = target.run(&probes)?.without_failures();
        reached.with_context(|| {
            format!("cannot reach a responder (`imip-load respond`) in the deployment {deployment}")
        })?;
        Ok((target, Box::new(responder)))
    }
}
