//! The `response` message.

use std::time::Duration;

use bytes::Bytes;

use crate::time::Seconds;
use crate::{Fields, HOP_PREFIX, Kind, Message, WallTime};

/// A response, read once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    /// Its fields, which pass through.
    pub fields: Fields,
    /// Its body.
    pub body: Bytes,
    /// Its `cache_until`, if it has one that can be read.
    pub cache_until: Option<WallTime>,
    /// The life that it had left in the cache that answered. It keeps a step of the wall clock from renewing it.
    pub life_left: Option<Duration>,
}

impl Response {
    /// Reads a `response`. Any header will do: one that cannot be understood is simply not cacheable.
    pub fn from_message(message: Message) -> Self {
        let (mut cache_until, mut life_left, mut has_hop_fields) = (None, None, false);
        for (key, value) in message.fields.iter() {
            match key {
                "cache_until" => cache_until = value.parse().ok(),
                "imip_life" => life_left = value.parse().ok().map(|Seconds(left)| left),
                _ => {}
            }
            has_hop_fields |= key.starts_with(HOP_PREFIX);
        }
        let fields =
            if has_hop_fields { message.fields.without(|key| key.starts_with(HOP_PREFIX)) } else { message.fields };
        Self { fields, body: message.body, cache_until, life_left }
    }

    /// How long it may be cached from `now`; `None` if not at all.
    pub fn life(&self, now: WallTime) -> Option<Duration> {
        let by_wall_clock = self.cache_until?.since_epoch().checked_sub(now.since_epoch())?;
        Some(self.life_left.map_or(by_wall_clock, |left| left.min(by_wall_clock))).filter(|life| !life.is_zero())
    }

    /// The `response` for a mid, or for a mux that knows only the original specification.
    pub fn into_message(self) -> Message {
        Message::with_fields(Kind::Response, self.fields).with_body(self.body)
    }

    /// The `response` for one of our own daemons.
    pub fn into_hop_message(self) -> Message {
        match self.life_left {
            Some(left) => self.into_message().with("imip_life", Seconds(left)),
            None => self.into_message(),
        }
    }
}
