//! Cleans that are still to be confirmed: a hub's that missed some hubs, and a mux's or a client's that found nobody
//! to run them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::Pattern;

const BYTES_PER_PATTERN: usize = 256;
/// Tags are joined into patterns of this size at most, which fit into any header.
const JOINED_TAG_BYTES: usize = 16 << 10;
/// Widening starts by cutting identifiers to this many words.
const MOST_WORDS_KEPT: usize = 6;

/// A moment in the life of [`PendingCleans`]. A clean that starts at a mark confirms what was recorded before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(u64);

/// A bounded set of patterns. When it is full, similar patterns are replaced by a wider one, so nothing is lost.
#[derive(Debug)]
pub struct PendingCleans {
    recorded: BTreeMap<Pattern, Mark>,
    bytes: usize,
    latest: Mark,
    max_patterns: usize,
}

impl Default for PendingCleans {
    fn default() -> Self {
        Self::new(Self::DEFAULT_LIMIT)
    }
}

impl PendingCleans {
    /// How many patterns [`PendingCleans::default`] holds.
    pub const DEFAULT_LIMIT: usize = 4096;

    /// An empty set with room for this many patterns.
    pub fn new(max_patterns: usize) -> Self {
        Self { recorded: BTreeMap::new(), bytes: 0, latest: Mark::default(), max_patterns }
    }

    /// Notes that `pattern` is still to be cleaned. Returns whether the set of patterns has changed.
    pub fn record(&mut self, pattern: Pattern) -> bool {
        self.latest.0 += 1;
        let everything = Pattern::everything();
        let is_new = if pattern == everything || self.recorded.contains_key(&everything) {
            let is_new = !self.recorded.contains_key(&everything);
            self.replace(self.patterns().cloned().collect(), everything);
            is_new
        } else {
            self.insert(pattern)
        };
        if self.exceeds(self.max_patterns) {
            self.widen();
        }
        is_new
    }

    /// The present moment.
    pub fn mark(&self) -> Mark {
        self.latest
    }

    /// A clean of `pattern` that started at `started` has been done. Returns whether that took it off the set.
    pub fn confirm(&mut self, pattern: &Pattern, started: Mark) -> bool {
        let is_confirmed = self.recorded.get(pattern).is_some_and(|recorded| *recorded <= started);
        if is_confirmed {
            self.remove(pattern);
        }
        is_confirmed
    }

    /// What is still to be cleaned.
    pub fn patterns(&self) -> impl ExactSizeIterator<Item = &Pattern> {
        self.recorded.keys()
    }

    /// Frees a quarter of the room. Joining tags loses nothing, so that comes first. Then ever fewer words of the
    /// identifier are kept, and only for the largest groups of patterns that agree in them.
    fn widen(&mut self) {
        let target = self.max_patterns - self.max_patterns / 4;
        self.join_tags();
        for words in (0..=MOST_WORDS_KEPT).rev() {
            // Without its tags, a pattern that has nothing else would clean every tenant's objects.
            let groups = self.groups(|pattern| {
                Some(pattern.truncated(words))
                    .filter(|wider| wider.kind().is_some() || wider.identifier().next().is_some())
            });
            for (wider, members) in groups {
                if self.exceeds(target) {
                    self.replace(members, wider);
                }
            }
        }
        if self.exceeds(self.max_patterns) {
            self.replace(self.patterns().cloned().collect(), Pattern::everything());
        }
    }

    fn join_tags(&mut self) {
        let untagged = |pattern: &Pattern| (pattern.tags().len() > 0).then(|| pattern.clone().with_tag_words([""; 0]));
        for (words, mut members) in self.groups(untagged) {
            while !members.is_empty() {
                let mut bytes = 0;
                let fits = |member: &&Pattern| {
                    bytes += member.bytes();
                    bytes <= JOINED_TAG_BYTES
                };
                let count = members.iter().take_while(fits).count().max(1);
                let part: Vec<Pattern> = members.drain(..count).collect();
                let joined = words.clone().with_tag_words(part.iter().flat_map(Pattern::tags));
                self.replace(part, joined);
            }
        }
    }

    /// The patterns that have the same `common` form as another, the largest group first.
    fn groups(&self, common: impl Fn(&Pattern) -> Option<Pattern>) -> Vec<(Pattern, Vec<Pattern>)> {
        let mut groups = BTreeMap::<Pattern, Vec<Pattern>>::new();
        for (form, pattern) in self.patterns().filter_map(|pattern| Some((common(pattern)?, pattern))) {
            groups.entry(form).or_default().push(pattern.clone());
        }
        let mut groups: Vec<_> = groups.into_iter().filter(|(_, members)| members.len() > 1).collect();
        groups.sort_by_key(|(_, members)| Reverse(members.len()));
        groups
    }

    fn exceeds(&self, patterns: usize) -> bool {
        self.recorded.len() > patterns || self.bytes > patterns * BYTES_PER_PATTERN
    }

    fn replace(&mut self, patterns: Vec<Pattern>, wider: Pattern) {
        patterns.iter().for_each(|pattern| self.remove(pattern));
        self.insert(wider);
    }

    fn insert(&mut self, pattern: Pattern) -> bool {
        let bytes = pattern.bytes();
        let is_new = self.recorded.insert(pattern, self.latest).is_none();
        self.bytes += if is_new { bytes } else { 0 };
        is_new
    }

    fn remove(&mut self, pattern: &Pattern) {
        self.bytes -= self.recorded.remove(pattern).map_or(0, |_| pattern.bytes());
    }
}

impl Extend<Pattern> for PendingCleans {
    fn extend<I: IntoIterator<Item = Pattern>>(&mut self, patterns: I) {
        patterns.into_iter().for_each(|pattern| _ = self.record(pattern));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pending(patterns: impl IntoIterator<Item = Pattern>) -> PendingCleans {
        let mut pending = PendingCleans::default();
        pending.extend(patterns);
        pending
    }

    #[test]
    fn a_clean_confirms_only_what_was_recorded_when_it_started() {
        let pattern = Pattern::from_key("Forum 1");
        let mut pending = pending([pattern.clone()]);
        let started = pending.mark();
        assert!(!pending.record(pattern.clone()));
        assert!(!pending.confirm(&pattern, started));
        assert!(pending.confirm(&pattern, pending.mark()));
        assert_eq!((pending.patterns().len(), pending.bytes), (0, 0));
    }

    #[test]
    fn overflow_widens_only_the_patterns_that_caused_it() {
        let others = [Pattern::new("object", "vic a Page 1", ""), Pattern::new("object", "vic a Page 2", "")];
        let flood = (0..PendingCleans::DEFAULT_LIMIT - 1)
            .map(|item| Pattern::new("object", &format!("shop acme Item {item}"), ""));
        let pending = pending(others.iter().cloned().chain(flood));
        assert!(pending.patterns().eq([&Pattern::new("object", "shop acme Item", ""), &others[0], &others[1]]));
    }

    #[test]
    fn tags_are_joined_and_none_is_lost() {
        let pending = pending((0..20_000).map(|item| Pattern::everything().with_tag_words([format!("item:{item}")])));
        assert!(pending.patterns().all(|pattern| (1..JOINED_TAG_BYTES).contains(&pattern.tags().len())));
        assert_eq!(pending.patterns().flat_map(Pattern::tags).count(), 20_000);
    }

    #[test]
    fn patterns_with_nothing_in_common_become_everything() {
        let pending =
            pending((0..PendingCleans::DEFAULT_LIMIT + 9).map(|kind| Pattern::new(&format!("t{kind}"), "", "")));
        assert!(pending.patterns().eq([&Pattern::everything()]));
    }
}
