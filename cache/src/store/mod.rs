//! The cached answers: found by key, cleaned by pattern, and bounded in bytes. The store knows nothing of leases.

mod entry;
mod eviction;
mod index;
mod vacant;

use std::array;
use std::hash::BuildHasher;
use std::hint::black_box;
use std::time::Duration;

pub(crate) use entry::{Entry, Lifetime};
use eviction::{Eviction, Handle};
use foldhash::fast::SeedableRandomState;
use hashbrown::HashTable;
use imip_wire::generations::{CopyStamp, FIRST_SLOT_WORD, GenerationTable};
use imip_wire::{Instant, Key, Lookup, Pattern, UnreadRequest};
use index::{Index, is_sparse};
use vacant::VacantSlots;

use crate::terms::Term;

/// What a slot costs, with its generation in the shared table.
const SLOT_BYTES: usize = size_of::<Entry>() + size_of::<u64>();
/// No entry takes less: it has a slot, a type and an identifier, and is in the tables under each.
const LIGHTEST_ENTRY_BYTES: u64 = SLOT_BYTES as u64 + 40;

/// What one insert or sweep frees at most, beyond the new entry's own weight. A table that has just doubled can put a
/// large cache far over its size, and no request should wait until all of that is made up for.
const FREED_AT_ONCE_BYTES: u64 = 256 << 10;
/// When a cache first fills, all its entries may have been read. So that this holds up no request for long, one insert
/// protects only a few of them, and sends some more to the back of the probation queue. After that they are evicted.
const PROTECTIONS_PER_INSERT: usize = 32;
const REPRIEVES_PER_INSERT: usize = 1024;
/// How many cleaned entries one sweep frees. A clean that matches millions then holds up no request for long.
const SWEEP_ENTRIES: usize = 512;
const EXPIRY_SCAN_SLOTS: usize = 32 << 10;
const SWEEP_EVERY: Duration = Duration::from_secs(1);
const HURRIED_SWEEP_EVERY: Duration = Duration::from_millis(1);

/// A smaller store stays in the processor's cache by itself.
const PREFETCH_FROM_SLOTS: usize = 2048;
const CACHE_LINE_BYTES: usize = 64;

pub(crate) struct Store {
    slots: Vec<Entry>,
    /// The lowest are filled first, so that the highest can be given back when there are fewer entries.
    vacant: VacantSlots,
    last_serial: u32,
    by_key: HashTable<u32>,
    hasher: SeedableRandomState,
    index: Index,
    eviction: Eviction,
    /// Where mids see that an entry of which they have a copy has gone.
    generations: Option<GenerationTable>,
    /// Entries that are no longer served but are still in their slots.
    cleaned: Vec<Handle>,
    expiry_cursor: usize,
    next_expiry_scan: Instant,
    next_sweep: Instant,
}

impl Store {
    /// How many words a [`GenerationTable`] needs to have every slot of a store of this size.
    pub(crate) fn generation_words(capacity_bytes: u64) -> usize {
        FIRST_SLOT_WORD + (capacity_bytes / LIGHTEST_ENTRY_BYTES + 1).min(1 << 26) as usize
    }

    /// An empty store. `seed` keeps others from choosing keys that collide.
    pub(crate) fn new(capacity_bytes: u64, seed: u64, generations: Option<GenerationTable>) -> Self {
        let hasher = SeedableRandomState::with_seed(seed, foldhash::SharedSeed::global_fixed());
        Self {
            slots: Vec::new(),
            vacant: VacantSlots::default(),
            last_serial: 0,
            by_key: HashTable::new(),
            index: Index::new(&hasher),
            hasher,
            eviction: Eviction::new(capacity_bytes),
            generations,
            cleaned: Vec::new(),
            expiry_cursor: 0,
            next_expiry_scan: Instant::ZERO,
            next_sweep: Instant::NEVER,
        }
    }

    /// The entry under a key and its slot, if it is still of use.
    #[inline]
    pub(crate) fn get(&self, now: Instant, lookup: Lookup) -> Option<(u32, &Entry)> {
        let slot = self.find(lookup)?;
        Some((slot, &self.slots[slot as usize])).filter(|(_, entry)| now < entry.kept_until())
    }

    /// Loads the entries that these requests name into the processor's cache. In a large store, a lookup spends most of
    /// its time waiting for memory, three times in a row. Here each step is taken for all of them, so the waits overlap.
    pub(crate) fn prefetch(&self, requests: &[UnreadRequest]) {
        if requests.len() < 2 || self.slots.len() < PREFETCH_FROM_SLOTS {
            return;
        }
        let hashes: [_; UnreadRequest::BATCH] = array::from_fn(|index| Some(self.hash(requests.get(index)?.lookup)));
        let slots = hashes.map(|hash| self.by_key.find(spread(hash?), |_| true).copied());
        let texts = slots.map(|slot| {
            black_box(self.stamp(slot?));
            let entry = &self.slots[slot? as usize];
            black_box(entry.recency);
            Some(entry.text())
        });
        let lines = texts.into_iter().flatten().flat_map(|text| text.iter().step_by(CACHE_LINE_BYTES));
        black_box(lines.fold(0, |sum, byte| sum ^ byte));
    }

    /// Tells the eviction policy that the entry in this slot, if there is one, has been read. Returns that entry.
    #[inline]
    pub(crate) fn note_read(&mut self, slot: u32) -> Option<&Entry> {
        let entry = self.slots.get_mut(slot as usize)?;
        self.eviction.note_read(Handle { slot, serial: entry.serial }, &mut entry.recency);
        Some(entry)
    }

    /// What lets a mid keep a copy of the entry in this slot.
    #[inline]
    pub(crate) fn stamp(&self, slot: u32) -> Option<CopyStamp> {
        self.generations.as_ref()?.stamp(slot, self.slots.get(slot as usize)?.expires())
    }

    /// Puts an entry in the place of any under `key`. Returns its slot, unless it is too large to stay.
    pub(crate) fn insert(&mut self, now: Instant, key: &Key, entry: Entry) -> Option<u32> {
        self.remove(key);
        let weight = entry.heap_bytes() as u64;
        if !self.eviction.fits(weight) {
            return None;
        }
        let slot =
            self.vacant.pop_lowest().or_else(|| u32::try_from(self.slots.len()).ok().filter(|it| *it < u32::MAX))?;
        if slot as usize == self.slots.len() {
            self.slots.push(Entry::default());
        }
        self.index.insert(slot, &entry.subject());
        self.last_serial = self.last_serial.wrapping_add(1);
        let (hash, handle) = (self.hash(key.lookup()), Handle { slot, serial: self.last_serial });
        let place = &mut self.slots[slot as usize];
        *place = entry;
        (place.hash, place.serial) = (hash, handle.serial);
        place.recency = self.eviction.admit(handle, hash, weight as u32);
        self.by_key.insert_unique(spread(hash), slot, |slot| spread(self.slots[*slot as usize].hash));
        self.make_room(weight + FREED_AT_ONCE_BYTES);
        self.next_sweep =
            self.next_sweep.min(now + if self.eviction.is_over_capacity() { HURRIED_SWEEP_EVERY } else { SWEEP_EVERY });
        is_live(&self.slots, handle).then_some(slot)
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        if let Some(slot) = self.find(key.lookup()) {
            self.vacate(Handle { slot, serial: self.slots[slot as usize].serial });
        }
    }

    /// From now on, nothing that matches is served. Returns how many entries that were still of use it has dropped.
    /// They are only marked, which is far cheaper than removing them.
    pub(crate) fn clean(&mut self, now: Instant, pattern: &Pattern) -> u64 {
        let candidates = self.index.candidates(pattern).unwrap_or_else(|| (0..self.slots.len() as u32).collect());
        let (mut dropped, is_everything) = (0, *pattern == Pattern::everything());
        for slot in candidates {
            let entry = &self.slots[slot as usize];
            if entry.kept_until() != Instant::ZERO && (is_everything || pattern.matches_subject(&entry.subject())) {
                dropped += u64::from(now < entry.kept_until());
                self.mark_cleaned(slot);
            }
        }
        if !self.cleaned.is_empty() {
            self.next_sweep = self.next_sweep.min(now + HURRIED_SWEEP_EVERY);
        }
        dropped
    }

    /// Frees some of what has been cleaned or has expired.
    pub(crate) fn sweep(&mut self, now: Instant) {
        if now < self.next_sweep {
            return;
        }
        if self.next_expiry_scan <= now {
            self.next_expiry_scan = now + SWEEP_EVERY;
            self.find_expired(now);
        }
        for _ in 0..SWEEP_ENTRIES {
            let Some(handle) = self.cleaned.pop() else { break };
            self.vacate(handle);
        }
        self.eviction.tidy();
        self.make_room(FREED_AT_ONCE_BYTES);
        self.next_sweep = match self.by_key.len() {
            _ if !self.cleaned.is_empty() => now + HURRIED_SWEEP_EVERY,
            0 => Instant::NEVER,
            _ if self.eviction.is_over_capacity() => now + HURRIED_SWEEP_EVERY,
            _ => now + SWEEP_EVERY,
        };
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.next_sweep
    }

    /// How many entries there are, and their weight.
    pub(crate) fn size(&self) -> (u64, u64) {
        (self.by_key.len() as u64, self.eviction.bytes())
    }

    /// How many terms the entries have between them, and those terms.
    pub(crate) fn terms(&self) -> (usize, impl Iterator<Item = Term>) {
        self.index.terms()
    }

    #[inline]
    fn hash(&self, lookup: Lookup) -> u32 {
        (self.hasher.hash_one(lookup.key) >> 32) as u32
    }

    #[inline]
    fn find(&self, lookup: Lookup) -> Option<u32> {
        self.by_key.find(spread(self.hash(lookup)), |slot| self.slots[*slot as usize].has_key(lookup)).copied()
    }

    /// Looks at the next slots, going round, and marks the entries that are of no more use.
    fn find_expired(&mut self, now: Instant) {
        for _ in 0..EXPIRY_SCAN_SLOTS.min(self.slots.len()) {
            self.expiry_cursor = (self.expiry_cursor + 1) % self.slots.len();
            let kept_until = self.slots[self.expiry_cursor].kept_until();
            if kept_until != Instant::ZERO && kept_until <= now {
                self.mark_cleaned(self.expiry_cursor as u32);
            }
        }
    }

    fn mark_cleaned(&mut self, slot: u32) {
        let entry = &mut self.slots[slot as usize];
        entry.mark_cleaned();
        self.cleaned.push(Handle { slot, serial: entry.serial });
        self.invalidate_copies(slot);
    }

    fn invalidate_copies(&self, slot: u32) {
        if let Some(generations) = &self.generations {
            generations.raise(slot);
        }
    }

    /// Evicts until the cache is within its size, or this many bytes have been freed.
    fn make_room(&mut self, most_bytes: u64) {
        self.shrink_tables();
        let (mut read, enough) = (0, self.eviction.bytes().saturating_sub(most_bytes));
        while self.eviction.bytes() > enough {
            if let Some(victim) = self.eviction.pop_victim() {
                self.vacate(victim);
            } else if !self.eviction.is_over_capacity() {
                break;
            } else if let Some(cleaned) = self.cleaned.pop() {
                self.vacate(cleaned);
            } else {
                let Some(oldest) = self.eviction.pop_probation() else { break };
                if !is_live(&self.slots, oldest) {
                    continue;
                }
                let entry = &mut self.slots[oldest.slot as usize];
                read += usize::from(entry.recency.is_read());
                if entry.recency.is_read() && read <= PROTECTIONS_PER_INSERT {
                    self.eviction.protect(oldest, &mut entry.recency);
                } else if entry.recency.is_read() && read <= REPRIEVES_PER_INSERT {
                    self.eviction.reprieve(oldest);
                } else {
                    self.eviction.leave_ghost(entry.hash);
                    self.vacate(oldest);
                }
            }
        }
    }

    /// Gives back the memory of tables that have mostly emptied, and tells the eviction policy what they take.
    fn shrink_tables(&mut self) {
        while self.slots.last().is_some_and(Entry::is_vacant) {
            self.slots.pop();
            self.vacant.remove(self.slots.len() as u32);
        }
        if self.slots.len() <= self.slots.capacity() / 4 {
            self.slots.shrink_to_fit();
        }
        if is_sparse(self.by_key.len(), size_of::<u32>(), self.by_key.allocation_size()) {
            self.by_key.shrink_to_fit(|slot| spread(self.slots[*slot as usize].hash));
        }
        if self.cleaned.is_empty() {
            self.cleaned.shrink_to(SWEEP_ENTRIES);
        }
        self.index.shrink();
        self.eviction.compact(self.by_key.len(), |handle| is_live(&self.slots, handle));
        self.eviction
            .set_table_bytes(self.slots.len() * SLOT_BYTES + self.by_key.allocation_size() + self.index.bytes());
    }

    /// Removes an entry, unless it has gone already. No later clean could find it, so mids' copies of it go too.
    fn vacate(&mut self, handle: Handle) {
        if !is_live(&self.slots, handle) {
            return;
        }
        let entry = std::mem::take(&mut self.slots[handle.slot as usize]);
        self.invalidate_copies(handle.slot);
        let listed = self.by_key.find_entry(spread(entry.hash), |slot| *slot == handle.slot).map(|it| it.remove().0);
        debug_assert!(listed.is_ok(), "every entry is listed under its key");
        self.index.remove(handle.slot, &entry.subject());
        self.eviction.remove(handle, entry.recency);
        self.vacant.insert(handle.slot);
    }
}

fn is_live(slots: &[Entry], handle: Handle) -> bool {
    slots.get(handle.slot as usize).is_some_and(|entry| entry.serial == handle.serial && !entry.is_vacant())
}

/// The table takes its place from a hash's low bits and its tag from the high ones, so both halves get the 32 bits.
#[inline]
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use imip_wire::{Kind, Message, Request};

    use super::*;

    const NOW: Instant = Instant::from_nanos(1);
    const HOUR: Duration = Duration::from_secs(3600);

    fn key(instance: usize) -> Key {
        let message = Message::new(Kind::Request).with("type", "object");
        Request::from_message(&message.with("identifier", format!("vic moeps Forum {instance}"))).unwrap().key
    }

    fn insert(store: &mut Store, instance: usize, bytes: usize, ttl: Duration) -> Option<u32> {
        let (key, lifetime) = (key(instance), Lifetime { expires: NOW + ttl, grace: Duration::ZERO });
        store.insert(NOW, &key, Entry::new(&key, "", &Bytes::from(vec![0; bytes]), false, lifetime).unwrap())
    }

    /// Reads an object, and fetches it on a miss. Returns whether it was a hit.
    fn read(store: &mut Store, instance: usize, bytes: usize) -> bool {
        let slot = store.get(NOW, key(instance).lookup()).map(|(slot, _)| slot);
        match slot {
            Some(slot) => _ = store.note_read(slot),
            None => _ = insert(store, instance, bytes, HOUR),
        }
        slot.is_some()
    }

    #[test]
    fn churn_keeps_the_store_within_its_size_and_leaves_nothing_behind() {
        let mut store = Store::new(100_000, 1, None);
        for step in 0..20_000_usize {
            read(&mut store, step * step % 601, step % 2_000);
            assert!(store.size().1 <= 100_000);
        }
        assert!(store.size().1 > 80_000);
        store.clean(NOW, &Pattern::everything());
        while store.deadline() != Instant::NEVER {
            store.sweep(store.deadline());
        }
        assert_eq!((store.size(), store.terms().0), ((0, 0), 0));
    }

    #[test]
    fn the_tables_of_many_small_entries_are_given_back_when_large_ones_take_their_place() {
        let mut store = Store::new(4 << 20, 1, None);
        (0..60_000).for_each(|step| _ = read(&mut store, step / 2, 10));
        let small = store.size().0;
        (200_000..202_000).for_each(|step| _ = read(&mut store, step / 2, 20_000));
        assert!(small > 5_000 && store.slots.len() < small as usize / 2, "{small} {}", store.slots.len());
        assert!(store.size().0 > 170 && store.size().1 <= 4 << 20, "{:?}", store.size());
    }

    #[test]
    fn a_scan_does_not_push_out_what_is_read_again() {
        let mut store = Store::new(1 << 20, 1, None);
        (0..2).for_each(|_| (0..500).for_each(|instance| _ = read(&mut store, instance, 300)));
        (1_000..20_000).for_each(|instance| _ = read(&mut store, instance, 300));
        assert!((0..500).filter(|instance| read(&mut store, *instance, 300)).count() > 450);
    }

    #[test]
    fn a_full_cache_takes_in_a_large_object_that_is_much_read() {
        let mut store = Store::new(1 << 20, 1, None);
        (0..30_000).for_each(|step| _ = read(&mut store, 1 + step / 3, 300));
        let hits = (0..100).filter(|step| read(&mut store, 20_000 + step, 300) | read(&mut store, 0, 400_000));
        assert!(hits.count() >= 97);
        assert_eq!(insert(&mut store, 0, 1 << 20, HOUR), None);
    }

    #[test]
    fn cleaned_and_expired_entries_stop_being_served_at_once_and_are_freed_later() {
        let mut store = Store::new(1 << 30, 1, None);
        (0..2_000).for_each(|instance| _ = insert(&mut store, instance, 1, HOUR));
        assert_eq!(store.clean(NOW, &Pattern::from_key("Forum 9")), 1);
        assert_eq!(store.clean(NOW, &Pattern::everything()), 1_999);
        assert!(store.get(NOW, key(7).lookup()).is_none());
        insert(&mut store, 7, 2, 2 * SWEEP_EVERY);
        store.sweep(NOW + SWEEP_EVERY);
        assert_eq!(store.get(NOW + SWEEP_EVERY, key(7).lookup()).unwrap().1.body().len(), 2);
        assert!(store.get(NOW + 2 * SWEEP_EVERY, key(7).lookup()).is_none());
        while store.deadline() != Instant::NEVER {
            store.sweep(store.deadline());
        }
        assert_eq!(store.size(), (0, 0));
    }
}
