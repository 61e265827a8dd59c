//! A request, as it is asked and as it is served.

use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;
use imip_wire::{Code, Failure, Fields, FieldsBuilder, InvalidField, Kind, MAX_TIMEOUT, Message};

/// Header fields that came from the user. The first that cannot stand in a header is remembered and fails the call,
/// so that builders chain and no text is ever altered to fit.
#[derive(Clone, Debug, Default)]
pub(crate) struct Header {
    pub(crate) fields: Fields,
    pub(crate) invalid: Option<InvalidField>,
}

impl Header {
    /// Sets a field, in place of any earlier value.
    pub(crate) fn set(&mut self, key: &str, value: &str) {
        let written = written_key(key);
        let mut fields = self.fields.without(|other| other == written).to_builder();
        match fields.try_push(key, value) {
            Ok(()) => self.fields = fields.finish(),
            Err(invalid) => _ = self.invalid.get_or_insert(invalid),
        }
    }

    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        self.fields.get(&written_key(key))
    }

    pub(crate) fn into_message(self, kind: Kind, body: Bytes) -> Result<Message, InvalidField> {
        self.invalid.map_or_else(|| Ok(Message::with_fields(kind, self.fields).with_body(body)), Err)
    }
}

pub(crate) fn written_key(key: &str) -> std::borrow::Cow<'_, str> {
    if key.bytes().any(|byte| byte == b'-' || byte.is_ascii_uppercase()) {
        key.trim_ascii().to_ascii_lowercase().replace('-', "_").into()
    } else {
        key.trim_ascii().into()
    }
}

/// A request. Text that cannot stand in a header, such as a line break, fails the call with code 2.
#[derive(Clone, Debug)]
#[must_use]
pub struct Request {
    header: Header,
    body: Bytes,
    timeout: Duration,
}

impl Request {
    /// A request of any type. The identifier's first word is the deployment that is to answer.
    pub fn new(kind: &str, identifier: &str) -> Self {
        let mut fields = FieldsBuilder::with_capacity(kind.len() + identifier.len() + 32);
        let invalid = fields.try_push("type", kind).and(fields.try_push("identifier", identifier)).err();
        let header = Header { fields: fields.finish(), invalid };
        Self { header, body: Bytes::new(), timeout: MAX_TIMEOUT }
    }

    /// A request of type `object`, for `DEPLOYMENT CUSTOMER MODULE INSTANCE`.
    pub fn object(identifier: &str) -> Self {
        Self::new("object", identifier)
    }

    /// Says on whose behalf it is made. Answers are cached for each requester apart.
    pub fn with_requester(self, requester: &str) -> Self {
        self.with_field("requester", requester)
    }

    /// Sends it to this server of the deployment and no other.
    pub fn with_server(self, server: &str) -> Self {
        self.with_field("server", server)
    }

    /// Sets a field, which reaches the mid that answers and is part of the cache key.
    pub fn with_field(mut self, key: &str, value: impl Display) -> Self {
        self.header.set(key, &value.to_string());
        self
    }

    /// Sets the body. A request that has one is never cached, and is sent again only if it is
    /// [`idempotent`](Self::idempotent).
    pub fn with_body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    /// Sets how long the call may take, reconnects included. 30 s is the default and the most.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self }
    }

    /// Marks it as safe to carry out twice, so that it is sent again when something dies under it.
    pub fn idempotent(self) -> Self {
        self.with_field("idempotent", "yes")
    }

    /// Its `type`.
    pub fn kind(&self) -> &str {
        self.field("type").unwrap_or("")
    }

    /// Its `identifier`.
    pub fn identifier(&self) -> &str {
        self.field("identifier").unwrap_or("")
    }

    /// Its `requester`.
    pub fn requester(&self) -> Option<&str> {
        self.field("requester")
    }

    /// In a request that is being served: the asker's `DEPLOYMENT/SERVER`, as its certificate attests.
    pub fn from(&self) -> Option<&str> {
        self.field("from")
    }

    /// One field's value.
    pub fn field(&self, key: &str) -> Option<&str> {
        self.header.get(key)
    }

    /// Every field, with keys in lower case with `_`.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.header.fields.iter()
    }

    /// Its body; empty when it has none.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// How long the asker waits. In a request that is being served, this counts from its arrival.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Takes a `request` from the mux, which has checked it and normalized its fields.
    pub(crate) fn received(message: Message) -> Self {
        let seconds = message.fields.get("timeout").and_then(|seconds| seconds.parse().ok());
        let timeout = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).unwrap_or(MAX_TIMEOUT);
        let header = Header { fields: message.fields, invalid: None };
        Self { header, body: message.body, timeout: timeout.min(MAX_TIMEOUT) }
    }

    pub(crate) fn check(self) -> Result<imip_wire::Request, Failure> {
        let message = self.header.into_message(Kind::Request, self.body);
        let message = message.map_err(|invalid| Code::MALFORMED.because(invalid.to_string()))?;
        let mut request = imip_wire::Request::from_message(&message)?;
        request.timeout = request.timeout.min(self.timeout);
        request.from = None;
        Ok(request)
    }
}
