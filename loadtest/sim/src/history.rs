//! What the mids and operators have asked, done and heard. All times are true time, in which no two events coincide.

use std::fmt;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use imip_wire::{Code, Failure, Instant, Kind, Message};

use crate::{Item, NodeId, Question, Scope, Tag, Topic, client};

/// The number of a [`Call`].
pub type CallId = usize;

/// The record of a run.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// Every question, by its number.
    pub calls: Vec<Call>,
    /// Every request or turn that a mid took up. An answer carries the number of its work.
    pub works: Vec<Work>,
    /// Each node that was kept from reading its input, from when to when.
    pub holdups: Vec<(NodeId, Instant, Instant)>,
    /// Each daemon that was killed or told to stop, and when.
    pub stops: Vec<(NodeId, Instant)>,
    /// Whether any of them was a hub.
    pub has_hub_stopped: bool,
    /// Whether a wall clock has been stepped.
    pub has_clock_stepped: bool,
    /// Whether a driver's queues have overflowed.
    pub has_congestion: bool,
    /// The muxes that know only the original specification.
    pub spec_only_muxes: Vec<NodeId>,
    /// From when to when a hub may have been a cluster of its own. Reads in that time are outside the promise.
    pub splits: Vec<Range<Instant>>,
}

/// One question and what came of it.
#[derive(Clone, Debug)]
pub struct Call {
    /// Who asked.
    pub asker: NodeId,
    /// The asker's mux, if it is a mid.
    pub mux: Option<NodeId>,
    /// The asker's deployment.
    pub deployment: Rc<str>,
    /// What about.
    pub topic: Topic,
    /// How long the asker would wait.
    pub timeout: Duration,
    /// It is a `get_or_fill` with `wait: no`.
    pub never_waits: bool,
    /// The work whose answer this `get_or_fill` wants to replace.
    pub replaces: Option<usize>,
    /// When it was written to a link, or the check of a copy began.
    pub sent: Option<Instant>,
    /// Each time that its asker was given the turn.
    pub turns: Vec<Instant>,
    /// The `dropped` of its `cleaned`.
    pub dropped: Option<u64>,
    /// Every answer, with its time.
    pub answers: Vec<(Instant, Answer)>,
}

/// How a call ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// What a mid has answered: a `response`, or an `error` of its own.
    Response {
        /// The number of the [`Work`] that made it.
        work: usize,
        /// The cache that answered.
        hit: Option<String>,
        /// It is marked as an expired copy.
        is_stale: bool,
    },
    /// `busy`.
    Busy,
    /// `announced`.
    Announced,
    /// `cleaned`, with no `unreached`.
    Confirmed,
    /// `cleaned`, with these hubs unreached.
    Unreached(String),
    /// `done`, perhaps with a note.
    Done(Option<String>),
    /// A daemon's `error`.
    Failed(Failure),
    /// A stopping mux has said that it did not take the question.
    NotTaken,
    /// The connection closed first, or the asker died.
    Disconnected,
    /// A message that is no answer to anything.
    Nonsense(Kind),
}

/// One mid's work on one request or turn.
#[derive(Clone, Debug)]
pub struct Work {
    /// The mid.
    pub mid: NodeId,
    /// The call whose request reached it.
    pub call: CallId,
    /// When the mid began, and so the age of what it read.
    pub began: Instant,
    /// The tags of its answer.
    pub tags: Vec<Tag>,
    /// The works whose answers it was built from.
    pub parts: Vec<usize>,
    /// The code, if its answer was an error.
    pub code: Option<Code>,
    /// When its answer expires. `None` if that may not be cached, or has not been given.
    pub expires: Option<Instant>,
    /// For how long after that it may be served as an expired copy.
    pub grace: Duration,
    /// The part of its time to live which no cache could count: the time that the answer has spent between nodes, and
    /// however far the wall clock of the first daemon to read it was behind the one that wrote it.
    pub uncounted: Duration,
}

impl History {
    /// The work that was done for a call.
    pub fn works_for(&self, call: CallId) -> impl Iterator<Item = &Work> {
        self.works.iter().filter(move |work| work.call == call)
    }

    /// The work that was done for all calls for an item.
    pub fn works_on(&self, item: Item) -> impl Iterator<Item = &Work> {
        self.works.iter().filter(move |work| self.calls[work.call].topic == Topic::Read(item))
    }

    pub(crate) fn add_call(&mut self, asker: NodeId, config: &client::Config, question: &Question) -> CallId {
        let Question { topic, timeout, never_waits, replaces, .. } = *question;
        let (mux, deployment, (sent, turns, dropped, answers)) =
            (config.mux, config.deployment.clone(), Default::default());
        self.calls.push(Call {
            asker,
            mux,
            deployment,
            topic,
            timeout,
            never_waits,
            replaces,
            sent,
            turns,
            dropped,
            answers,
        });
        self.calls.len() - 1
    }

    /// Each call that got a mid's answer, with the time that it was sent and the work that it got.
    pub(crate) fn responses(&self) -> impl Iterator<Item = (CallId, &Call, Instant, &Work)> {
        let calls = self.calls.iter().enumerate();
        calls.filter_map(|(id, call)| Some((id, call, call.sent?, self.works.get(call.answer()?.work()?)?)))
    }

    /// When the oldest data in a work's answer was read, of that which the scope covers. A tag reaches a page's parts.
    pub(crate) fn oldest_covered(&self, scope: Scope, work: &Work) -> Option<Instant> {
        let Topic::Read(item) = self.calls[work.call].topic else { return None };
        let parts = work.parts.iter().filter(|_| matches!(scope, Scope::Tag(_) | Scope::Everything));
        let of_parts = parts.filter_map(|part| self.oldest_covered(scope, &self.works[*part]));
        of_parts.chain(scope.covers(item, &work.tags).then_some(work.began)).min()
    }

    /// For how long, between these two times, either of two nodes was kept from reading its input.
    pub(crate) fn held_up(&self, nodes: [NodeId; 2], time: Range<Instant>) -> Duration {
        let holdups = self.holdups.iter().filter(|(node, ..)| nodes.contains(node));
        holdups.map(|(_, from, to)| time.end.min(*to) - time.start.max(*from)).sum()
    }

    /// Whether a daemon has been killed or told to stop at any time before this one.
    pub(crate) fn has_stopped(&self, daemon: Option<NodeId>, before: Instant) -> bool {
        self.stops.iter().any(|(node, when)| Some(*node) == daemon && *when <= before)
    }
}

impl Work {
    pub(crate) fn new(mid: NodeId, call: CallId, began: Instant) -> Self {
        let (tags, parts, code, expires, grace, uncounted) = Default::default();
        Self { mid, call, began, tags, parts, code, expires, grace, uncounted }
    }
}

impl Call {
    /// The first answer.
    pub fn answer(&self) -> Option<&Answer> {
        self.answers.first().map(|(_, answer)| answer)
    }

    /// When it came.
    pub fn answered(&self) -> Option<Instant> {
        self.answers.first().map(|(when, _)| *when)
    }

    /// How long it took.
    pub fn took(&self) -> Option<Duration> {
        Some(self.answered()? - self.sent?)
    }

    /// Whether it is a `get_or_fill`.
    pub(crate) fn is_fill(&self) -> bool {
        matches!(self.topic, Topic::Read(item) if item.is_fill())
    }

    /// Whether the two ask for the same thing. Only an object without a requester is the same for every deployment.
    pub(crate) fn has_key_of(&self, other: &Self) -> bool {
        let is_for_all = matches!(self.topic, Topic::Read(Item::Object(_)) | Topic::Order { .. });
        self.topic == other.topic && (is_for_all || self.deployment == other.deployment)
    }
}

impl Answer {
    /// What [`Answer::hit`] says of an answer from the mid's own memory.
    pub const COPY: &str = "its own copy";

    /// The field that holds the number of an answer's work. It is also the one that `replaces` is compared with.
    pub(crate) const WORK_FIELD: &str = "version";

    pub(crate) fn from_message(message: &Message) -> Self {
        let field = |key| message.fields.get(key).map(str::to_owned);
        match (&message.kind, work_of(message)) {
            (_, Some(work)) => Self::Response { work, hit: field("cache_hit"), is_stale: field("stale").is_some() },
            (Kind::Cleaned, _) => field("unreached").map_or(Self::Confirmed, Self::Unreached),
            (Kind::Busy, _) => Self::Busy,
            (Kind::Announced, _) => Self::Announced,
            (Kind::Done, _) => Self::Done(field("note")),
            (Kind::Error, _) if field("not_taken").is_some() => Self::NotTaken,
            (Kind::Error, _) => Self::Failed(Failure::from_message(message)),
            (kind, _) => Self::Nonsense(kind.clone()),
        }
    }

    /// Whether a mid has given it.
    pub fn is_response(&self) -> bool {
        matches!(self, Self::Response { .. })
    }

    /// Whether it is marked as an expired copy.
    pub fn is_stale(&self) -> bool {
        matches!(self, Self::Response { is_stale: true, .. })
    }

    /// The number of the work that made it.
    pub fn work(&self) -> Option<usize> {
        if let Self::Response { work, .. } = self { Some(*work) } else { None }
    }

    /// The cache that answered.
    pub fn hit(&self) -> Option<&str> {
        if let Self::Response { hit, .. } = self { hit.as_deref() } else { None }
    }

    /// The code of a daemon's `error`.
    pub fn code(&self) -> Option<Code> {
        if let Self::Failed(failure) = self { Some(failure.code) } else { None }
    }
}

/// The number of the work that made a message, if it is a mid's answer.
pub(crate) fn work_of(message: &Message) -> Option<usize> {
    matches!(message.kind, Kind::Response | Kind::Error).then(|| message.fields.get(Answer::WORK_FIELD))??.parse().ok()
}

/// Shows a true time as the trace does.
pub(crate) struct At(pub(crate) Instant);

impl fmt::Display for At {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.6}", (self.0 - Instant::ZERO).as_secs_f64())
    }
}
