//! A response, as it is given and as it arrives.

use std::any::Any;
use std::fmt::Display;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use imip_wire::{Code, Failure, InvalidField, Kind, Message, WallTime};

use crate::clock::wall_time;
use crate::request::Header;
use crate::{Error, word};

/// A response. Text that cannot stand in a header, such as a line break, turns it into an error with code 2.
#[derive(Clone, Debug, Default)]
pub struct Response {
    header: Header,
    body: Bytes,
    /// It travels as an `error`.
    is_error: bool,
    /// Only a local copy has one, which its clones share.
    parsed: Option<Arc<Parsed>>,
}

/// What a caller has parsed from a local copy.
#[derive(Debug, Default)]
struct Parsed(OnceLock<Arc<dyn Any + Send + Sync>>);

// The value is set once and whole, so a panic cannot leave it half changed.
impl UnwindSafe for Parsed {}
impl RefUnwindSafe for Parsed {}

impl Response {
    /// A response that no cache keeps. [`Response::default`] is one without a body.
    pub fn new(body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..Self::default() }
    }

    /// An error that takes the fields of a response. With a code from 100 up and an expiry, it is cached, tagged and
    /// cleaned like one.
    pub fn error(failure: Failure) -> Self {
        Self::received(failure.to_message())
    }

    /// Lets caches keep it this long, or until it is cleaned.
    #[must_use]
    pub fn cache_for(self, ttl: Duration) -> Self {
        self.with_field("cache_until", WallTime::new(wall_time().since_epoch().saturating_add(ttl)))
    }

    /// Lets caches keep it until then, or until it is cleaned.
    #[must_use]
    pub fn cache_until(self, time: SystemTime) -> Self {
        self.with_field("cache_until", WallTime::new(time.duration_since(UNIX_EPOCH).unwrap_or_default()))
    }

    /// Adds tags, which may be any strings. A clean of any of them drops it. With more than 1,024 it is not cached.
    #[must_use]
    pub fn with_tags(self, tags: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        self.with_tag_words(tags.into_iter().map(word))
    }

    /// Adds tags that are encoded already, such as the [`tags`](Self::tags) of a response that this one is built from.
    #[must_use]
    pub fn with_tag_words(self, words: impl IntoIterator<Item: Into<String>>) -> Self {
        let mut words: Vec<String> = words.into_iter().map(Into::into).chain(self.tags().map(Into::into)).collect();
        words.sort_unstable();
        words.dedup();
        if words.is_empty() { self } else { self.with_field("tags", words.join(" ")) }
    }

    /// For this long after it expires, caches answer with it at once while one fetch renews it.
    #[must_use]
    pub fn stale_while_revalidate(self, window: Duration) -> Self {
        self.with_field("stale_while_revalidate", format_args!("{:.3}", window.as_secs_f64()))
    }

    /// For this long after it expires, caches answer with it in place of a fetch that fails.
    #[must_use]
    pub fn stale_if_error(self, window: Duration) -> Self {
        self.with_field("stale_if_error", format_args!("{:.3}", window.as_secs_f64()))
    }

    /// Sets a field, which reaches the asker.
    #[must_use]
    pub fn with_field(mut self, key: &str, value: impl Display) -> Self {
        self.header.set(key, &value.to_string());
        Self { parsed: None, ..self }
    }

    /// Its body; empty when it has none.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// Its body, to keep.
    pub fn into_body(self) -> Bytes {
        self.body
    }

    /// The node whose cache answered, if one did.
    pub fn cache_hit(&self) -> Option<&str> {
        self.field("cache_hit")
    }

    /// Whether it is an expired copy, served under `stale_while_revalidate` or `stale_if_error`.
    pub fn is_stale(&self) -> bool {
        self.field("stale") == Some("yes")
    }

    /// Its tags, each as the [`word`] that stands in the header.
    pub fn tags(&self) -> impl Iterator<Item = &str> {
        self.fields().filter(|(key, _)| *key == "tags").flat_map(|(_, words)| words.split_ascii_whitespace())
    }

    /// Its code and message, if it is an [`error`](Self::error).
    pub fn failure(&self) -> Option<Failure> {
        self.is_error.then(|| Failure::from_message(&Message::with_fields(Kind::Error, self.header.fields.clone())))
    }

    /// What `parse` makes of it. For a copy inside this process, the result is kept and later calls share it, as long
    /// as they ask for the same type.
    pub fn parsed<T: Any + Send + Sync>(&self, parse: impl FnOnce(&Self) -> T) -> Arc<T> {
        let kept = self.parsed.as_ref().and_then(|parsed| parsed.0.get()?.clone().downcast().ok());
        kept.unwrap_or_else(|| {
            let value = Arc::new(parse(self));
            if let Some(parsed) = &self.parsed {
                // Of threads that parse at the same time, the first to finish is kept.
                let _ = parsed.0.set(value.clone());
            }
            value
        })
    }

    /// What [`parsed`](Self::parsed) has kept, without touching its reference count.
    #[inline]
    pub(crate) fn already_parsed<T: Any>(&self) -> Option<&T> {
        self.parsed.as_ref()?.0.get()?.downcast_ref()
    }

    /// Until when caches may keep it.
    pub fn expires(&self) -> Option<SystemTime> {
        UNIX_EPOCH.checked_add(self.field("cache_until")?.parse::<WallTime>().ok()?.since_epoch())
    }

    /// One field's value.
    pub fn field(&self, key: &str) -> Option<&str> {
        self.header.get(key)
    }

    /// Every field, with keys in lower case with `_`.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.header.fields.iter()
    }

    pub(crate) fn is_error(&self) -> bool {
        self.is_error
    }

    /// The memory that its text and body hold.
    pub(crate) fn bytes(&self) -> usize {
        self.header.fields.as_str().len() + self.body.len()
    }

    /// Reads a `response` or an `error`.
    pub(crate) fn received(Message { kind, fields, body, .. }: Message) -> Self {
        Self { header: Header { fields, invalid: None }, body, is_error: kind == Kind::Error, parsed: None }
    }

    /// Reads a `response`, and fails for any other answer.
    pub(crate) fn from_answer(answer: Message) -> Result<Self, Error> {
        Ok(Self::received(expect(Kind::Response, answer)?))
    }

    /// The response as local hits show it, for a mux of this name.
    pub(crate) fn into_local_copy(self, mux: impl Display) -> Self {
        Self { parsed: Some(Arc::default()), ..self.with_field("cache_hit", mux) }
    }

    pub(crate) fn into_message(self) -> Result<Message, InvalidField> {
        self.header.into_message(if self.is_error { Kind::Error } else { Kind::Response }, self.body)
    }
}

/// The answer, if it is of the kind that means success.
pub(crate) fn expect(kind: Kind, answer: Message) -> Result<Message, Failure> {
    match &answer.kind {
        same if *same == kind => Ok(answer),
        Kind::Error => Err(Failure::from_message(&answer)),
        other => Err(Code::MALFORMED.because(format!("the mux answered {other} where {kind} was due"))),
    }
}
