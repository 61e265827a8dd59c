//! The question of a `get_or_fill`.

use std::fmt::Display;
use std::time::Duration;

use imip_wire::typed::Value;
use imip_wire::{Code, Failure, FieldsBuilder, Kind, MAX_TIMEOUT, Message, Name};

use crate::local::CopyKey;
use crate::request::{Header, written_key};

/// What [`Client::get_or_fill`](crate::Client::get_or_fill) looks for. Text that cannot stand in a header, such as a
/// line break, fails the call with code 2.
#[derive(Clone, Debug)]
#[must_use]
pub struct Lookup {
    kind: String,
    key: String,
    header: Header,
    timeout: Duration,
    waits: bool,
    coalesces: bool,
    replaces: Option<String>,
    /// The first field whose value could not be read.
    invalid: Option<Failure>,
}

impl Lookup {
    /// The entry of this type under `key`, which is one or more words: see [`word`](crate::word). Its identifier is
    /// the mux's deployment and then the key.
    pub fn new(kind: &str, key: &str) -> Self {
        Self {
            kind: kind.into(),
            key: key.into(),
            header: Header::default(),
            timeout: MAX_TIMEOUT,
            waits: true,
            coalesces: true,
            replaces: None,
            invalid: None,
        }
    }

    /// Sets a field. It is part of the cache key, unless it is `timeout`, `wait`, `coalesce`, `replaces` or
    /// `traceparent`.
    pub fn with_field(mut self, key: &str, value: impl Display) -> Self {
        let value = value.to_string();
        let text = Some(value.trim_ascii());
        let read = match &*written_key(key) {
            "timeout" => Duration::read(key, text).map(|timeout| self.timeout = timeout.min(MAX_TIMEOUT)),
            "wait" => bool::read(key, text).map(|waits| self.waits = waits),
            "coalesce" => bool::read(key, text).map(|coalesces| self.coalesces = coalesces),
            "replaces" => return self.replacing(&value),
            "type" => return Self { kind: value, ..self },
            "identifier" => return Self { key: value, ..self },
            _ => {
                self.header.set(key, &value);
                Ok(())
            }
        };
        Self { invalid: self.invalid.or(read.err()), ..self }
    }

    /// Sets how long to wait for another asker's fill. When that time is up, this asker gets the turn. 30 s is the
    /// default and the most.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self }
    }

    /// Asks for [`Found::Busy`](crate::Found::Busy) in place of waiting for another asker's fill.
    pub fn without_waiting(self) -> Self {
        Self { waits: false, ..self }
    }

    /// Asks for a turn of its own on a miss. It waits for no other asker, and none waits for it.
    pub fn uncoalesced(self) -> Self {
        Self { coalesces: false, ..self }
    }

    /// Counts a copy as missing if its field `version` has this value. The fill then replaces it without a clean.
    pub fn replacing(self, version: &str) -> Self {
        Self { replaces: Some(version.trim_ascii().into()), ..self }
    }

    pub(crate) fn kind(&self) -> &str {
        &self.kind
    }

    pub(crate) fn key(&self) -> &str {
        &self.key
    }

    pub(crate) fn requester(&self) -> Option<&str> {
        self.header.get("requester")
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Whether a copy with this `version` is the one to be replaced.
    pub(crate) fn rejects(&self, version: Option<&str>) -> bool {
        version.is_some() && version == self.replaces.as_deref()
    }

    /// The size of its header, if it can be sent.
    pub(crate) fn check(&self) -> Result<usize, Failure> {
        if let Some(invalid) = &self.header.invalid {
            return Err(Code::MALFORMED.because(invalid.to_string()));
        }
        let replaces = self.replaces.as_deref().unwrap_or_default();
        let has_control = |text: &str| text.contains(|c: char| c.is_ascii_control());
        let problem = if self.kind.is_empty() || self.kind.contains(' ') || has_control(&self.kind) {
            "a lookup's type is one word"
        } else if has_control(&self.key) || has_control(replaces) {
            "a lookup's key and version cannot hold control characters; encode them with word()"
        } else {
            // The deployment and the names of the fields take less than 200 bytes.
            let bytes = self.kind.len() + self.key.len() + replaces.len() + self.header.fields.as_str().len() + 200;
            return self.invalid.clone().map_or(Ok(bytes), Err);
        };
        Err(Code::MALFORMED.because(problem))
    }

    pub(crate) fn copy_key(&self) -> CopyKey {
        match self.header.fields.without(|key| key == "traceparent").as_str() {
            "" => CopyKey::new(&self.kind, &self.key),
            fields => CopyKey::new(&self.kind, &format!("{}\n{fields}", self.key)),
        }
    }

    pub(crate) fn to_message(&self, deployment: &Name, timeout: Duration) -> Message {
        let mut fields = FieldsBuilder::with_capacity(self.key.len() + 128);
        fields.push("type", &self.kind);
        fields.push("identifier", format!("{deployment} {}", self.key).trim_ascii_end());
        for (key, value) in self.header.fields.iter() {
            // These fields were checked when they were set.
            let _ = fields.try_push(key, value);
        }
        Duration::from_millis(timeout.as_millis().max(1) as u64).write("timeout", &mut fields);
        for (key, is_on) in [("wait", self.waits), ("coalesce", self.coalesces)] {
            if !is_on {
                fields.push(key, "no");
            }
        }
        self.replaces.write("replaces", &mut fields);
        Message::with_fields(Kind::GetOrFill, fields.finish())
    }
}
