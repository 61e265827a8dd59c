//! What a local copy is kept under.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use papaya::Equivalent;

/// A name within a group, such as a lookup's key within its type. With two parts, a hit need not join them first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CopyKey {
    text: Arc<str>,
    group_bytes: usize,
}

impl CopyKey {
    pub(crate) fn new(group: &str, name: &str) -> Self {
        Self { text: [group, name].concat().into(), group_bytes: group.len() }
    }

    pub(crate) fn group(&self) -> &str {
        &self.text[..self.group_bytes]
    }

    pub(crate) fn name(&self) -> &str {
        &self.text[self.group_bytes..]
    }

    pub(super) fn bytes(&self) -> usize {
        self.text.len()
    }
}

impl Hash for CopyKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        BorrowedKey { group: self.group(), name: self.name() }.hash(state);
    }
}

pub(super) struct BorrowedKey<'a> {
    pub(super) group: &'a str,
    pub(super) name: &'a str,
}

impl Hash for BorrowedKey<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(self.group.as_bytes());
        state.write(self.name.as_bytes());
    }
}

impl Equivalent<CopyKey> for BorrowedKey<'_> {
    #[inline]
    fn equivalent(&self, key: &CopyKey) -> bool {
        key.text.as_bytes().split_at_checked(key.group_bytes) == Some((self.group.as_bytes(), self.name.as_bytes()))
    }
}
