//! Finds the entries that a pattern may match without looking at the others.
//!
//! This is an inverted index from each [`Term`] to the slots that have it. A clean looks only at the smallest set that
//! its pattern names, so its cost does not depend on where its wildcards stand.

use std::collections::hash_map::Entry;

use foldhash::{HashMap, HashSet};
use imip_wire::{Pattern, Subject};

use crate::terms::{self, PatternTerms, Term};

#[derive(Default)]
pub(super) struct Index {
    /// Most terms belong to one entry, and need no set.
    unique: HashMap<Term, u32>,
    shared: HashMap<Term, HashSet<u32>>,
}

impl Index {
    /// Files an entry, and returns under how many terms.
    pub(super) fn insert(&mut self, slot: u32, subject: &Subject) -> usize {
        let mut count = 0;
        terms::of_subject(subject, |term| {
            count += 1;
            if let Some(slots) = self.shared.get_mut(&term) {
                slots.insert(slot);
                return;
            }
            match self.unique.entry(term) {
                Entry::Vacant(place) => _ = place.insert(slot),
                Entry::Occupied(same) if *same.get() == slot => {}
                Entry::Occupied(other) => _ = self.shared.insert(term, HashSet::from_iter([other.remove(), slot])),
            }
        });
        count
    }

    pub(super) fn remove(&mut self, slot: u32, subject: &Subject) {
        terms::of_subject(subject, |term| match self.shared.get_mut(&term) {
            Some(slots) => {
                slots.remove(&slot);
                if slots.len() == 1 {
                    self.unique.extend(self.shared.remove(&term).into_iter().flatten().map(|last| (term, last)));
                } else if slots.len() < slots.capacity() / 4 {
                    slots.shrink_to_fit();
                }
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
        let count =
            |term: &Term| self.shared.get(term).map_or(usize::from(self.unique.contains_key(term)), HashSet::len);
        let smallest = choices.min_by_key(|terms| terms.iter().map(count).sum::<usize>())?;
        let slots =
            smallest.iter().flat_map(|term| self.shared.get(term).into_iter().flatten().chain(self.unique.get(term)));
        Some(slots.copied().collect())
    }

    /// Every term that some entry has.
    pub(super) fn terms(&self) -> (usize, impl Iterator<Item = Term>) {
        (self.unique.len() + self.shared.len(), self.unique.keys().chain(self.shared.keys()).copied())
    }

    /// Gives back the memory of tables that have mostly emptied.
    pub(super) fn shrink(&mut self) {
        if self.unique.len() < self.unique.capacity() / 4 {
            self.unique.shrink_to_fit();
        }
        if self.shared.len() < self.shared.capacity() / 4 {
            self.shared.shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn a_clean_looks_only_at_what_it_matches_wherever_its_wildcards_stand() {
        let mut index = Index::default();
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
            let (mut index, mut plain) = (Index::default(), Vec::<(u32, [String; 4])>::new());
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
            prop_assert_eq!(index.terms().0, 0);
        }
    }
}
