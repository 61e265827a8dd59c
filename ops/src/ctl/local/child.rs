//! Runs hub, mux, proxy and `serve` as processes of their own, out of `imipctl`'s own executable.
//!
//! So `imipctl` needs no other program to be built or installed. A child knows what to be by the name that it is started
//! under, and reports that it is ready as it would to systemd.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tokio::net::UnixDatagram;
use tokio::process::{self, ChildStdin, Command};
use tokio::time::timeout;

use crate::exit::Stop;
use crate::node;
use crate::settings::Sources;

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// What a child is to be.
#[derive(Clone, Copy)]
pub(super) enum Program {
    Hub,
    Mux,
    Proxy,
    Ctl,
}

/// A running child. It is killed when this is dropped.
pub(super) struct Child {
    pub(super) name: String,
    process: process::Child,
    /// Never written to. The child ends when it closes, and so cannot outlive even a killed parent.
    _lifeline: Option<ChildStdin>,
    /// Kept open for the child's later notifications.
    notifications: UnixDatagram,
}

impl Program {
    fn started_as(self) -> &'static str {
        match self {
            Self::Hub => "imipctl:mi_hub",
            Self::Mux => "imipctl:mi_mux",
            Self::Proxy => "imipctl:mi_proxy",
            Self::Ctl => "imipctl:imipctl",
        }
    }
}

/// If this process is such a child, ties its life to its parent's; and if it is to be a daemon, runs that.
pub(in crate::ctl) fn run_as_child(sources: &Sources) -> Option<Result<(), Stop>> {
    let program = [Program::Hub, Program::Mux, Program::Proxy, Program::Ctl]
        .into_iter()
        .find(|it| sources.program() == it.started_as())?;
    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(0);
    });
    match program {
        Program::Hub => Some(node::hub::run(sources)),
        Program::Mux => Some(node::mux::run(sources)),
        Program::Proxy => Some(crate::proxy::run(sources)),
        Program::Ctl => None,
    }
}

impl Child {
    /// Starts it with these arguments and none of the user's `IMIP_*` settings. `notify_socket` is a free path.
    pub(super) fn spawn(
        name: &str,
        program: Program,
        arguments: &[OsString],
        notify_socket: &Path,
        log: Stdio,
    ) -> io::Result<Self> {
        let notifications = UnixDatagram::bind(notify_socket)?;
        let mut command = Command::new(std::env::current_exe()?);
        let is_meant_for_us = |key: &OsString| {
            ["IMIP_", "LISTEN_", "WATCHDOG_"].iter().any(|prefix| key.as_encoded_bytes().starts_with(prefix.as_bytes()))
        };
        command.env_clear().envs(std::env::vars_os().filter(|(key, _)| !is_meant_for_us(key)));
        command.arg0(program.started_as()).args(arguments).env("NOTIFY_SOCKET", notify_socket);
        // In a group of its own it does not get the terminal's Ctrl-C, so the parent decides the order of stopping.
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log).process_group(0).kill_on_drop(true);
        let mut process = command.spawn()?;
        Ok(Self { name: name.to_owned(), _lifeline: process.stdin.take(), process, notifications })
    }

    /// Waits until it is ready, and gives its status line. `None` if it ends or hangs instead.
    pub(super) async fn ready(&mut self) -> Option<String> {
        let mut buffer = [0; 1024];
        let length = tokio::select! {
            received = timeout(START_TIMEOUT, self.notifications.recv(&mut buffer)) => received.ok()?.ok()?,
            _ = self.process.wait() => return None,
        };
        String::from_utf8_lossy(&buffer[..length])
            .lines()
            .find_map(|line| Some(line.strip_prefix("STATUS=")?.to_owned()))
    }

    pub(super) fn has_ended(&mut self) -> bool {
        !matches!(self.process.try_wait(), Ok(None))
    }

    /// Sends SIGTERM, allows it `grace` to drain, and then kills it. With no grace at all it is simply killed.
    pub(super) async fn stop(&mut self, grace: Duration) {
        let pid = self.process.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        if !grace.is_zero() && pid.is_some_and(|pid| kill_process(pid, Signal::TERM).is_ok()) {
            let _ = timeout(grace, self.process.wait()).await;
        }
        // Fails only if it has ended already.
        let _ = self.process.kill().await;
    }
}
