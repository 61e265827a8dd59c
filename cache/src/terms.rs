//! The terms under which an entry is filed: its words, the usual combinations of them, and its tags.
//!
//! A pattern can match only entries that have all of its word terms and one of its tag terms. The store's index and a
//! hub's filters both rest on that. Muxes send their terms to hubs, so this hash is part of the protocol.

use imip_wire::{Pattern, Subject, stable_hash};

/// The hash of one term. Terms that collide are treated as one, which costs time and nothing else.
pub(crate) type Term = u32;

/// The places of the words that count: the type, the identifier's first four and the requester's first four.
const WORDS: usize = 9;
const TAG_PLACE: usize = WORDS;

/// The combinations, as ranges of places: customer and module, module and instance, and a whole identifier.
const COMBINATIONS: [std::ops::Range<usize>; 3] = [2..4, 3..5, 1..5];

/// Gives `each` term of an entry.
pub(crate) fn of_subject(subject: &Subject, mut each: impl FnMut(Term)) {
    let [identifier, requester] =
        [subject.identifier, subject.requester].map(|text| text.split_ascii_whitespace().map(Some));
    of_words(Some(subject.kind), identifier, requester, &mut each);
    subject.tags().for_each(|tag| each(shorten(hash(TAG_PLACE, tag))));
}

/// What an entry must have for a pattern to match it.
pub(crate) struct PatternTerms {
    /// It must have all of these.
    pub(crate) words: Vec<Term>,
    /// It must have one of these, unless there are none.
    pub(crate) tags: Vec<Term>,
}

impl PatternTerms {
    pub(crate) fn of(pattern: &Pattern) -> Self {
        let mut words = Vec::new();
        of_words(pattern.kind(), pattern.identifier(), pattern.requester(), &mut |term| words.push(term));
        Self { words, tags: pattern.tags().map(|tag| shorten(hash(TAG_PLACE, tag))).collect() }
    }

    /// Whether a set of entries that `has` these terms between them may hold a match.
    pub(crate) fn may_match(&self, has: impl Fn(Term) -> bool) -> bool {
        self.words.iter().all(|term| has(*term)) && (self.tags.is_empty() || self.tags.iter().any(|term| has(*term)))
    }
}

fn of_words<'a>(
    kind: Option<&str>,
    identifier: impl Iterator<Item = Option<&'a str>>,
    requester: impl Iterator<Item = Option<&'a str>>,
    each: &mut impl FnMut(Term),
) {
    let mut hashes = [None; WORDS];
    hashes[0] = kind.map(|kind| hash(0, kind));
    for (place, word) in (1..5).zip(identifier).chain((5..WORDS).zip(requester)) {
        hashes[place] = word.map(|word| hash(place, word));
    }
    let combined =
        COMBINATIONS.map(|places| hashes[places].iter().try_fold(0u64, |sum, hash| Some(sum.wrapping_add((*hash)?))));
    hashes.into_iter().chain(combined).flatten().for_each(|hash| each(shorten(hash)));
}

fn hash(place: usize, word: &str) -> u64 {
    stable_hash([&[place as u8], word.as_bytes()])
}

fn shorten(hash: u64) -> Term {
    (hash >> 32) as Term
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A hub that hashed differently from its muxes would leave them out of rounds that concern them.
    #[test]
    fn the_terms_are_the_same_in_every_release() {
        let terms = PatternTerms::of(&Pattern::from_key("Forum 7").with_tag_words(["item:7"]));
        assert_eq!((terms.words, terms.tags), (vec![0x714176a1, 0xe3acc2c0, 0x4ebbeee8, 0x3268b1a8], vec![0xac82a031]));
    }
}
