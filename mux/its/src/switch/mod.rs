//! The switch's logic. Events and the time go in; actions and the next deadline come out.
//!
//! `connections` reads each socket's messages in turn. A client's first 7018 starts a `search`, which one of the free
//! `servers` answers, and the two ends then talk in a `session`. If both are at the same `its`, the same questions and
//! answers are passed inside the switch and never reach the mux. `socket` and `pool` hold the state that these use.

mod connections;
mod event;
mod pool;
mod search;
mod servers;
mod session;
mod socket;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use imip_client::Code;
use imip_wire::{Instant, Now, WallTime};

use self::event::ReplyTo;
pub(crate) use self::event::{Action, Event, QuestionTag, RequestId, SocketId};
use self::pool::Pool;
use self::socket::Socket;
use crate::channel::Channel;
use crate::config::Config;
use crate::frame::Frame;
use crate::protocol::{Answer, End, Instance, Question, SessionId};

/// The timer checks every socket and session, so it fires no more often than this.
const TIMER_STEP: Duration = Duration::from_millis(10);

/// What is left to do before an event has had its full effect.
#[derive(Debug)]
enum Work {
    Socket(SocketId),
    Session(SessionId),
    Asked(QuestionTag, Question),
    Answered(QuestionTag, Answer),
}

/// A client that has sent its first message and has no server yet.
#[derive(Debug)]
struct Search {
    socket: SocketId,
    first: Frame,
    since: WallTime,
    /// `None` until it is known that no server is free.
    give_up_at: Option<Instant>,
    /// When to ask the mux again; never, while a question is out.
    ask_at: Instant,
}

/// This switch's end of the tie between a client and a server.
#[derive(Debug)]
struct Session {
    /// `None` once it has gone. The session stays until the other end has everything that the socket sent.
    socket: Option<SocketId>,
    channel: Channel<ReplyTo>,
    /// The other end no longer knows the session.
    forgotten: bool,
}

#[derive(Debug)]
pub(crate) struct Switch {
    config: Config,
    us: Instance,
    now: Now,
    sockets: BTreeMap<SocketId, Socket>,
    searches: BTreeMap<SessionId, Search>,
    sessions: BTreeMap<SessionId, Session>,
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

    fn new_session_number(&mut self) -> SessionId {
        self.last_session += 1;
        SessionId(self.last_session)
    }

    fn end(&self, session: SessionId) -> End {
        End { instance: self.us.clone(), session }
    }
}
