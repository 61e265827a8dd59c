//! One cached answer, laid out to take little memory and few cache misses.

use std::time::Duration;

use bytes::Bytes;
use imip_wire::{Instant, Key, Lookup, Subject};

use super::eviction::Recency;

/// A body up to this size lies beside the key, and is copied out for each hit. That is cheaper than sharing it.
const INLINE_BODY_BYTES: usize = 1024;
/// What sharing a larger one costs.
const SHARED_BODY_OVERHEAD_BYTES: usize = 64;

/// When an entry may be served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lifetime {
    /// It is fresh until then.
    pub(crate) expires: Instant,
    /// It is kept for this long afterwards, as an expired copy.
    pub(crate) grace: Duration,
}

/// A slot of the store. The default is a vacant one.
#[derive(Default)]
pub(crate) struct Entry {
    /// The key's lines, the answer's lines, and the body if it is small.
    text: Box<[u8]>,
    large_body: Option<Box<Bytes>>,
    expires: Instant,
    grace_seconds: u32,
    key_bytes: u32,
    fields_bytes: u32,
    pub(super) hash: u32,
    pub(super) serial: u32,
    is_fill: bool,
    is_error: bool,
    pub(super) recency: Recency,
}

impl Entry {
    pub(crate) fn new(key: &Key, fields: &str, body: &Bytes, is_error: bool, lifetime: Lifetime) -> Option<Self> {
        let is_inline = body.len() <= INLINE_BODY_BYTES;
        Some(Self {
            text: [key.as_str().as_bytes(), fields.as_bytes(), if is_inline { body } else { &[] }].concat().into(),
            large_body: (!is_inline).then(|| Box::new(body.clone())),
            expires: lifetime.expires,
            grace_seconds: u32::try_from(lifetime.grace.as_millis().div_ceil(1000)).unwrap_or(u32::MAX),
            key_bytes: key.as_str().len().try_into().ok()?,
            fields_bytes: fields.len().try_into().ok()?,
            is_fill: key.is_fill(),
            is_error,
            ..Self::default()
        })
    }

    pub(super) fn is_vacant(&self) -> bool {
        self.text.is_empty()
    }

    #[inline]
    pub(super) fn has_key(&self, lookup: Lookup) -> bool {
        self.is_fill == lookup.is_fill && self.text.get(..self.key_bytes as usize) == Some(lookup.key)
    }

    /// What a hit reads of it, outside its slot.
    #[inline]
    pub(super) fn text(&self) -> &[u8] {
        &self.text
    }

    pub(super) fn subject(&self) -> Subject<'_> {
        Key::subject_of(self.lines(0, self.key_bytes), self.fields())
    }

    /// The answer's header lines.
    #[inline]
    pub(crate) fn fields(&self) -> &str {
        self.lines(self.key_bytes, self.fields_bytes)
    }

    #[inline]
    pub(crate) fn body(&self) -> &[u8] {
        match &self.large_body {
            Some(body) => body,
            None => &self.text[self.key_bytes as usize + self.fields_bytes as usize..],
        }
    }

    /// The body for a message, which shares a large one and copies a small one.
    #[inline]
    pub(crate) fn to_body(&self) -> Bytes {
        self.large_body.as_deref().map_or_else(|| Bytes::copy_from_slice(self.body()), Bytes::clone)
    }

    pub(crate) fn is_error(&self) -> bool {
        self.is_error
    }

    pub(crate) fn expires(&self) -> Instant {
        self.expires
    }

    /// When it is of no more use, even as an expired copy; zero once it has been cleaned.
    #[inline]
    pub(super) fn kept_until(&self) -> Instant {
        self.expires + Duration::from_secs(self.grace_seconds.into())
    }

    pub(super) fn mark_cleaned(&mut self) {
        (self.expires, self.grace_seconds) = (Instant::ZERO, 0);
    }

    /// The memory that it holds beside its slot. The allocator rounds a size up by a sixteenth on average.
    pub(super) fn heap_bytes(&self) -> usize {
        let bytes =
            self.text.len() + self.large_body.as_ref().map_or(0, |body| body.len() + SHARED_BODY_OVERHEAD_BYTES);
        bytes + bytes / 16
    }

    #[inline]
    fn lines(&self, start: u32, length: u32) -> &str {
        let lines = std::str::from_utf8(&self.text[start as usize..][..length as usize]);
        debug_assert!(lines.is_ok(), "both parts were copied from text");
        lines.unwrap_or("")
    }
}
