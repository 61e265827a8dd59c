//! `tstsnd`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use clap::{ArgAction, Parser};
use imip_client::commd::{self, Acks, Address, Commproc};

use super::{MuxFlag, id, name, name_or_any, read_flags};
use crate::daemon;
use crate::exit::{self, Stop};
use crate::settings::value;

/// Enrolls with commd, sends one message and leaves.
#[derive(Parser, Debug)]
#[command(name = "tstsnd", version, override_usage = USAGE, after_help = EXAMPLES)]
pub struct SendFlags {
    /// Synchronous: wait until the receiver has taken the message
    #[arg(short)]
    synchronous: bool,
    /// Send asynchronously, then wait for the acknowledgement
    #[arg(short)]
    wait: bool,
    /// The receiver's host: SERVER, DEPLOYMENT/SERVER or an alias [default: this one]
    #[arg(long)]
    host: Option<String>,
    /// The receiver's name
    #[arg(long, value_name = "NAME", default_value = "any", value_parser = name_or_any)]
    commproc: String,
    /// The receiver's id; 0 is any
    #[arg(long, default_value = "0", value_parser = id)]
    id: u16,
    /// The name to enroll with
    #[arg(long, value_name = "NAME", default_value = "tstsnd", value_parser = name)]
    enrollname: String,
    /// The id to enroll with; with 0 the mux picks one
    #[arg(long, value_name = "ID", default_value = "0", value_parser = id)]
    enrollid: u16,
    /// How long to wait at most
    #[arg(short, value_name = "SECONDS", default_value = "60", value_parser = value::duration)]
    timeout: Duration,
    /// The text to send
    #[arg(long, value_name = "TEXT", default_value = "hello from tstsnd", allow_hyphen_values = true)]
    message: OsString,
    /// Send nothing, and ask whether such a commproc is enrolled; NAME may be any, and ID 0
    #[arg(long, num_args = 3, action = ArgAction::Set, value_names = ["HOST", "NAME", "ID"])]
    #[arg(conflicts_with_all = ["host", "commproc", "id", "message"])]
    ae: Vec<String>,
    #[command(flatten)]
    mux: MuxFlag,
}

const USAGE: &str = "\
tstsnd [-s] [-w] [-host HOST] [-commproc NAME] [-id ID] [-enrollname NAME] [-enrollid ID] [-t SECONDS] [--message TEXT]
       tstsnd -ae HOST NAME ID";

const EXAMPLES: &str = "\
A long flag may have one dash or two. The exit status is 0 if the message was sent, or the commproc is enrolled.

Examples:
  tstsnd -s -host vic/adm1 -commproc qmaster --message 'list the jobs'
  tstsnd -ae vic/adm1 qmaster 0";

/// Runs `tstsnd`.
pub fn run() -> Result<(), Stop> {
    let flags: SendFlags = read_flags()?;
    daemon::block_on(async {
        match &flags.ae[..] {
            [host, name, id] => flags.ask(host, name, id).await,
            _ => flags.send().await,
        }
    })
}

impl SendFlags {
    /// It does not enroll, since a wildcard would then find the asker itself.
    async fn ask(&self, host: &str, name: &str, id_text: &str) -> Result<(), Stop> {
        let id = id(id_text).map_err(|why| Stop::Usage(format!("-ae cannot have the id {id_text:?}: {why}")))?;
        let address = Address::new(host, name_or_any(name).map_err(Stop::usage)?, id);
        match commd::is_enrolled(&self.mux.connect().await?, &address, self.timeout).await? {
            true => exit::print(format_args!("{host}:{name}:{id} is enrolled\n")),
            false => Err(Stop::Failed(format!("{host}:{name}:{id} is not enrolled"))),
        }
    }

    async fn send(&self) -> Result<(), Stop> {
        let commproc = Commproc::enroll(&self.mux.connect().await?, &self.enrollname, self.enrollid).await?;
        let outcome = self.send_as(&commproc).await;
        // Left in any case, so that the id is free when the program ends.
        let left = commproc.leave().await;
        let verdict = outcome?;
        left?;
        exit::print(format_args!("{verdict}\n"))
    }

    async fn send_as(&self, commproc: &Commproc) -> Result<&'static str, Stop> {
        let to = Address::new(self.host.as_deref().unwrap_or(""), &self.commproc, self.id);
        let body = self.message.clone().into_vec();
        if self.synchronous {
            commproc.send(&to, body, self.timeout).await?;
            return Ok("taken");
        }
        commproc.post(&to, body).await?;
        if !self.wait {
            return Ok("buffered");
        }
        match commproc.acks(self.timeout).await? {
            Acks::Progress { outstanding: 0, .. } => Ok("acknowledged"),
            Acks::Failed { failure, .. } => Err(Stop::failed(failure)),
            Acks::Progress { .. } => {
                Err(Stop::failed("the message was not acknowledged in time; the receiver can still take it"))
            }
        }
    }
}
