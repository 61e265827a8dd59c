//! `ecs.log`, `ecs.err`, and notices to the administrator.

use std::collections::HashMap;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::clock;
use crate::config::Config;
use crate::error::{OnFile, Result, one_line};
use crate::note::{Note, Severity};
use crate::store::{DeadLetter, DeadLetterBox, Store};

/// A problem that lasts is reported again after this long.
const REMINDER: Duration = Duration::from_secs(3600);
const MAX_REMEMBERED: usize = 1024;
/// So many notices of one code are mailed in that time. The rest are only in `ecs.err`.
const MAX_NOTICES: usize = 10;
const MAX_UNWRITTEN_BYTES: usize = 64 << 10;
const SENDMAIL_TIMEOUT: Duration = Duration::from_secs(60);

/// Writes [`Note`]s. The files are opened for each write, so they can be rotated at any time.
#[derive(Debug)]
pub(crate) struct Journal {
    config: Config,
    origin: &'static str,
    /// Whether problems also go to standard error.
    echoes: bool,
    /// The problems reported lately.
    reported: HashMap<(&'static str, String), Instant>,
    mailers: Vec<(Child, Instant)>,
    is_unwritable: bool,
    /// Lines for `ecs.err` that wait for room on the disk.
    unwritten: String,
}

impl Journal {
    pub(crate) fn new(config: &Config, origin: &'static str, echoes: bool) -> Self {
        Self {
            config: config.clone(),
            origin,
            echoes,
            reported: HashMap::new(),
            mailers: Vec::new(),
            is_unwritable: false,
            unwritten: String::new(),
        }
    }

    /// Fails unless both files can be opened.
    pub(crate) fn check(&self) -> Result<()> {
        append(&self.config.log_file, "").and_then(|()| append(&self.config.err_file, ""))
    }

    /// Opens the database in `folder`, and reports what is wrong with it and what was repaired.
    pub(crate) fn open_store(&mut self, folder: &Path) -> Result<Store> {
        let opened = Store::open(folder).and_then(|store| Ok((store.repair_partners()?, store)));
        let (repaired, store) = opened.inspect_err(|error| self.warn("STORE", &error.to_string()))?;
        let text = |name| format!("the numbers of {name} were damaged in ecs.db, and are repaired; check the disk");
        self.record(&store, repaired.iter().map(|name| Note::incident("DAMAGED", text(name))));
        Ok(store)
    }

    /// Logs the notes and reports those that are problems. Call it outside a transaction. It returns no error, since
    /// the events have already happened and cannot be undone.
    pub(crate) fn record(&mut self, store: &Store, notes: impl IntoIterator<Item = Note>) {
        let mut notes = notes.into_iter().peekable();
        if notes.peek().is_none() {
            return;
        }
        let (stamp, mut log, mut err) = (self.stamp(), String::new(), String::new());
        for Note { severity, code, text } in notes {
            let line = line(&stamp, code, &text);
            if severity != Severity::Event {
                match self.remember(code, &text) {
                    None if severity == Severity::Problem => continue,
                    Some(earlier) if earlier < MAX_NOTICES => self.notify(store, code, &one_line(&text)),
                    _ => {}
                }
                err.push_str(&line);
            }
            log.push_str(&line);
        }
        self.write(&log, &err);
    }

    /// Puts a line in both files without troubling the administrator.
    pub(crate) fn warn(&mut self, code: &str, text: &str) {
        let line = line(&self.stamp(), code, text);
        self.write(&line, &line);
    }

    /// A line's first two fields.
    fn stamp(&self) -> String {
        format!("{} | {}", clock::format(clock::epoch_seconds(), clock::LOG_FORMAT), self.origin)
    }

    fn write(&mut self, log: &str, err: &str) {
        let Config { log_file, err_file, .. } = &self.config;
        if err_file != log_file && self.unwritten.len() < MAX_UNWRITTEN_BYTES {
            self.unwritten.push_str(err);
        }
        let write = |file, lines: &str| if lines.is_empty() { Ok(()) } else { append(file, lines) };
        let failure = write(log_file, log).and(write(err_file, &self.unwritten).map(|()| self.unwritten.clear())).err();
        // There is nowhere left to report a failure of standard error.
        if self.echoes {
            let _ = std::io::stderr().write_all(err.as_bytes());
        }
        if let Some(failure) = failure.as_ref().filter(|_| !self.is_unwritable) {
            let _ = writeln!(std::io::stderr(), "{}: warning: {failure}", self.origin);
        }
        self.is_unwritable = failure.is_some() || (self.is_unwritable && log.is_empty());
    }

    /// `None` if this very problem was reported lately; otherwise how many others of its code were.
    fn remember(&mut self, code: &'static str, text: &str) -> Option<usize> {
        self.reported.retain(|_, at| at.elapsed() < REMINDER);
        let key = (code, text.to_owned());
        if self.reported.contains_key(&key) {
            return None;
        }
        let earlier = self.reported.keys().filter(|(other, _)| *other == code).count();
        if earlier < MAX_REMEMBERED {
            self.reported.insert(key, Instant::now());
        }
        Some(earlier)
    }

    /// Puts a notice in the `out` mailbox, and mails it if there is an address and a `sendmail`.
    fn notify(&mut self, store: &Store, code: &str, text: &str) {
        let Config { this_node, adm_addr, err_file, .. } = &self.config;
        let to = if adm_addr.is_empty() { String::new() } else { format!("To: {}\n", adm_addr.join(", ")) };
        let mail = format!(
            "{to}Subject: ECS node {this_node}: {code}\nAuto-Submitted: auto-generated\nMIME-Version: 1.0\n\
             Content-Type: text/plain; charset=utf-8\n\n{text}\n\nSee {}.\n",
            err_file.display()
        );
        // The problem may be that the store cannot be written.
        let _ = store.write(|| {
            store.add_dead_letter(DeadLetterBox::Out, &DeadLetter::new(this_node.clone(), None, text), mail.as_bytes())
        });
        let Some(sendmail) = find_sendmail().filter(|_| !adm_addr.is_empty()) else { return };
        let mut command = Command::new(&sendmail);
        command.arg("-i").args(adm_addr).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let started = command.spawn().and_then(|mut child| {
            // A notice is far smaller than a pipe, so this does not wait.
            let written = child.stdin.take().map_or(Ok(()), |mut input| input.write_all(mail.as_bytes()));
            self.mailers.push((child, Instant::now()));
            written
        });
        if let Err(error) = started.on("run", &sendmail) {
            self.warn("MAIL", &error.to_string());
        }
    }

    /// Writes what is unwritten, collects each `sendmail` that has ended, and ends one that hangs.
    pub(crate) fn maintain(&mut self) {
        self.write("", "");
        let mut failures = Vec::new();
        self.mailers.retain_mut(|(child, started)| match child.try_wait() {
            Ok(None) => started.elapsed() < SENDMAIL_TIMEOUT || child.kill().is_ok(),
            Ok(Some(status)) if !status.success() => {
                failures.push(format!("a notice was not mailed: sendmail ended with {status}"));
                false
            }
            _ => false,
        });
        failures.iter().for_each(|text| self.warn("MAIL", text));
    }
}

fn line(stamp: &str, code: &str, text: &str) -> String {
    format!("{stamp} | {code} | {}\n", one_line(text).replace('|', "\\x7c"))
}

fn append(path: &Path, lines: &str) -> Result<()> {
    let open = || OpenOptions::new().append(true).create(true).open(path);
    let file = open().or_else(|error| path.parent().map_or(Err(error), fs::create_dir_all).and_then(|()| open()));
    file.and_then(|mut file| file.write_all(lines.as_bytes())).on("write", path)
}

fn find_sendmail() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin", "/usr/lib"].map(PathBuf::from));
    folders.filter(|folder| folder.is_absolute()).map(|folder| folder.join("sendmail")).find(|file| file.is_file())
}
