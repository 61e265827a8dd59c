//! One mux's table of generations, and the hits that this process has served under it.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use imip_shm::TableReader;
use imip_wire::Instant;
use imip_wire::control::Hits;
use imip_wire::generations::{CopyStamp, FIRST_SLOT_WORD, FORMAT, FORMAT_WORD};

use crate::clock;

/// Threads count their hits in this many counters, so that they seldom share a cache line.
const COUNTERS: usize = 32;
const SLOTS_PER_REPORT: usize = 4096;

#[derive(Debug, Default)]
#[repr(align(128))]
struct Counter(AtomicU64);

#[derive(Debug)]
pub(super) struct Table {
    words: TableReader,
    /// The most by which the mux's clock is ahead of ours, in nanoseconds.
    clock_lead: AtomicU64,
    /// One bit for each slot that was read since the last report.
    read_slots: Box<[AtomicU64]>,
    hits: [Counter; COUNTERS],
}

impl Table {
    /// `None` if the table has a format that this client does not know.
    pub(super) fn new(words: TableReader, clock_lead: Duration) -> Option<Self> {
        words.load(FORMAT_WORD).filter(|format| *format == FORMAT)?;
        let slots = words.words().checked_sub(FIRST_SLOT_WORD)?;
        let read_slots = (0..slots.div_ceil(64)).map(|_| AtomicU64::new(0)).collect();
        let table = Self { words, clock_lead: u64::MAX.into(), read_slots, hits: Default::default() };
        table.narrow_clock_lead(clock_lead);
        Some(table)
    }

    pub(super) fn clock_lead(&self) -> Duration {
        Duration::from_nanos(self.clock_lead.load(Relaxed))
    }

    /// Takes another measurement into account. Each is an upper bound, so the least is the best.
    pub(super) fn narrow_clock_lead(&self, lead: Duration) {
        self.clock_lead.fetch_min(lead.as_nanos().try_into().unwrap_or(u64::MAX), Relaxed);
    }

    /// Whether a copy may be served now.
    #[inline]
    pub(super) fn allows(&self, stamp: &CopyStamp) -> bool {
        let now = || Instant::from_nanos(clock::now().as_nanos().saturating_add(self.clock_lead.load(Relaxed)));
        stamp.is_valid(|index| self.words.load(index), now)
    }

    /// Whether a copy can never be served again. One that only lacks the lease can.
    pub(super) fn is_dead(&self, stamp: &CopyStamp, now: Instant) -> bool {
        now >= stamp.expires || self.words.load(FIRST_SLOT_WORD + stamp.slot as usize) != Some(stamp.generation)
    }

    #[inline]
    pub(super) fn count_hit(&self, slot: u32) {
        self.hits[own_counter() % COUNTERS].0.fetch_add(1, Relaxed);
        let bit = 1 << (slot % 64);
        if let Some(word) = self.read_slots.get(slot as usize / 64).filter(|word| word.load(Relaxed) & bit == 0) {
            word.fetch_or(bit, Relaxed);
        }
    }

    /// The messages that report the hits since the last call.
    pub(super) fn report(&self) -> Vec<Hits> {
        let count = self.hits.iter().map(|counter| counter.0.swap(0, Relaxed)).sum();
        if count == 0 {
            return Vec::new();
        }
        let mut slots = Vec::new();
        for (word, first) in self.read_slots.iter().zip((0..).step_by(64)).filter(|(word, _)| word.load(Relaxed) != 0) {
            let bits = word.swap(0, Relaxed);
            slots.extend((0..64).filter(|bit| bits >> bit & 1 == 1).map(|bit| first + bit));
        }
        let mut chunks = slots.chunks(SLOTS_PER_REPORT).map(<[u32]>::to_vec);
        let first = Hits { count, slots: chunks.next().unwrap_or_default() };
        std::iter::once(first).chain(chunks.map(|slots| Hits { count: 0, slots })).collect()
    }
}

/// A number for this thread.
#[inline]
fn own_counter() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: Cell<usize> = const { Cell::new(0) });
    if NUMBER.get() == 0 {
        NUMBER.set(THREADS.fetch_add(1, Relaxed) + 1);
    }
    NUMBER.get()
}
