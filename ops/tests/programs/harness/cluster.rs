//! A CA, and the hubs and muxes that trust it.

use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::Command;

use imip_link::ca::{Ca, DEFAULT_VALIDITY};
use imip_wire::Identity;
use imip_wire::report::{ServerReport, TopologyReport};
use tempfile::TempDir;

use super::{Finished, Process, eventually, own_address, program, run};

/// Declare it before its nodes, so that it is dropped after them.
pub(crate) struct Cluster {
    folder: TempDir,
}

/// A hub or a mux. It derefs to its [`Process`].
pub(crate) struct Node {
    /// `h1`, or `vic/adm1`.
    pub(crate) name: String,
    /// A hub's address, or the path of a mux's socket.
    pub(crate) address: String,
    process: Process,
}

impl Cluster {
    pub(crate) fn new() -> Self {
        let cluster = Self { folder: TempDir::with_prefix("imip").unwrap() };
        let admin = Identity::Admin("root".parse().unwrap());
        Ca::init(cluster.path("ca")).unwrap().issue(&admin, cluster.path("admin"), DEFAULT_VALIDITY).unwrap();
        cluster
    }

    /// A path in the cluster's folder, where the CA is `ca` and an admin's identity `admin`.
    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A program with these arguments, split at spaces, to be run in the cluster's folder.
    pub(crate) fn command(&self, name: &str, arguments: &str) -> Command {
        let mut command = program(name);
        command.current_dir(self.folder.path()).args(arguments.split_whitespace());
        command
    }

    /// Runs `imipctl` to its end.
    pub(crate) fn imipctl(&self, arguments: &str) -> Finished {
        run(&mut self.command("imipctl", arguments))
    }

    /// Runs `imipctl` against a hub as the admin, or against a mux.
    pub(crate) fn control(&self, node: &Node, arguments: &str) -> Finished {
        let way = if node.name.contains('/') { "--socket" } else { "--identity admin --hub" };
        self.imipctl(&format!("{way} {} {arguments}", node.address))
    }

    /// Starts a program that keeps running. `name` names its log.
    pub(crate) fn spawn(&self, name: &str, command: Command) -> Process {
        Process::start(command, self.path(format!("{}.log", file_name(name))))
    }

    /// The command of a hub or, if `name` has a slash, a mux, with its identity and state folder and no more. These
    /// are `NAME` and `NAME-state`, with a dash for the slash.
    pub(crate) fn node_command(&self, name: &str, flags: &str) -> Command {
        let (daemon, identity) = match name.parse() {
            Ok(server) => ("mi_mux", Identity::Mux(server)),
            Err(_) => ("mi_hub", Identity::Hub(name.parse().unwrap())),
        };
        let folder = file_name(name);
        if !self.path(&folder).exists() {
            Ca::open(self.path("ca")).unwrap().issue(&identity, self.path(&folder), DEFAULT_VALIDITY).unwrap();
        }
        self.command(daemon, &format!("--identity {folder} --state-dir {folder}-state {flags}"))
    }

    /// Starts a hub or a mux at an address of its own, and waits only until it listens.
    pub(crate) fn node(&self, name: &str, flags: &str) -> Node {
        let (flag, address) = match name.contains('/') {
            true => ("--socket", self.path(format!("{}.sock", file_name(name))).display().to_string()),
            false => ("--listen", own_address().to_string()),
        };
        let mut command = self.node_command(name, flags);
        command.args([flag, &address]);
        self.start_node(name, address, command)
    }

    /// Starts a node from its whole command, and waits only until it listens.
    pub(crate) fn start_node(&self, name: &str, address: String, command: Command) -> Node {
        let process = self.spawn(name, command);
        process.await_log("listening");
        Node { name: name.to_owned(), address, process }
    }

    /// Starts `h1` to `hN`, each told only of the first, and waits until each sees all of them caching.
    pub(crate) fn hubs<const N: usize>(&self, flags: &str) -> [Node; N] {
        let mut peer = String::new();
        let hubs = std::array::from_fn(|index| {
            let hub = self.node(&format!("h{}", index + 1), &format!("{flags} {peer}"));
            if index == 0 {
                peer = format!("--peer {}", hub.address);
            }
            hub
        });
        for hub in &hubs {
            self.await_topology(hub, "every hub caches", |report| {
                report.hubs.iter().filter(|hub| hub.up && hub.caching).count() == N
            });
        }
        hubs
    }

    /// Starts a mux, and waits until it has joined.
    pub(crate) fn mux(&self, name: &str, hub: &Node, flags: &str) -> Node {
        let mux = self.node(name, &format!("--hub {} {flags}", hub.address));
        eventually(&format!("{name} joins"), || self.server(hub, name));
        mux
    }

    /// `None` if the hub does not answer.
    pub(crate) fn topology(&self, hub: &Node) -> Option<TopologyReport> {
        let asked = self.control(hub, "topology --json");
        (asked.status == Some(0)).then(|| serde_json::from_str(&asked.stdout).unwrap())
    }

    #[track_caller]
    pub(crate) fn await_topology(&self, hub: &Node, what: &str, holds: impl Fn(&TopologyReport) -> bool) {
        eventually(what, || self.topology(hub).filter(&holds));
    }

    /// What `hub` knows of the server `name`, if that is connected.
    pub(crate) fn server(&self, hub: &Node, name: &str) -> Option<ServerReport> {
        self.topology(hub)?.servers.into_iter().find(|it| format!("{}/{}", it.deployment, it.server) == name)
    }
}

fn file_name(name: &str) -> String {
    name.replace('/', "-")
}

impl Deref for Node {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
