//! What every daemon does around its real work: flags, logs, signals and systemd.
//!
//! ```no_run
//! use imip::daemon::{self, DaemonFlags, Lifecycle, Prompt};
//! use imip::exit::{self, Stop};
//! use imip::settings::Sources;
//!
//! #[derive(clap::Parser)]
//! struct Flags {
//!     #[command(flatten)]
//!     daemon: DaemonFlags,
//! }
//!
//! fn run(sources: &Sources) -> Result<(), Stop> {
//!     let flags: Flags = sources.load()?;
//!     flags.daemon.start()?;
//!     daemon::block_on(async {
//!         let mut lifecycle = Lifecycle::new()?;
//!         lifecycle.ready("idle");
//!         loop {
//!             match lifecycle.next().await {
//!                 Prompt::Reload => lifecycle.reloaded(sources.load().map(|new: Flags| new.daemon.log)),
//!                 Prompt::Watchdog => lifecycle.alive(),
//!                 Prompt::Stop => return Ok(()),
//!             }
//!         }
//!     })
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     exit::finish("example", run(&Sources::of_process()))
//! }
//! ```

mod allocator;
mod lifecycle;
pub mod log;
mod reaper;
pub mod systemd;

use std::time::Duration;

use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Builder;

pub use self::allocator::return_memory_promptly;
pub use self::lifecycle::{Lifecycle, Prompt};
use self::log::LogFlags;
pub use self::reaper::reap_if_pid_1;
use crate::exit::{self, Stop};
use crate::settings::ConfigFlag;

/// How long before its expiry a certificate is warned of.
pub(crate) const EXPIRY_NOTICE: Duration = Duration::from_secs(30 * 86_400);

/// The flags that every daemon has. Flatten them last: they end with a heading of their own in `--help`.
#[derive(Args, Clone, Debug, PartialEq)]
pub struct DaemonFlags {
    /// `--config`.
    #[command(flatten)]
    pub config: ConfigFlag,
    /// Check the settings and the files that they name, then exit without starting
    #[arg(long, display_order = 101)]
    pub check: bool,
    /// `--log-level` and `--log-format`.
    #[command(flatten)]
    pub log: LogFlags,
}

impl DaemonFlags {
    /// Opens the log and takes every descriptor that the process may have. With `--check`, ends in [`Stop::Early`]
    /// instead, so call it once everything has been read and before anything is created or bound.
    pub fn start(&self) -> Result<(), Stop> {
        if self.check {
            exit::print("the settings are valid\n")?;
            return Err(Stop::Early);
        }
        log::open(self.log)?;
        allow_open_files(u64::MAX);
        Ok(())
    }
}

/// Raises the soft limit to `wanted`, or as near as the hard one allows. The usual 1,024 is there for select(2), which
/// nothing here uses.
pub(crate) fn allow_open_files(wanted: u64) {
    let limit = getrlimit(Resource::Nofile);
    let current = limit.current.map(|current| current.max(wanted).min(limit.maximum.unwrap_or(u64::MAX)));
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current, ..limit }) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}

/// Runs `work` on this thread. Blocking calls that are still under way when it ends are not waited for.
pub fn block_on<T>(work: impl Future<Output = Result<T, Stop>>) -> Result<T, Stop> {
    block_on_threads(1, work)
}

/// Like [`block_on`], but with more than one thread the tasks that `work` spawns are spread over that many.
pub(crate) fn block_on_threads<T>(threads: usize, work: impl Future<Output = Result<T, Stop>>) -> Result<T, Stop> {
    let mut builder = if threads > 1 { Builder::new_multi_thread() } else { Builder::new_current_thread() };
    let runtime = builder.worker_threads(threads).enable_all().build();
    let runtime = runtime.map_err(|error| Stop::Failed(format!("cannot start the event loop: {error}")))?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}
