//! Cleans that are still owed: a hub's that were not confirmed, and a mux's that found no hub.

use std::collections::BTreeMap;

use imip_wire::Pattern;

const MAX_PATTERNS: usize = 4096;
const MAX_BYTES: usize = 1 << 20;

/// A moment in a backlog's life. A clean that starts at a mark pays what was owed before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(u64);

/// A bounded set of patterns. When it is full it becomes the one pattern that matches everything, so nothing is lost.
#[derive(Debug, Default)]
pub struct PendingCleans {
    owed: BTreeMap<Pattern, Mark>,
    bytes: usize,
    latest: Mark,
}

impl PendingCleans {
    /// Notes that `pattern` is owed.
    pub fn add(&mut self, mut pattern: Pattern) {
        let full = self.owed.len() >= MAX_PATTERNS || self.bytes + pattern.bytes() > MAX_BYTES;
        let everything = Pattern::everything();
        if pattern == everything || self.owed.contains_key(&everything) || (full && !self.owed.contains_key(&pattern)) {
            (self.owed, self.bytes, pattern) = (BTreeMap::new(), 0, everything);
        }
        self.latest.0 += 1;
        let bytes = pattern.bytes();
        if self.owed.insert(pattern, self.latest).is_none() {
            self.bytes += bytes;
        }
    }

    /// The present moment.
    pub fn mark(&self) -> Mark {
        self.latest
    }

    /// A clean of `pattern` that started at `started` has been done. Returns whether that paid a debt.
    pub fn pay(&mut self, pattern: &Pattern, started: Mark) -> bool {
        let paid = self.owed.get(pattern).is_some_and(|owed_since| *owed_since <= started);
        if paid {
            self.owed.remove(pattern);
            self.bytes -= pattern.bytes();
        }
        paid
    }

    /// What is owed.
    pub fn patterns(&self) -> impl ExactSizeIterator<Item = &Pattern> {
        self.owed.keys()
    }
}

impl FromIterator<Pattern> for PendingCleans {
    fn from_iter<I: IntoIterator<Item = Pattern>>(patterns: I) -> Self {
        let mut backlog = Self::default();
        patterns.into_iter().for_each(|pattern| backlog.add(pattern));
        backlog
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clean_pays_only_what_was_owed_when_it_started() {
        let pattern = Pattern::from_key("Forum 1");
        let mut backlog = PendingCleans::from_iter([pattern.clone()]);
        let started = backlog.mark();
        backlog.add(pattern.clone());
        assert!(!backlog.pay(&pattern, started));
        assert!(backlog.pay(&pattern, backlog.mark()));
        assert_eq!((backlog.patterns().len(), backlog.bytes), (0, 0));
    }

    #[test]
    fn a_full_backlog_owes_everything() {
        let backlog: PendingCleans = (0..MAX_PATTERNS + 9).map(|n| Pattern::from_key(&format!("Forum {n}"))).collect();
        assert!(backlog.patterns().eq([&Pattern::everything()]));
    }
}
