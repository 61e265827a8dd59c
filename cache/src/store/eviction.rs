//! Decides which entries go when the cache is full.
//!
//! Many objects are read once and never again. So a newcomer first stands in a *probation* queue, first in and first
//! out, which shrinks to a tenth of the cache. If it has been read by the time that it reaches the front, it is
//! *protected*: it moves to moka's LRU list. Otherwise it goes, and leaves a *ghost*, which protects it at once if it is
//! fetched again soon. This is the shape of S3-FIFO (Yang and others, 2023), with LRU for its main queue.
//!
//! moka holds only handles, and hears of a read only when the entry has moved some way toward its end. A hit therefore
//! seldom touches it.

use std::collections::VecDeque;
use std::sync::mpsc;

use foldhash::fast::FixedState;
use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;

/// What moka spends on each protected entry.
const MOKA_BYTES: u64 = 256;
/// There is a ghost for each this many bytes of the cache.
const CACHE_BYTES_PER_GHOST: u64 = 1024;
const MAX_GHOSTS: u64 = 1 << 24;
/// A read is reported to moka once newcomers have pushed the entry through this share of the list.
const REPORT_AFTER_ONE_IN: u32 = 16;

/// moka's capacity is fixed, but the room for entries is not: the store's tables take what they need of it. This entry
/// stands for them in moka.
const TABLES: Handle = Handle { slot: u32::MAX, serial: 0 };
const TABLES_STEP_BYTES: u64 = 64 << 10;

/// Names one entry. Each has a serial number of its own, so an old handle never names a new entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Handle {
    pub(super) slot: u32,
    pub(super) serial: u32,
}

/// What the policy knows of one entry. It is kept in the entry, where a hit finds it without a further cache miss.
#[derive(Clone, Copy, Default)]
pub(super) struct Recency {
    weight: u32,
    /// The number of protections when moka last heard of it.
    reported: u32,
    is_read: bool,
    is_protected: bool,
}

impl Recency {
    pub(super) fn is_read(self) -> bool {
        self.is_read
    }
}

pub(super) struct Eviction {
    capacity_bytes: u64,
    /// What the entries take, each by itself.
    bytes: u64,
    /// What the store's tables take, and what moka was last told of that.
    table_bytes: u64,
    reported_table_bytes: u64,
    /// It also holds handles of entries that have gone, until they reach the front or outnumber the rest.
    probation: VecDeque<Handle>,
    protected: moka::sync::Cache<Handle, u32, FixedState>,
    protected_bytes: u64,
    protected_entries: u32,
    protections: u32,
    /// What moka has let go of.
    victims: mpsc::Receiver<Handle>,
    /// The hashes of keys that left probation unread. A later one may take an earlier one's place.
    ghosts: Vec<u32>,
}

impl Eviction {
    pub(super) fn new(capacity_bytes: u64) -> Self {
        let (notices, victims) = mpsc::channel();
        let protected = moka::sync::Cache::builder()
            .eviction_policy(EvictionPolicy::lru())
            .max_capacity(protected_share(capacity_bytes))
            .weigher(|_, weight: &u32| *weight)
            .eviction_listener(move |handle, _, cause| {
                if cause == RemovalCause::Size {
                    notices.send(*handle).unwrap_or(());
                }
            })
            .build_with_hasher(FixedState::default());
        Self {
            capacity_bytes,
            bytes: 0,
            table_bytes: 0,
            reported_table_bytes: 0,
            probation: VecDeque::new(),
            protected,
            protected_bytes: 0,
            protected_entries: 0,
            protections: 0,
            victims,
            ghosts: Vec::new(),
        }
    }

    /// Whether an entry of this weight could stay.
    pub(super) fn fits(&self, weight: u64) -> bool {
        weight + MOKA_BYTES <= protected_share(self.capacity_bytes).min(u32::MAX.into())
    }

    /// Takes in a new entry whose key has this `hash`.
    pub(super) fn admit(&mut self, handle: Handle, hash: u32, weight: u32) -> Recency {
        let mut recency = Recency { weight, ..Recency::default() };
        self.bytes += u64::from(weight);
        if self.ghosts.get(self.ghost_place(hash)) == Some(&hash) {
            self.protect(handle, &mut recency);
        } else {
            self.probation.push_back(handle);
        }
        recency
    }

    #[inline]
    pub(super) fn note_read(&mut self, handle: Handle, recency: &mut Recency) {
        recency.is_read = true;
        let pushed_by = self.protections.wrapping_sub(recency.reported);
        if recency.is_protected && pushed_by > self.protected_entries / REPORT_AFTER_ONE_IN {
            recency.reported = self.protections;
            self.protected.get(&handle);
        }
    }

    pub(super) fn protect(&mut self, handle: Handle, recency: &mut Recency) {
        recency.weight = recency.weight.saturating_add(MOKA_BYTES as u32);
        self.protections = self.protections.wrapping_add(1);
        (recency.is_protected, recency.reported) = (true, self.protections);
        self.bytes += MOKA_BYTES;
        self.protected_bytes += u64::from(recency.weight);
        self.protected_entries += 1;
        self.protected.insert(handle, recency.weight);
    }

    /// Sends an entry round the probation queue again.
    pub(super) fn reprieve(&mut self, handle: Handle) {
        self.probation.push_back(handle);
    }

    /// An entry leaves probation unread.
    pub(super) fn leave_ghost(&mut self, hash: u32) {
        // A cache that never fills never pays for the table.
        self.ghosts.resize(self.ghost_count(), 0);
        let place = self.ghost_place(hash);
        self.ghosts[place] = hash;
    }

    /// An entry has gone, for whatever reason.
    pub(super) fn remove(&mut self, handle: Handle, recency: Recency) {
        self.bytes -= u64::from(recency.weight);
        if recency.is_protected {
            self.protected_bytes -= u64::from(recency.weight);
            self.protected_entries -= 1;
            if self.protected.contains_key(&handle) {
                self.protected.invalidate(&handle);
            }
        }
    }

    /// Notes what the store's tables now take, beside those in here.
    pub(super) fn set_table_bytes(&mut self, bytes: usize) {
        self.table_bytes =
            (bytes + self.probation.capacity() * size_of::<Handle>() + size_of_val(&self.ghosts[..])) as u64;
    }

    /// A protected entry that must go.
    pub(super) fn pop_victim(&mut self) -> Option<Handle> {
        let share = protected_share(self.capacity_bytes);
        self.next_notice().or_else(|| {
            (self.protected_entries > 0 && self.protected_bytes + self.table_bytes > share).then_some(())?;
            // A table that has just doubled is reported in steps, so that moka never evicts much at once.
            let most = (share + TABLES_STEP_BYTES).saturating_sub(self.protected_bytes).min(share).min(u32::MAX.into());
            let weight = self.table_bytes.min(most);
            if std::mem::replace(&mut self.reported_table_bytes, weight) != weight {
                self.protected.insert(TABLES, weight as u32);
            }
            self.protected.run_pending_tasks();
            self.next_notice()
        })
    }

    fn next_notice(&mut self) -> Option<Handle> {
        loop {
            match self.victims.try_recv().ok()? {
                TABLES => self.reported_table_bytes = 0,
                victim => return Some(victim),
            }
        }
    }

    /// The front of the probation queue, which must be protected or removed.
    pub(super) fn pop_probation(&mut self) -> Option<Handle> {
        self.probation.pop_front()
    }

    /// Forgets the handles of entries that have gone, if the queue is mostly those. There are this many `entries` in all.
    pub(super) fn compact(&mut self, entries: usize, is_live: impl Fn(Handle) -> bool) {
        let waiting = entries - self.protected_entries as usize;
        if self.probation.capacity() > 4 * waiting + if entries == 0 { 0 } else { 64 } {
            self.probation.retain(|handle| is_live(*handle));
            self.probation.shrink_to(2 * waiting);
        }
        if entries == 0 {
            self.ghosts = Vec::new();
        }
    }

    /// Lets moka free what has been removed. It has no thread of its own to do that.
    pub(super) fn tidy(&mut self) {
        self.protected.run_pending_tasks();
    }

    pub(super) fn is_over_capacity(&self) -> bool {
        self.bytes() > self.capacity_bytes
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes + self.table_bytes
    }

    fn ghost_count(&self) -> usize {
        (self.capacity_bytes / CACHE_BYTES_PER_GHOST).clamp(1, MAX_GHOSTS) as usize
    }

    fn ghost_place(&self, hash: u32) -> usize {
        hash as usize % self.ghost_count()
    }
}

fn protected_share(capacity_bytes: u64) -> u64 {
    capacity_bytes - capacity_bytes / 10
}
