//! The programs that use the cluster: mids, operators, and a mux that knows only the original specification.

mod copies;
mod manner;
mod work;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

pub(crate) use copies::Copies;
use imip_wire::control::{HelloMid, HelloMux, Hits, Reconnect};
use imip_wire::generations::COPY_FIELD;
use imip_wire::machine::{Action, DialId, Event, LinkId, Machine, Outbox};
use imip_wire::{Address, Instant, Kind, Message, Now, Table, Typed};
pub use manner::Manner;

use self::copies::Check;
use self::work::Job;
use crate::{Answer, CallId, History, NodeId, Question, Topic};

const REDIAL_AFTER: Duration = Duration::from_millis(200);

/// A body that is large enough for the bulk lane.
pub(crate) static BULK_BODY: [u8; 16 << 10] = [b'x'; 16 << 10];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Mid,
    /// It has no cache, since that would be outside the promise.
    SpecOnlyMux,
    Admin,
}

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub(crate) role: Role,
    /// The daemons that it dials, in turn.
    pub(crate) homes: VecDeque<Address>,
    pub(crate) manner: Manner,
    /// Its mux, if it is a mid.
    pub(crate) mux: Option<NodeId>,
    pub(crate) deployment: Rc<str>,
}

/// A machine like the daemons, except that its monotonic clock shows true time.
pub(crate) struct Client {
    pub(crate) config: Config,
    /// What the monotonic clock of its server shows. The world sets it before each event.
    pub(crate) server_clock: Instant,
    /// It has been stopped by a signal, and so does not get to the end of a check of a copy.
    pub(crate) is_frozen: bool,
    pub(crate) copies: Option<Copies>,
    /// The checks that it was in the middle of when it was frozen.
    interrupted: Vec<(CallId, Question, Check)>,
    me: NodeId,
    history: Rc<RefCell<History>>,
    random: fastrand::Rng,
    out: Outbox,
    redial_at: Instant,
    last_dial: u64,
    /// Each link, with the calls that are open on it.
    links: BTreeMap<LinkId, BTreeSet<CallId>>,
    /// The link that takes new calls.
    current: Option<LinkId>,
    /// Links that `reconnect` has replaced, until nothing is open on them.
    replaced: BTreeSet<LinkId>,
    unsent: Vec<(CallId, Question)>,
    jobs: Table<Job>,
    awaiting_parts: Vec<Job>,
}

impl Client {
    pub(crate) fn new(me: NodeId, config: Config, history: Rc<RefCell<History>>, seed: u64) -> Self {
        Self {
            config,
            server_clock: Instant::ZERO,
            is_frozen: false,
            copies: None,
            interrupted: Vec::new(),
            me,
            history,
            random: fastrand::Rng::with_seed(seed),
            out: Outbox::default(),
            redial_at: Instant::ZERO,
            last_dial: 0,
            links: BTreeMap::new(),
            current: None,
            replaced: BTreeSet::new(),
            unsent: Vec::new(),
            jobs: Table::default(),
            awaiting_parts: Vec::new(),
        }
    }

    /// Answers a question from a copy, or sends it as soon as there is a link for it.
    pub(crate) fn ask(&mut self, now: Instant, question: Question) -> CallId {
        let call = self.history.borrow_mut().add_call(self.me, &self.config, &question);
        let check = match (&self.copies, question.topic, question.replaces) {
            (Some(copies), Topic::Read(item), None) => copies.check(item, self.server_clock),
            _ => None,
        };
        let Some(check) = check else {
            self.send(now, call, question);
            return call;
        };
        self.history.borrow_mut().calls[call].sent = Some(now);
        if self.is_frozen {
            self.interrupted.push((call, question, check));
        } else {
            self.finish_check(now, call, question, &check);
        }
        call
    }

    /// Ends every call, as the process goes away.
    pub(crate) fn abandon_calls(&self, now: Instant) {
        let sent = self.links.values().flatten();
        let unsent = self.unsent.iter().map(|(call, _)| call).chain(self.interrupted.iter().map(|(call, ..)| call));
        sent.chain(unsent).for_each(|call| self.record(now, *call, Answer::Disconnected));
    }

    fn finish_check(&mut self, now: Instant, call: CallId, question: Question, check: &Check) {
        if !check.finish(self.random.u32(1..=2), self.server_clock) {
            self.history.borrow_mut().calls[call].sent = None;
            return self.send(now, call, question);
        }
        self.record(now, call, Answer::Response { work: check.work, hit: Some(Answer::COPY.into()), is_stale: false });
        if let Some(link) = self.current.filter(|_| self.random.u32(..4) == 0) {
            self.out.tell(link, &Hits { count: 4, slots: vec![check.stamp.slot] });
        }
    }

    /// The call's number travels in `traceparent`, which reaches the serving mid without being part of the key.
    fn send(&mut self, now: Instant, call: CallId, question: Question) {
        let Some(link) = self.current else { return self.unsent.push((call, question)) };
        self.history.borrow_mut().calls[call].sent = Some(now);
        self.links.entry(link).or_default().insert(call);
        let has_deadline = question.topic == (Topic::Order { idempotent: false }) && self.config.role == Role::Mid;
        let deadline = (self.server_clock + question.timeout).as_nanos();
        let message = question.into_message(&self.config.deployment).with("traceparent", call);
        let message = if has_deadline { message.with("imip_deadline", deadline) } else { message };
        self.out.send(link, message.asking(call as u64));
    }

    fn record(&self, now: Instant, call: CallId, answer: Answer) {
        if let Some(call) = self.history.borrow_mut().calls.get_mut(call) {
            call.answers.push((now, answer));
        }
    }

    fn dial(&mut self, address: Address) {
        self.last_dial += 1;
        self.out.push(Action::Dial(DialId(self.last_dial), address));
    }

    fn say_hello(&mut self, now: Now, link: LinkId) {
        self.links.insert(link, BTreeSet::new());
        let (time, Manner { capacity, keeps_copies: table, .. }) = (Some(now.wall), self.config.manner.clone());
        match self.config.role {
            Role::Mid => self.out.tell(link, &HelloMid { time, capacity, serves: vec!["object order".into()], table }),
            Role::SpecOnlyMux => self.out.tell(link, &HelloMux { time, ..HelloMux::default() }),
            Role::Admin => self.handle_welcome(now.mono, link),
        }
    }

    fn handle_welcome(&mut self, now: Instant, link: LinkId) {
        self.replaced.extend(self.current.replace(link));
        std::mem::take(&mut self.unsent).into_iter().for_each(|(call, question)| self.send(now, call, question));
    }

    fn receive(&mut self, now: Instant, link: LinkId, message: &Message) {
        match (&message.kind, message.answers()) {
            (Kind::Fill, Some(call)) => {
                self.history.borrow_mut().calls[call as CallId].turns.push(now);
                self.begin_job(now, link, message, call as CallId);
            }
            (_, Some(call)) => self.handle_answer(now, link, message, call as CallId),
            (Kind::Welcome, _) => self.handle_welcome(now, link),
            (Kind::Request, _) => {
                let call = message.fields.get("traceparent").and_then(|call| call.parse().ok());
                call.into_iter().for_each(|call| self.begin_job(now, link, message, call));
            }
            (Kind::Reconnect, _) => Reconnect::from_message(message).into_iter().for_each(|to| self.dial(to.hub)),
            (Kind::Goodbye, _) => self.close(now, link, &Answer::NotTaken),
            (Kind::Error, _) if self.current != Some(link) => self.close(now, link, &Answer::Disconnected),
            _ => {}
        }
    }

    fn handle_answer(&mut self, now: Instant, link: LinkId, message: &Message, call: CallId) {
        let (answer, topic) = (Answer::from_message(message), self.history.borrow().calls[call].topic);
        let stamp = message.fields.get(COPY_FIELD).and_then(|stamp| stamp.parse().ok());
        if let (Some(copies), Topic::Read(item), Some(stamp), Some(work)) =
            (&mut self.copies, topic, stamp, answer.work())
        {
            copies.keep(item, stamp, work);
        }
        self.history.borrow_mut().calls[call].dropped = message.fields.get("dropped").and_then(|it| it.parse().ok());
        self.links.entry(link).or_default().remove(&call);
        self.record(now, call, answer);
    }

    fn close(&mut self, now: Instant, link: LinkId, of_open_calls: &Answer) {
        self.out.push(Action::Close(link));
        self.replaced.remove(&link);
        self.current.take_if(|current| *current == link);
        for call in self.links.remove(&link).into_iter().flatten() {
            self.record(now, call, of_open_calls.clone());
        }
        self.redial_at = now + REDIAL_AFTER;
    }

    fn on_timer(&mut self, now: Now) {
        while let Some(job) = self.jobs.pop_expired(now.mono) {
            self.finish_job(now, job);
        }
        for (call, question, check) in std::mem::take(&mut self.interrupted) {
            self.finish_check(now.mono, call, question, &check);
        }
        if self.redial_at <= now.mono {
            self.redial_at = Instant::NEVER;
            if let Some(home) = self.config.homes.front().cloned().filter(|_| self.current.is_none()) {
                self.config.homes.rotate_left(1);
                self.dial(home);
            }
        }
    }
}

impl Machine for Client {
    fn handle(&mut self, now: Now, event: Event) {
        match event {
            Event::Opened { link, .. } => self.say_hello(now, link),
            Event::Received(link, message) => self.receive(now.mono, link, &message),
            Event::Closed(link, _) => self.close(now.mono, link, &Answer::Disconnected),
            Event::DialFailed(..) => self.redial_at = now.mono + REDIAL_AFTER,
            Event::Timer => self.on_timer(now),
            _ => {}
        }
        self.review_pages(now.mono);
        let is_idle = |link: &LinkId| {
            self.links.get(link).is_none_or(BTreeSet::is_empty)
                && self.jobs.select(|job| job.asker.link == *link).is_empty()
        };
        if let Some(link) = self.replaced.iter().copied().find(is_idle) {
            self.close(now.mono, link, &Answer::Disconnected);
        }
    }

    fn poll_action(&mut self) -> Option<Action> {
        self.out.pop()
    }

    fn deadline(&self) -> Instant {
        self.redial_at.min(self.jobs.deadline())
    }

    fn accepts_input(&self, _: LinkId) -> bool {
        true
    }
}
