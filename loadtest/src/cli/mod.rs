//! The command line of `imip-load`.

mod compare;
mod output;
mod run;
mod value;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::{Args, Parser};

use crate::connection::{Connection, Endpoint};
use crate::protocol::imip::Origin;
use crate::responder::Responder;
use crate::system::{Programs, TETHER, tether};
use crate::{interrupt, progress};

/// The request type on a cluster that is not ours. A type of its own keeps the load away from the real mids, and the
/// real requests away from our responder.
const LOAD_TYPE: &str = "imip_load";

const EXIT_INTERRUPTED: u8 = 130;

/// Measures IMIP, alone or beside NATS, Redis and memcached.
#[derive(Parser)]
#[command(name = "imip-load", version, after_help = "Exit status: 0 done, 1 failed, 2 wrong usage, 130 interrupted.")]
enum Command {
    /// Measure speed and memory beside other systems, on servers started for the purpose
    Compare(compare::Flags),
    /// Run one workload, on servers started for the purpose or on an existing cluster
    Run(run::Flags),
    /// Answer the requests of `run --socket` from another machine, until interrupted
    Respond {
        /// The socket of the mux on this machine
        #[arg(long, value_name = "PATH", env = "IMIP_SOCKET")]
        socket: PathBuf,
    },
}

#[derive(Args)]
#[command(next_help_heading = "IMIP's programs")]
struct ProgramFlags {
    /// The folder with mi_hub, mi_mux and imipctl [default: that of imip-load]
    #[arg(long, value_name = "DIR")]
    bin_dir: Option<PathBuf>,
    /// Further flags for every hub, such as "--threads 2"
    #[arg(long, value_name = "FLAGS", allow_hyphen_values = true)]
    hub_flags: Vec<String>,
    /// Further flags for every mux, such as "--transport tls"
    #[arg(long, value_name = "FLAGS", allow_hyphen_values = true)]
    mux_flags: Vec<String>,
}

impl ProgramFlags {
    fn is_given(&self) -> bool {
        self.bin_dir.is_some() || !self.hub_flags.is_empty() || !self.mux_flags.is_empty()
    }

    fn programs(&self) -> Result<Programs> {
        let words = |flags: &[String]| flags.iter().flat_map(|text| text.split_whitespace()).map(Into::into).collect();
        let folder = match &self.bin_dir {
            Some(folder) => folder.clone(),
            None => std::env::current_exe()?.parent().context("imip-load is in no folder; give --bin-dir")?.into(),
        };
        Ok(Programs { folder, hub_flags: words(&self.hub_flags), mux_flags: words(&self.mux_flags) })
    }
}

/// Runs the program.
pub fn main() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1);
    let result = if arguments.next().is_some_and(|first| first == TETHER) { tether(arguments) } else { dispatch() };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // Ctrl-C also reaches the servers, so any error after it is only a consequence.
        Err(_) if interrupt::is_requested() => {
            progress::say("imip-load: interrupted");
            ExitCode::from(EXIT_INTERRUPTED)
        }
        Err(error) => {
            progress::say(format_args!("imip-load: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn dispatch() -> Result<()> {
    let command = Command::parse();
    interrupt::catch()?;
    match command {
        Command::Compare(flags) => compare::execute(&flags),
        Command::Run(flags) => run::execute(&flags),
        Command::Respond { socket } => respond(socket),
    }
}

fn respond(socket: PathBuf) -> Result<()> {
    let (responder, deployment) = start_responder(socket)?;
    progress::say(format_args!("answering; ask with: imip-load run --socket PATH --deployment {deployment}"));
    while !responder.has_stopped() {
        if interrupt::sleep(interrupt::CHECK_EVERY).is_err() {
            return Ok(());
        }
    }
    bail!("the mux has gone")
}

/// Starts a responder on an existing mux, and tells its deployment.
fn start_responder(socket: PathBuf) -> Result<(Responder, String)> {
    let connection = Connection::open(&Endpoint::Unix(socket), Box::new(Origin::new(LOAD_TYPE)))?;
    let deployment = connection.session.mid.deployment().to_owned();
    Ok((Responder::serve(connection)?, deployment))
}
