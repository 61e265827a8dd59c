//! The key under which a request's answer is cached.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crate::scan::split_word;
use crate::{Fields, FieldsBuilder, READ_TYPES};

/// The fields that start a key, in their order there.
const LEADING: [&str; 4] = ["type", "identifier", "requester", "server"];

/// What a request asks for: all of its fields but `timeout`, `idempotent`, `from` and `traceparent`, in one spelling.
#[derive(Clone, Debug)]
pub struct Key {
    /// Header lines: those of `LEADING` that are present, then the others sorted by key.
    text: Arc<str>,
    /// Where each of the `LEADING` lines ends.
    ends: [u32; 4],
}

impl Key {
    /// The key of a header that starts with just its leading lines, spelled as a key spells them. Most do, and then
    /// nothing needs to be built.
    fn as_written(leading: [Option<&str>; 4], source: &Fields) -> Option<Self> {
        let text = source.shared()?;
        let (mut ends, mut end) = ([0; 4], 0);
        for index in 0..LEADING.len() {
            if let Some(value) = leading[index] {
                let value_start = end + LEADING[index].len() + 2;
                let is_in_place = text.as_bytes().get(value_start..)?.as_ptr() == value.as_ptr()
                    && text.as_bytes()[end..].starts_with(LEADING[index].as_bytes());
                if !is_in_place || !is_single_spaced(value) {
                    return None;
                }
                end = value_start + value.len() + 1;
            }
            ends[index] = u32::try_from(end).ok()?;
        }
        Some(Self { text: if end == text.len() { text.clone() } else { text.get(..end)?.into() }, ends })
    }

    /// The key of the header `source`, given the values of its `LEADING` fields and the `others` that count.
    pub(crate) fn new(leading: [Option<&str>; 4], mut others: Vec<(&str, &str)>, source: &Fields) -> Self {
        if let Some(key) = others.is_empty().then(|| Self::as_written(leading, source)).flatten() {
            return key;
        }
        let mut text = FieldsBuilder::with_capacity(source.as_str().len());
        let mut ends = [0; 4];
        for ((key, value), end) in LEADING.into_iter().zip(leading).zip(&mut ends) {
            match value {
                Some(value) if is_single_spaced(value) => text.push_checked(key, value),
                Some(value) => text.push_checked(key, &value.split_ascii_whitespace().collect::<Vec<_>>().join(" ")),
                None => {}
            }
            *end = u32::try_from(text.as_str().len()).unwrap_or(u32::MAX);
        }
        others.sort_by_key(|(key, _)| *key);
        others.into_iter().for_each(|(key, value)| text.push_checked(key, value));
        Self { text: text.as_str().into(), ends }
    }

    fn leading(&self, index: usize) -> Option<&str> {
        let line_start = index.checked_sub(1).map_or(0, |previous| self.ends[previous] as usize);
        self.text.get(line_start + LEADING[index].len() + 2..(self.ends[index] as usize).checked_sub(1)?)
    }

    /// The request's `type`.
    pub fn kind(&self) -> &str {
        self.leading(0).unwrap_or("")
    }

    /// The identifier's words, with one space between them.
    pub fn identifier(&self) -> &str {
        self.leading(1).unwrap_or("")
    }

    /// The requester's words, likewise.
    pub fn requester(&self) -> Option<&str> {
        self.leading(2)
    }

    /// The one server that may answer.
    pub fn server(&self) -> Option<&str> {
        self.leading(3)
    }

    /// The identifier's first word.
    pub fn deployment(&self) -> &str {
        split_word(self.identifier()).0
    }

    /// For the [`READ_TYPES`]: the identifier's second word, empty if it has none.
    pub fn customer(&self) -> Option<&str> {
        READ_TYPES.contains(&self.kind()).then(|| split_word(split_word(self.identifier()).1).0)
    }

    /// The key's fields.
    pub fn fields(&self) -> Fields {
        Fields::from_shared(self.text.clone())
    }

    /// The key's fields as they are written.
    pub fn as_str(&self) -> &str {
        &self.text
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

fn is_single_spaced(words: &str) -> bool {
    // No early exit, so that the loop is vectorized. A value never starts with a space or a tab.
    let (bytes, following) = (words.as_bytes(), words.as_bytes().get(1..).unwrap_or_default());
    !bytes.iter().zip(following).fold(false, |found, (a, b)| found | (*b == b'\t') | ((*a == b' ') & (*b == b' ')))
}
