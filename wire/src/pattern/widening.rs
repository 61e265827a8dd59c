//! Patterns that match more, for when several must be held or sent as one.

use super::{ANY, Pattern};

impl Pattern {
    /// The narrowest pattern without tags that matches all that these two do.
    #[must_use]
    pub fn covering(&self, other: &Self) -> Self {
        let common = |ours: &str, theirs: &str| {
            let pairs = ours.split_ascii_whitespace().zip(theirs.split_ascii_whitespace());
            pairs.map(|(ours, theirs)| if ours == theirs { ours } else { ANY }).collect::<Vec<_>>().join(" ")
        };
        let kind = if self.kind == other.kind { &self.kind } else { ANY };
        Self::new(kind, &common(&self.identifier, &other.identifier), &common(&self.requester, &other.requester))
    }

    /// The pattern without its tags and requester, and with no more than `words` words of its identifier.
    #[must_use]
    pub fn truncated(&self, words: usize) -> Self {
        let identifier: Vec<&str> = self.identifier.split_ascii_whitespace().take(words).collect();
        Self::new(&self.kind, &identifier.join(" "), "")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_covering_pattern_keeps_what_both_have_in_common() {
        let (one, other) =
            (Pattern::new("object", "vic a Forum 1", "snc x"), Pattern::new("object", "vic b Forum", "snc"));
        assert_eq!(one.covering(&other), Pattern::new("object", "vic * Forum", "snc"));
        assert_eq!(one.covering(&Pattern::everything().with_tag_words(["a"])), Pattern::everything());
    }
}
