//! Hits inside the process: copies of the mux's answers, each served for as long as the mux's shared table allows.
//!
//! Any thread reads, without a lock. Only the client's task writes. See [`imip_wire::generations`] for why a copy that
//! passes the check cannot have been cleaned.

mod key;
mod table;

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use imip_shm::TableReader;
use imip_wire::control::Hits;
use imip_wire::generations::CopyStamp;
use imip_wire::{Instant, ServerId};
use papaya::Guard;

use self::key::BorrowedKey;
pub(crate) use self::key::CopyKey;
use self::table::Table;
use crate::connection::Greeting;
use crate::{Response, clock};

/// What a copy takes besides its key, header and body.
const COPY_OVERHEAD_BYTES: usize = 400;
/// No copy may take more than this fraction of the limit.
const LARGEST_SHARE: usize = 4;
/// A copy that is read survives up to this many rounds of eviction.
const MAX_CREDIT: u8 = 3;
/// The memory of evicted copies is freed in batches. One is cut short once it holds this much.
const UNFREED_BYTES: usize = 256 << 10;
/// A copy counts as expired this much too early at most, or else the mux's clock is read again.
const TOLERATED_CLOCK_LEAD: Duration = Duration::from_millis(20);
const MAX_CLOCK_READINGS: u32 = 5;

#[derive(Debug)]
struct LocalCopy {
    table: Arc<Table>,
    stamp: CopyStamp,
    /// Raised by reads and lowered by eviction, as in the CLOCK algorithm.
    credit: AtomicU8,
    response: Response,
}

impl LocalCopy {
    /// What callers parse from the body is assumed to be as large as the body.
    fn bytes(&self, key: &CopyKey) -> usize {
        COPY_OVERHEAD_BYTES + key.bytes() + self.response.bytes() + self.response.body().len()
    }
}

#[derive(Debug, Default)]
struct Writer {
    /// The table of the current connection, and the name of its mux.
    mux: Option<(Arc<Table>, ServerId)>,
    /// The key of every copy, once, with the next candidate for eviction first.
    queue: VecDeque<CopyKey>,
    bytes: usize,
    unfreed_bytes: usize,
    clock_readings: u32,
}

pub(crate) struct LocalCache {
    copies: papaya::HashMap<CopyKey, LocalCopy, foldhash::fast::RandomState>,
    is_closed: AtomicBool,
    limit: usize,
    writer: Mutex<Writer>,
}

impl LocalCache {
    pub(crate) fn new(limit: usize) -> Self {
        Self { copies: papaya::HashMap::default(), is_closed: false.into(), limit, writer: Mutex::default() }
    }

    /// Hands a valid copy to `read`. It counts as a hit if that returns something.
    #[inline]
    pub(crate) fn get<R>(&self, group: &str, name: &str, read: impl FnOnce(&Response) -> Option<R>) -> Option<R> {
        let guard = self.copies.guard();
        let copy = self.copies.get(&BorrowedKey { group, name }, &guard)?;
        if !copy.table.allows(&copy.stamp) || self.is_closed.load(Relaxed) {
            return None;
        }
        let value = read(&copy.response)?;
        copy.table.count_hit(copy.stamp.slot);
        // A hot copy is not written to at all, so the cores that read it keep their cache line.
        let credit = copy.credit.load(Relaxed);
        if credit < MAX_CREDIT {
            copy.credit.store(credit + 1, Relaxed);
        }
        Some(value)
    }

    pub(crate) fn is_enabled(&self) -> bool {
        self.limit > 0
    }

    pub(crate) fn has_copies(&self) -> bool {
        !self.writer().queue.is_empty()
    }

    /// Starts using a new connection's table, provided that the mux shares our clock.
    pub(crate) fn connected(&self, mux: &Greeting, table: Option<TableReader>) {
        let table = table.zip(mux.clock_lead).and_then(|(table, lead)| Table::new(table, lead));
        self.writer().mux = table.map(|table| (Arc::new(table), mux.server.clone()));
    }

    /// Drops every copy. The next mux may have another table.
    pub(crate) fn disconnected(&self) {
        *self.writer() = Writer::default();
        let guard = self.copies.guard();
        self.copies.clear(&guard);
        guard.flush();
    }

    pub(crate) fn stop_serving(&self) {
        self.is_closed.store(true, Relaxed);
    }

    /// Keeps an answer that came on the current connection, and evicts others to stay within the limit.
    pub(crate) fn insert(&self, key: CopyKey, stamp: CopyStamp, response: Response) {
        let (mut writer, now, guard) = (self.writer(), clock::now(), self.copies.guard());
        let Some((table, mux)) = writer.mux.as_ref().filter(|(table, _)| !table.is_dead(&stamp, now)) else { return };
        let earlier = self.copies.get(&key, &guard);
        // Askers that waited together all get the same answer, and what was parsed from the first is worth keeping.
        if earlier.is_some_and(|earlier| earlier.stamp == stamp) {
            return;
        }
        let credit = earlier.map_or(0, |earlier| earlier.credit.load(Relaxed)).into();
        let copy = LocalCopy { table: table.clone(), stamp, credit, response: response.into_local_copy(mux) };
        if copy.bytes(&key) > self.limit / LARGEST_SHARE {
            return;
        }
        writer.bytes += copy.bytes(&key);
        match self.copies.insert(key.clone(), copy, &guard) {
            Some(replaced) => writer.discount(replaced.bytes(&key), &guard),
            None => writer.queue.push_back(key),
        }
        // Readers could raise credits as fast as this lowers them, so the number of reprieves is bounded.
        let mut reprieves = usize::from(MAX_CREDIT) * writer.queue.len();
        while writer.bytes > self.limit
            && let Some(key) = writer.queue.pop_front()
        {
            if reprieves > 0 && self.spend_credit(&key, now, &guard) {
                reprieves -= 1;
                writer.queue.push_back(key);
            } else {
                self.evict(&mut writer, &key, &guard);
            }
        }
    }

    /// Whether this copy has earned another round.
    fn spend_credit(&self, key: &CopyKey, now: Instant, guard: &impl Guard) -> bool {
        let copy = self.copies.get(key, guard).filter(|copy| !copy.table.is_dead(&copy.stamp, now));
        copy.is_some_and(|copy| copy.credit.try_update(Relaxed, Relaxed, |credit| credit.checked_sub(1)).is_ok())
    }

    fn evict(&self, writer: &mut Writer, key: &CopyKey, guard: &impl Guard) {
        if let Some(copy) = self.copies.remove(key, guard) {
            writer.discount(copy.bytes(key), guard);
        }
    }

    /// The messages that tell the mux of the hits since the last call. It also drops the oldest copies if they are
    /// dead, so that a process that has gone idle ends up with none and stops polling.
    pub(crate) fn report(&self) -> impl Iterator<Item = Hits> + use<> {
        let (mut writer, now, guard) = (self.writer(), clock::now(), self.copies.guard());
        let is_dead =
            |key: &mut CopyKey| self.copies.get(key, &guard).is_none_or(|it| it.table.is_dead(&it.stamp, now));
        while let Some(key) = writer.queue.pop_front_if(is_dead) {
            self.evict(&mut writer, &key, &guard);
        }
        writer.mux.as_ref().map(|(table, _)| table.report()).unwrap_or_default().into_iter()
    }

    /// Whether to ask the mux for its clock again. After a slow hello, the bound on its lead is loose enough to cut
    /// every lease short.
    pub(crate) fn wants_clock_reading(&self) -> bool {
        let mut writer = self.writer();
        let is_loose = writer.mux.as_ref().is_some_and(|(table, _)| table.clock_lead() > TOLERATED_CLOCK_LEAD);
        let wants = is_loose && writer.clock_readings < MAX_CLOCK_READINGS;
        writer.clock_readings += u32::from(wants);
        wants
    }

    pub(crate) fn handle_clock_reading(&self, lead: Duration) {
        self.writer().mux.iter().for_each(|(table, _)| table.narrow_clock_lead(lead));
    }

    fn writer(&self) -> MutexGuard<'_, Writer> {
        self.writer.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Writer {
    /// Accounts for a copy that has left the map.
    fn discount(&mut self, bytes: usize, guard: &impl Guard) {
        self.bytes -= bytes;
        self.unfreed_bytes += bytes;
        if self.unfreed_bytes >= UNFREED_BYTES {
            self.unfreed_bytes = 0;
            guard.flush();
        }
    }
}

impl std::fmt::Debug for LocalCache {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("LocalCache").field("copies", &self.copies.len()).field("limit", &self.limit).finish()
    }
}
