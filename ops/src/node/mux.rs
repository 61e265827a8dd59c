//! `mi_mux`.

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use imip_link::{Credentials, DEFAULT_SOCKET_MODE, Driver, LocalListener, Role};
use imip_mux::commd::{self, Aliases};
use imip_mux::{Config, Mux};
use imip_shm::TableWriter;
use imip_wire::generations::GenerationTable;
use imip_wire::machine::Transport;
use imip_wire::report::{Setup, Status};
use imip_wire::{Address, Identity, Now, ServerId};

use super::aliases::{self, AliasesFile};
use super::{Node, NodeFlags, Saved};
use crate::daemon::log::LogFlags;
use crate::daemon::{DaemonFlags, systemd};
use crate::exit::Stop;
use crate::settings::{Sources, value};

/// What a hello holds beside its customers, and what a hop adds to a mid's header, with room to spare.
const HEADER_MARGIN_BYTES: usize = 512;
/// Waking up takes far less than this, so a longer wait would only burn a core.
const MAX_BUSY_POLL: Duration = Duration::from_millis(1);

/// Connects this server's mids to the IMIP hubs, and caches what they ask for.
#[derive(Parser, Clone, Debug)]
#[command(name = "mi_mux", version, after_help = EXAMPLES)]
pub struct MuxFlags {
    /// The Unix socket that mids connect to; needed unless systemd passes one
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// A hub to connect to; may be repeated. The mux learns the others, and remembers them
    #[arg(long, value_name = "ADDR", required = true, num_args = 1.., value_delimiter = ',')]
    #[arg(value_parser = value::dial_address)]
    hub: Vec<Address>,
    /// A customer that this server has; may be repeated, or a list with commas [default: any]
    #[arg(long, value_name = "NAME", num_args = 1.., value_delimiter = ',', value_parser = value::word)]
    customer: Vec<String>,
    /// How to reach the hub; auto tries QUIC, and TLS where UDP does not pass
    #[arg(long, default_value = "auto", ignore_case = true)]
    transport: TransportChoice,
    /// The most memory that cached objects take
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = value::size)]
    cache_size: u64,
    /// How long to stay awake after a cache hit, for a mid that reads one object after another; 0 for never
    #[arg(long, value_name = "TIME", default_value = "100us", value_parser = busy_poll)]
    busy_poll: Duration,
    /// The socket's permissions, in octal [default: 600, or 660 with --socket-group]
    #[arg(long, value_name = "MODE", value_parser = value::mode)]
    socket_mode: Option<u32>,
    /// The socket's group, by name or number
    #[arg(long, value_name = "GROUP")]
    socket_group: Option<String>,
    /// The largest header of a message from a mid
    #[arg(long, value_name = "SIZE", default_value = "64KiB", value_parser = value::limit)]
    max_header: usize,
    /// The largest header of a message to or from a hub; give it the hubs' --max-header
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = value::limit)]
    max_hub_header: usize,
    /// Other names for commd's hosts: on each line a main name, then its aliases
    #[arg(long, value_name = "FILE")]
    aliases: Option<PathBuf>,
    /// How long a commproc stays enrolled without making a call or waiting in one
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = value::timeout)]
    commd_idle_timeout: Duration,
    /// The most messages in a commproc's mailbox
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = clap::value_parser!(u32).range(1..))]
    mailbox_messages: u32,
    /// The most bytes in a commproc's mailbox; all mailboxes together hold eight times this
    #[arg(long, value_name = "SIZE", default_value = "32MiB", value_parser = value::limit)]
    mailbox_size: usize,
    #[command(flatten)]
    node: NodeFlags,
    #[command(flatten)]
    daemon: DaemonFlags,
    /// What the file that `aliases` names held when these settings were read.
    #[arg(skip)]
    aliases_read: Aliases,
    #[arg(skip)]
    aliases_file: AliasesFile,
}

#[derive(ValueEnum, Clone, Copy, Debug, PartialEq)]
enum TransportChoice {
    Auto,
    Quic,
    Tls,
}

fn busy_poll(text: &str) -> Result<Duration, &'static str> {
    Some(value::duration(text)?).filter(|time| *time <= MAX_BUSY_POLL).ok_or("1ms is the most; add a unit, as in 100us")
}

const EXAMPLES: &str = "\
Each flag can also come from --config (cache-size = \"1GiB\") or a variable (IMIP_CACHE_SIZE=1GiB).
SIGHUP reloads certificates, hubs, customers, aliases and the log level. SIGTERM drains, then exits 0.

Example:
  mi_mux --identity ./vic-adm1 --state-dir ./vic-adm1-state --socket ./mux.sock --hub 127.0.0.1:2345";

/// Runs a mux until it is stopped.
pub fn run(sources: &Sources) -> Result<(), Stop> {
    let activated = systemd::activated_socket()?;
    let (flags, credentials) = MuxFlags::read(sources)?;
    let Identity::Mux(server) = credentials.identity().clone() else {
        return Err(Stop::failed("--identity is not a mux's"));
    };
    let activated_path = activated.as_ref().map(|socket| {
        let path = socket.local_addr().ok().and_then(|address| address.as_pathname().map(PathBuf::from));
        path.unwrap_or_else(|| "the socket from systemd".into())
    });
    let path = activated_path.or(flags.socket.clone());
    let path = path.ok_or_else(|| Stop::usage("missing --socket <PATH>; see mi_mux --help"))?;
    let group = flags.socket_group.as_deref();
    if flags.daemon.check {
        LocalListener::check(&path, group).map_err(Stop::failed)?;
        flags.machine(server.clone(), flags.node.peek()?, None)?;
    }
    flags.daemon.start()?;

    let (mut driving, saved) = flags.node.open(credentials)?;
    let (generations, table) = shared_table(flags.cache_size).unzip();
    driving.table = table;
    let mut mux = flags.machine(server.clone(), saved, generations)?;
    let (want_aliases, aliases_wanted) = tokio::sync::watch::channel(Default::default());
    mux.on_aliases_wanted(move |ticket| _ = want_aliases.send(ticket));

    let mode = flags.socket_mode.unwrap_or(if group.is_some() { 0o660 } else { DEFAULT_SOCKET_MODE });
    let listener = activated.map_or_else(|| LocalListener::bind(&path, mode, group), LocalListener::inherit);
    driving.local = Some(listener.map_err(Stop::failed)?);
    driving.mid_limits.header_bytes = flags.max_header;
    driving.daemon_limits.header_bytes = flags.max_hub_header;
    driving.busy_poll = flags.busy_poll;
    driving.transport = flags.transport();

    let driver = Driver::new(driving, mux).map_err(Stop::failed)?;
    flags.aliases_file.set(flags.aliases.clone());
    driver.runtime().spawn(flags.aliases_file.clone().serve(aliases_wanted, driver.handle(), server.deployment));
    super::run(sources, flags, driver, &path.display().to_string())
}

/// The table that lets mids serve hits from their own memory, and the descriptor that they map it by.
fn shared_table(cache_bytes: u64) -> Option<(GenerationTable, OwnedFd)> {
    let (memory, descriptor) = TableWriter::create(Config::generation_words(cache_bytes))
        .inspect_err(|error| {
            tracing::warn!("mids will ask this mux for every hit, since it has no shared table: {error}")
        })
        .ok()?;
    Some((GenerationTable::new(Arc::new(memory)), descriptor))
}

impl MuxFlags {
    fn machine(&self, server: ServerId, saved: Saved, generations: Option<GenerationTable>) -> Result<Mux, Stop> {
        let mut config = Config::new(server, self.hub.clone());
        config.customers = self.customer.clone();
        config.cache_bytes = self.cache_size;
        config.generations = generations;
        config.program_namer = super::program_name::of_process;
        config.drain_timeout = self.node.drain_timeout;
        config.commd = commd::Config {
            aliases: self.aliases_read.clone(),
            machine_names: super::machine_names::read(),
            idle_timeout: self.commd_idle_timeout,
            mailbox_messages: self.mailbox_messages as usize,
            mailbox_bytes: self.mailbox_size,
            uid: rustix::process::geteuid().as_raw(),
        };
        saved.restore(|saved, seed, now| Mux::new(config, saved, seed, now))
    }
}

impl Node for MuxFlags {
    type Machine = Mux;

    const STATUS: fn(&Mux, Now) -> Status = Mux::status;
    const SET_SETUP: fn(&mut Mux, Setup) = Mux::set_setup;

    fn read(sources: &Sources) -> Result<(Self, Credentials), Stop> {
        let mut flags: Self = sources.load()?;
        // A hub closes a link that carries too large a header, and every mid of this server shares that link.
        let customers = flags.customer.iter().map(|customer| customer.len() + 1).sum();
        for (what, bytes) in [("the list of customers", customers), ("--max-header", flags.max_header)] {
            let needed = bytes + HEADER_MARGIN_BYTES;
            if needed > flags.max_hub_header {
                return Err(Stop::Usage(format!(
                    "{what} is too large for a hub; raise --max-hub-header and the hubs' --max-header to {needed} or more"
                )));
            }
        }
        let credentials = flags.node.credentials(Role::Mux)?;
        if let (Some(path), Identity::Mux(server)) = (&flags.aliases, credentials.identity()) {
            flags.aliases_read = aliases::read(path, &server.deployment).map_err(Stop::Failed)?;
        }
        Ok((flags, credentials))
    }

    fn log(&self) -> LogFlags {
        self.daemon.log
    }

    fn shared(&self) -> &NodeFlags {
        &self.node
    }

    fn transport(&self) -> Option<Transport> {
        match self.transport {
            TransportChoice::Auto => None,
            TransportChoice::Quic => Some(Transport::Quic),
            TransportChoice::Tls => Some(Transport::Tls),
        }
    }

    fn fixed_flags(&self, new: &Self) -> Vec<(&'static str, bool)> {
        let own = [
            ("socket", self.socket != new.socket),
            ("transport", self.transport != new.transport),
            ("cache-size", self.cache_size != new.cache_size),
            ("busy-poll", self.busy_poll != new.busy_poll),
            ("socket-mode", self.socket_mode != new.socket_mode),
            ("socket-group", self.socket_group != new.socket_group),
            ("max-header", self.max_header != new.max_header),
            ("max-hub-header", self.max_hub_header != new.max_hub_header),
            ("commd-idle-timeout", self.commd_idle_timeout != new.commd_idle_timeout),
            ("mailbox-messages", self.mailbox_messages != new.mailbox_messages),
            ("mailbox-size", self.mailbox_size != new.mailbox_size),
        ];
        own.into_iter().chain(self.node.fixed_flags(&new.node)).collect()
    }

    fn retask(&self, new: &Self) {
        self.aliases_file.set(new.aliases.clone());
    }

    fn reload(self, mux: &mut Mux, now: Now) {
        mux.set_aliases(now, self.aliases_read);
        mux.set_hubs(now, self.hub);
        mux.set_customers(now, self.customer);
    }
}
