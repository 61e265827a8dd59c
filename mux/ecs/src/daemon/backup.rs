//! Copies accepted messages to `in_bck` before the application has them.

use std::fs::{self, File, OpenOptions};
use std::io::{BufWriter, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use imip_wire::Instant;

use super::peer::Peer;
use super::turn::{Job, Turn};
use super::{Event, EventSender};
use crate::error::{OnFile, Result};
use crate::mbox;
use crate::message::Span;
use crate::name::{Mark, NodeName};
use crate::note::Note;
use crate::sequencer::Direction;
use crate::store::{Damaged, Store};

/// So many messages share one sync.
const MESSAGES_PER_COPY: u64 = 4096;

/// How the copying of one partner's messages stands.
#[derive(Default)]
pub(super) struct Copying {
    is_running: bool,
    /// Its job is made but waits for the commit.
    is_starting: bool,
    ended: Option<Result<Result<u64, Damaged>>>,
    /// Why the last copy failed, and when to try again.
    failed: Option<(String, Instant)>,
}

impl Copying {
    pub(super) fn end(&mut self, outcome: Result<Result<u64, Damaged>>) {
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

/// Takes in a copy that has ended, and starts the next.
pub(super) fn advance(turn: &mut Turn, peer: &mut Peer) -> Result<()> {
    let Some(file) = turn.folder.backup_file() else { return Ok(()) };
    match peer.copying.ended.clone() {
        None => {}
        Some(Ok(Ok(last))) => (peer.row.copied, peer.copying.failed) = (last, None),
        Some(Ok(Err(damaged))) => peer.replace(turn, damaged)?,
        Some(Err(error)) => {
            let text = format!("messages from {} wait for BCK_DIR: {error}", peer.row.name);
            turn.notes.push(Note::problem("BACKUP", &text));
            peer.copying.failed = Some((text, turn.now.mono + turn.folder.config.t_scn));
        }
    }
    let first = peer.row.copied.max(peer.row.counters.processed) + 1;
    let span = Span { first, last: peer.row.counters.received.seq };
    match peer.copying.failed {
        _ if peer.copying.is_running || span.first > span.last => {}
        Some((_, retry_at)) if turn.now.mono < retry_at => turn.wake_at(retry_at),
        _ => {
            peer.copying.is_starting = true;
            let (folder, mark) = (turn.folder.path.clone(), turn.folder.config.mail_mrk.clone());
            turn.jobs.push(Job::Copy(Copy { folder, file, mark, sender: peer.row.name.clone(), span }));
        }
    }
    Ok(())
}

pub(super) struct Copy {
    folder: PathBuf,
    file: PathBuf,
    mark: Mark,
    sender: NodeName,
    span: Span,
}

impl Copy {
    pub(super) fn perform(self, engine: &EventSender) {
        let outcome = open_locked(&self.file).on("write", &self.file).and_then(|(file, length)| {
            let outcome = self.append(&file);
            if !matches!(outcome, Ok(Ok(_))) {
                // On a full disk, each attempt would otherwise leave its beginning behind.
                let _ = file.set_len(length);
            }
            outcome
        });
        engine.post(Event::Copied(self.sender, outcome));
    }

    fn append(&self, file: &File) -> Result<Result<u64, Damaged>> {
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
