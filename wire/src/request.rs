//! The `request` and `get_or_fill` messages.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::failure::excerpt;
use crate::scan::split_word;
use crate::time::Seconds;
use crate::typed::Value;
use crate::{Code, Failure, Fields, FieldsBuilder, HOP_PREFIX, Instant, Key, Kind, Lookup, Message, Name, ServerId};

/// The default timeout, and the longest.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(30);

/// The types that only read. They name a customer, may be sent again, and are what a mid serves by default.
pub const READ_TYPES: [&str; 3] = ["object", "user", "ACL"];

/// A request that has been in the hands of this many mids when they died is not given to another.
pub const MAX_MIDS_PER_REQUEST: u32 = 3;

/// A deadline is a low estimate, and it is the node nearest to the asker that should time out.
const DEADLINE_SLACK: Duration = Duration::from_millis(100);

/// What one daemon tells the next about a request. None of it reaches a mid.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hop {
    /// The shared fetch that it waited for was not cacheable, so it must not wait for another.
    pub uncoalesced: bool,
    /// It has given up on a slow fetch, and must not wait for one that has been in flight for longer than this.
    pub max_fetch_age: Option<Duration>,
    /// It renews an expired copy, so an expired copy is no answer to it.
    pub renews: bool,
    /// When it times out, on the receiver's monotonic clock. Only a request that must not be repeated has one.
    pub deadline: Option<Instant>,
    /// The server that the first hub chose, and that server's hub.
    pub target: Option<(Name, Name)>,
    /// How many more hubs may pass it on.
    pub relays: u32,
    /// How long it may wait at the chosen server's hub before it is answered `busy`.
    pub queue_timeout: Duration,
    /// How long it has waited so far, which gives its place in a queue.
    pub age: Duration,
}

/// How a `get_or_fill` wants a miss to be handled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fill {
    /// It waits while another mid has the turn. Otherwise it is answered `busy`.
    pub waits: bool,
    /// It takes part in sharing one fill among all who ask. Otherwise it gets a turn of its own.
    pub coalesces: bool,
    /// A copy whose `version` is this word counts as missing.
    pub replaces: Option<Box<str>>,
}

/// A `request` or `get_or_fill`, read once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// What it asks for.
    pub key: Key,
    /// How long the asker waits, at most [`MAX_TIMEOUT`].
    pub timeout: Duration,
    /// The asker said that it is safe to carry out twice.
    pub idempotent: bool,
    /// The asker's `DEPLOYMENT/SERVER`, once a daemon has attested it.
    pub from: Option<Arc<str>>,
    /// The W3C trace context, passed through.
    pub traceparent: Option<Box<str>>,
    /// Present in a `get_or_fill`.
    pub fill: Option<Fill>,
    /// What the previous daemon said.
    pub hop: Hop,
    /// The body. A request that has one is never cached or shared.
    pub body: Bytes,
}

impl Request {
    /// Reads a `request` or a `get_or_fill`.
    #[inline]
    pub fn from_message(message: &Message) -> Result<Self, Failure> {
        Self::read(message, Key::at_start_of(&message.fields, message.kind == Kind::GetOrFill))
    }

    /// Reads the fields behind the key that the header starts with, or without one all of them.
    fn read(message: &Message, at_start: Option<Key>) -> Result<Self, Failure> {
        let (lines, key_bytes) = (message.fields.as_str(), at_start.as_ref().map_or(0, |key| key.as_str().len()));
        let (mut leading, mut others) = ([None; 4], Vec::new());
        let (mut timeout, mut idempotent, mut from, mut traceparent) = (None, None, None, None);
        let (mut wait, mut coalesce, mut replaces) = (None, None, None);
        let (mut hop, is_fill) = (Hop::default(), message.kind == Kind::GetOrFill);
        for (key, value) in Fields::iter_lines(lines.get(key_bytes..).unwrap_or(lines)) {
            let slot = match key {
                "type" => &mut leading[0],
                "identifier" | "object_dcmi" | "user_dcl" | "acl_dc" => &mut leading[1],
                "requester" | "requester_dcgl" => &mut leading[2],
                "server" => &mut leading[3],
                "timeout" => &mut timeout,
                "idempotent" => &mut idempotent,
                "from" => &mut from,
                "traceparent" => &mut traceparent,
                "wait" if is_fill => &mut wait,
                "coalesce" if is_fill => &mut coalesce,
                "replaces" if is_fill => &mut replaces,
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
        let key = match at_start {
            Some(key) if others.is_empty() && leading.iter().all(Option::is_none) => key,
            Some(_) => return Self::read(message, None),
            None => check_leading(leading).map(|()| Key::new(leading, others, &message.fields, is_fill))?,
        };
        if is_fill && !message.body.is_empty() {
            return Err(Code::MALFORMED.because("a get_or_fill has no body; say what it asks for in its fields"));
        }
        let read_fill = || {
            let yes_by_default = |key, text| Option::<bool>::read(key, text).map(|given| given.unwrap_or(true));
            let (waits, coalesces) = (yes_by_default("wait", wait)?, yes_by_default("coalesce", coalesce)?);
            Ok(Fill { waits, coalesces, replaces: replaces.map(Into::into) })
        };
        Ok(Self {
            key,
            fill: is_fill.then(read_fill).transpose()?,
            timeout: match timeout.map(str::parse) {
                Some(Ok(Seconds(timeout))) => timeout.min(MAX_TIMEOUT),
                _ => Option::read("timeout", timeout)?.unwrap_or(MAX_TIMEOUT),
            },
            idempotent: idempotent.is_some() && bool::read("idempotent", idempotent)?,
            from: from.map(Into::into),
            traceparent: traceparent.map(Into::into),
            hop,
            body: message.body.clone(),
        })
    }

    /// What it asks of a cache. One that has a body asks nothing.
    #[inline]
    pub fn lookup(&self) -> Option<Lookup<'_>> {
        let replaces = self.fill.as_ref().and_then(|fill| fill.replaces.as_deref());
        self.body.is_empty().then(|| Lookup { replaces, ..self.key.lookup() })
    }

    /// Whether it may be sent again when a mid may already have had it. A body makes it a write, whatever its type.
    pub fn is_repeatable(&self) -> bool {
        self.idempotent || self.fill.is_some() || (self.body.is_empty() && READ_TYPES.contains(&self.key.kind()))
    }

    /// Takes the time that the request has spent on its way off its timeout. Code 5 if none is left: its asker has
    /// given up, and would not expect it to be carried out now.
    #[inline]
    pub fn apply_deadline(&mut self, now: Instant) -> Result<(), Failure> {
        match self.hop.deadline.take() {
            Some(deadline) if deadline <= now => Err(Code::TIMED_OUT
                .because("the request was held up on its way until after its timeout, and was not carried out")),
            Some(deadline) => {
                self.timeout = self.timeout.min(deadline - now + DEADLINE_SLACK);
                Ok(())
            }
            None => Ok(()),
        }
    }

    /// Code 6 if it is a `get_or_fill` for another deployment than that of `asker`.
    pub fn check_fill(&self, asker: &ServerId) -> Result<(), Failure> {
        if self.fill.is_none() || self.key.deployment() == asker.deployment.as_str() {
            return Ok(());
        }
        Err(Code::FORBIDDEN.because(format!(
            "{asker} may not fill for deployment {:?}; start the identifier of a get_or_fill with {}",
            excerpt(self.key.deployment()),
            asker.deployment
        )))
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
        self.key.bytes() + self.traceparent.as_ref().map_or(0, |text| text.len()) + self.body.len()
    }

    /// The message for the next hop, which has `time_left` to answer it.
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
        self.fill.iter().for_each(|fill| fill.write(&mut fields));
        hop.write(&mut fields);
        let kind = if self.fill.is_some() { Kind::GetOrFill } else { Kind::Request };
        Message::with_fields(kind, fields.finish()).with_body(self.body.clone())
    }
}

impl Fill {
    fn write(&self, fields: &mut FieldsBuilder) {
        for (key, _) in [("wait", self.waits), ("coalesce", self.coalesces)].into_iter().filter(|(_, yes)| !yes) {
            fields.push_checked(key, "no");
        }
        if let Some(version) = &self.replaces {
            fields.push_checked("replaces", version);
        }
    }
}

impl Hop {
    /// Takes in one field. What it cannot read it ignores, as it does the fields of later versions.
    fn read(&mut self, key: &str, value: &str) {
        let seconds = || value.parse().map_or(Duration::ZERO, |Seconds(seconds)| seconds.min(MAX_TIMEOUT));
        match key {
            "solo" => self.uncoalesced = true,
            "max_fetch_age" => self.max_fetch_age = Some(seconds()),
            "renews" => self.renews = true,
            "deadline" => self.deadline = value.parse().ok().map(Instant::from_nanos),
            "to" => self.target = value.split_once(' ').and_then(|(s, hub)| Some((s.parse().ok()?, hub.parse().ok()?))),
            "relays" => self.relays = value.parse().unwrap_or(0),
            "patience" => self.queue_timeout = seconds(),
            "age" => self.age = seconds(),
            _ => {}
        }
    }

    fn write(&self, fields: &mut FieldsBuilder) {
        self.uncoalesced.write("imip_solo", fields);
        self.max_fetch_age.write("imip_max_fetch_age", fields);
        self.renews.write("imip_renews", fields);
        self.deadline.map(Instant::as_nanos).write("imip_deadline", fields);
        if let Some((server, hub)) = &self.target {
            for part in ["imip_to: ", server.as_str(), " ", hub.as_str(), "\n"] {
                fields.push_lines(part);
            }
        }
        if self.relays > 0 {
            fields.push("imip_relays", self.relays);
        }
        for (key, duration) in [("imip_patience", self.queue_timeout), ("imip_age", self.age)] {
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
