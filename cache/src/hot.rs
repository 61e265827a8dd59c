//! A short cut to the entries that are read most.
//!
//! A read of moka costs more than all the rest of a hit, because it also records the read for its choice of what to
//! keep. Once an entry has been read a few times moka knows that it is wanted, and a reminder now and then will do.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::RandomState;
use imip_wire::{Key, Response};

use crate::index::Ticket;

const MAX_SLOTS: u64 = 16 << 10;
const CACHE_BYTES_PER_SLOT: u64 = 4 << 10;
/// moka hears of this many first reads of an entry, and then of one in `REMIND_EVERY`.
const FIRST_READS: u32 = 8;
const REMIND_EVERY: u32 = 32;

/// A cached response. Only the index says whether it may still be served.
pub(crate) struct Entry {
    pub(crate) key: Key,
    pub(crate) ticket: Ticket,
    pub(crate) response: Response,
}

/// The entry last read for each hash, and how often it has been read in a row.
pub(crate) struct Hot {
    slots: Vec<Option<(Arc<Entry>, u32)>>,
    size: usize,
    hasher: RandomState,
}

impl Hot {
    pub(crate) fn new(cache_bytes: u64) -> Self {
        let size = (cache_bytes / CACHE_BYTES_PER_SLOT).clamp(1, MAX_SLOTS).next_power_of_two() as usize;
        Self { slots: Vec::new(), size, hasher: RandomState::default() }
    }

    /// The entry under `key`, from here or else by `read_through`.
    pub(crate) fn get(&mut self, key: &Key, read_through: impl FnOnce() -> Option<Arc<Entry>>) -> Option<&Entry> {
        let place = self.place(key.as_str());
        let reads = match self.slots.get_mut(place) {
            Some(Some((entry, reads))) if entry.key == *key => {
                *reads = reads.wrapping_add(1);
                *reads
            }
            _ => 0,
        };
        if is_reported(reads) {
            let entry = read_through()?;
            // A node that never has a hit never pays for the table.
            self.slots.resize(self.size, None);
            self.slots[place] = Some((entry, reads));
        }
        self.slots[place].as_ref().map(|(entry, _)| &**entry)
    }

    /// The entry whose key is spelled exactly so, if it is here and moka need not hear of this read.
    pub(crate) fn get_quietly(&mut self, spelling: &str) -> Option<&Entry> {
        let place = self.place(spelling);
        let (entry, reads) = self.slots.get_mut(place)?.as_mut()?;
        if is_reported(reads.wrapping_add(1)) || entry.key.as_str() != spelling {
            return None;
        }
        *reads += 1;
        Some(entry)
    }

    /// moka has dropped or replaced the entry under `key`.
    pub(crate) fn remove(&mut self, key: &Key) {
        let place = self.place(key.as_str());
        self.slots.get_mut(place).and_then(|slot| slot.take_if(|(entry, _)| entry.key == *key));
    }

    fn place(&self, key: &str) -> usize {
        self.hasher.hash_one(key) as usize & (self.size - 1)
    }
}

fn is_reported(reads: u32) -> bool {
    reads < FIRST_READS || reads.is_multiple_of(REMIND_EVERY)
}
