//! `mi_hub`.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use clap::Parser;
use imip_hub::{Config, Hub};
use imip_link::{Credentials, Driver, NetworkListener, Role};
use imip_wire::report::{Setup, Status};
use imip_wire::{Address, Identity, Name, Now};

use super::{Node, NodeFlags, Saved};
use crate::daemon::DaemonFlags;
use crate::daemon::log::LogFlags;
use crate::exit::Stop;
use crate::settings::{Sources, value};

const LEASES: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(10);

/// Routes and caches IMIP requests between muxes. Hubs find each other from one address and form a mesh.
#[derive(Parser, Clone, Debug, PartialEq)]
#[command(name = "mi_hub", version, after_help = EXAMPLES)]
pub struct HubFlags {
    /// Where to take QUIC and TLS, on the same port number
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:2345", value_parser = value::listen_address)]
    listen: SocketAddr,
    /// The address that others should dial; needed when --listen is 0.0.0.0 or [::] [default: --listen]
    #[arg(long, value_name = "ADDR", value_parser = value::dial_address)]
    advertise: Option<Address>,
    /// A hub of the cluster to join; may be repeated
    #[arg(long, value_name = "ADDR", num_args = 1.., value_delimiter = ',', value_parser = value::dial_address)]
    peer: Vec<Address>,
    /// Without state, found no cluster until this many hubs have met; give every hub the size of the cluster
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    expect_hubs: Option<u32>,
    /// The most memory that cached objects take
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = value::size)]
    cache_size: u64,
    /// How long a cache works without hearing from its grantor; every hub must have the same
    #[arg(long, value_name = "SECONDS", default_value = "2", value_parser = lease)]
    lease: Duration,
    /// Let a server ask on behalf of requesters of other deployments
    #[arg(long)]
    trust_requesters: bool,
    /// With more muxes than this, ask some to move to other hubs [default: no limit]
    #[arg(long, value_name = "N")]
    max_muxes: Option<u32>,
    /// The largest header of a message, which bounds a mux's list of customers
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = value::limit)]
    max_header: usize,
    #[command(flatten)]
    node: NodeFlags,
    #[command(flatten)]
    daemon: DaemonFlags,
}

const EXAMPLES: &str = "\
Each flag can also come from --config (cache-size = \"1GiB\") or a variable (IMIP_CACHE_SIZE=1GiB).
SIGHUP reloads certificates, peers, --expect-hubs and the log level. SIGTERM drains, then exits 0.

Examples:
  mi_hub --identity ./h1 --state-dir ./h1/state --expect-hubs 2
  mi_hub --identity ./h2 --state-dir ./h2/state --expect-hubs 2 --listen 2346 --peer 127.0.0.1";

/// Runs a hub until it is stopped.
pub fn run(sources: &Sources) -> Result<(), Stop> {
    let (flags, credentials) = HubFlags::read(sources)?;
    let Identity::Hub(name) = credentials.identity().clone() else {
        return Err(Stop::failed("--identity is not a hub's"));
    };
    if flags.daemon.check {
        flags.machine(name.clone(), flags.listen, flags.node.peek()?)?;
    }
    flags.daemon.start()?;

    let (mut driving, saved) = flags.node.open(credentials)?;
    let listener = NetworkListener::bind(flags.listen).map_err(Stop::failed)?;
    let address = listener.address();
    driving.network = Some(listener);
    driving.daemon_limits.header_bytes = flags.max_header;
    driving.report_cpu_load = true;

    let driver = Driver::new(driving, flags.machine(name, address, saved)?).map_err(Stop::failed)?;
    super::run(sources, flags, driver, &address.to_string())
}

impl HubFlags {
    fn machine(&self, name: Name, bound: SocketAddr, saved: Saved) -> Result<Hub, Stop> {
        let mut config = Config::new(name, self.advertise.clone().unwrap_or(bound.into()));
        config.peers = self.peer.clone();
        config.expect_hubs = self.expect_hubs;
        config.cache_bytes = self.cache_size;
        config.lease = self.lease;
        config.trust_requesters = self.trust_requesters;
        config.max_muxes = self.max_muxes;
        config.drain_timeout = self.node.drain_timeout;
        saved.restore(|saved, seed, now| Hub::new(config, saved, seed, now))
    }
}

impl Node for HubFlags {
    type Machine = Hub;

    const STATUS: fn(&Hub, Now) -> Status = Hub::status;
    const SET_SETUP: fn(&mut Hub, Setup) = Hub::set_setup;

    fn read(sources: &Sources) -> Result<(Self, Credentials), Stop> {
        let flags: Self = sources.load()?;
        if flags.listen.ip().to_canonical().is_unspecified() && flags.advertise.is_none() {
            return Err(Stop::Usage(format!(
                "--listen {} is no address that others can dial; add --advertise HOST:{}",
                flags.listen,
                flags.listen.port()
            )));
        }
        let credentials = flags.node.credentials(Role::Hub)?;
        Ok((flags, credentials))
    }

    fn log(&self) -> LogFlags {
        self.daemon.log
    }

    fn shared(&self) -> &NodeFlags {
        &self.node
    }

    fn fixed_flags(&self, new: &Self) -> Vec<(&'static str, bool)> {
        let own = [
            ("listen", self.listen != new.listen),
            ("advertise", self.advertise != new.advertise),
            ("cache-size", self.cache_size != new.cache_size),
            ("lease", self.lease != new.lease),
            ("trust-requesters", self.trust_requesters != new.trust_requesters),
            ("max-muxes", self.max_muxes != new.max_muxes),
            ("max-header", self.max_header != new.max_header),
        ];
        own.into_iter().chain(self.node.fixed_flags(&new.node)).collect()
    }

    fn reload(self, hub: &mut Hub, now: Now) {
        hub.set_peers(now, self.peer, self.expect_hubs);
    }
}

/// Whole milliseconds, since that is how hubs compare it.
fn lease(text: &str) -> Result<Duration, &'static str> {
    let lease = Duration::from_millis((value::duration(text)?.as_secs_f64() * 1000.0).round() as u64);
    if LEASES.contains(&lease) { Ok(lease) } else { Err("a lease lasts from 0.1 to 10 seconds") }
}
