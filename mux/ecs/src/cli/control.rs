//! `ecs start` and `ecs stop`.

use std::io::{ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use super::console::Console;
use crate::error::{Error, OnFile, Result, fail};
use crate::folder::{CONFIG_FILE, Folder, Lock};

const TIMEOUT: Duration = Duration::from_secs(60);
/// A daemon that has not stopped after this long is killed. It waits 10 s for a running MSG_PROC.
const KILL_AFTER: Duration = Duration::from_secs(20);

pub(super) fn start(folder: &Folder, console: &Console) -> Result<()> {
    folder.refuse_if_off()?;
    if let Some(daemon) = Lock::daemon(&folder.path)? {
        if daemon.hangs() {
            fail!("ECS hangs (process {}); end it first with: ecs stop", daemon.pid);
        }
        return console.say(format_args!("ECS is already running (process {})", daemon.pid));
    }
    let program = std::env::current_exe().on("find", Path::new("this program"))?;
    let mut command = Command::new(&program);
    command.arg0("ecs").args(["run", "--detached", "--dat-dir"]).arg(&folder.path).current_dir(&folder.path);
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().on("run", &program)?;
    let pid = wait_for("started", || {
        let has_ended = child.try_wait().on("wait for", &program)?.is_some();
        match Lock::daemon(&folder.path)? {
            None if has_ended => {
                let mut output = String::new();
                child.stderr.take().map(|mut errors| errors.read_to_string(&mut output));
                let cause = output.lines().next_back().map(|line| line.trim_start_matches("ecs: "));
                Err(Error::new(cause.unwrap_or("the daemon ended at once; see ecs.err")))
            }
            daemon => Ok(daemon.map(|daemon| daemon.pid)),
        }
    })?;
    console.say(format_args!("ECS is running (process {pid})"))
}

/// It does not read `ecs.cfg`, so that a mistake there cannot keep a daemon from being stopped.
pub(super) fn stop(folder: &Path, console: &Console) -> Result<()> {
    if !Lock::is_held(folder)? {
        if !folder.join(CONFIG_FILE).exists() {
            Folder::open(folder)?;
        }
        return console.say("ECS is not running");
    }
    // Removing the semaphore stops the daemon even from another container, where its process id means nothing.
    let mut to_kill = None;
    wait_for("stopped", || {
        if let Some(daemon) = Lock::daemon(folder)? {
            to_kill = Some((daemon.pid, Instant::now() + if daemon.hangs() { Duration::ZERO } else { KILL_AFTER }));
            std::fs::remove_file(&daemon.path)
                .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
                .on("remove", &daemon.path)?;
        }
        if let Some((pid, _)) = to_kill.take_if(|(_, at)| Instant::now() >= *at)
            && holds_lock(pid, folder)
            && Pid::from_raw(pid.cast_signed()).is_some_and(|pid| kill_process(pid, Signal::KILL).is_ok())
        {
            console.warn(format_args!("the daemon hung, and was killed (process {pid})"));
        }
        Ok((!Lock::is_held(folder)?).then_some(()))
    })?;
    console.say("ECS is stopped")
}

/// Whether the process `pid` holds the lock on `folder`, which rules out an unrelated process with the daemon's id.
fn holds_lock(pid: u32, folder: &Path) -> bool {
    let identity = |path: &Path| std::fs::metadata(path).map(|it| (it.dev(), it.ino())).ok();
    let process = Path::new("/proc").join(pid.to_string());
    let mut open_files = std::fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
    open_files.any(|file| {
        let details = || std::fs::read_to_string(process.join("fdinfo").join(file.file_name())).unwrap_or_default();
        identity(&file.path()) == identity(folder) && details().lines().any(|line| line.contains(" WRITE "))
    })
}

fn wait_for<T>(what: &str, mut look: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let began = Instant::now();
    while began.elapsed() < TIMEOUT {
        if let Some(found) = look()? {
            return Ok(found);
        }
        std::thread::sleep(Duration::from_millis(15));
    }
    fail!("the daemon has not {what} within {} s; see ecs.err", TIMEOUT.as_secs())
}
