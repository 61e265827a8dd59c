//! `commdcntl`.

use clap::{ArgGroup, Parser};
use imip_client::commd::{self, Trace};

use super::{MuxFlag, read_flags};
use crate::daemon;
use crate::exit::{self, Stop};

/// Stops, traces or dumps this host's commd, which is its mux.
#[derive(Parser, Debug)]
#[command(name = "commdcntl", version, after_help = EXAMPLES, group = ArgGroup::new("order").required(true))]
pub struct ControlFlags {
    /// Have the mux drain and exit, as SIGTERM does
    #[arg(short, group = "order")]
    kill: bool,
    /// Print a line for each message that passes the mux; from level 2 on, heartbeats too
    #[arg(short, value_name = "LEVEL", group = "order")]
    trace: Option<u8>,
    /// Print the known hosts, commprocs and messages
    #[arg(short, group = "order")]
    dump: bool,
    #[command(flatten)]
    mux: MuxFlag,
}

const EXAMPLES: &str = "\
Only root and the mux's own user may do any of these.

Examples:
  commdcntl -d > commd.dmp
  commdcntl -t 1";

/// Runs `commdcntl`.
pub fn run() -> Result<(), Stop> {
    let flags: ControlFlags = read_flags()?;
    daemon::block_on(async {
        let client = flags.mux.connect().await?;
        match flags.trace {
            Some(level) => {
                client.close().await;
                let mut trace = Trace::start(&flags.mux.options()?, level.into()).await?;
                while let Some(line) = trace.next().await {
                    exit::print(line + "\n")?;
                }
                Ok(())
            }
            None if flags.kill => Ok(commd::kill(&client).await?),
            None => exit::print(commd::dump(&client).await?),
        }
    })
}
