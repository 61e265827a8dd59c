//! `imipctl`: its command line, and which module carries out each command.

mod admin;
mod ca;
mod doctor;
mod flush;
mod inspect;
mod local;
mod request;
mod serve;
mod slips;
mod socket;
mod style;
mod survey;
mod target;
mod top;
mod trace;
mod tree;

use clap::{Parser, Subcommand};
use imip_wire::{Address, Name, ServerId};

use self::doctor::Purpose;
use self::local::RunningCluster;
use self::target::{HubTarget, MuxTarget, Target};
use crate::daemon::block_on;
use crate::exit::Stop;
use crate::settings::{ConfigFlag, Sources, value};

/// Operates an IMIP cluster, and asks or answers as a mid.
#[derive(Parser, Debug)]
#[command(
    name = "imipctl",
    version,
    mut_arg("config", |flag| flag.help("Read socket, hub and identity from this TOML file")),
    after_help = "\
Exit status: 0 done, 1 failed or not confirmed, 2 wrong usage.

Examples:
  imipctl demo
  imipctl --socket /run/imip/mux.sock request object vic moeps MiniForum 1004
  imipctl --hub 127.0.0.1:2345 --identity ./admin topology"
)]
pub struct CtlFlags {
    #[command(flatten)]
    mux: MuxTarget,
    #[command(flatten)]
    hub: HubTarget,
    #[command(flatten)]
    config: ConfigFlag,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand, Debug)]
enum Command {
    /// Watch a cluster on this machine cache a file, clean it, and lose a hub
    #[command(after_help = "Example:\n  imipctl demo")]
    Demo,
    /// Run one hub and one mux on this machine, to develop against
    #[command(after_help = "Example:\n  imipctl up --socket ./mux.sock --server vic/adm1")]
    Up {
        #[command(flatten)]
        up: local::UpArgs,
        #[command(flatten)]
        mux: MuxTarget,
    },
    /// Send a request, and write the answer's body to standard output
    #[command(after_help = "\
Examples:
  imipctl --socket /run/imip/mux.sock request object vic moeps MiniForum 1004
  imipctl --socket /run/imip/mux.sock request user vic moeps bert --requester 'snc mi staff margo'
  echo '3 apples' | imipctl --socket /run/imip/mux.sock request order vic --body -")]
    Request {
        #[command(flatten)]
        request: request::RequestArgs,
        #[command(flatten)]
        mux: MuxTarget,
    },
    /// Answer requests from a folder, a command or a web server
    #[command(after_help = "\
Examples:
  imipctl --socket /run/imip/mux.sock serve --dir /srv/objects
  imipctl --socket /run/imip/mux.sock serve --exec 'echo \"hello, $IMIP_REQUESTER\"' --cache-for 60
  imipctl --socket /run/imip/mux.sock serve --http http://127.0.0.1:8080/objects")]
    Serve {
        #[command(flatten)]
        mux: MuxTarget,
        #[command(flatten)]
        serve: serve::ServeArgs,
    },
    /// Drop objects from every cache in the cluster, through a mux or a hub
    #[command(after_help = "\
Examples:
  imipctl --socket /run/imip/mux.sock flush MiniForum 1004
  imipctl --socket /run/imip/mux.sock flush --type user vic moeps bert
  imipctl --socket /run/imip/mux.sock flush --tag item:7 --tag item:8
  imipctl --hub 127.0.0.1:2345 --identity ./admin flush")]
    Flush {
        #[command(flatten)]
        flush: flush::FlushArgs,
        #[command(flatten)]
        mux: MuxTarget,
        #[command(flatten)]
        hub: HubTarget,
    },
    /// Say whether one key is cached, where, with which tags, and if not, why
    #[command(after_help = "\
Through a mux it asks that mux, and through a hub every node.

Examples:
  imipctl --socket /run/imip/mux.sock inspect object vic moeps MiniForum 1004
  imipctl --socket /run/imip/mux.sock inspect https://shop.example/item/7
  imipctl --hub 127.0.0.1:2345 --identity ./admin inspect cache vic shop 'product 7'")]
    Inspect {
        #[command(flatten)]
        inspect: inspect::InspectArgs,
        #[command(flatten)]
        mux: MuxTarget,
        #[command(flatten)]
        hub: HubTarget,
    },
    /// Show the hubs and their servers, which are missing, and which are not caching
    #[command(after_help = "Example:\n  imipctl --hub 127.0.0.1:2345 --identity ./admin topology")]
    Topology {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        hub: HubTarget,
    },
    /// Watch the hubs and servers live: request rates, errors, hit ratios and latency
    #[command(after_help = "\
Keys: q quits, the arrows scroll, tab switches between the tables, s changes the order, / filters.

Examples:
  imipctl --hub 127.0.0.1:2345 --identity ./admin top
  imipctl --hub 127.0.0.1:2345 --identity ./admin top --json --interval 10")]
    Top {
        #[command(flatten)]
        top: top::TopArgs,
        #[command(flatten)]
        hub: HubTarget,
    },
    /// Follow the messages that pass a mux or a hub
    #[command(after_help = trace::help())]
    Trace {
        #[command(flatten)]
        trace: trace::TraceArgs,
        #[command(flatten)]
        mux: MuxTarget,
        #[command(flatten)]
        hub: HubTarget,
    },
    /// Name what is wrong with the cluster, or with one mux, and what to do; exit 1 if anything is
    #[command(after_help = "\
Examples:
  imipctl --hub 127.0.0.1:2345 --identity ./admin doctor
  imipctl --socket /run/imip/mux.sock doctor --json --ignore no-mids")]
    Doctor {
        #[command(flatten)]
        doctor: doctor::DoctorArgs,
        #[command(flatten)]
        mux: MuxTarget,
        #[command(flatten)]
        hub: HubTarget,
    },
    /// Move a server's mux to another hub, without losing a request
    #[command(after_help = "\
Example:
  imipctl --hub 127.0.0.1:2345 --identity ./admin reconnect vic/adm1 --to 127.0.0.1:2346")]
    Reconnect {
        /// The server to move
        #[arg(value_name = "DEPLOYMENT/SERVER")]
        server: ServerId,
        /// The address of the hub that it should move to
        #[arg(long, value_name = "ADDR", value_parser = value::dial_address)]
        to: Address,
        #[command(flatten)]
        hub: HubTarget,
    },
    /// Strike a stopped hub off the cluster, so that cleans no longer wait for it; this empties the caches
    #[command(after_help = "Example:\n  imipctl --hub 127.0.0.1:2345 --identity ./admin forget h3")]
    Forget {
        /// The stopped hub's name
        #[arg(value_name = "HUB")]
        name: Name,
        #[command(flatten)]
        hub: HubTarget,
    },
    /// Make, renew, revoke and list certificates
    #[command(subcommand, after_help = "Example:\n  imipctl ca init ./ca\n  imipctl ca issue ./ca --hub h1 --out ./h1")]
    Ca(ca::CaCommand),
}

/// Carries out one command.
pub fn run(sources: &Sources) -> Result<(), Stop> {
    if let Some(outcome) = local::run_as_child(sources) {
        return outcome;
    }
    let CtlFlags { mux: outer_mux, hub: outer_hub, command, .. } = sources.load()?;
    if matches!(command, Command::Serve { .. }) {
        crate::daemon::reap_if_pid_1()?;
    }
    block_on(async {
        let either = |mux: MuxTarget, hub: HubTarget| {
            // What is typed decides, since a variable for the other way may well be set too.
            let socket_is_typed = mux.socket.is_some() || sources.is_typed::<CtlFlags>("socket");
            let hub_is_typed = !hub.hub.is_empty() || sources.is_typed::<CtlFlags>("hub");
            let (mux, hub) = (mux.or(outer_mux.clone()), hub.or(outer_hub.clone()));
            match mux.socket {
                _ if socket_is_typed && hub_is_typed => Err(Stop::usage("give either --socket or --hub, not both")),
                Some(socket) if !hub_is_typed => Ok(Target::Mux(socket)),
                _ if !hub.hub.is_empty() => Ok(Target::Hub(hub)),
                _ => Err(Stop::usage(
                    "neither a mux nor a hub is named; add --socket PATH (or set IMIP_SOCKET), or --hub ADDR --identity DIR. \
                     imipctl up starts a cluster to try",
                )),
            }
        };
        // The commands that only look at a cluster fall back on that of `imipctl up`. Those that change one never guess.
        let find_up = |mux: &MuxTarget, hub: &HubTarget| {
            let names_hub = !hub.hub.is_empty() || !outer_hub.hub.is_empty();
            let socket = mux.socket.as_deref().or(outer_mux.socket.as_deref());
            (!names_hub).then(|| RunningCluster::find(socket)).flatten()
        };
        let hub_or_up =
            |hub: HubTarget| find_up(&outer_mux, &hub).map_or_else(|| hub.or(outer_hub.clone()), |up| up.hub());
        match command {
            Command::Demo => local::demo().await,
            Command::Up { up, mux } => up.run(mux.or(outer_mux).socket).await,
            Command::Request { request, mux } => request.run(mux.or(outer_mux).socket()?).await,
            Command::Serve { serve, mux } => serve.run(mux.or(outer_mux).socket()?).await,
            Command::Flush { flush, mux, hub } => match either(mux, hub)? {
                Target::Mux(socket) => flush.through_mux(&socket).await,
                Target::Hub(hub) => flush.through_hub(&hub).await,
            },
            Command::Inspect { inspect, mux, hub } => match find_up(&mux, &hub) {
                Some(up) => inspect.run(&Target::Hub(up.hub())).await,
                None => inspect.run(&either(mux, hub)?).await,
            },
            Command::Top { top, hub } => top.run(hub_or_up(hub)).await,
            Command::Trace { trace, mux, hub } => match find_up(&mux, &hub) {
                Some(up) => trace.run(&Target::Mux(up.socket)).await,
                None => trace.run(&either(mux, hub)?).await,
            },
            Command::Doctor { doctor, mux, hub } => match find_up(&mux, &hub) {
                Some(up) => doctor.run(&Target::Hub(up.hub()), Purpose::Development).await,
                None => doctor.run(&either(mux, hub)?, Purpose::Service).await,
            },
            Command::Topology { json, hub } => admin::topology(&hub_or_up(hub), json).await,
            Command::Reconnect { server, to, hub } => admin::reconnect(&hub.or(outer_hub), server, to).await,
            Command::Forget { name, hub } => admin::forget(&hub.or(outer_hub), name).await,
            Command::Ca(command) => command.run(),
        }
    })
}
