//! Programs that run to their end, and daemons.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};

use super::{eventually, until};

/// One of this package's programs, by name, with none of the developer's `IMIP_*` settings.
pub(crate) fn program(name: &str) -> Command {
    let mut command = Command::new(Path::new(env!("CARGO_BIN_EXE_imipctl")).with_file_name(name));
    command.env_clear().envs(std::env::vars_os().filter(|(key, _)| key == "PATH" || key == "TMPDIR"));
    command.stdin(Stdio::null());
    command
}

/// Runs `command` to its end.
pub(crate) fn run(command: &mut Command) -> Finished {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Finished { status: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

#[derive(Debug)]
pub(crate) struct Finished {
    pub(crate) status: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Finished {
    /// The output of a program that must have succeeded.
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.status, Some(0), "{self:#?}");
        self.stdout
    }

    /// Checks that it failed with `status`, no output, and one line of explanation that holds `words`.
    #[track_caller]
    pub(crate) fn fails(self, status: i32, words: &str) {
        let is_explained = self.stderr.lines().count() == 1 && self.stderr.contains(words);
        assert!(
            self.status == Some(status) && self.stdout.is_empty() && is_explained,
            "wanted {status}, {words:?}: {self:#?}"
        );
    }
}

/// A program that keeps running, with its output in a log.
pub(crate) struct Process {
    command: Command,
    child: Child,
    log: PathBuf,
}

impl Process {
    pub(crate) fn start(mut command: Command, log: PathBuf) -> Self {
        let file = File::options().create(true).append(true).open(&log).unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        Self { command, child, log }
    }

    /// What it has written, through all its restarts.
    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub(crate) fn await_log(&self, words: &str) {
        until(&format!("{} says {words:?}", self.log.display()), || self.log().contains(words));
    }

    /// The memory that it has in RAM, leaving out its code and other mapped files.
    pub(crate) fn resident_kib(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        line.trim_end_matches("kB").trim().parse().unwrap()
    }

    pub(crate) fn descriptors(&self) -> u64 {
        fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().count() as u64
    }

    pub(crate) fn limit_descriptors(&self, most: u64) {
        let limit = Rlimit { current: Some(most), maximum: Some(most) };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Nofile, limit).unwrap();
    }

    pub(crate) fn signal(&mut self, signal: Signal) {
        assert!(self.signal_if_running(signal), "{} has ended", self.log.display());
    }

    /// False if it has ended. Until that has been seen here, its id cannot be another process's.
    pub(crate) fn signal_if_running(&mut self, signal: Signal) -> bool {
        self.is_running() && kill_process(Pid::from_child(&self.child), signal).is_ok()
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub(crate) fn pause(&mut self) {
        self.signal(Signal::STOP);
    }

    pub(crate) fn resume(&mut self) {
        self.signal(Signal::CONT);
    }

    /// Sends SIGHUP, and gives the line that says how the reload went.
    #[track_caller]
    pub(crate) fn reload(&mut self) -> String {
        let before = self.log().len();
        self.signal(Signal::HUP);
        let is_verdict = |line: &&str| line.contains("reloaded the settings") || line.contains("cannot reload");
        eventually("it has reloaded", || self.log()[before..].lines().find(is_verdict).map(str::to_owned))
    }

    /// Waits for its end, and gives its exit status.
    #[track_caller]
    pub(crate) fn wait(&mut self) -> Option<i32> {
        eventually("the program ends", || self.child.try_wait().unwrap()).code()
    }

    /// Sends SIGTERM, and checks that it exits 0.
    #[track_caller]
    pub(crate) fn terminate(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait(), Some(0), "{}", self.log.display());
    }

    pub(crate) fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// Starts it again as before, after killing it if it still runs.
    pub(crate) fn restart(&mut self) {
        self.kill();
        self.child = self.command.spawn().unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("---- {}\n{log}", self.log.display());
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
