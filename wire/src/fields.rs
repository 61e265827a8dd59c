//! A header's `key: value` lines.

use std::fmt::{self, Display, Write};
use std::sync::Arc;

use crate::scan::find;

/// The fields of a header, without `body_length`, held as the very text that is written: forwarding them is one copy
/// and cloning them none.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Fields(Option<Arc<str>>);

/// A key or value that cannot stand in a header.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidField {
    /// The key is empty, reserved, or holds a space, colon or control character.
    #[error("{0:?} cannot be a field's key: use one word without a colon, other than body_length")]
    Key(String),
    /// The value of this key holds a line break or another control character.
    #[error("the value of {0} holds a line break or control character: put such text in the body")]
    Value(String),
}

impl Fields {
    /// Copies lines that [`Fields::as_str`] gave.
    #[inline]
    pub fn from_lines(lines: &str) -> Self {
        Self((!lines.is_empty()).then(|| lines.into()))
    }

    pub(crate) fn shared(&self) -> Option<&Arc<str>> {
        self.0.as_ref()
    }

    /// The lines as they are written.
    #[inline]
    pub fn as_str(&self) -> &str {
        self.0.as_deref().unwrap_or("")
    }

    /// Each key and value, in order.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        Self::iter_lines(self.as_str())
    }

    /// Each key and value of lines that [`Fields::as_str`] gave.
    #[inline]
    pub fn iter_lines(lines: &str) -> impl Iterator<Item = (&str, &str)> {
        let mut rest = lines;
        std::iter::from_fn(move || {
            let (key, after) = rest.split_at_checked(find(b':', rest.as_bytes())?)?;
            let after = after.get(2..)?;
            let (value, after) = after.split_at_checked(find(b'\n', after.as_bytes())?)?;
            rest = after.get(1..)?;
            Some((key, value))
        })
    }

    /// The first value of `key`, which is in lower case with `_`.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.iter().find(|(candidate, _)| *candidate == key).map(|(_, value)| value)
    }

    /// A builder that starts with these fields.
    pub fn to_builder(&self) -> FieldsBuilder {
        FieldsBuilder::from_lines(self.as_str())
    }

    /// These fields less those whose key is `unwanted`.
    pub fn without(&self, unwanted: impl Fn(&str) -> bool) -> Self {
        if !self.iter().any(|(key, _)| unwanted(key)) {
            return self.clone();
        }
        let mut kept = FieldsBuilder::with_capacity(self.as_str().len());
        self.iter().filter(|(key, _)| !unwanted(key)).for_each(|(key, value)| kept.push_checked(key, value));
        kept.finish()
    }
}

impl fmt::Debug for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

/// Collects [`Fields`]. No value can break out of its line.
#[derive(Clone, Debug, Default)]
pub struct FieldsBuilder(String);

impl FieldsBuilder {
    /// A builder with room for `bytes` of text.
    pub fn with_capacity(bytes: usize) -> Self {
        Self(String::with_capacity(bytes))
    }

    /// A builder that starts with lines that [`Fields::as_str`] gave.
    pub fn from_lines(lines: &str) -> Self {
        let mut builder = Self::with_capacity(lines.len() + 64);
        builder.push_lines(lines);
        builder
    }

    /// Adds a field whose key is the program's own. Control characters in the value become spaces.
    pub fn push(&mut self, key: &'static str, value: impl Display) {
        self.0.push_str(key);
        self.0.push_str(": ");
        let start = self.0.len();
        // Writing to a `String` cannot fail.
        let _ = write!(self.0, "{value}");
        if has_control(&self.0[start..]) {
            let value = self.0.split_off(start).replace(|c: char| c.is_ascii_control(), " ");
            self.0.push_str(&value);
        }
        self.0.push('\n');
    }

    /// Adds a field that a user or a peer wrote, bringing the key to its written form and trimming the value.
    pub fn try_push(&mut self, key: &str, value: &str) -> Result<(), InvalidField> {
        let (key, value) = (key.trim_ascii(), value.trim_ascii());
        if key.is_empty() || is_body_length(key) || key.bytes().any(|byte| byte <= b' ' || byte == b':' || byte == 127)
        {
            return Err(InvalidField::Key(key.to_owned()));
        }
        if has_control(value) {
            return Err(InvalidField::Value(key.to_owned()));
        }
        if key.bytes().any(|byte| byte == b'-' || byte.is_ascii_uppercase()) {
            self.push_checked(&key.to_ascii_lowercase().replace('-', "_"), value);
        } else {
            self.push_checked(key, value);
        }
        Ok(())
    }

    /// Adds a field taken from other [`Fields`].
    pub(crate) fn push_checked(&mut self, key: &str, value: &str) {
        for part in [key, ": ", value, "\n"] {
            self.0.push_str(part);
        }
    }

    pub(crate) fn push_lines(&mut self, written: &str) {
        self.0.push_str(written);
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// The fields added so far.
    pub fn finish(self) -> Fields {
        Fields((!self.0.is_empty()).then(|| self.0.into()))
    }
}

/// Whether `text` holds a control character other than a tab.
pub(crate) fn has_control(text: &str) -> bool {
    // No early exit, so that the loop is vectorized.
    text.bytes().fold(false, |found, byte| found | (byte < b' ' && byte != b'\t') | (byte == 127))
}

pub(crate) fn is_body_length(key: impl AsRef<[u8]>) -> bool {
    let key = key.as_ref();
    key.eq_ignore_ascii_case(b"body_length") || key.eq_ignore_ascii_case(b"body-length")
}
