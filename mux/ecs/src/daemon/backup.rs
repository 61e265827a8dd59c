//! Copies accepted messages to `in_bck` before the application has them.

use std::fs::{self, File, OpenOptions};
use std::io::{BufWriter, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use imip_wire::Instant;

use crate::error::{OnFile, Result};
use crate::mbox;
use crate::message::Span;
use crate::name::{Mark, NodeName};
use crate::sequencer::Direction;
use crate::store::{Damaged, Store};

/// So many messages share one sync.
const MESSAGES_PER_COPY: u64 = 4096;

/// The number of the last message that was copied, or why none was.
pub(super) type Outcome = Result<Result<u64, Damaged>>;

/// The state of the copying of one partner's messages.
#[derive(Default)]
pub(super) struct Copying {
    is_running: bool,
    /// Its job is made but waits for the commit.
    is_starting: bool,
    ended: Option<Outcome>,
    /// Why the last copy failed, and when to try again.
    failed: Option<(String, Instant)>,
}

impl Copying {
    /// The earliest time for the next copy.
    pub(super) fn next_start(&self) -> Instant {
        if self.is_running { Instant::NEVER } else { self.failed.as_ref().map_or(Instant::ZERO, |(_, at)| *at) }
    }

    pub(super) fn start(&mut self) {
        debug_assert!(!self.is_running && !self.is_starting, "a partner has one copy at a time");
        self.is_starting = true;
    }

    /// The outcome of the copy that has ended. It is kept until a turn has committed it.
    pub(super) fn outcome(&self) -> Option<Outcome> {
        self.ended.clone()
    }

    pub(super) fn succeeded(&mut self) {
        self.failed = None;
    }

    pub(super) fn failed(&mut self, cause: String, retry_at: Instant) {
        self.failed = Some((cause, retry_at));
    }

    pub(super) fn end(&mut self, outcome: Outcome) {
        self.ended = std::mem::take(&mut self.is_running).then_some(outcome);
    }

    pub(super) fn committed(&mut self) {
        self.is_running |= std::mem::take(&mut self.is_starting);
        self.ended = None;
    }

    pub(super) fn rolled_back(&mut self) {
        self.is_starting = false;
    }

    pub(super) fn trouble(&self) -> Option<&str> {
        self.failed.as_ref().map(|(cause, _)| cause.as_str())
    }
}

/// The job of appending one partner's messages to `in_bck`.
pub(super) struct BackupCopy {
    pub folder: PathBuf,
    pub file: PathBuf,
    pub mark: Mark,
    pub sender: NodeName,
    pub span: Span,
}

impl BackupCopy {
    pub(super) fn perform(self) -> (NodeName, Outcome) {
        let outcome = open_locked(&self.file).on("write", &self.file).and_then(|(file, length)| {
            let outcome = self.append(&file);
            if !matches!(outcome, Ok(Ok(_))) {
                // On a full disk, each attempt would otherwise leave its beginning behind.
                let _ = file.set_len(length);
            }
            outcome
        });
        (self.sender, outcome)
    }

    fn append(&self, file: &File) -> Outcome {
        let store = Store::open_reader(&self.folder)?;
        let (mut out, mut last) = (BufWriter::with_capacity(256 << 10, file), self.span.last);
        for (count, message) in (1..=MESSAGES_PER_COPY).zip(store.messages(&self.sender, Direction::In, self.span)) {
            let message = message?;
            if let Err(damaged) = mbox::write_entry(&mut out, &self.file, &store, (&self.mark, &self.sender), message)?
            {
                return Ok(Err(damaged));
            }
            if count == MESSAGES_PER_COPY {
                last = message.label.seq;
            }
        }
        out.flush().and_then(|()| file.sync_data()).on("write", &self.file)?;
        Ok(Ok(last))
    }
}

/// The file, ready for a new entry and locked against the copies for other partners, and its length.
fn open_locked(path: &Path) -> std::io::Result<(File, u64)> {
    let folder = path.parent().unwrap_or(path);
    fs::create_dir_all(folder)?;
    let mut file = OpenOptions::new().read(true).append(true).create(true).mode(0o660).open(path)?;
    file.lock()?;
    let (length, mut ending) = (file.metadata()?.len(), [0; 2]);
    if length == 0 {
        File::open(folder)?.sync_all()?;
    } else if file.read_exact_at(&mut ending, length.saturating_sub(2)).is_err() || ending != *b"\n\n" {
        file.write_all(b"\n\n")?;
    }
    Ok((file, length))
}
