//! The cleans that no mux has taken yet.

use std::collections::BTreeSet;

use imip_wire::Pattern;

/// These are the bounds of the cleans that a mux keeps on its disk.
const MAX_CLEANS: usize = 4096;
const MAX_BYTES: usize = 1 << 20;

/// A set of cleans. Past its bounds, it becomes one clean of everything.
#[derive(Debug, Default)]
pub(crate) struct UndeliveredCleans {
    cleans: BTreeSet<Pattern>,
    bytes: usize,
    is_everything: bool,
}

impl UndeliveredCleans {
    pub(crate) fn insert(&mut self, clean: Pattern) {
        let bytes = clean.bytes();
        if !self.is_everything && self.cleans.insert(clean) {
            self.bytes += bytes;
        }
        if self.cleans.len() > MAX_CLEANS || self.bytes > MAX_BYTES {
            *self = Self { is_everything: true, ..Self::default() };
        }
    }

    pub(crate) fn pop(&mut self) -> Option<Pattern> {
        if std::mem::take(&mut self.is_everything) {
            return Some(Pattern::everything());
        }
        let clean = self.cleans.pop_first()?;
        self.bytes -= clean.bytes();
        Some(clean)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.cleans.is_empty() && !self.is_everything
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(keys: impl Iterator<Item = String>) -> Vec<Pattern> {
        let mut cleans = UndeliveredCleans::default();
        keys.for_each(|key| cleans.insert(Pattern::from_key(&key)));
        std::iter::from_fn(|| cleans.pop()).collect()
    }

    #[test]
    fn equal_cleans_are_kept_once_and_too_many_become_a_clean_of_everything() {
        let everything = [Pattern::everything()];
        assert_eq!(kept((0..10_000).map(|number| (number % MAX_CLEANS).to_string())).len(), MAX_CLEANS);
        assert_eq!(kept((0..10_000).map(|number| number.to_string())), everything);
        assert_eq!(kept((0..40).map(|number| format!("{number:050000}"))), everything);
    }
}
