//! Keeps enough of the disk free that a full node can still record acknowledgements and delete messages.
//!
//! SQLite needs free space even to delete. So new messages are refused while some space is left, and the file
//! `ecs.reserve` holds back some more, for the case that another program fills the disk.

use std::cell::Cell;
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rusqlite::Connection;
use rustix::fs::{FallocateFlags, Mode, OFlags, fallocate, open, statvfs};
use rustix::io::Errno;

use super::file::{PAGE_BYTES, WAL_NAME};
use crate::error::{Error, Result};

/// The size of `ecs.reserve`. A small disk gives up a thirty-second of its size instead.
const MAX_RESERVE_BYTES: u64 = 4 << 20;
/// What a message's row and index entries take beside its body.
const ROW_BYTES: u64 = 256;

/// The free space of the disk that holds a node's folder.
#[derive(Debug)]
pub(super) struct Space {
    folder: PathBuf,
    /// How many more bytes of messages this transaction may store. It is measured when the first is offered.
    budget: Cell<Option<u64>>,
}

struct Disk {
    free: u64,
    reserve: u64,
}

impl Space {
    pub(super) fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), budget: Cell::new(None) }
    }

    /// Call this before each transaction. On a disk that is nearly full, it frees what it can.
    pub(super) fn begin(&self, connection: &Connection) {
        self.budget.set(None);
        // If one of these steps fails, the transaction itself reports the cause.
        let checkpoint =
            || self.wal_bytes() == 0 || connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").is_ok();
        let Disk { free, reserve } = self.measure();
        if free >= 2 * reserve.max(self.wal_bytes()) {
            return;
        }
        checkpoint();
        if self.release_if_full() {
            checkpoint();
        }
        if self.measure().free < 2 * reserve && self.vacuum(connection).is_ok_and(|pages| pages > 0) {
            checkpoint();
        }
    }

    /// Accounts for `bytes` of new messages in this transaction, or fails if they would leave too little space.
    pub(super) fn claim(&self, connection: &Connection, bytes: usize) -> Result<()> {
        // The rest of a message's last page may stay unused.
        let cost = bytes as u64 + PAGE_BYTES.min(bytes as u64) + ROW_BYTES;
        let budget = self.budget.get().map_or_else(|| self.measure_budget(connection), Ok)?;
        self.budget.set(Some(budget.checked_sub(cost).unwrap_or(budget)));
        if cost <= budget { Ok(()) } else { Err(Error::disk_full()) }
    }

    /// Deletes the reserve if the disk has almost no space without it. Returns whether it did.
    pub(super) fn release_if_full(&self) -> bool {
        let Disk { free, reserve } = self.measure();
        free < reserve / 2 && self.release()
    }

    /// Deletes the reserve. Returns whether there was one.
    pub(super) fn release(&self) -> bool {
        // Deleting alone frees the space only after the name has gone, and only once no process has the file open. A
        // second process would then find neither a reserve nor space. So the file is emptied first.
        let flags = OFlags::WRONLY | OFlags::TRUNC | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let _ = open(self.reserve_file(), flags, Mode::empty());
        fs::remove_file(self.reserve_file()).is_ok()
    }

    /// How many messages or pages one transaction may delete or move, given the space that its log needs.
    pub(super) fn step(&self, most: u64) -> u64 {
        (self.measure().free / (4 * PAGE_BYTES)).clamp(8, most)
    }

    /// Gives some unused pages back to the file system, and returns how many.
    pub(super) fn vacuum(&self, connection: &Connection) -> Result<u64> {
        let mut pages = 0;
        if unused_pages(connection)? > 0 {
            connection.pragma(None, "incremental_vacuum", self.step(1000), |_| {
                pages += 1;
                Ok(())
            })?;
        }
        Ok(pages)
    }

    fn measure_budget(&self, connection: &Connection) -> Result<u64> {
        let Disk { free, reserve } = self.measure();
        let mut spare = free.saturating_sub(reserve);
        if !self.reserve_file().exists() {
            spare = spare.saturating_sub(reserve);
            if spare > 0 {
                self.set_aside(reserve);
            }
        }
        // A message is written to the log and later copied to the database, as is all that the log holds already.
        let reusable = unused_pages(connection)? * PAGE_BYTES;
        Ok(spare.min(spare.saturating_add(reusable).saturating_sub(self.wal_bytes()) / 2))
    }

    /// A node works without its reserve, so a failure is not reported.
    fn set_aside(&self, bytes: u64) {
        let file = File::options().write(true).create_new(true).mode(0o660).open(self.reserve_file());
        if let Ok(Err(Errno::NOSPC | Errno::DQUOT)) =
            file.map(|file| fallocate(file, FallocateFlags::empty(), 0, bytes))
        {
            self.release();
        }
    }

    /// A file system that does not report its size counts as empty.
    fn measure(&self) -> Disk {
        match statvfs(&self.folder) {
            Ok(disk) if disk.f_blocks > 0 => Disk {
                free: disk.f_bavail.saturating_mul(disk.f_frsize),
                reserve: (disk.f_blocks.saturating_mul(disk.f_frsize) / 32).min(MAX_RESERVE_BYTES),
            },
            _ => Disk { free: u64::MAX, reserve: MAX_RESERVE_BYTES },
        }
    }

    fn wal_bytes(&self) -> u64 {
        fs::metadata(self.folder.join(WAL_NAME)).map_or(0, |wal| wal.len())
    }

    fn reserve_file(&self) -> PathBuf {
        self.folder.join("ecs.reserve")
    }
}

fn unused_pages(connection: &Connection) -> Result<u64> {
    Ok(connection.prepare_cached("PRAGMA freelist_count")?.query_row((), |row| row.get(0))?)
}
