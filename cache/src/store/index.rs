//! Finds the entries that a pattern may match without looking at the others.
//!
//! This is an inverted index from each [`Term`] to the slots that have it. A clean looks only at the smallest set that
//! its pattern names, so its cost does not depend on where its wildcards stand.

use std::hash::{BuildHasherDefault, Hasher};

use foldhash::fast::SeedableRandomState;
use hashbrown::hash_map::Entry;
use hashbrown::{HashMap, HashSet};
use imip_wire::{Pattern, Subject};

use crate::terms::{self, PatternTerms, Term};

/// A set of slots. The hasher has no state, so that a small set stays small.
type Slots = HashSet<u32, BuildHasherDefault<SlotHasher>>;

/// Slots are small numbers that no peer chooses, so one multiplication spreads them.
#[derive(Default)]
struct SlotHasher(u64);

impl Hasher for SlotHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|byte| self.write_u32(u32::from(*byte)));
    }

    fn write_u32(&mut self, slot: u32) {
        self.0 = (self.0 ^ u64::from(slot)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    }

    fn finish(&self) -> u64 {
        self.0 ^ self.0 >> 32
    }
}

pub(super) struct Index {
    /// Most terms belong to one entry, and need no set.
    unique: HashMap<Term, u32, SeedableRandomState>,
    shared: HashMap<Term, Slots, SeedableRandomState>,
    /// What those sets take.
    set_bytes: usize,
}

impl Index {
    /// The tables' sizes decide what is evicted, so they take the store's `hasher`, and one seed gives one run.
    pub(super) fn new(hasher: &SeedableRandomState) -> Self {
        Self {
            unique: HashMap::with_hasher(hasher.clone()),
            shared: HashMap::with_hasher(hasher.clone()),
            set_bytes: 0,
        }
    }

    pub(super) fn insert(&mut self, slot: u32, subject: &Subject) {
        terms::of_subject(subject, |term| {
            if let Some(slots) = self.shared.get_mut(&term) {
                let before = slots.allocation_size();
                slots.insert(slot);
                self.set_bytes = self.set_bytes - before + slots.allocation_size();
                return;
            }
            match self.unique.entry(term) {
                Entry::Vacant(place) => _ = place.insert(slot),
                Entry::Occupied(same) if *same.get() == slot => {}
                Entry::Occupied(other) => {
                    let slots = Slots::from_iter([other.remove(), slot]);
                    self.set_bytes += slots.allocation_size();
                    self.shared.insert(term, slots);
                }
            }
        });
    }

    pub(super) fn remove(&mut self, slot: u32, subject: &Subject) {
        terms::of_subject(subject, |term| match self.shared.get_mut(&term) {
            Some(slots) => {
                self.set_bytes -= slots.allocation_size();
                slots.remove(&slot);
                if slots.len() == 1 {
                    self.unique.extend(self.shared.remove(&term).into_iter().flatten().map(|last| (term, last)));
                    return;
                } else if is_sparse(slots.len(), size_of::<u32>(), slots.allocation_size()) {
                    slots.shrink_to_fit();
                }
                self.set_bytes += slots.allocation_size();
            }
            // An entry can have one term twice, and the second time it may be another entry's alone.
            None if self.unique.get(&term) == Some(&slot) => _ = self.unique.remove(&term),
            None => {}
        });
    }

    /// The slots that `pattern` may match, in no order and perhaps with repeats. `None` if it may match any.
    pub(super) fn candidates(&self, pattern: &Pattern) -> Option<Vec<u32>> {
        let PatternTerms { words, tags } = PatternTerms::of(pattern);
        let choices = words.chunks(1).chain(Some(&tags[..]).filter(|tags| !tags.is_empty()));
        let count = |term: &Term| self.shared.get(term).map_or(usize::from(self.unique.contains_key(term)), Slots::len);
        let smallest = choices.min_by_key(|terms| terms.iter().map(count).sum::<usize>())?;
        let slots =
            smallest.iter().flat_map(|term| self.shared.get(term).into_iter().flatten().chain(self.unique.get(term)));
        Some(slots.copied().collect())
    }

    /// Every term that some entry has.
    pub(super) fn terms(&self) -> (usize, impl Iterator<Item = Term>) {
        (self.unique.len() + self.shared.len(), self.unique.keys().chain(self.shared.keys()).copied())
    }

    /// The memory that it takes.
    pub(super) fn bytes(&self) -> usize {
        self.unique.allocation_size() + self.shared.allocation_size() + self.set_bytes
    }

    /// Gives back the memory of tables that have mostly emptied.
    pub(super) fn shrink(&mut self) {
        if is_sparse(self.unique.len(), size_of::<(Term, u32)>(), self.unique.allocation_size()) {
            self.unique.shrink_to_fit();
        }
        if is_sparse(self.shared.len(), size_of::<(Term, Slots)>(), self.shared.allocation_size()) {
            self.shared.shrink_to_fit();
        }
    }
}

/// Whether a hash table that takes `table_bytes` is less than a quarter full, and so would fit into half the room with
/// some to spare.
pub(super) fn is_sparse(items: usize, item_bytes: usize, table_bytes: usize) -> bool {
    const SMALL_BYTES: usize = 256;
    table_bytes > 4 * items * (item_bytes + 1) + if items == 0 { 0 } else { SMALL_BYTES }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn a_clean_looks_only_at_what_it_matches_wherever_its_wildcards_stand() {
        let mut index = Index::new(&SeedableRandomState::fixed());
        for number in 0..10_000 {
            let identifier = &format!("vic c{} m{} {}", number % 10, number / 10 % 10, number / 100);
            let (requester, answer) = (&format!("snc a b u{}", number / 10), &format!("tags: all t{}\n", number / 5));
            index.insert(number, &Subject { kind: "object", identifier, requester, answer });
        }
        let looks_at = |pattern: Pattern| index.candidates(&pattern).unwrap().len();
        assert_eq!(looks_at(Pattern::from_key("m3 17 * * * *")), 10);
        assert_eq!(looks_at(Pattern::from_key("* * * * * u55")), 10);
        assert_eq!(looks_at(Pattern::new("object", "vic c1 m1 1", "")), 1);
        assert_eq!(looks_at(Pattern::new("user", "vic", "")), 0);
        assert_eq!(looks_at(Pattern::everything().with_tag_words(["t1", "t2"])), 10);
        assert_eq!(looks_at(Pattern::from_key("m3 17").with_tag_words(["all"])), 10);
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn the_index_finds_all_that_a_plain_scan_does(
            steps in prop::collection::vec(
                (0..4u8, "[ab*]", "[ab*]( [ab*]){0,5}", "([ab*] ){0,5}", "([xyz] ){0,3}", any::<usize>()),
                1..60,
            ),
        ) {
            fn subject([kind, identifier, requester, answer]: &[String; 4]) -> Subject<'_> {
                Subject { kind, identifier, requester, answer }
            }
            let (mut index, mut plain) = (Index::new(&SeedableRandomState::fixed()), Vec::<(u32, [String; 4])>::new());
            for (slot, (step, kind, identifier, requester, tags, pick)) in (0..).zip(steps) {
                if step == 0 && !plain.is_empty() {
                    let (slot, entry) = plain.swap_remove(pick % plain.len());
                    index.remove(slot, &subject(&entry));
                } else if step == 1 {
                    let pattern = Pattern::new(&kind, &identifier, &requester).with_tag_words([tags]);
                    let candidates = index.candidates(&pattern);
                    for (slot, _) in plain.iter().filter(|(_, entry)| pattern.matches_subject(&subject(entry))) {
                        prop_assert!(candidates.as_ref().is_none_or(|slots| slots.contains(slot)));
                    }
                } else {
                    let entry = [kind, identifier, requester, format!("tags: {tags}\n")];
                    index.insert(slot, &subject(&entry));
                    plain.push((slot, entry));
                }
            }
            plain.iter().for_each(|(slot, entry)| index.remove(*slot, &subject(entry)));
            prop_assert_eq!((index.terms().0, index.set_bytes), (0, 0));
        }
    }
}
