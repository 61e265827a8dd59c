//! Numbered entries with deadlines.

use std::collections::{BTreeSet, VecDeque};
use std::marker::PhantomData;

use foldhash::HashMap;

use crate::Instant;

/// Declares the type of a [`Table`]'s numbers, so that they cannot be mistaken for another table's.
#[macro_export]
macro_rules! table_id {
    ($(#[$meta:meta])* $visibility:vis $name:ident) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $visibility struct $name(u64);

        impl From<u64> for $name {
            fn from(number: u64) -> Self {
                Self(number)
            }
        }

        impl From<$name> for u64 {
            fn from(id: $name) -> Self {
                id.0
            }
        }
    };
}

/// Entries under fresh numbers, each with a deadline. A number is never used twice, so a late answer finds nothing
/// rather than a stranger's entry. The caller bounds how many it adds.
#[derive(Debug)]
pub struct Table<T, Id = u64> {
    entries: HashMap<u64, (Instant, T)>,
    /// The deadlines that came in rising order, as they do when timeouts are alike. Those that no longer hold are
    /// dropped when they reach the front, or outnumber the rest.
    rising: VecDeque<(Instant, u64)>,
    others: BTreeSet<(Instant, u64)>,
    last_number: u64,
    id: PhantomData<Id>,
}

impl<T, Id> Default for Table<T, Id> {
    fn default() -> Self {
        let (entries, rising, others) = Default::default();
        Self { entries, rising, others, last_number: 0, id: PhantomData }
    }
}

impl<T, Id: From<u64> + Into<u64>> Table<T, Id> {
    /// Adds an entry and returns its number.
    pub fn insert(&mut self, deadline: Instant, entry: T) -> Id {
        self.last_number += 1;
        self.entries.insert(self.last_number, (deadline, entry));
        self.schedule(deadline, self.last_number);
        self.last_number.into()
    }

    /// The entry with this number.
    pub fn get(&self, id: Id) -> Option<&T> {
        self.entries.get(&id.into()).map(|(_, entry)| entry)
    }

    /// The entry with this number, to change.
    pub fn get_mut(&mut self, id: Id) -> Option<&mut T> {
        self.entries.get_mut(&id.into()).map(|(_, entry)| entry)
    }

    /// Takes an entry out.
    pub fn remove(&mut self, id: Id) -> Option<T> {
        let number = id.into();
        let (deadline, entry) = self.entries.remove(&number)?;
        self.unschedule(deadline, number);
        Some(entry)
    }

    /// Gives an entry a later deadline.
    pub fn postpone(&mut self, id: Id, deadline: Instant) {
        let number = id.into();
        if let Some((current, _)) = self.entries.get_mut(&number).filter(|(current, _)| *current < deadline) {
            let earlier = std::mem::replace(current, deadline);
            self.unschedule(earlier, number);
            self.schedule(deadline, number);
        }
    }

    /// The number of an entry whose deadline has come. It stays until it is removed.
    pub fn expired(&self, now: Instant) -> Option<Id> {
        self.earliest().filter(|(deadline, _)| *deadline <= now).map(|(_, number)| Id::from(*number))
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
    pub fn select(&self, wanted: impl Fn(&T) -> bool) -> Vec<Id> {
        let mut numbers: Vec<u64> =
            self.entries.iter().filter(|(_, (_, entry))| wanted(entry)).map(|(number, _)| *number).collect();
        numbers.sort_unstable();
        numbers.into_iter().map(Id::from).collect()
    }

    /// Every entry, in no particular order.
    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.entries.values().map(|(_, entry)| entry)
    }

    /// How many entries there are.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    fn schedule(&mut self, deadline: Instant, number: u64) {
        if self.rising.back().is_none_or(|(latest, _)| *latest <= deadline) {
            self.rising.push_back((deadline, number));
        } else {
            self.others.insert((deadline, number));
        }
    }

    fn unschedule(&mut self, deadline: Instant, number: u64) {
        let holds = |(at, number): &(Instant, u64)| self.entries.get(number).is_some_and(|(current, _)| current == at);
        if self.rising.front() == Some(&(deadline, number)) {
            self.rising.pop_front();
            while self.rising.pop_front_if(|next| !holds(next)).is_some() {}
        } else if !self.others.remove(&(deadline, number)) && self.rising.len() > 2 * self.entries.len() + 64 {
            self.rising.retain(holds);
        }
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
        let mut table: Table<u64> = Table::default();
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

    #[test]
    fn a_postponed_entry_expires_only_at_its_new_deadline() {
        let (mut table, at) = (Table::<char>::default(), Instant::from_nanos);
        let [_, second, _] = [(1, 'a'), (2, 'b'), (3, 'c')].map(|(deadline, name)| table.insert(at(deadline), name));
        table.postpone(second, at(9));
        assert_eq!(std::iter::from_fn(|| table.pop_expired(at(8))).collect::<String>(), "ac");
        assert_eq!(table.deadline(), at(9));
    }
}
