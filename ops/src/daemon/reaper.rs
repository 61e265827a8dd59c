//! Does the duties of an init process for a program that is PID 1, as it is in a container.
//!
//! The kernel makes PID 1 the parent of every orphan, and an orphan stays a zombie until its parent waits for it. A
//! program that waited for any child would also swallow the exit statuses of the commands that it runs itself. So PID 1
//! starts the program again as its child, and only reaps and forwards signals.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, wait};
use tokio::signal::unix::{SignalKind, signal};

use crate::exit::Stop;

/// Returns at once unless this process is PID 1. If it is, it runs the same command line as a child, reaps orphans
/// until that child ends, and exits with the child's status.
///
/// Call it outside a runtime, before the program reads its input, binds a socket or takes a lock.
pub fn reap_if_pid_1() -> Result<(), Stop> {
    if !getpid().is_init() {
        return Ok(());
    }
    let failed = |error| Stop::Failed(format!("cannot act as PID 1: {error}; start the container with --init"));
    std::process::exit(super::block_on(async { supervise().await.map_err(failed) })?)
}

/// Returns the child's exit status as a shell would report it.
async fn supervise() -> io::Result<i32> {
    let mut child_ended = signal(SignalKind::child())?;
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;

    let mut arguments = std::env::args_os();
    let name = arguments.next().unwrap_or_default();
    let program = std::env::current_exe().unwrap_or_else(|_| name.clone().into());
    let child = Pid::from_child(&Command::new(program).arg0(name).args(arguments).spawn()?);
    loop {
        while let Some((pid, status)) = wait(WaitOptions::NOHANG)? {
            if pid == child {
                return Ok(status
                    .exit_status()
                    .or(status.terminating_signal().map(|signal| 128 + signal))
                    .unwrap_or(1));
            }
        }
        let forwarded = tokio::select! {
            _ = child_ended.recv() => continue,
            _ = terminate.recv() => Signal::TERM,
            _ = interrupt.recv() => Signal::INT,
            _ = hangup.recv() => Signal::HUP,
        };
        kill_process(child, forwarded)?;
    }
}
