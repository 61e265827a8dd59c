//! Numbered entries with deadlines.

use std::collections::{BTreeSet, VecDeque};

use foldhash::HashMap;

use crate::Instant;

/// Entries under fresh numbers, each with a deadline. A number is never used twice, so a late answer finds nothing
/// rather than a stranger's entry. The caller bounds how many it adds.
#[derive(Debug)]
pub struct Table<T> {
    entries: HashMap<u64, (Instant, T)>,
    /// The deadlines that came in rising order, as they do when timeouts are alike. Those of entries that have gone are
    /// dropped when they reach the front, or outnumber the rest.
    rising: VecDeque<(Instant, u64)>,
    others: BTreeSet<(Instant, u64)>,
    last_number: u64,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { entries: HashMap::default(), rising: VecDeque::new(), others: BTreeSet::new(), last_number: 0 }
    }
}

impl<T> Table<T> {
    /// Adds an entry and returns its number.
    pub fn insert(&mut self, deadline: Instant, entry: T) -> u64 {
        self.last_number += 1;
        self.entries.insert(self.last_number, (deadline, entry));
        if self.rising.back().is_none_or(|(latest, _)| *latest <= deadline) {
            self.rising.push_back((deadline, self.last_number));
        } else {
            self.others.insert((deadline, self.last_number));
        }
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
        if self.rising.front() == Some(&(deadline, number)) {
            self.rising.pop_front();
            while self.rising.pop_front_if(|(_, next)| !self.entries.contains_key(next)).is_some() {}
        } else if !self.others.remove(&(deadline, number)) && self.rising.len() > 2 * self.entries.len() + 64 {
            self.rising.retain(|(_, number)| self.entries.contains_key(number));
        }
        Some(entry)
    }

    /// The number of an entry whose deadline has come. It stays until it is removed.
    pub fn expired(&self, now: Instant) -> Option<u64> {
        self.earliest().filter(|(deadline, _)| *deadline <= now).map(|(_, number)| *number)
    }

    /// Takes out an entry whose deadline has come.
    pub fn pop_expired(&mut self, now: Instant) -> Option<T> {
        self.remove(self.expired(now)?)
    }

    /// The earliest deadline.
    pub fn deadline(&self) -> Instant {
        self.earliest().map_or(Instant::NEVER, |(deadline, _)| *deadline)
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

    fn earliest(&self) -> Option<&(Instant, u64)> {
        self.rising.front().into_iter().chain(self.others.first()).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_expire_in_the_order_of_their_deadlines_and_leave_nothing_behind() {
        let mut table = Table::default();
        let deadlines: Vec<u64> = (0..1000).map(|step| if step % 7 == 0 { step / 2 } else { step }).collect();
        for (step, deadline) in deadlines.iter().enumerate() {
            let number = table.insert(Instant::from_nanos(*deadline), *deadline);
            if step % 10 != 0 {
                assert_eq!(table.remove(number), Some(*deadline));
            }
        }
        assert!(table.rising.len() < 300);
        let mut kept: Vec<u64> = deadlines.into_iter().step_by(10).collect();
        kept.sort_unstable();
        assert_eq!(std::iter::from_fn(|| table.pop_expired(Instant::NEVER)).collect::<Vec<_>>(), kept);
        assert_eq!((table.deadline(), table.rising.len(), table.others.len()), (Instant::NEVER, 0, 0));
    }
}
