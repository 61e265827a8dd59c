//! What a hub knows of its muxes' caches, so that a round can leave out those that cannot hold a match.
//!
//! The hub sees every answer that it hands to a mux, and remembers its terms. What the mux held before, or has dropped
//! since, it learns from a [`Summary`] that it asks for. A mux of which it knows too little is sent every round.

use std::time::Duration;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use imip_wire::machine::LinkId;
use imip_wire::{Instant, Subject};

use crate::terms::{self, PatternTerms, Term};

const BITS_PER_TERM: usize = 12;
/// A summary travels on the control lane, ahead of leases. A cache with more terms gets more false matches.
const MAX_SUMMARY_BYTES: usize = 256 << 10;
/// What all filters together may take.
const MAX_TOTAL_BYTES: usize = 256 << 20;
const BYTES_PER_HANDED_TERM: usize = 8;
/// A summary is renewed when the hub has handed out an eighth of the limit, or when it is this old.
const RENEW_AFTER: Duration = Duration::from_secs(300);

/// A Bloom filter of terms. Its layout is part of the protocol.
pub(crate) struct Summary(Bytes);

impl Summary {
    pub(crate) fn of(count: usize, terms: impl Iterator<Item = Term>) -> Self {
        let mut bytes = vec![0_u8; (count * BITS_PER_TERM).div_ceil(8).clamp(8, MAX_SUMMARY_BYTES)];
        let length = bytes.len();
        terms.flat_map(|term| bits(term, length)).for_each(|bit| bytes[bit / 8] |= 1 << (bit % 8));
        Self(bytes.into())
    }

    pub(crate) fn into_bytes(self) -> Vec<u8> {
        self.0.into()
    }

    fn contains(&self, term: Term) -> bool {
        bits(term, self.0.len()).all(|bit| self.0.get(bit / 8).is_none_or(|byte| byte & 1 << (bit % 8) != 0))
    }
}

/// The four bits that stand for a term, in a filter of this many `bytes`.
fn bits(term: Term, bytes: usize) -> impl Iterator<Item = usize> {
    let step = term.wrapping_mul(0x9E37_79B1).rotate_left(15);
    (0..4)
        .map(move |index| ((u64::from(term.wrapping_add(step.wrapping_mul(index))) * 8 * bytes as u64) >> 32) as usize)
}

#[derive(Default)]
struct Filter {
    /// The latest summary, and when it came.
    summary: Option<(Summary, Instant)>,
    /// What was handed out since the latest summary was asked for, be that `summary` or the `awaited` one.
    handed: HashSet<Term>,
    /// The number of a summary that has been asked for, and what was handed out before then.
    awaited: Option<(u64, HashSet<Term>)>,
}

impl Filter {
    fn terms(&self) -> usize {
        self.handed.len() + self.awaited.as_ref().map_or(0, |(_, earlier)| earlier.len())
    }

    fn bytes(&self) -> usize {
        self.terms() * BYTES_PER_HANDED_TERM + self.summary.as_ref().map_or(0, |(summary, _)| summary.0.len())
    }
}

/// One filter for each mux that has been asked for a summary.
pub struct MuxFilters {
    filters: HashMap<LinkId, Filter>,
    max_terms: usize,
    bytes: usize,
    last_number: u64,
}

impl MuxFilters {
    pub(crate) fn new(max_terms: usize) -> Self {
        Self { filters: HashMap::default(), max_terms, bytes: 0, last_number: 0 }
    }

    /// The number of the summary that the next grant to this mux should ask for, if one is due or still awaited.
    pub fn wanted_summary(&mut self, now: Instant, link: LinkId) -> Option<u64> {
        if self.bytes >= MAX_TOTAL_BYTES / 2 && !self.filters.contains_key(&link) {
            return None;
        }
        let filter = self.filters.entry(link).or_default();
        let is_recent = filter.summary.as_ref().is_some_and(|(_, came)| now < *came + RENEW_AFTER);
        if filter.awaited.is_none() && (!is_recent || filter.handed.len() > self.max_terms / 8) {
            self.last_number += 1;
            filter.awaited = Some((self.last_number, std::mem::take(&mut filter.handed)));
        }
        filter.awaited.as_ref().map(|(number, _)| *number)
    }

    /// Takes a mux's summary. It covers all that was handed out before it was asked for, which can now be forgotten.
    pub fn handle_summary(&mut self, now: Instant, link: LinkId, number: u64, summary: Bytes) {
        self.change(link, |filter| {
            if summary.len() <= MAX_SUMMARY_BYTES && filter.awaited.take_if(|(awaited, _)| *awaited == number).is_some()
            {
                filter.summary = Some((Summary(summary), now));
            }
        });
    }

    /// From now on, every round concerns this mux.
    pub fn remove(&mut self, link: LinkId) {
        self.bytes -= self.filters.remove(&link).map_or(0, |filter| filter.bytes());
    }

    /// Notes an answer that the mux may store.
    pub(crate) fn note_handed(&mut self, link: LinkId, subject: &Subject) {
        self.change(link, |filter| terms::of_subject(subject, |term| _ = filter.handed.insert(term)));
    }

    /// Whether the mux may hold something that one of these patterns matches.
    pub(crate) fn may_hold(&self, link: LinkId, patterns: &[PatternTerms]) -> bool {
        let Some(Filter { summary: Some((summary, _)), handed, awaited }) = self.filters.get(&link) else {
            return true;
        };
        let was_handed = |term| handed.contains(&term) || awaited.as_ref().is_some_and(|(_, it)| it.contains(&term));
        patterns.iter().any(|pattern| pattern.may_match(|term| was_handed(term) || summary.contains(term)))
    }

    fn change(&mut self, link: LinkId, change: impl FnOnce(&mut Filter)) {
        let Some(filter) = self.filters.get_mut(&link) else { return };
        let before = filter.bytes();
        change(filter);
        self.bytes = self.bytes - before + filter.bytes();
        if filter.terms() > self.max_terms || self.bytes > MAX_TOTAL_BYTES {
            self.remove(link);
        }
    }
}

#[cfg(test)]
mod tests {
    use imip_wire::Pattern;

    use super::*;

    const LINK: LinkId = LinkId(1);

    fn hand(filters: &mut MuxFilters, identifier: &str) {
        filters.note_handed(LINK, &Subject { kind: "object", identifier, requester: "", answer: "" });
    }

    fn may_hold(filters: &MuxFilters, key: &str) -> bool {
        filters.may_hold(LINK, &[PatternTerms::of(&Pattern::from_key(key))])
    }

    #[test]
    fn a_summary_has_every_term_and_few_others() {
        let term = |number: u32| (imip_wire::stable_hash([number.to_le_bytes()]) >> 32) as Term;
        let summary = Summary::of(10_000, (0..10_000).map(term));
        assert!((0..10_000).all(|number| summary.contains(term(number))));
        assert!((10_000..20_000).filter(|number| summary.contains(term(*number))).count() < 100);
        assert!(Summary(Bytes::new()).contains(7), "an empty body says nothing");
    }

    #[test]
    fn a_summary_replaces_only_what_was_handed_out_before_it_was_asked_for() {
        let (mut filters, empty) = (MuxFilters::new(100), || Summary::of(0, std::iter::empty()).0);
        let first = filters.wanted_summary(Instant::ZERO, LINK).unwrap();
        assert!(may_hold(&filters, "Forum 1"));
        filters.handle_summary(Instant::ZERO, LINK, first, empty());
        hand(&mut filters, "vic a Forum 1");
        let second = filters.wanted_summary(Instant::ZERO + RENEW_AFTER, LINK).unwrap();
        hand(&mut filters, "vic a Forum 2");
        filters.handle_summary(Instant::ZERO, LINK, first, empty());
        assert_eq!(["Forum 1", "Forum 2", "Forum 3"].map(|key| may_hold(&filters, key)), [true, true, false]);
        filters.handle_summary(Instant::ZERO, LINK, second, empty());
        assert_eq!(["Forum 1", "Forum 2"].map(|key| may_hold(&filters, key)), [false, true]);
        (0..100).for_each(|instance| hand(&mut filters, &format!("vic a Wiki {instance}")));
        assert!(may_hold(&filters, "Forum 3") && filters.bytes == 0);
    }
}
