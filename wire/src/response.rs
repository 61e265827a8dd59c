//! An answer that caches may keep: a `response`, or an application's `error`.

use std::time::Duration;

use bytes::Bytes;

use crate::time::Seconds;
use crate::{Code, Fields, HOP_PREFIX, Kind, Message, WallTime};

/// An answer with more tags than this is passed on uncached.
pub const MAX_TAGS: usize = 1024;

/// A `response` or an `error`, read once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    /// Its fields, which pass through.
    pub fields: Fields,
    /// Its body.
    pub body: Bytes,
    /// The code, if it is an `error`.
    pub code: Option<Code>,
    /// Its `cache_until`, if it has one that can be read.
    pub cache_until: Option<WallTime>,
    /// The time that it had left in the cache that answered. It keeps a step of the wall clock from renewing it.
    pub ttl_left: Option<Duration>,
    /// For how long after `cache_until` it may still be served.
    pub stale: StaleWindows,
    /// A hub tells its mux that a clean has overtaken this answer, so it must not be stored.
    pub is_fenced: bool,
}

/// How long an expired copy stays of use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StaleWindows {
    /// `stale_while_revalidate`: it is served while one fetch renews it.
    pub while_revalidating: Duration,
    /// `stale_if_error`: it stands in for a fetch that fails.
    pub if_error: Duration,
}

impl StaleWindows {
    /// The windows that these header lines give.
    pub fn of(lines: &str) -> Self {
        let mut windows = Self::default();
        Fields::iter_lines(lines).for_each(|(key, value)| windows.read(key, value));
        windows
    }

    /// The longer of the two.
    pub fn longest(self) -> Duration {
        self.while_revalidating.max(self.if_error)
    }

    fn read(&mut self, key: &str, value: &str) {
        let window = match key {
            "stale_while_revalidate" => &mut self.while_revalidating,
            "stale_if_error" => &mut self.if_error,
            _ => return,
        };
        *window = value.parse().map_or(Duration::ZERO, |Seconds(seconds)| seconds);
    }
}

impl Response {
    /// Reads a `response` or an `error`. Any header will do: one that cannot be understood is simply not cacheable.
    pub fn from_message(message: Message) -> Self {
        let (mut cache_until, mut ttl_left, mut stale) = (None, None, StaleWindows::default());
        let (mut is_fenced, mut has_hop_fields) = (false, false);
        let is_error = message.kind != Kind::Response;
        // `not_taken` speaks of one connection, so it is a hop's field too.
        let is_hop_field = |key: &str| key.starts_with(HOP_PREFIX) || (is_error && key == "not_taken");
        for (key, value) in message.fields.iter() {
            match key {
                "cache_until" => cache_until = value.parse().ok(),
                "imip_life" => ttl_left = value.parse().ok().map(|Seconds(left)| left),
                "imip_fenced" => is_fenced = true,
                _ => stale.read(key, value),
            }
            has_hop_fields |= is_hop_field(key);
        }
        let mut fields = if has_hop_fields { message.fields.without(is_hop_field) } else { message.fields };
        let mut code = None;
        if is_error {
            code = fields.get("code").and_then(|code| code.parse().ok()).map(Code);
            if code.is_none() {
                let failure = crate::Failure::from_message(&Message::with_fields(Kind::Error, fields));
                (fields, code) = (failure.to_message().fields, Some(failure.code));
            }
            cache_until = cache_until.filter(|_| code.is_some_and(|code| code.0 >= Code::APPLICATION.0));
        }
        Self { fields, body: message.body, code, cache_until, ttl_left, stale, is_fenced }
    }

    /// Reads a mid's answer, keeping nothing that only a daemon may say.
    pub fn from_mid(mut message: Message) -> Self {
        message.fields = message.fields.without(|key| key == "cache_hit");
        Self { ttl_left: None, is_fenced: false, ..Self::from_message(message) }
    }

    /// Its tags.
    pub fn tags(&self) -> impl Iterator<Item = &str> {
        tags_in(self.fields.as_str())
    }

    /// The message for a mid, or for a mux that knows only the original specification.
    #[inline]
    pub fn into_message(self) -> Message {
        let kind = if self.code.is_some() { Kind::Error } else { Kind::Response };
        Message::with_fields(kind, self.fields).with_body(self.body)
    }

    /// The message for one of our own daemons.
    pub fn into_hop_message(mut self) -> Message {
        if self.ttl_left.is_some() || self.is_fenced {
            let mut fields = self.fields.to_builder();
            if let Some(left) = self.ttl_left {
                fields.push("imip_life", Seconds(left));
            }
            crate::typed::Value::write(&self.is_fenced, "imip_fenced", &mut fields);
            self.fields = fields.finish();
        }
        self.into_message()
    }
}

/// The words of every `tags` field among these header lines.
pub(crate) fn tags_in(lines: &str) -> impl Iterator<Item = &str> {
    Fields::iter_lines(lines).filter(|(key, _)| *key == "tags").flat_map(|(_, tags)| tags.split_ascii_whitespace())
}
