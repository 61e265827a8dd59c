//! `ecs archive`, `ecs ack_all` and `ecs clean_outboxes`: how messages leave the disks of both nodes.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::backup_target::BackupTarget;
use super::node::{Node, messages};
use super::tables;
use crate::config::AckWhen;
use crate::error::{OnFile, Result, fail};
use crate::folder::{Lock, write_file};
use crate::message::Span;
use crate::note::Note;
use crate::sequencer::Direction;
use crate::store::Partner;
use crate::{clock, mbox};

/// So many messages are removed in one transaction.
const REMOVE_STEP: u64 = 10_000;

/// Nothing is removed before its copy is on disk, so the command can be cut short at any point and run again.
pub(super) fn archive(node: &mut Node, external: Option<&Path>, is_backed_up: bool) -> Result<()> {
    let _lock = Lock::while_stopped(&node.folder.path)?;
    let external = external.map(|path| BackupTarget::new(path, &node.folder)).transpose()?;
    if external.as_ref().is_some_and(BackupTarget::is_standard_output) && !node.console.is_silent() {
        fail!("this command's reports would spoil the archive on standard output; add -s");
    }
    let folder = node.folder.subfolder("archive")?;
    let stamp = fresh_stamp(&folder);
    let partners = node.store.partners()?;
    let (count, damaged) = write_mailbox(node, &partners, &folder.join(format!("in_{stamp}")))?;
    for (name, text) in tables::dump(node)? {
        compress(text.as_bytes(), &folder.join(format!("{name}_{stamp}.gz")))?;
    }
    for (name, log) in [("ecs.log", &node.folder.config.log_file), ("ecs.err", &node.folder.config.err_file)] {
        let copy = folder.join(format!("{name}_{stamp}.gz"));
        if log.is_file() {
            compress(File::open(log).on("read", log)?, &copy)?;
            File::create(log).on("truncate", log)?;
        } else {
            compress(io::empty(), &copy)?;
        }
    }
    for partner in &partners {
        in_steps(node, partner, Direction::In, partner.counters.processed)?;
    }
    node.done("ARCHIVED", format!("archived the logs, the tables and {} in {}", messages(count), folder.display()))?;
    if !damaged.is_empty() {
        let text = format!(
            "these processed messages were damaged, and are archived only in part: {}; have their senders save them \
             with ecs mbox, then run this again",
            damaged.join(" ")
        );
        node.journal.record(&node.store, [Note::incident("DAMAGED", &text)]);
        fail!("{text}");
    }
    if let Some(target) = &external {
        write_tar(&folder, target)?;
        node.done("BACKED_UP", format!("wrote the archive to {}", target.path().display()))?;
        if target.shares_disk_with(&node.folder.path) {
            node.console.warn("the archive is on the node's own disk; copy it elsewhere before you run ecs ack_all");
        }
    }
    if external.is_some() || is_backed_up { mark_backed_up(node, &partners) } else { Ok(()) }
}

/// A time that no earlier run has put in its names.
fn fresh_stamp(folder: &Path) -> String {
    loop {
        let stamp = clock::format(clock::epoch_seconds(), "%Y%m%d%H%M%S");
        if !folder.join(format!("in_{stamp}")).exists() {
            return stamp;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}

/// Writes the processed messages in the order in which they came. Returns their number, and the damaged ones.
fn write_mailbox(node: &Node, partners: &[Partner], path: &Path) -> Result<(u64, Vec<String>)> {
    let (store, mut count, mut damaged) = (&node.store, 0, Vec::new());
    let next = |partner: &Partner, first| {
        store.first_message(&partner.name, Direction::In, Span { first, last: partner.counters.processed })
    };
    write_file(path, 0o660, |out| {
        let mut heads = Vec::new();
        for partner in partners {
            heads.extend(next(partner, 1)?.map(|head| (head, partner)));
        }
        while let Some(at) = (0..heads.len()).min_by_key(|at| heads[*at].0.arrival) {
            let (message, partner) = heads.swap_remove(at);
            if mbox::write_entry(out, path, store, (&node.folder.config.mail_mrk, &partner.name), message)?.is_err() {
                damaged.push(format!("{}:{}", partner.name, message.label.seq));
            }
            count += 1;
            heads.extend(next(partner, message.label.seq + 1)?.map(|head| (head, partner)));
        }
        Ok(())
    })?;
    Ok((count, damaged))
}

fn compress(mut source: impl Read, path: &Path) -> Result<()> {
    write_file(path, 0o660, |out| {
        let mut encoder = GzEncoder::new(out, Compression::default());
        io::copy(&mut source, &mut encoder).and_then(|_| encoder.try_finish()).on("write", path)
    })
}

fn write_tar(folder: &Path, backup: &BackupTarget) -> Result<()> {
    let target = backup.path();
    let entries = fs::read_dir(folder).on("read", folder)?.map(|entry| entry.map(|entry| entry.path()));
    let mut files: Vec<PathBuf> = entries.collect::<io::Result<_>>().on("read", folder)?;
    files.retain(|file| file.is_file() && fs::canonicalize(file).is_ok_and(|file| file != *target));
    files.sort();
    backup.write(|out| {
        let mut tar = tar::Builder::new(out);
        for file in &files {
            let name = Path::new("archive").join(file.file_name().unwrap_or_default());
            tar.append_path_with_name(file, name).on("write", target)?;
        }
        tar.finish().on("write", target)
    })
}

fn mark_backed_up(node: &Node, partners: &[Partner]) -> Result<()> {
    for archived in partners {
        node.store.update(&archived.name, |partner| {
            // The copies of unprocessed messages go with `in_bck`, and are made again.
            (partner.backed_up, partner.copied) = (archived.counters.processed, archived.counters.processed);
            Ok(())
        })?;
    }
    match node.folder.backup_file().filter(|file| file.exists()) {
        Some(file) => fs::remove_file(&file).on("remove", &file),
        None => Ok(()),
    }
}

pub(super) fn ack_all(node: &mut Node) -> Result<()> {
    for Partner { name, .. } in node.store.partners()? {
        let counters = node.store.update(&name, |partner| {
            let safe = match node.folder.config.ack_when {
                AckWhen::Archived => partner.backed_up,
                AckWhen::Processed => partner.counters.processed,
            };
            partner.counters.acknowledged = partner.counters.acknowledged.max(safe);
            Ok(partner.counters)
        })?;
        if counters.acknowledged > 0 {
            node.done("MSG_ACK", format!("the messages from {name} are acknowledged up to {}", counters.acknowledged))?;
        }
        if counters.processed > counters.acknowledged {
            let span = Span { first: counters.acknowledged + 1, last: counters.processed };
            node.console.warn(format_args!(
                "{span} from {name}: not backed up, so not acknowledged; first run ecs archive -X FILE, or -Y after a backup"
            ));
        }
    }
    Ok(())
}

pub(super) fn clean_outboxes(node: &mut Node) -> Result<()> {
    for partner in node.store.partners()? {
        let last = partner.counters.progress.ack_seq.saturating_sub(node.folder.config.ack_thres);
        let count = in_steps(node, &partner, Direction::Out, last)?;
        node.done("CLEANED", format!("removed {} from out_{}", messages(count), partner.name))?;
    }
    Ok(())
}

/// Removes the messages up to `last`, and returns how many there were.
fn in_steps(node: &Node, Partner { name, .. }: &Partner, direction: Direction, last: u64) -> Result<u64> {
    let (store, mut count) = (&node.store, 0);
    while let Some(oldest) = store.message_from(name, direction, 1)?.filter(|oldest| oldest.label.seq <= last) {
        count += store
            .write(|| store.retire(name, direction, last.min(oldest.label.seq + store.removal_step(REMOVE_STEP))))?
            as u64;
    }
    store.shrink().map(|()| count)
}
