//! A response, as it is given and as it arrives.

use std::fmt::Display;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use imip_wire::{Code, Failure, InvalidField, Kind, Message, WallTime};

use crate::Error;
use crate::connection::wall_time;
use crate::request::Header;

/// A response. Text that cannot stand in a header, such as a line break, turns it into an error with code 2.
#[derive(Clone, Debug, Default)]
pub struct Response {
    header: Header,
    body: Bytes,
}

impl Response {
    /// A response that no cache keeps. [`Response::default`] is one without a body.
    pub fn new(body: impl Into<Bytes>) -> Self {
        Self { header: Header::default(), body: body.into() }
    }

    /// Lets caches keep it this long, or until it is cleaned.
    #[must_use]
    pub fn cache_for(self, life: Duration) -> Self {
        self.with_field("cache_until", WallTime::new(wall_time().since_epoch().saturating_add(life)))
    }

    /// Lets caches keep it until then, or until it is cleaned.
    #[must_use]
    pub fn cache_until(self, time: SystemTime) -> Self {
        self.with_field("cache_until", WallTime::new(time.duration_since(UNIX_EPOCH).unwrap_or_default()))
    }

    /// Sets a field, which reaches the asker.
    #[must_use]
    pub fn with_field(mut self, key: &str, value: impl Display) -> Self {
        self.header.set(key, &value.to_string());
        self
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

    pub(crate) fn from_answer(answer: Message) -> Result<Self, Error> {
        let Message { fields, body, .. } = expect(Kind::Response, answer)?;
        Ok(Self { header: Header { fields, invalid: None }, body })
    }

    pub(crate) fn into_message(self) -> Result<Message, InvalidField> {
        self.header.into_message(Kind::Response, self.body)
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
