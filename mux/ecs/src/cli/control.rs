//! `ecs start` and `ecs stop`.

use std::io::{ErrorKind, Read};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::Console;
use crate::error::{Error, OnFile, Result, fail};
use crate::folder::{CONFIG_FILE, Folder, Lock};

const PATIENCE: Duration = Duration::from_secs(60);

pub(super) fn start(folder: &Folder, console: &Console) -> Result<()> {
    folder.refuse_if_off()?;
    if let Some((_, pid)) = Lock::daemon(&folder.path)? {
        return console.say(format_args!("ECS is already running (process {pid})"));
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
            daemon => Ok(daemon.map(|(_, pid)| pid)),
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
    // The daemon stops when its semaphore goes. A signal could hit a stranger that has been given its process id.
    wait_for("stopped", || {
        if let Some((semaphore, _)) = Lock::daemon(folder)? {
            std::fs::remove_file(&semaphore)
                .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
                .on("remove", &semaphore)?;
        }
        Ok((!Lock::is_held(folder)?).then_some(()))
    })?;
    console.say("ECS is stopped")
}

fn wait_for<T>(what: &str, mut look: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let began = Instant::now();
    while began.elapsed() < PATIENCE {
        if let Some(found) = look()? {
            return Ok(found);
        }
        std::thread::sleep(Duration::from_millis(15));
    }
    fail!("the daemon has not {what} within {} s; see ecs.err", PATIENCE.as_secs())
}
