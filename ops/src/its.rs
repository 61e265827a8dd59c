//! `its`: the switch for fixed-width socket messages.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use clap::Parser;
use clap::builder::RangedU64ValueParser;
use imip_client::Options;
use imip_its::hosts::Hosts;
use imip_its::{Config, Its, frame};
use imip_wire::Name;

use crate::daemon::{self, DaemonFlags, Lifecycle, Prompt};
use crate::exit::Stop;
use crate::settings::{Sources, value};

/// Switches fixed-width socket messages between socket clients, socket servers, mids and remote servers
#[derive(Parser)]
#[command(name = "its", version, after_help = EXAMPLES)]
pub(crate) struct ItsFlags {
    /// The mux's Unix socket
    #[arg(long, value_name = "PATH")]
    socket: PathBuf,
    /// Where socket programs connect. Whoever can reach it can use it
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3400", value_parser = listen_address)]
    listen: SocketAddr,
    /// The numbered remote servers. Without it, this its takes no $receive requests
    #[arg(long, value_name = "FILE")]
    hosts: Option<PathBuf>,
    /// Also take $receive requests from this deployment; may be repeated
    #[arg(long, value_name = "DEPLOYMENT", value_delimiter = ',')]
    receive_from: Vec<Name>,
    /// Disconnect a server when its client leaves, rather than giving it the next client
    #[arg(long)]
    single_use_servers: bool,
    /// Disconnect a client and its server after this long without a message
    #[arg(long, value_name = "TIME", default_value = "300s", value_parser = value::timeout)]
    idle_timeout: Duration,
    /// How long a client waits when all of a function's servers are taken
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = value::timeout)]
    wait_timeout: Duration,
    /// How long a message may take to arrive in full
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = value::timeout)]
    partial_timeout: Duration,
    /// End a session after this long without a word from the its at its other end
    #[arg(long, value_name = "TIME", default_value = "8s", value_parser = value::timeout)]
    link_timeout: Duration,
    /// The most connected sockets
    #[arg(long, value_name = "N", default_value_t = Config::default().max_connections, value_parser = count())]
    max_connections: usize,
    /// The most $receive requests under way
    #[arg(long, value_name = "N", default_value_t = Config::default().max_receives, value_parser = count())]
    max_receives: usize,
    /// The longest message
    #[arg(long, value_name = "SIZE", default_value_t = frame::MAX_BYTES, value_parser = value::limit)]
    max_message: usize,
    #[command(flatten)]
    daemon: DaemonFlags,
}

const EXAMPLES: &str = "\
Example:
  its --socket /run/imip/mux.sock --listen 127.0.0.1:3400 --hosts /etc/imip/its-hosts";

fn count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=1_000_000)
}

/// An address without a port has ITS's, not a hub's.
fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    match text.trim_matches(['[', ']']).parse() {
        Ok(ip) => Ok(SocketAddr::new(ip, 3400)),
        Err(_) if text == "localhost" => value::listen_address("3400"),
        Err(_) => value::listen_address(text)
            .map_err(|_| "write an IP address of this machine and a port, such as 127.0.0.1:3400 or [::]:3400"),
    }
}

impl ItsFlags {
    fn config(&self) -> Config {
        Config {
            max_connections: self.max_connections,
            max_receives: self.max_receives,
            max_message_bytes: self.max_message,
            idle_timeout: self.idle_timeout,
            partial_timeout: self.partial_timeout,
            wait_timeout: self.wait_timeout,
            link_timeout: self.link_timeout,
            single_use_servers: self.single_use_servers,
            receive_from: self.receive_from.clone(),
        }
    }

    fn read_hosts(&self) -> Result<Option<Hosts>, Stop> {
        let read = |path: &Path| {
            let unreadable = |error| Stop::Failed(format!("cannot read the hosts file {}: {error}", path.display()));
            let hosts = Hosts::parse(&std::fs::read(path).map_err(unreadable)?);
            hosts.map_err(|error| Stop::Failed(format!("{}: {error}", path.display())))
        };
        self.hosts.as_deref().map(read).transpose()
    }
}

/// Runs `its` until it is told to stop.
pub fn run(sources: &Sources) -> Result<(), Stop> {
    let flags: ItsFlags = sources.load()?;
    let hosts = flags.read_hosts()?;
    flags.daemon.start()?;
    daemon::block_on(async {
        let mut lifecycle = Lifecycle::new()?;
        let its = Its::bind(flags.listen, flags.config(), hosts).map_err(|error| {
            Stop::Failed(format!("cannot listen on {}: {error}; choose another address with --listen", flags.listen))
        })?;
        tracing::info!(address = %its.address(), "listening");
        lifecycle.ready(&format!("listening on {}", its.address()));
        let control = its.control();
        let mut running = pin!(its.run(Options::new(&flags.socket)));
        loop {
            tokio::select! {
                outcome = &mut running => return outcome.map_err(Stop::failed),
                prompt = lifecycle.next() => match prompt {
                    Prompt::Stop => control.stop(),
                    Prompt::Reload => lifecycle.reloaded(sources.load().and_then(|new: ItsFlags| {
                        control.set_hosts(new.read_hosts()?);
                        if (new.config(), new.listen, &new.socket) != (flags.config(), flags.listen, &flags.socket) {
                            tracing::warn!("only the hosts file and the log level change without a restart");
                        }
                        Ok(new.daemon.log)
                    })),
                    // The switch runs in this very task, so it is not stuck.
                    Prompt::Watchdog => lifecycle.alive(),
                },
            }
        }
    })
}
