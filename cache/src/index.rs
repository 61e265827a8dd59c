//! Finds the entries that a pattern matches without looking at the others.
//!
//! Each entry is threaded onto one doubly linked list for each of its [`TERMS`]. A clean walks the shortest list among
//! those that its pattern names, so its cost does not depend on where its wildcards stand. The links are 32-bit
//! numbers inside the entries' slots, which keeps the index to about a hundred bytes an entry.

use std::collections::hash_map::Entry;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use imip_wire::{Instant, Key, Pattern};

/// The indexed words: the type, the identifier's first four and the requester's first four.
const WORDS: usize = 9;

/// Each term is a set of words, as bits from the type up: every single word, and the usual ways to name an object.
const TERMS: [u16; 12] = [1, 1 << 1, 1 << 2, 1 << 3, 1 << 4, 1 << 5, 1 << 6, 1 << 7, 1 << 8, 0b01100, 0b11000, 0b11110];

/// A place in a list: `slot * TERMS.len() + term`.
type Node = u32;
const NO_NODE: Node = Node::MAX;
const MAX_SLOTS: usize = NO_NODE as usize / TERMS.len();

/// Names one entry. A slot's generation changes when it is vacated, so an old ticket never names a new entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket {
    slot: u32,
    generation: u32,
}

#[derive(Clone, Copy)]
struct Links {
    previous: Node,
    next: Node,
}

struct Slot {
    key: Option<Key>,
    /// [`Instant::ZERO`] once the entry has been cleaned.
    expires: Instant,
    generation: u32,
    links: [Links; TERMS.len()],
}

#[derive(Clone, Copy)]
struct List {
    first: Node,
    length: u32,
}

#[derive(Default)]
pub(crate) struct Index {
    slots: Vec<Slot>,
    vacant: Vec<u32>,
    /// By the hash of a term's words. Terms that collide share a list, which costs time and nothing else.
    lists: HashMap<u64, List>,
    hasher: RandomState,
    /// Cleaned entries that are still in their slots.
    cleaned: Vec<Ticket>,
    expiry_cursor: usize,
}

impl Index {
    pub(crate) fn insert(&mut self, key: Key, expires: Instant) -> Option<Ticket> {
        let slot = self.vacant.pop().or_else(|| self.grow())?;
        for (term, hash) in self.terms_of(&key) {
            let node = slot * TERMS.len() as u32 + term as u32;
            let list = self.lists.entry(hash).or_insert(List { first: NO_NODE, length: 0 });
            let next = std::mem::replace(&mut list.first, node);
            list.length += 1;
            *self.links(node) = Links { previous: NO_NODE, next };
            if next != NO_NODE {
                self.links(next).previous = node;
            }
        }
        let entry = &mut self.slots[slot as usize];
        (entry.key, entry.expires) = (Some(key), expires);
        Some(Ticket { slot, generation: entry.generation })
    }

    /// Vacates the entry's slot, and returns its key if it was still there.
    pub(crate) fn remove(&mut self, ticket: Ticket) -> Option<Key> {
        let entry = self.slots.get_mut(ticket.slot as usize).filter(|entry| entry.generation == ticket.generation)?;
        let key = entry.key.take()?;
        entry.generation = entry.generation.wrapping_add(1);
        for (term, hash) in self.terms_of(&key) {
            let Links { previous, next } = self.slots[ticket.slot as usize].links[term];
            if previous != NO_NODE {
                self.links(previous).next = next;
            }
            if next != NO_NODE {
                self.links(next).previous = previous;
            }
            if let Entry::Occupied(mut list) = self.lists.entry(hash) {
                let List { first, length } = list.get_mut();
                *length -= 1;
                if *length == 0 {
                    list.remove();
                } else if previous == NO_NODE {
                    *first = next;
                }
            }
        }
        self.vacant.push(ticket.slot);
        Some(key)
    }

    /// When the entry may no longer be served; in the past if it has been cleaned or removed.
    pub(crate) fn expires(&self, ticket: Ticket) -> Instant {
        let entry = self.slots.get(ticket.slot as usize).filter(|entry| entry.generation == ticket.generation);
        entry.map_or(Instant::ZERO, |entry| entry.expires)
    }

    /// Marks what matches as cleaned, which is far cheaper than removing it. Returns how many entries it looked at.
    pub(crate) fn clean(&mut self, pattern: &Pattern) -> usize {
        let terms = self.terms(pattern.kind(), pattern.identifier(), pattern.requester());
        let lists = terms.map(|(_, hash)| self.lists.get(&hash).copied().unwrap_or(List { first: NO_NODE, length: 0 }));
        let Some(shortest) = lists.min_by_key(|list| list.length) else {
            (0..self.slots.len()).for_each(|slot| self.clean_slot(slot, pattern));
            return self.slots.len();
        };
        let mut node = shortest.first;
        while node != NO_NODE {
            self.clean_slot(node as usize / TERMS.len(), pattern);
            node = self.links(node).next;
        }
        shortest.length as usize
    }

    /// Looks at the next `count` slots, going round, and marks the expired ones as cleaned.
    pub(crate) fn find_expired(&mut self, now: Instant, count: usize) {
        for _ in 0..count.min(self.slots.len()) {
            self.expiry_cursor = (self.expiry_cursor + 1) % self.slots.len();
            if self.slots[self.expiry_cursor].expires <= now {
                self.clean_slot_if(self.expiry_cursor, |_| true);
            }
        }
    }

    /// An entry that was marked as cleaned, to be removed. It may have been removed already.
    pub(crate) fn pop_cleaned(&mut self) -> Option<Ticket> {
        self.cleaned.pop()
    }

    pub(crate) fn has_cleaned(&self) -> bool {
        !self.cleaned.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.slots.len() - self.vacant.len()
    }

    fn clean_slot(&mut self, slot: usize, pattern: &Pattern) {
        self.clean_slot_if(slot, |key| pattern.matches(key));
    }

    fn clean_slot_if(&mut self, slot: usize, matches: impl FnOnce(&Key) -> bool) {
        let entry = &mut self.slots[slot];
        if entry.expires != Instant::ZERO && entry.key.as_ref().is_some_and(matches) {
            entry.expires = Instant::ZERO;
            self.cleaned.push(Ticket { slot: slot as u32, generation: entry.generation });
        }
    }

    fn grow(&mut self) -> Option<u32> {
        let slot = Some(self.slots.len()).filter(|slots| *slots < MAX_SLOTS)?;
        let links = [Links { previous: NO_NODE, next: NO_NODE }; TERMS.len()];
        self.slots.push(Slot { key: None, expires: Instant::ZERO, generation: 0, links });
        Some(slot as u32)
    }

    fn links(&mut self, node: Node) -> &mut Links {
        &mut self.slots[node as usize / TERMS.len()].links[node as usize % TERMS.len()]
    }

    fn terms_of(&self, key: &Key) -> impl Iterator<Item = (usize, u64)> + use<> {
        let (identifier, requester) = (key.identifier(), key.requester().unwrap_or(""));
        let [identifier, requester] = [identifier, requester].map(|text| text.split_ascii_whitespace().map(Some));
        self.terms(Some(key.kind()), identifier, requester)
    }

    /// The number and hash of each term whose words are all given.
    fn terms<'a>(
        &self,
        kind: Option<&str>,
        identifier: impl Iterator<Item = Option<&'a str>>,
        requester: impl Iterator<Item = Option<&'a str>>,
    ) -> std::iter::Flatten<std::array::IntoIter<Option<(usize, u64)>, { TERMS.len() }>> {
        let hash = |place: usize, word: Option<&str>| word.map(|word| self.hasher.hash_one((place, word)));
        let mut words = [None; WORDS];
        words[0] = hash(0, kind);
        (1..5).zip(identifier).chain((5..WORDS).zip(requester)).for_each(|(at, word)| words[at] = hash(at, word));
        let terms: [_; TERMS.len()] = std::array::from_fn(|term| {
            let mut members = (0..WORDS).filter(|place| TERMS[term] & (1 << place) != 0);
            members.try_fold(0u64, |sum, place| Some(sum.wrapping_add(words[place]?))).map(|hash| (term, hash))
        });
        terms.into_iter().flatten()
    }
}

#[cfg(test)]
mod tests {
    use imip_wire::{Kind, Message, Request};
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn key(kind: &str, identifier: &str, requester: &str) -> Key {
        let message = Message::new(Kind::Request).with("type", kind).with("identifier", identifier);
        Request::from_message(&message.with("requester", requester)).unwrap().key
    }

    #[test]
    fn a_clean_looks_only_at_what_it_matches_wherever_its_wildcards_stand() {
        let mut index = Index::default();
        for number in 0..10_000 {
            let identifier = format!("vic c{} m{} {}", number % 10, number / 10 % 10, number / 100);
            index.insert(key("object", &identifier, &format!("snc a b u{}", number / 10)), Instant::NEVER);
        }
        assert_eq!(index.clean(&Pattern::from_key("m3 17 * * * *")), 10);
        assert_eq!(index.clean(&Pattern::from_key("* * * * * u55")), 10);
        assert_eq!(index.clean(&Pattern::new("object", "vic c1 m1 1", "")), 1);
        assert_eq!(index.clean(&Pattern::new("user", "vic", "")), 0);
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn the_index_agrees_with_a_plain_scan(
            steps in prop::collection::vec((0..4u8, "[ab*]", "[ab*]( [ab*]){0,5}", "([ab*] ){0,5}", any::<usize>()), 1..60),
        ) {
            let (mut index, mut plain) = (Index::default(), Vec::<(Ticket, Key, bool)>::new());
            for (step, kind, identifier, requester, pick) in steps {
                match step {
                    0 if !plain.is_empty() => {
                        let (ticket, key, _) = plain.swap_remove(pick % plain.len());
                        prop_assert_eq!(index.remove(ticket), Some(key));
                        prop_assert_eq!(index.remove(ticket), None);
                    }
                    1 => {
                        let pattern = Pattern::new(&kind, &identifier, &requester);
                        index.clean(&pattern);
                        plain.iter_mut().for_each(|(_, key, live)| *live &= !pattern.matches(key));
                    }
                    _ => {
                        let key = key(&kind, &identifier, &requester);
                        plain.push((index.insert(key.clone(), Instant::NEVER).unwrap(), key, true));
                    }
                }
                for (ticket, _, live) in &plain {
                    prop_assert_eq!(index.expires(*ticket) == Instant::NEVER, *live);
                }
            }
            plain.into_iter().for_each(|(ticket, ..)| drop(index.remove(ticket)));
            prop_assert!(index.lists.is_empty() && index.len() == 0);
        }
    }
}
