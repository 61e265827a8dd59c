//! A CA, hubs and muxes in a temporary folder, on loopback ports that the system picks.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use imip_link::ca::{Ca, DEFAULT_VALIDITY};
use imip_wire::report::TopologyReport;
use imip_wire::{Address, Identity, ServerId};
use tempfile::TempDir;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep};

use super::child::{Child, Program};
use crate::ctl::admin;
use crate::ctl::target::HubTarget;
use crate::exit::Stop;
use crate::node::LISTENING_ON;

/// A socket's whole path must fit in 108 bytes, and its name here takes up to 30.
const MAX_TEMP_DIR_BYTES: usize = 70;
pub(super) const FOLDER_PREFIX: &str = "imip-";
const TIMEOUT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(20);

/// Where the daemons' warnings go.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Logs {
    Shown,
    /// To files, of which only the reason for a failed start is shown.
    Hidden,
}

pub(super) struct Cluster {
    /// Before `folder`, so that they are dropped first.
    children: Vec<Child>,
    folder: TempDir,
    ca: Ca,
    admin: PathBuf,
    logs: Logs,
}

impl Cluster {
    pub(super) fn new(logs: Logs) -> Result<Self, Stop> {
        let private = Permissions::from_mode(0o700);
        let folder = tempfile::Builder::new().prefix(FOLDER_PREFIX).permissions(private).tempdir_in(temp_dir());
        let folder =
            folder.map_err(|error| Stop::Failed(format!("cannot make a temporary folder: {error}; check TMPDIR")))?;
        let ca = Ca::init(folder.path().join("ca")).map_err(Stop::failed)?;
        let admin = folder.path().join("admin");
        ca.issue(&Identity::Admin("admin".parse().map_err(Stop::failed)?), &admin, DEFAULT_VALIDITY)
            .map_err(Stop::failed)?;
        Ok(Self { children: Vec::new(), folder, ca, admin, logs })
    }

    pub(super) fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub(super) fn admin_identity(&self) -> &Path {
        &self.admin
    }

    /// Starts one of the `expected` hubs.
    pub(super) async fn add_hub(&mut self, name: &str, expected: u32, peer: Option<&Address>) -> Result<Address, Stop> {
        let mut arguments = self.node_arguments(&Identity::Hub(name.parse().map_err(Stop::failed)?))?;
        arguments.extend(["--listen=127.0.0.1:0".into(), format!("--expect-hubs={expected}").into()]);
        arguments.extend(peer.map(|peer| format!("--peer={peer}").into()));
        let status = self.start(name, Program::Hub, arguments).await?;
        status.trim_start_matches(LISTENING_ON).parse().map_err(Stop::failed)
    }

    pub(super) async fn add_mux(&mut self, server: &ServerId, hub: &Address, socket: &Path) -> Result<(), Stop> {
        let mut arguments = self.node_arguments(&Identity::Mux(server.clone()))?;
        arguments.extend([format!("--hub={hub}").into(), flag("socket", socket)]);
        self.start(&server.to_string(), Program::Mux, arguments).await.map(drop)
    }

    pub(super) async fn add_origin(&mut self, socket: &Path, files: &Path) -> Result<(), Stop> {
        self.start("serve", Program::Ctl, vec![flag("socket", socket), "serve".into(), flag("dir", files)])
            .await
            .map(drop)
    }

    /// Gives the address that it listens on.
    pub(super) async fn add_proxy(&mut self, socket: &Path, mut arguments: Vec<OsString>) -> Result<String, Stop> {
        arguments.push(flag("socket", socket));
        Ok(self.start("the proxy", Program::Proxy, arguments).await?.trim_start_matches(LISTENING_ON).to_owned())
    }

    /// Waits until `hub` sees the cluster in a state that `is_reached`, which is described by `what`.
    pub(super) async fn until(
        &self,
        hub: &Address,
        what: &str,
        is_reached: impl Fn(&TopologyReport) -> bool,
    ) -> Result<TopologyReport, Stop> {
        let target = HubTarget { hub: vec![hub.clone()], identity: Some(self.admin.clone()) };
        let deadline = Instant::now() + TIMEOUT;
        while Instant::now() < deadline {
            match admin::report(&target).await? {
                report if is_reached(&report) => return Ok(report),
                _ => sleep(POLL).await,
            }
        }
        Err(Stop::Failed(format!("waited {TIMEOUT:?} in vain until {what}")))
    }

    /// Waits until a child ends, and gives its name.
    pub(super) async fn first_loss(&mut self) -> Result<String, Stop> {
        let mut endings = signal(SignalKind::child()).map_err(Stop::failed)?;
        loop {
            if let Some(name) = self.children.iter_mut().find_map(|child| child.has_ended().then(|| child.name.clone()))
            {
                return Ok(name);
            }
            endings.recv().await;
        }
    }

    /// Sends SIGKILL.
    pub(super) async fn kill(&mut self, name: &str) {
        for child in self.children.iter_mut().filter(|child| child.name == name) {
            child.stop(Duration::ZERO).await;
        }
    }

    /// Stops the children, the youngest first, allowing each `grace` to drain. Then removes the folder.
    pub(super) async fn close(mut self, grace: Duration) -> Result<(), Stop> {
        while let Some(mut child) = self.children.pop() {
            child.stop(grace).await;
        }
        self.folder.close().map_err(|error| Stop::Failed(format!("cannot remove the temporary folder: {error}")))
    }

    /// A path that belongs to the next child. Names would be too long for a socket.
    fn next_path(&self, extension: &str) -> PathBuf {
        self.folder().join(format!("{}.{extension}", self.children.len()))
    }

    fn node_arguments(&self, identity: &Identity) -> Result<Vec<OsString>, Stop> {
        let folder = self.next_path("identity");
        self.ca.issue(identity, &folder, DEFAULT_VALIDITY).map_err(Stop::failed)?;
        Ok(vec![flag("identity", &folder), flag("state-dir", &self.next_path("state"))])
    }

    async fn start(&mut self, name: &str, program: Program, mut arguments: Vec<OsString>) -> Result<String, Stop> {
        arguments.push("--log-level=warn".into());
        let log_file = self.next_path("log");
        let log =
            if self.logs == Logs::Shown { Ok(Stdio::inherit()) } else { File::create(&log_file).map(Stdio::from) };
        let child = log.and_then(|log| Child::spawn(name, program, &arguments, &self.next_path("notify"), log));
        let child = child.map_err(|error| Stop::Failed(format!("cannot start {name}: {error}")))?;
        // Listed before the wait, so that it is stopped and reaped even if the wait is interrupted.
        self.children.push_mut(child).ready().await.ok_or_else(|| {
            let log = fs::read_to_string(&log_file).unwrap_or_default();
            Stop::Failed(format!(
                "{name} did not start: {}",
                log.lines().next_back().unwrap_or("see its message above")
            ))
        })
    }
}

/// Where the clusters' folders are made.
pub(super) fn temp_dir() -> PathBuf {
    Some(std::env::temp_dir()).filter(|folder| folder.as_os_str().len() <= MAX_TEMP_DIR_BYTES).unwrap_or("/tmp".into())
}

fn flag(name: &str, path: &Path) -> OsString {
    let mut flag = OsString::from(format!("--{name}="));
    flag.push(path);
    flag
}
