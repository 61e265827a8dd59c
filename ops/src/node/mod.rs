//! `mi_hub` and `mi_mux`: from flags to a machine in its driver, and the signals that steer it.

mod aliases;
pub mod hub;
mod machine_names;
pub(crate) mod metrics;
pub mod mux;
mod program_name;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use imip_link::{Credentials, Driver, DriverConfig, Handle, Role, StateFolder};
use imip_wire::Now;
use imip_wire::machine::{Machine, Transport};
use imip_wire::report::{Setup, Status};
use imip_wire::state::StateError;
use tokio::time::{Instant, interval_at};

use crate::daemon::log::LogFlags;
use crate::daemon::{EXPIRY_NOTICE, Lifecycle, Prompt};
use crate::exit::{self, Stop};
use crate::settings::{Sources, value};

/// How a node's first status for systemd starts. Its address follows.
pub(crate) const LISTENING_ON: &str = "listening on ";
const EXPIRY_CHECK: Duration = Duration::from_secs(6 * 3600);

/// The flags that hub and mux share.
#[derive(Args, Clone, Debug, PartialEq)]
struct NodeFlags {
    /// The folder that `imipctl ca issue` made for this node
    #[arg(long, value_name = "DIR")]
    identity: PathBuf,
    /// Where the node keeps what it must remember; created if need be
    #[arg(long, value_name = "DIR")]
    state_dir: PathBuf,
    /// The largest body of a message; give every node the same
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = value::limit)]
    max_body: usize,
    /// How long SIGTERM waits for requests in flight
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = value::duration)]
    drain_timeout: Duration,
    /// Threads for connections and their encryption; one is fastest until it fills a core
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: u16,
    /// Serve /metrics for Prometheus, /healthz and /readyz over HTTP here; a bare port is on loopback
    #[arg(long, value_name = "ADDR", value_parser = value::listen_address)]
    metrics: Option<SocketAddr>,
}

/// What sets one daemon's settings apart from the other's.
trait Node: Sized + Send + Sync + 'static {
    type Machine: Machine + Send + 'static;

    const STATUS: fn(&Self::Machine, Now) -> Status;
    const SET_SETUP: fn(&mut Self::Machine, Setup);

    /// Reads and checks the settings, and the identity that they name.
    fn read(sources: &Sources) -> Result<(Self, Credentials), Stop>;

    fn log(&self) -> LogFlags;

    fn shared(&self) -> &NodeFlags;

    /// The transport that its links are held to.
    fn transport(&self) -> Option<Transport> {
        None
    }

    /// Each flag that a reload cannot change, and whether `new` has another value for it.
    fn fixed_flags(&self, new: &Self) -> Vec<(&'static str, bool)>;

    /// Hands the daemon's own tasks what a reload can change.
    fn retask(&self, _new: &Self) {}

    /// Hands the machine what a reload can change.
    fn reload(self, machine: &mut Self::Machine, now: Now);
}

impl NodeFlags {
    fn credentials(&self, role: Role) -> Result<Credentials, Stop> {
        Credentials::load_as(&self.identity, role).map_err(Stop::failed)
    }

    /// What was last saved, for `--check`, which may run beside the daemon.
    fn peek(&self) -> Result<Saved, Stop> {
        let (file, bytes) = StateFolder::peek(&self.state_dir).map_err(Stop::failed)?;
        Ok(Saved { file, bytes })
    }

    /// Locks the state folder. Also gives what was last saved in it.
    fn open(&self, credentials: Credentials) -> Result<(DriverConfig, Saved), Stop> {
        let state = StateFolder::open(&self.state_dir).map_err(Stop::failed)?;
        let saved = Saved { bytes: state.read().map_err(Stop::failed)?, file: state.file().to_owned() };
        let mut config = DriverConfig::new(credentials, state);
        config.threads = self.threads.into();
        config.mid_limits.body_bytes = self.max_body;
        config.daemon_limits.body_bytes = self.max_body;
        Ok((config, saved))
    }

    fn fixed_flags(&self, new: &Self) -> [(&'static str, bool); 5] {
        [
            ("state-dir", self.state_dir != new.state_dir),
            ("max-body", self.max_body != new.max_body),
            ("drain-timeout", self.drain_timeout != new.drain_timeout),
            ("threads", self.threads != new.threads),
            ("metrics", self.metrics != new.metrics),
        ]
    }
}

/// The state file, as it was found at the start.
struct Saved {
    file: PathBuf,
    bytes: Option<Vec<u8>>,
}

impl Saved {
    fn restore<M>(self, new: impl FnOnce(Option<&[u8]>, u64, Now) -> Result<M, StateError>) -> Result<M, Stop> {
        new(self.bytes.as_deref(), fastrand::u64(..), imip_link::now())
            .map_err(|error| Stop::Failed(format!("{}: {error}", self.file.display())))
    }
}

/// A running daemon, as its signals see it.
struct Steering<N: Node> {
    sources: Sources,
    /// The settings at the start, which is what the fixed flags still are.
    started_with: N,
    handle: Handle<N::Machine>,
}

/// Runs the driver on this thread until the machine has drained. `address` is where it can be reached.
fn run<N: Node>(sources: &Sources, started_with: N, driver: Driver<N::Machine>, address: &str) -> Result<(), Stop> {
    let lifecycle = {
        let _inside = driver.runtime().enter();
        Lifecycle::new()?
    };
    if let Some(address) = started_with.shared().metrics {
        let (handle, role) = (driver.handle(), Role::of(driver.handle().credentials().identity()));
        let address = metrics::start(address, move || {
            let handle = handle.clone();
            async move { handle.with(|machine, now| N::STATUS(machine, now)).await.map(|status| (role, status)) }
        })?;
        tracing::info!(%address, "serving metrics");
    }
    let version = env!("CARGO_PKG_VERSION");
    tracing::info!(node = driver.handle().credentials().identity().to_string(), address, version, "listening");
    lifecycle.ready(&format!("{LISTENING_ON}{address}"));
    let steering = Steering { sources: sources.clone(), started_with, handle: driver.handle() };
    driver.runtime().spawn(steering.run(lifecycle));
    driver.run();
    tracing::info!("stopped");
    Ok(())
}

impl<N: Node> Steering<N> {
    async fn run(self, mut lifecycle: Lifecycle) {
        let mut expiry_check = interval_at(Instant::now(), EXPIRY_CHECK);
        loop {
            let prompt = tokio::select! {
                prompt = lifecycle.next() => prompt,
                _ = expiry_check.tick() => {
                    self.report_setup().await;
                    warn_of_expiry(&self.handle.credentials());
                    continue;
                }
            };
            match prompt {
                Prompt::Stop if lifecycle.is_impatient() => {
                    exit::at_once("interrupted again, so the drain is cut short")
                }
                Prompt::Stop => self.handle.terminate(),
                Prompt::Reload => {
                    lifecycle.reloaded(self.reload().await);
                    expiry_check.reset_immediately();
                }
                Prompt::Watchdog => {
                    if self.handle.with(|_, _| ()).await.is_some() {
                        lifecycle.alive();
                    }
                }
            }
        }
    }

    /// Tells the machine what its status is to say of this program.
    async fn report_setup(&self) {
        let setup = Setup {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            certificate_expires: Some(self.handle.credentials().expires().unix_seconds()),
            transport: self.started_with.transport(),
        };
        self.handle.with(|machine, _| N::SET_SETUP(machine, setup)).await;
    }

    /// Everything that can fail comes before the first change.
    async fn reload(&self) -> Result<LogFlags, Stop> {
        let sources = self.sources.clone();
        // A slow disk must not hold up the leases.
        let (new, credentials) =
            tokio::task::spawn_blocking(move || N::read(&sources)).await.map_err(Stop::failed)??;
        self.handle.set_credentials(credentials).map_err(Stop::failed)?;

        let mut fixed = self.started_with.fixed_flags(&new);
        fixed.push(("log-format", self.started_with.log().log_format != new.log().log_format));
        let settings =
            fixed.into_iter().filter(|(_, changed)| *changed).map(|(flag, _)| flag).collect::<Vec<_>>().join(" ");
        if !settings.is_empty() {
            tracing::warn!(settings, "these changed settings take effect only after a restart");
        }
        let log = new.log();
        self.started_with.retask(&new);
        self.handle.with(move |machine, now| new.reload(machine, now)).await;
        Ok(log)
    }
}

fn warn_of_expiry(credentials: &Credentials) {
    let expires = credentials.expires();
    let (certificate, fix) = match credentials.expiring_ca() {
        Some(ca) => (format!("the certificate of the CA {ca:?}"), "replace it in cert.pem or ca.pem"),
        None => ("the certificate".to_owned(), "run imipctl ca renew"),
    };
    match expires.remaining() {
        None => tracing::error!(%expires, "{certificate} has expired; {fix}, then send SIGHUP"),
        Some(left) if left < EXPIRY_NOTICE => {
            tracing::warn!(%expires, "{certificate} expires soon; {fix}, then send SIGHUP");
        }
        Some(_) => {}
    }
}
