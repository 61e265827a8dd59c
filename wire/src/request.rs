//! The `request` message, and the key under which its answer is cached.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::failure::excerpt;
use crate::scan::find;
use crate::time::Seconds;
use crate::typed::Value;
use crate::{Code, Failure, Fields, FieldsBuilder, HOP_PREFIX, Kind, Message, Name, ServerId};

/// The default timeout, and the longest.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(30);

/// The types that only read. They name a customer, may be sent again, and are what a mid serves by default.
pub const READ_TYPES: [&str; 3] = ["object", "user", "ACL"];

/// A request that has been in the hands of this many mids when they died is not given to another.
pub const MAX_MIDS_PER_REQUEST: u32 = 3;

/// The fields that start a key, in their order there.
const LEADING: [&str; 4] = ["type", "identifier", "requester", "server"];

/// What a request asks for: all of its fields but `timeout`, `idempotent`, `from` and `traceparent`, in one spelling.
#[derive(Clone, Debug)]
pub struct Key {
    /// Header lines: those of `LEADING` that are present, then the others sorted by key.
    text: Arc<str>,
    /// Where each of the `LEADING` lines ends.
    ends: [u32; 4],
}

impl Key {
    /// The key of a header that starts with just its leading lines, spelled as a key spells them. Most do, and then
    /// nothing needs to be built.
    fn as_written(leading: [Option<&str>; 4], source: &Fields) -> Option<Self> {
        let text = source.shared()?;
        let (mut ends, mut end) = ([0; 4], 0);
        for index in 0..LEADING.len() {
            if let Some(value) = leading[index] {
                let value_start = end + LEADING[index].len() + 2;
                let is_in_place = text.as_bytes().get(value_start..)?.as_ptr() == value.as_ptr()
                    && text.as_bytes()[end..].starts_with(LEADING[index].as_bytes());
                if !is_in_place || !is_single_spaced(value) {
                    return None;
                }
                end = value_start + value.len() + 1;
            }
            ends[index] = u32::try_from(end).ok()?;
        }
        Some(Self { text: if end == text.len() { text.clone() } else { text.get(..end)?.into() }, ends })
    }

    fn new(leading: [Option<&str>; 4], mut others: Vec<(&str, &str)>, source: &Fields) -> Self {
        if let Some(key) = others.is_empty().then(|| Self::as_written(leading, source)).flatten() {
            return key;
        }
        let mut text = FieldsBuilder::with_capacity(source.as_str().len());
        let mut ends = [0; 4];
        for ((key, value), end) in LEADING.into_iter().zip(leading).zip(&mut ends) {
            match value {
                Some(value) if is_single_spaced(value) => text.push_checked(key, value),
                Some(value) => text.push_checked(key, &value.split_ascii_whitespace().collect::<Vec<_>>().join(" ")),
                None => {}
            }
            *end = u32::try_from(text.as_str().len()).unwrap_or(u32::MAX);
        }
        others.sort_by_key(|(key, _)| *key);
        others.into_iter().for_each(|(key, value)| text.push_checked(key, value));
        Self { text: text.as_str().into(), ends }
    }

    fn leading(&self, index: usize) -> Option<&str> {
        let line_start = index.checked_sub(1).map_or(0, |previous| self.ends[previous] as usize);
        self.text.get(line_start + LEADING[index].len() + 2..(self.ends[index] as usize).checked_sub(1)?)
    }

    /// The request's `type`.
    pub fn kind(&self) -> &str {
        self.leading(0).unwrap_or("")
    }

    /// The identifier's words, with one space between them.
    pub fn identifier(&self) -> &str {
        self.leading(1).unwrap_or("")
    }

    /// The requester's words, likewise.
    pub fn requester(&self) -> Option<&str> {
        self.leading(2)
    }

    /// The one server that may answer.
    pub fn server(&self) -> Option<&str> {
        self.leading(3)
    }

    /// The identifier's first word.
    pub fn deployment(&self) -> &str {
        split_word(self.identifier()).0
    }

    /// For the [`READ_TYPES`]: the identifier's second word, empty if it has none.
    pub fn customer(&self) -> Option<&str> {
        READ_TYPES.contains(&self.kind()).then(|| split_word(split_word(self.identifier()).1).0)
    }

    /// The key's fields.
    pub fn fields(&self) -> Fields {
        Fields::from_shared(self.text.clone())
    }

    /// The key's fields as they are written.
    pub fn as_str(&self) -> &str {
        &self.text
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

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
        self.key.text.len() + self.traceparent.as_ref().map_or(0, |text| text.len()) + self.body.len()
    }

    /// The `request` for the next hop, which has `time_left` to answer it.
    pub fn to_message(&self, time_left: Duration, hop: &Hop) -> Message {
        let mut fields = FieldsBuilder::with_capacity(self.key.text.len() + 128);
        fields.push_lines(&self.key.text);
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

fn is_single_spaced(words: &str) -> bool {
    // No early exit, so that the loop is vectorized. A value never starts with a space or a tab.
    let (bytes, following) = (words.as_bytes(), words.as_bytes().get(1..).unwrap_or_default());
    !bytes.iter().zip(following).fold(false, |found, (a, b)| found | (*b == b'\t') | ((*a == b' ') & (*b == b' ')))
}

/// The text before the first space, and after it.
fn split_word(words: &str) -> (&str, &str) {
    find(b' ', words.as_bytes()).map_or((words, ""), |space| (&words[..space], &words[space + 1..]))
}
