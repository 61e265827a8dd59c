//! The switch's logic. Events and the time go in; actions and the next deadline come out.
//!
//! `socket` reads each connection's messages in turn. A client's first 7018 starts a search (`search`), which a
//! free server answers (`pool`), and from then on the two ends talk over a channel (`session`). When client and server
//! are at the same `its`, the same questions and answers go round inside the switch and never reach the mux.

mod pool;
mod search;
mod session;
mod socket;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use imip_client::Code;
use imip_client::its::FourBytes;
use imip_wire::{Instant, Now};

use self::pool::Pool;
use self::search::Search;
use self::session::Session;
use self::socket::Socket;
use crate::Config;
use crate::frame::Frame;
use crate::protocol::{Answer, End, Instance, Question};

/// Every deadline is looked at when one is due, and so no more often than this.
const TIMER_STEP: Duration = Duration::from_millis(10);

/// Names one socket. The driver picks it and never uses it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SocketId(pub(crate) u64);

/// Says what a question was for when its answer comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum QuestionTag {
    Open { session: u64 },
    Wait { session: u64 },
    Segment { session: u64, piece: Option<u64> },
}

/// Where the answer to a question goes.
#[derive(Debug, PartialEq, Eq)]
enum ReplyTo {
    /// Through the mux. The driver picked the number.
    Remote(u64),
    /// Back into this switch.
    Local(QuestionTag),
}

#[derive(Debug)]
pub(crate) enum Event {
    Connected(SocketId),
    Read(SocketId, Bytes),
    /// The peer will send no more, but may still read.
    InputEnded(SocketId),
    /// This many more bytes have been written.
    Written(SocketId, usize),
    /// The socket is gone, whoever closed it.
    Closed(SocketId),
    /// The outcome of [`Action::CallPathway`], ready to be written.
    PathwayReplied(SocketId, Bytes),
    /// Another `its` asks, and gets exactly one [`Action::Answer`] with this number.
    Asked(u64, Question),
    /// The outcome of an [`Action::Ask`].
    Answered(QuestionTag, Result<Answer, Code>),
    Timer,
    /// End every session, finish the Pathway calls, and close every socket.
    Terminate,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Write(SocketId, Bytes),
    /// Start or stop reading. A new socket is read.
    SetReading(SocketId, bool),
    /// Deliver what has been written, then close.
    Close(SocketId),
    CallPathway(SocketId, Frame),
    Ask(QuestionTag, Question),
    Answer(u64, Answer),
    /// These are the function codes to serve. It also wakes the questions that were handed back as busy.
    Offer(Vec<FourBytes>),
}

/// What is left to do before an event has had its full effect.
#[derive(Debug)]
enum Work {
    Socket(SocketId),
    Session(u64),
    Asked(QuestionTag, Question),
    Answered(QuestionTag, Answer),
}

#[derive(Debug)]
pub(crate) struct Switch {
    config: Config,
    us: Instance,
    now: Now,
    sockets: BTreeMap<SocketId, Socket>,
    /// A client's search and the session that it leads to have the same number.
    searches: BTreeMap<u64, Search>,
    sessions: BTreeMap<u64, Session>,
    last_session: u64,
    pool: Pool,
    stopping: bool,
    work: VecDeque<Work>,
    actions: VecDeque<Action>,
    /// No later than any deadline.
    deadline: Instant,
}

impl Switch {
    pub(crate) fn new(config: Config, us: Instance, now: Now) -> Self {
        Self {
            config,
            us,
            now,
            sockets: BTreeMap::new(),
            searches: BTreeMap::new(),
            sessions: BTreeMap::new(),
            last_session: 0,
            pool: Pool::default(),
            stopping: false,
            work: VecDeque::new(),
            actions: VecDeque::new(),
            deadline: Instant::NEVER,
        }
    }

    pub(crate) fn handle(&mut self, now: Now, event: Event) {
        self.now = now;
        let is_timer = matches!(event, Event::Timer);
        match event {
            Event::Connected(id) => self.admit(id),
            Event::Read(id, bytes) => self.update_socket(id, |socket| socket.read(&bytes)),
            Event::InputEnded(id) => self.update_socket(id, Socket::end_input),
            Event::Written(id, bytes) => self.written(id, bytes),
            Event::Closed(id) => self.closed(id),
            Event::PathwayReplied(id, reply) => self.pathway_replied(id, reply),
            Event::Asked(number, question) => self.asked(ReplyTo::Remote(number), question),
            Event::Answered(tag, answer) => self.answered(tag, answer),
            Event::Timer => self.review_everything(),
            Event::Terminate => {
                self.stopping = true;
                self.review_everything();
            }
        }
        while let Some(work) = self.work.pop_front() {
            match work {
                Work::Socket(id) => self.advance_socket(id),
                Work::Session(number) => self.advance_session(number),
                Work::Asked(tag, question) => self.asked(ReplyTo::Local(tag), question),
                Work::Answered(tag, answer) => self.answered(tag, Ok(answer)),
            }
        }
        if is_timer {
            self.deadline = self.deadline.max(now.mono + TIMER_STEP);
        }
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front().or_else(|| self.pool.poll_offer().map(Action::Offer))
    }

    /// When [`Event::Timer`] is next due.
    pub(crate) fn deadline(&self) -> Instant {
        self.deadline
    }

    /// Whether it has no socket, and nothing left to tell another `its`.
    pub(crate) fn is_empty(&self) -> bool {
        self.sockets.is_empty() && self.sessions.is_empty()
    }

    fn review_everything(&mut self) {
        self.deadline = Instant::NEVER;
        self.work.extend(self.sockets.keys().copied().map(Work::Socket));
        self.work.extend(self.sessions.keys().copied().map(Work::Session));
        self.review_waiters();
    }

    /// Whether `deadline` has come. If not, the timer will fire by then.
    fn is_due(&mut self, deadline: Instant) -> bool {
        if self.now.mono < deadline {
            self.deadline = self.deadline.min(deadline);
        }
        self.now.mono >= deadline
    }

    fn asked(&mut self, reply_to: ReplyTo, question: Question) {
        match question {
            Question::Open { from, first } => self.asked_to_open(reply_to, from, first),
            Question::Wait { from, function, since } => self.asked_to_wait(reply_to, from, function, since),
            Question::Segment { to, segment } => self.segment_asked(reply_to, to.session, segment),
        }
    }

    fn answered(&mut self, tag: QuestionTag, answer: Result<Answer, Code>) {
        match (tag, answer) {
            (QuestionTag::Segment { session, piece }, answer) => self.segment_answered(session, piece, answer),
            (QuestionTag::Open { session } | QuestionTag::Wait { session }, Ok(Answer::Segment(segment))) => {
                self.found(session, matches!(tag, QuestionTag::Open { .. }), segment);
            }
            (QuestionTag::Open { session }, answer) => self.not_opened(session, answer.err()),
            (QuestionTag::Wait { session }, answer) => self.wait_ended(session, answer.err()),
        }
    }

    fn ask(&mut self, tag: QuestionTag, question: Question) {
        match &question {
            Question::Segment { to, .. } if to.instance == self.us => self.work.push_back(Work::Asked(tag, question)),
            _ => self.actions.push_back(Action::Ask(tag, question)),
        }
    }

    fn answer(&mut self, reply_to: ReplyTo, answer: Answer) {
        match reply_to {
            ReplyTo::Remote(number) => self.actions.push_back(Action::Answer(number, answer)),
            ReplyTo::Local(tag) => self.work.push_back(Work::Answered(tag, answer)),
        }
    }

    fn new_session_number(&mut self) -> u64 {
        self.last_session += 1;
        self.last_session
    }

    fn end(&self, session: u64) -> End {
        End { instance: self.us.clone(), session }
    }
}
