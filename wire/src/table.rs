//! Numbered entries with deadlines.

use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::Instant;

/// Entries under fresh numbers, each with a deadline. A number is never used twice, so a late answer finds nothing
/// rather than a stranger's entry. The caller bounds how many it adds.
#[derive(Debug)]
pub struct Table<T> {
    entries: HashMap<u64, (Instant, T)>,
    deadlines: BTreeSet<(Instant, u64)>,
    last_number: u64,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { entries: HashMap::default(), deadlines: BTreeSet::new(), last_number: 0 }
    }
}

impl<T> Table<T> {
    /// Adds an entry and returns its number.
    pub fn insert(&mut self, deadline: Instant, entry: T) -> u64 {
        self.last_number += 1;
        self.entries.insert(self.last_number, (deadline, entry));
        self.deadlines.insert((deadline, self.last_number));
        self.last_number
    }

    /// The entry with this number.
    pub fn get(&self, number: u64) -> Option<&T> {
        self.entries.get(&number).map(|(_, entry)| entry)
    }

    /// The entry with this number, to change.
    pub fn get_mut(&mut self, number: u64) -> Option<&mut T> {
        self.entries.get_mut(&number).map(|(_, entry)| entry)
    }

    /// Takes an entry out.
    pub fn remove(&mut self, number: u64) -> Option<T> {
        let (deadline, entry) = self.entries.remove(&number)?;
        self.deadlines.remove(&(deadline, number));
        Some(entry)
    }

    /// The number of an entry whose deadline has come. It stays until it is removed.
    pub fn expired(&self, now: Instant) -> Option<u64> {
        self.deadlines.first().filter(|(deadline, _)| *deadline <= now).map(|(_, number)| *number)
    }

    /// Takes out an entry whose deadline has come.
    pub fn pop_expired(&mut self, now: Instant) -> Option<T> {
        self.remove(self.expired(now)?)
    }

    /// The earliest deadline.
    pub fn deadline(&self) -> Instant {
        self.deadlines.first().map_or(Instant::NEVER, |(deadline, _)| *deadline)
    }

    /// The numbers of the entries that are `wanted`, oldest first.
    pub fn select(&self, wanted: impl Fn(&T) -> bool) -> Vec<u64> {
        let mut numbers: Vec<u64> =
            self.entries.iter().filter(|(_, (_, entry))| wanted(entry)).map(|(number, _)| *number).collect();
        numbers.sort_unstable();
        numbers
    }

    /// How many entries there are.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }
}
