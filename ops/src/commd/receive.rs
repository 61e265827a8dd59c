//! `tstrcv`.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use clap::Parser;
use imip_client::commd::{Address, Commproc, Letter};

use super::{MuxFlag, id, name, name_or_any, read_flags};
use crate::daemon;
use crate::exit::{self, Stop};
use crate::settings::value;

/// Enrolls with commd, receives one message and leaves.
#[derive(Parser, Debug)]
#[command(name = "tstrcv", version, override_usage = USAGE, after_help = EXAMPLES)]
pub struct ReceiveFlags {
    /// Synchronous: wait for a message
    #[arg(short)]
    synchronous: bool,
    /// The sender's host: SERVER, DEPLOYMENT/SERVER or an alias [default: any]
    #[arg(long)]
    host: Option<String>,
    /// The sender's name
    #[arg(long, value_name = "NAME", default_value = "any", value_parser = name_or_any)]
    commproc: String,
    /// The sender's id; 0 is any
    #[arg(long, default_value = "0", value_parser = id)]
    id: u16,
    /// The name to enroll with; -enrollname does the same
    #[arg(long, alias = "enrollname", value_name = "NAME", default_value = "tstrcv", value_parser = name)]
    enroll: String,
    /// The id to enroll with; with 0 the mux picks one
    #[arg(long, value_name = "ID", default_value = "0", value_parser = id)]
    enrollid: u16,
    /// How long to wait at most
    #[arg(short, value_name = "SECONDS", default_value = "60", value_parser = value::duration)]
    timeout: Duration,
    #[command(flatten)]
    mux: MuxFlag,
}

const USAGE: &str = "tstrcv [-s] [-host HOST] [-commproc NAME] [-id ID] [-enroll NAME] [-enrollid ID] [-t SECONDS]";

const EXAMPLES: &str = "\
A long flag may have one dash or two. It prints the sender's host:name:id, a space and the message. The exit status is
1 if there was none.

Example:
  tstrcv -s -enroll qmaster -t 30";

/// Runs `tstrcv`.
pub fn run() -> Result<(), Stop> {
    let flags: ReceiveFlags = read_flags()?;
    daemon::block_on(async {
        let commproc = Commproc::enroll(&flags.mux.connect().await?, &flags.enroll, flags.enrollid).await?;
        let from = Address::new(flags.host.as_deref().unwrap_or(""), &flags.commproc, flags.id);
        let wait = if flags.synchronous { flags.timeout } else { Duration::ZERO };
        let (address, letter) = (commproc.address().clone(), commproc.receive(&from, wait).await);
        let left = commproc.leave().await;
        match letter? {
            Some(letter) => print(&letter).map_err(Stop::unwritten)?,
            None if flags.synchronous => return Err(Stop::Failed(format!("no message came for {address} in time"))),
            None => return Err(Stop::Failed(format!("there is no message for {address}; add -s to wait for one"))),
        }
        Ok(left?)
    })
}

/// The bytes go out as they are, unless they could steer a terminal.
fn print(Letter { sender, body, .. }: &Letter) -> io::Result<()> {
    let mut out = io::stdout().lock();
    write!(out, "{sender} ")?;
    if out.is_terminal() {
        String::from_utf8_lossy(body).lines().try_for_each(|line| writeln!(out, "{}", exit::one_line(line)))?;
    } else {
        out.write_all(body)?;
    }
    if body.is_empty() || !out.is_terminal() {
        writeln!(out)?;
    }
    out.flush()
}
