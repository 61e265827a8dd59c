//! The key under which a request's answer is cached.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crate::scan::{find_blank, split_word};
use crate::{Fields, FieldsBuilder, Lookup, READ_TYPES, Subject};

/// The fields that start a key, in their order there.
const LEADING: [&str; 4] = ["type", "identifier", "requester", "server"];

/// What a request asks for: all of its fields but those that say how to ask, such as `timeout`, in one spelling.
#[derive(Clone, Debug)]
pub struct Key {
    /// Header lines: those of `LEADING` that are present, then the others sorted by key. Where the request's header
    /// starts with exactly those lines, this is that header itself, and what follows `length` is no part of the key.
    text: Arc<str>,
    length: u32,
    /// Where each of the `LEADING` lines ends.
    ends: [u32; 4],
    /// A mid may fill in anything for its deployment, so what it gives must never answer a `request`.
    is_fill: bool,
}

impl Key {
    /// The key that a header starts with, if it has a type and an identifier there and spells them as a key does. Nearly
    /// all do, and then nothing needs to be built.
    #[inline]
    pub(crate) fn at_start_of(header: &Fields, is_fill: bool) -> Option<Self> {
        let text = header.shared()?;
        let bytes = text.as_bytes();
        let after_type = end_of_line(bytes, 0, b"type: ", false)?;
        let after_identifier = end_of_line(bytes, after_type, b"identifier: ", true)?;
        let after_requester = end_of_line(bytes, after_identifier, b"requester: ", true).unwrap_or(after_identifier);
        let end = end_of_line(bytes, after_requester, b"server: ", false).unwrap_or(after_requester);
        let length = u32::try_from(end).ok()?;
        let ends = [after_type as u32, after_identifier as u32, after_requester as u32, length];
        Some(Self { text: text.clone(), length, ends, is_fill })
    }

    /// The key of the header `source`, given the values of its `LEADING` fields and the `others` that count.
    pub(crate) fn new(
        leading: [Option<&str>; 4],
        mut others: Vec<(&str, &str)>,
        source: &Fields,
        is_fill: bool,
    ) -> Self {
        let mut text = FieldsBuilder::with_capacity(source.as_str().len());
        let length = |text: &FieldsBuilder| u32::try_from(text.as_str().len()).unwrap_or(u32::MAX);
        let mut ends = [0; 4];
        for ((key, value), end) in LEADING.into_iter().zip(leading).zip(&mut ends) {
            match value {
                Some(value) if !value.contains('\t') && !value.contains("  ") => text.push_checked(key, value),
                Some(value) => text.push_checked(key, &value.split_ascii_whitespace().collect::<Vec<_>>().join(" ")),
                None => {}
            }
            *end = length(&text);
        }
        others.sort_by_key(|(key, _)| *key);
        others.into_iter().for_each(|(key, value)| text.push_checked(key, value));
        Self { text: text.as_str().into(), length: length(&text), ends, is_fill }
    }

    #[inline]
    fn leading(&self, index: usize) -> Option<&str> {
        let line_start = index.checked_sub(1).map_or(0, |previous| self.ends[previous] as usize);
        self.text.get(line_start + LEADING[index].len() + 2..(self.ends[index] as usize).checked_sub(1)?)
    }

    /// The request's `type`.
    #[inline]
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
    #[inline]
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

    /// Whether it is the key of a `get_or_fill`.
    pub fn is_fill(&self) -> bool {
        self.is_fill
    }

    /// The same words as the key of a `get_or_fill`, or as that of a `request`.
    #[must_use]
    pub fn for_fill(&self, is_fill: bool) -> Self {
        Self { is_fill, ..self.clone() }
    }

    /// What finds its entry in a cache.
    #[inline]
    pub fn lookup(&self) -> Lookup<'_> {
        Lookup { key: self.as_str().as_bytes(), is_fill: self.is_fill, replaces: None }
    }

    /// The key together with the header lines of an `answer`, to compare with patterns.
    pub fn subject<'a>(&'a self, answer: &'a str) -> Subject<'a> {
        Subject { kind: self.kind(), identifier: self.identifier(), requester: self.requester().unwrap_or(""), answer }
    }

    /// The same for a key that was kept as the `text` that [`Key::as_str`] gave.
    pub fn subject_of<'a>(text: &'a str, answer: &'a str) -> Subject<'a> {
        let mut lines = Fields::iter_lines(text);
        let mut next = |name| lines.next().filter(|(key, _)| *key == name).map_or("", |(_, value)| value);
        Subject { kind: next(LEADING[0]), identifier: next(LEADING[1]), requester: next(LEADING[2]), answer }
    }

    /// The key's fields.
    pub fn fields(&self) -> Fields {
        Fields::from_lines(self.as_str())
    }

    /// The key's fields as they are written.
    #[inline]
    pub fn as_str(&self) -> &str {
        self.text.get(..self.length as usize).unwrap_or(&self.text)
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        self.text.len()
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.is_fill == other.is_fill && self.as_str() == other.as_str()
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(self.as_str().as_bytes());
    }
}

/// The end of the line at `start`, if it has this `prefix` and then one word, or `several` with one space between them.
#[inline(always)]
fn end_of_line<const N: usize>(header: &[u8], start: usize, prefix: &[u8; N], several: bool) -> Option<usize> {
    let mut rest = header.get(start..)?.strip_prefix(prefix)?;
    loop {
        let length = find_blank(rest).filter(|length| *length > 0)?;
        match rest.get(length..)? {
            [b'\n', after @ ..] => return Some(header.len() - after.len()),
            [b' ', after @ ..] if several => rest = after,
            _ => return None,
        }
    }
}
