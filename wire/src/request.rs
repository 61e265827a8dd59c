//! The `request` message.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::failure::excerpt;
use crate::scan::split_word;
use crate::time::Seconds;
use crate::typed::Value;
use crate::{Code, Failure, FieldsBuilder, HOP_PREFIX, Key, Kind, Message, Name, ServerId};

/// The default timeout, and the longest.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(30);

/// The types that only read. They name a customer, may be sent again, and are what a mid serves by default.
pub const READ_TYPES: [&str; 3] = ["object", "user", "ACL"];

/// A request that has been in the hands of this many mids when they died is not given to another.
pub const MAX_MIDS_PER_REQUEST: u32 = 3;

/// What one daemon tells the next about a request. None of it reaches a mid.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hop {
    /// The shared fetch that it waited for was not cacheable, so it must not wait for another.
    pub solo: bool,
    /// The server that the first hub chose, and that server's hub.
    pub target: Option<(Name, Name)>,
    /// How many more hubs may pass it on.
    pub relays: u32,
    /// How long it may wait at the chosen server's hub before it is answered `busy`.
    pub patience: Duration,
    /// How long it has waited so far, which gives its place in a queue.
    pub age: Duration,
}

/// A request, read once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// What it asks for.
    pub key: Key,
    /// How long the asker waits, at most [`MAX_TIMEOUT`].
    pub timeout: Duration,
    /// The asker said that it is safe to carry out twice.
    pub idempotent: bool,
    /// The asker's `DEPLOYMENT/SERVER`, once a daemon has vouched for it.
    pub from: Option<Arc<str>>,
    /// The W3C trace context, passed through.
    pub traceparent: Option<Box<str>>,
    /// What the previous daemon said.
    pub hop: Hop,
    /// The body. A request that has one is never cached or shared.
    pub body: Bytes,
}

impl Request {
    /// Reads a `request`.
    pub fn from_message(message: &Message) -> Result<Self, Failure> {
        let (mut leading, mut others) = ([None; 4], Vec::new());
        let (mut timeout, mut idempotent, mut from, mut traceparent) = (None, None, None, None);
        let mut hop = Hop::default();
        for (key, value) in message.fields.iter() {
            let slot = match key {
                "type" => &mut leading[0],
                "identifier" | "object_dcmi" | "user_dcl" | "acl_dc" => &mut leading[1],
                "requester" | "requester_dcgl" => &mut leading[2],
                "server" => &mut leading[3],
                "timeout" => &mut timeout,
                "idempotent" => &mut idempotent,
                "from" => &mut from,
                "traceparent" => &mut traceparent,
                _ => {
                    match key.strip_prefix(HOP_PREFIX) {
                        Some(hop_key) => hop.read(hop_key, value),
                        None => others.push((key, value)),
                    }
                    continue;
                }
            };
            if slot.is_some_and(|earlier| earlier != value) {
                return Err(Code::MALFORMED.because(format!("{key} is given twice, with different values")));
            }
            *slot = Some(value).filter(|value| !value.is_empty());
        }
        check_leading(leading)?;
        Ok(Self {
            key: Key::new(leading, others, &message.fields),
            timeout: Option::<Duration>::read("timeout", timeout)?.map_or(MAX_TIMEOUT, |t| t.min(MAX_TIMEOUT)),
            idempotent: bool::read("idempotent", idempotent)?,
            from: from.map(Into::into),
            traceparent: traceparent.map(Into::into),
            hop,
            body: message.body.clone(),
        })
    }

    /// Whether it may be sent again when a mid may already have had it.
    pub fn is_repeatable(&self) -> bool {
        self.idempotent || READ_TYPES.contains(&self.key.kind())
    }

    /// Code 6 if the `requester` belongs to another deployment than `asker`.
    pub fn check_requester(&self, asker: &ServerId) -> Result<(), Failure> {
        match self.key.requester().map(|requester| split_word(requester).0) {
            Some(claimed) if claimed != asker.deployment.as_str() => Err(Code::FORBIDDEN.because(format!(
                "{asker} may not ask for a requester of deployment {:?}; start the hubs with --trust-requesters to allow it",
                excerpt(claimed)
            ))),
            _ => Ok(()),
        }
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        self.key.as_str().len() + self.traceparent.as_ref().map_or(0, |text| text.len()) + self.body.len()
    }

    /// The `request` for the next hop, which has `time_left` to answer it.
    pub fn to_message(&self, time_left: Duration, hop: &Hop) -> Message {
        let mut fields = FieldsBuilder::with_capacity(self.key.as_str().len() + 128);
        fields.push_lines(self.key.as_str());
        // Rounded up, so that the node nearest to the asker is the one that times out.
        let time_left = Duration::from_millis(time_left.min(MAX_TIMEOUT).as_micros().div_ceil(10_000) as u64 * 10);
        if time_left < MAX_TIMEOUT {
            fields.push("timeout", Seconds(time_left));
        }
        self.idempotent.write("idempotent", &mut fields);
        if let Some(from) = &self.from {
            fields.push_checked("from", from);
        }
        if let Some(traceparent) = &self.traceparent {
            fields.push_checked("traceparent", traceparent);
        }
        hop.write(&mut fields);
        Message::with_fields(Kind::Request, fields.finish()).with_body(self.body.clone())
    }
}

impl Hop {
    /// Takes in one field. What it cannot read it ignores, as it does the fields of later versions.
    fn read(&mut self, key: &str, value: &str) {
        let seconds = || value.parse().map_or(Duration::ZERO, |Seconds(seconds)| seconds.min(MAX_TIMEOUT));
        match key {
            "solo" => self.solo = true,
            "to" => self.target = value.split_once(' ').and_then(|(s, hub)| Some((s.parse().ok()?, hub.parse().ok()?))),
            "relays" => self.relays = value.parse().unwrap_or(0),
            "patience" => self.patience = seconds(),
            "age" => self.age = seconds(),
            _ => {}
        }
    }

    fn write(&self, fields: &mut FieldsBuilder) {
        self.solo.write("imip_solo", fields);
        if let Some((server, hub)) = &self.target {
            for part in ["imip_to: ", server.as_str(), " ", hub.as_str(), "\n"] {
                fields.push_lines(part);
            }
        }
        if self.relays > 0 {
            fields.push("imip_relays", self.relays);
        }
        for (key, duration) in [("imip_patience", self.patience), ("imip_age", self.age)] {
            if duration.as_millis() > 0 {
                fields.push(key, Seconds(duration));
            }
        }
    }
}

fn check_leading([kind, identifier, _, server]: [Option<&str>; 4]) -> Result<(), Failure> {
    let several_words = |value: Option<&str>| value.is_some_and(|value| value.bytes().any(|byte| byte <= b' '));
    let problem = if kind.is_none() {
        "a request needs a type, such as object, user or ACL"
    } else if identifier.is_none() {
        "a request needs an identifier, whose first word is the deployment"
    } else if several_words(kind) {
        "a request's type is one word"
    } else if several_words(server) {
        "server is one word: the server's name within the deployment"
    } else {
        return Ok(());
    };
    Err(Code::MALFORMED.because(problem))
}
