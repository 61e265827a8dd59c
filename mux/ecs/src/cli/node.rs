//! The node that a command works on.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use clap::Args;

use super::console::Console;
use crate::error::{Error, OnFile, Result};
use crate::folder::Folder;
use crate::journal::Journal;
use crate::name::NodeName;
use crate::note::Note;
use crate::store::Store;

/// Where the node is.
#[derive(Args, Clone, Debug)]
pub(super) struct Place {
    /// The node's folder [default: $ECS_DAT_DIR, or else the current folder]
    #[arg(long, value_name = "DIR", global = true)]
    dat_dir: Option<PathBuf>,
}

impl Place {
    pub(super) fn path(&self) -> PathBuf {
        let from_environment = || std::env::var_os("ECS_DAT_DIR").filter(|path| !path.is_empty()).map(PathBuf::from);
        self.dat_dir.clone().or_else(from_environment).unwrap_or_else(|| ".".into())
    }
}

/// What a command works with.
pub(super) struct Node<'a> {
    pub folder: Folder,
    pub store: Store,
    pub journal: Journal,
    pub console: &'a Console,
}

impl<'a> Node<'a> {
    pub(super) fn open(folder: Folder, origin: &'static str, console: &'a Console) -> Result<Self> {
        let mut journal = Journal::new(&folder.config, origin, false);
        let store = journal.open_store(&folder.path)?;
        Ok(Self { folder, store, journal, console })
    }

    /// Runs a command that changes something. Scripts and cron discard standard error, so a failure is also logged.
    pub(super) fn logged(&mut self, command: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        command(self).inspect_err(|error| self.journal.warn("FAILED", &error.to_string()))
    }

    /// Logs a change that was made, and tells the user of it.
    pub(super) fn done(&mut self, code: &'static str, text: String) -> Result<()> {
        self.journal.record(&self.store, [Note::event(code, &text)]);
        self.console.say(text)
    }

    /// Succeeds only once the message is on disk. It prints nothing to standard output.
    pub(super) fn send(&mut self, file: &Path, to: &NodeName) -> Result<()> {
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
pub(super) fn messages(count: u64) -> String {
    format!("{count} message{}", if count == 1 { "" } else { "s" })
}
