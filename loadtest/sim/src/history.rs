//! What the mids and operators have asked, done and heard. All times are true time, in which no two events coincide.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use imip_wire::{Code, Failure, Instant, Kind, Message};

use crate::{NodeId, Topic};

/// The number of a [`Call`].
pub type CallId = usize;

/// The record of a run.
#[derive(Debug, Default)]
pub struct History {
    /// Every question, by its number.
    pub calls: Vec<Call>,
    /// Every request that a mid took up. A response carries the number of its work.
    pub works: Vec<Work>,
    /// Each node that was kept from reading its input, from when to when.
    pub holdups: Vec<(NodeId, Instant, Instant)>,
    /// Each node that lost what it had not saved, and when: it was killed, or stopped while its disk was failing.
    pub losses: Vec<(NodeId, Instant)>,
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
    /// What about.
    pub topic: Topic,
    /// How long the asker would wait.
    pub timeout: Duration,
    /// When it was written to a link.
    pub sent: Option<Instant>,
    /// Every answer, with its time.
    pub answers: Vec<(Instant, Answer)>,
}

/// How a call ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// A `response`.
    Response {
        /// The number of the [`Work`] that made it.
        work: usize,
        /// The cache that answered.
        hit: Option<String>,
    },
    /// `cleaned`, with no `unreached`.
    Confirmed,
    /// `cleaned`, with these hubs unreached.
    Unreached(String),
    /// `done`, perhaps with a note.
    Done(Option<String>),
    /// An `error`.
    Failed(Failure),
    /// A stopping mux has said that it did not take the question.
    NotTaken,
    /// The connection closed first, or the asker died.
    Disconnected,
    /// A message that is no answer to anything.
    Nonsense(Kind),
}

/// One mid's work on one request.
#[derive(Clone, Debug)]
pub struct Work {
    /// The mid.
    pub mid: NodeId,
    /// The call whose request reached it.
    pub call: CallId,
    /// When the mid began, and so the age of what it read.
    pub began: Instant,
    /// When the life that the mid gave its response ends. `None` if it gave none.
    pub expires: Option<Instant>,
    /// The part of that life which no cache could count: the time that the response has spent between nodes, and
    /// however far the wall clock of the first daemon to read it was behind the one that wrote it.
    pub uncounted: Duration,
}

impl History {
    /// The work that was done for a call.
    pub fn works_for(&self, call: CallId) -> impl Iterator<Item = &Work> {
        self.works.iter().filter(move |work| work.call == call)
    }

    /// Each call that got a response, with the time that it was sent and the work that it got.
    pub(crate) fn responses(&self) -> impl Iterator<Item = (CallId, &Call, Instant, &Work)> {
        self.calls.iter().enumerate().filter_map(|(id, call)| match call.answer()? {
            Answer::Response { work, .. } => Some((id, call, call.sent?, self.works.get(*work)?)),
            _ => None,
        })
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

    /// Whether this is a clean that covers what `read` asks for.
    pub(crate) fn cleans(&self, read: &Self) -> bool {
        match (self.topic, read.topic) {
            (Topic::Clean(cleaned), Topic::Read(object)) => cleaned.is_none_or(|cleaned| cleaned == object),
            _ => false,
        }
    }
}

impl Answer {
    pub(crate) fn from_message(message: &Message) -> Self {
        let field = |key| message.fields.get(key).map(str::to_owned);
        match (&message.kind, work_of(message)) {
            (Kind::Response, Some(work)) => Self::Response { work, hit: field("cache_hit") },
            (Kind::Cleaned, _) => field("unreached").map_or(Self::Confirmed, Self::Unreached),
            (Kind::Done, _) => Self::Done(field("note")),
            (Kind::Error, _) if field("not_taken").is_some() => Self::NotTaken,
            (Kind::Error, _) => Self::Failed(Failure::from_message(message)),
            (kind, _) => Self::Nonsense(kind.clone()),
        }
    }

    /// Whether it is a `response`.
    pub fn is_response(&self) -> bool {
        matches!(self, Self::Response { .. })
    }

    /// The cache that answered.
    pub fn hit(&self) -> Option<&str> {
        if let Self::Response { hit, .. } = self { hit.as_deref() } else { None }
    }

    /// The code of an `error`.
    pub fn code(&self) -> Option<Code> {
        if let Self::Failed(failure) = self { Some(failure.code) } else { None }
    }
}

/// The number of the work that made a response.
pub(crate) fn work_of(response: &Message) -> Option<usize> {
    response.fields.get("work")?.parse().ok()
}

/// Shows a true time as the trace does.
pub(crate) struct At(pub(crate) Instant);

impl fmt::Display for At {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.6}", (self.0 - Instant::ZERO).as_secs_f64())
    }
}
