//! ECS with real daemons. The protocol's own tests are beside the sequencer.

mod commands;
mod delivery;
mod kills;
mod mids;
mod recovery;
mod surroundings;

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::harness::{self, Cluster, Finished, Process, program, run, until};

/// A MSG_PROC that notes each message in `received`.
const RECORD: &str = r#"echo "$2 $3 $(head -c 100 "$1")" >> received"#;

/// Two servers on one hub.
struct Network {
    hub: harness::Node,
    snc: harness::Node,
    vic: harness::Node,
    cluster: Cluster,
}

impl Network {
    fn new() -> Self {
        let cluster = Cluster::new();
        let [hub] = cluster.hubs("");
        Self { snc: cluster.mux("snc/web1", &hub, ""), vic: cluster.mux("vic/adm1", &hub, ""), hub, cluster }
    }

    /// AA on snc/web1 and BB on vic/adm1, which know each other. `settings` are further lines for both.
    fn pair(&self, settings: &str) -> [Site; 2] {
        let (aa, bb) = (self.site("AA", &self.snc, settings), self.site("BB", &self.vic, settings));
        aa.tool("-a BB vic/adm1").ok();
        bb.tool("-a AA snc/web1").ok();
        [aa, bb]
    }

    fn site(&self, name: &str, mux: &harness::Node, settings: &str) -> Site {
        Site::new(self.cluster.path(name), &format!("THIS_NODE | {name}\nMUX_SOCKET | {}\n{settings}\n", mux.address))
    }
}

/// An ECS node's folder.
struct Site(PathBuf);

impl Site {
    fn new(folder: PathBuf, config: &str) -> Self {
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join("ecs.cfg"), config).unwrap();
        let site = Self(folder);
        site.script("process", RECORD);
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    fn configure(&self, line: &str) {
        fs::write(self.path("ecs.cfg"), format!("{}{line}\n", self.read("ecs.cfg"))).unwrap();
    }

    /// A shell writes it: a file that this process had open for writing might still be open in a child that another
    /// test is starting, and then could not be run.
    fn script(&self, name: &str, lines: &str) {
        let mut write = Command::new("sh");
        run(write.args(["-c", r#"printf '#!/bin/sh\n%s\n' "$1" > "$0""#]).arg(self.path(name)).arg(lines)).ok();
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// The folder comes first on PATH, so that a test's `sendmail` is found and no real one.
    fn command(&self, name: &str, arguments: &str) -> Command {
        let mut command = program(name);
        command.env("PATH", format!("{}:{}", self.0.display(), std::env::var("PATH").unwrap()));
        command.env("ECS_DAT_DIR", &self.0).current_dir(&self.0).args(arguments.split_whitespace());
        command
    }

    fn ecs(&self, arguments: &str) -> Finished {
        run(&mut self.command("ecs", arguments))
    }

    fn tool(&self, arguments: &str) -> Finished {
        run(&mut self.command("ecstool", arguments))
    }

    fn start(&self) -> Process {
        let daemon = Process::start(self.command("ecs", "run"), self.0.with_extension("log"));
        until("the daemon runs", || self.ecs("-s state").status == Some(0));
        daemon
    }

    fn send(&self, to: &str, body: impl AsRef<[u8]>) {
        let mut child = self.command("ecstool", &format!("-s - {to}")).stdin(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(body.as_ref()).unwrap();
        assert!(child.wait().unwrap().success());
    }

    /// One value that `ecs state --json` has for the first partner.
    fn state(&self, key: &str) -> serde_json::Value {
        serde_json::from_str::<serde_json::Value>(&self.ecs("state --json").stdout).unwrap()["partners"][0][key].take()
    }

    #[track_caller]
    fn await_state(&self, key: &str, value: u64) {
        until(&format!("{key} is {value}"), || self.state(key) == value);
    }

    #[track_caller]
    fn await_in(&self, file: &str, words: &str) {
        until(&format!("{file} has {words:?}"), || self.read(file).contains(words));
    }

    /// Waits for as many lines as are expected, and checks them.
    #[track_caller]
    fn await_received(&self, expected: &[&str]) {
        until(&format!("{expected:?} are received"), || self.read("received").matches('\n').count() >= expected.len());
        assert_eq!(self.read("received").lines().collect::<Vec<_>>(), expected);
    }

    fn await_mux(&self) {
        self.await_in("ecs.log", "connected to the mux");
    }

    fn give_key_to(&self, other: &Self, name: &str) {
        fs::write(other.path("key.asc"), self.ecs("key export").ok()).unwrap();
        other.ecs(&format!("key import {name} key.asc")).ok();
    }
}

/// Replaces the first byte of `text` wherever a stopped node's database has it.
fn damage(database: &Path, text: &str) {
    let mut bytes = fs::read(database).unwrap();
    let places: Vec<_> = (0..bytes.len()).filter(|at| bytes[*at..].starts_with(text.as_bytes())).collect();
    assert!(!places.is_empty());
    places.into_iter().for_each(|at| bytes[at] ^= 1);
    fs::write(database, bytes).unwrap();
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}
