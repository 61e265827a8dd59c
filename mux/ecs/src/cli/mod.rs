//! The programs `ecs` and `ecstool`. Each is a [`clap::Parser`], so `command()` gives what man pages and shell
//! completions are made from.

mod archive;
mod backup_target;
mod console;
mod control;
mod ecs;
mod ecstool;
mod import;
mod init;
mod keys;
mod mailboxes;
mod repair;
mod state;
mod tables;

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use clap::Args;

use self::console::Console;
pub use self::ecs::{Ecs, Ending};
pub use self::ecstool::{Ecstool, Task};
use crate::error::{Error, OnFile, Result};
use crate::folder::Folder;
use crate::journal::Journal;
use crate::name::NodeName;
use crate::note::Note;
use crate::store::Store;

/// Where the node is.
#[derive(Args, Clone, Debug)]
struct Place {
    /// The node's folder [default: $ECS_DAT_DIR, or else the current folder]
    #[arg(long, value_name = "DIR", global = true)]
    dat_dir: Option<PathBuf>,
}

impl Place {
    fn path(&self) -> PathBuf {
        let from_environment = || std::env::var_os("ECS_DAT_DIR").filter(|path| !path.is_empty()).map(PathBuf::from);
        self.dat_dir.clone().or_else(from_environment).unwrap_or_else(|| ".".into())
    }
}

/// What a command works with.
struct Node<'a> {
    folder: Folder,
    store: Store,
    journal: Journal,
    console: &'a Console,
}

impl<'a> Node<'a> {
    fn open(folder: Folder, origin: &'static str, console: &'a Console) -> Result<Self> {
        let mut journal = Journal::new(&folder.config, origin, false);
        let store = journal.open_store(&folder.path)?;
        Ok(Self { folder, store, journal, console })
    }

    /// Runs a command that changes something. Scripts and cron discard standard error, so a failure is also logged.
    fn logged(&mut self, command: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        command(self).inspect_err(|error| self.journal.warn("FAILED", &error.to_string()))
    }

    /// Logs a change that was made, and tells the user of it.
    fn done(&mut self, code: &'static str, text: String) -> Result<()> {
        self.journal.record(&self.store, [Note::event(code, &text)]);
        self.console.say(text)
    }

    /// Succeeds only once the message is on disk. It prints nothing to standard output.
    fn send(&mut self, file: &Path, to: &NodeName) -> Result<()> {
        let unread = |error: io::Error| Error::new(format!("cannot read {}: {error}", file.display()));
        let seq = if file == Path::new("-") {
            self.store.send(to, io::stdin().lock(), unread)?
        } else {
            self.store.send(to, File::open(file).on("read", file)?, unread)?
        };
        self.journal.record(&self.store, [Note::event("QUEUED", format!("{seq} for {to}: {}", file.display()))]);
        if self.folder.config.wants_encryption && self.store.partner(to).is_ok_and(|it| it.public_key.is_none()) {
            self.console
                .warn(format_args!("ecs.cfg asks for PGP, but {to} gets clear text until: ecs key import {to} FILE"));
        }
        Ok(())
    }
}

/// "1 message", "2 messages".
fn messages(count: u64) -> String {
    format!("{count} message{}", if count == 1 { "" } else { "s" })
}
