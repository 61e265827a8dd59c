//! A temporary folder and the processes that work in it.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Resource, Rlimit, Signal};

use super::Server;
use super::server::likely_cause;
use crate::interrupt;

/// As the first argument, makes this program call [`tether`].
pub const TETHER: &str = "--tether";

/// Owns a folder and some servers. Dropping it kills them and removes the folder.
pub struct Site {
    /// The process of each of the `servers`.
    processes: Vec<Process>,
    servers: Vec<Server>,
    /// Environment variables for what is started from now on.
    pub variables: Vec<(&'static str, String)>,
    folder: tempfile::TempDir,
}

struct Process {
    child: Child,
    program: PathBuf,
    arguments: Vec<OsString>,
}

impl Site {
    /// An empty site.
    pub fn new() -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("imip-load-").tempdir();
        let folder = folder.context("cannot make a temporary folder; set TMPDIR to one that can be written")?;
        Ok(Self { processes: Vec::new(), servers: Vec::new(), variables: Vec::new(), folder })
    }

    /// The path of a file in the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file into the folder.
    pub fn write(&self, name: &str, contents: &str) -> Result<PathBuf> {
        let path = self.path(name);
        std::fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    /// Starts a server in the folder, so that `arguments` can name files there without a path. The server dies with
    /// the calling thread, which should be the main one.
    pub fn start(
        &mut self,
        name: &str,
        program: &Path,
        arguments: impl IntoIterator<Item: AsRef<OsStr>>,
    ) -> Result<Server> {
        interrupt::check()?;
        let arguments: Vec<OsString> = arguments.into_iter().map(|argument| argument.as_ref().into()).collect();
        let (program, log) = (std::path::absolute(program)?, self.path(&format!("{}.log", self.servers.len())));
        let child = self.spawn(&program, &arguments, &log)?;
        let server = Server { name: name.into(), pid: child.id(), log };
        self.processes.push(Process { child, program, arguments });
        self.servers.push(server.clone());
        Ok(server)
    }

    /// Kills a server and starts it again as it was started. Other copies of `server` then name a process that has gone.
    pub fn restart(&mut self, server: &mut Server) -> Result<()> {
        let index = self.servers.iter().position(|ours| ours.pid == server.pid).context("that server is not ours")?;
        self.processes[index].child.kill()?;
        self.processes[index].child.wait()?;
        let Process { program, arguments, .. } = &self.processes[index];
        let child = self.spawn(program, arguments, &server.log)?;
        (server.pid, self.servers[index].pid) = (child.id(), child.id());
        self.processes[index].child = child;
        Ok(())
    }

    /// Sends a signal to a server.
    pub fn signal(&self, server: &Server, signal: Signal) -> Result<()> {
        let process = self.processes.iter().find(|process| process.child.id() == server.pid);
        Ok(rustix::process::kill_process(Pid::from_child(&process.context("that server is not ours")?.child), signal)?)
    }

    fn spawn(&self, program: &Path, arguments: &[OsString], log: &Path) -> Result<Child> {
        let output = File::create(log)?;
        let mut command = self.command(Path::new("/proc/self/exe"));
        command.args([TETHER, &std::process::id().to_string()]).arg(program).args(arguments);
        let child = command.stdout(output.try_clone()?).stderr(output).spawn();
        child.with_context(|| format!("cannot start {}", program.display()))
    }

    /// Runs a short command in the folder, and returns its output.
    pub fn run(&self, program: &Path, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Vec<u8>> {
        let output = self.command(&std::path::absolute(program)?).args(arguments).output();
        interrupt::check()?;
        let output = output.with_context(|| format!("cannot run {}", program.display()))?;
        if !output.status.success() {
            bail!("{} failed: {}", program.display(), likely_cause(&String::from_utf8_lossy(&output.stderr)));
        }
        Ok(output.stdout)
    }

    /// Every server, in the order of their start.
    pub fn servers(&self) -> &[Server] {
        &self.servers
    }

    /// Repeats `attempt` until it succeeds, a server stops, or the servers have had time enough to start.
    pub fn once_ready<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        interrupt::retry(crate::load::START_TIMEOUT, || {
            self.servers.iter().try_for_each(Server::check_running)?;
            Ok(attempt())
        })
    }

    fn command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder.path()).stdin(Stdio::null()).envs(self.variables.iter().cloned());
        // The user's settings are meant for a real cluster, and could join ours to it.
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"IMIP_")) {
            command.env_remove(name);
        }
        command
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.processes.iter_mut().for_each(|process| drop(process.child.kill()));
        self.processes.iter_mut().for_each(|process| drop(process.child.wait()));
    }
}

/// Given `PARENT-ID PROGRAM ARGUMENT...`, becomes that program, having asked the kernel to kill it when the parent
/// dies. So no server outlives even a generator that was killed outright. Returns only if it fails.
pub fn tether(mut arguments: impl Iterator<Item = OsString>) -> Result<()> {
    let (parent, program) = arguments.next().zip(arguments.next()).context("no program to start")?;
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
    ensure!(parent == *std::os::unix::process::parent_id().to_string(), "the parent has already gone");
    Err(Command::new(&program).args(arguments).exec()).with_context(|| format!("cannot start {}", program.display()))
}

/// A loopback address whose port is free for both TCP and UDP.
pub fn free_address() -> Result<SocketAddr> {
    // These lie below the ephemeral ports, so no outgoing connection can take one before its server binds it.
    const PORTS: std::ops::Range<usize> = 12_000..32_000;
    static NEXT: LazyLock<AtomicUsize> = LazyLock::new(|| fastrand::usize(PORTS).into());
    let port = |_| (PORTS.start + NEXT.fetch_add(1, Ordering::Relaxed) % PORTS.len()) as u16;
    let mut addresses = PORTS.map(port).map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let free = addresses.find(|address| TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok());
    free.context("no loopback port is free")
}

/// Lets this process and its servers open `needed` files, or says why they cannot.
pub fn raise_file_limit(needed: u64) -> Result<()> {
    const SPARE: u64 = 256;
    let (needed, limit) = (needed + SPARE, rustix::process::getrlimit(Resource::Nofile));
    if limit.current.is_some_and(|current| current < needed) {
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: Some(needed), ..limit })
            .with_context(|| format!("cannot open {needed} files; raise the hard limit (`ulimit -Hn`)"))?;
    }
    Ok(())
}
