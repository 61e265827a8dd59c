//! The programs that use the cluster: mids, operators, and a mux that knows only the original specification.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use imip_wire::control::{HelloMid, HelloMux, Reconnect};
use imip_wire::machine::{Action, DialId, Event, LinkId, Machine, Outbox, ReplyTo};
use imip_wire::{Address, Instant, Kind, Message, Now, Table, Typed, WallTime};

use crate::{Answer, CallId, History, NodeId, Work};

const REDIAL_AFTER: Duration = Duration::from_millis(200);

/// A body that is large enough for the bulk lane.
pub(crate) static BULK_BODY: [u8; 16 << 10] = [b'x'; 16 << 10];

/// How a mid serves.
#[derive(Clone, Debug)]
pub struct Manner {
    /// The `capacity` in its hello. It serves the types `object` and `order`.
    pub capacity: Option<u64>,
    /// The least time that a request takes it.
    pub work: Duration,
    /// The most that is added to that at random.
    pub jitter: Duration,
    /// How long its objects may be cached.
    pub ttl: Option<Duration>,
    /// How many requests in a hundred it answers `busy`.
    pub busy_percent: u32,
    /// How many responses in a hundred are large.
    pub bulk_percent: u32,
    /// Any request kills it.
    pub dies: bool,
}

impl Manner {
    /// A mid that answers at once, with objects that may be cached for an hour.
    pub fn origin() -> Self {
        let (work, jitter, ttl) = (Duration::from_millis(1), Duration::ZERO, Some(Duration::from_secs(3600)));
        Self { capacity: Some(64), work, jitter, ttl, busy_percent: 0, bulk_percent: 0, dies: false }
    }

    /// A mid that only asks.
    pub fn asker() -> Self {
        Self { capacity: Some(0), ..Self::origin() }
    }
}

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
}

/// A request in hand.
struct Job {
    asker: ReplyTo,
    work: usize,
    ttl: Option<Duration>,
}

/// A machine like the daemons, except that its monotonic clock shows true time.
pub(crate) struct Client {
    pub(crate) config: Config,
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
    unsent: Vec<(CallId, Message)>,
    jobs: Table<Job>,
}

impl Client {
    pub(crate) fn new(me: NodeId, config: Config, history: Rc<RefCell<History>>, seed: u64) -> Self {
        let (out, links, replaced, unsent, jobs) = Default::default();
        let (random, redial_at) = (fastrand::Rng::with_seed(seed), Instant::ZERO);
        Self { config, me, history, random, out, redial_at, last_dial: 0, links, current: None, replaced, unsent, jobs }
    }

    /// Sends a question, as soon as there is a link for it.
    pub(crate) fn ask(&mut self, now: Instant, call: CallId, message: Message) {
        let Some(link) = self.current else { return self.unsent.push((call, message)) };
        self.history.borrow_mut().calls[call].sent = Some(now);
        self.links.entry(link).or_default().insert(call);
        self.out.send(link, message.asking(call as u64));
    }

    /// Ends every call, as the process goes away.
    pub(crate) fn abandon_calls(&mut self, now: Instant) {
        let sent = std::mem::take(&mut self.links).into_values().flatten();
        for call in sent.chain(std::mem::take(&mut self.unsent).into_iter().map(|(call, _)| call)) {
            self.record(now, call, Answer::Disconnected);
        }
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
        let (time, capacity) = (Some(now.wall), self.config.manner.capacity);
        match self.config.role {
            Role::Mid => {
                self.out.tell(link, &HelloMid { time, capacity, serves: vec!["object order".into()], table: false })
            }
            Role::SpecOnlyMux => self.out.tell(link, &HelloMux { time, ..HelloMux::default() }),
            Role::Admin => self.handle_welcome(now.mono, link),
        }
    }

    fn handle_welcome(&mut self, now: Instant, link: LinkId) {
        self.replaced.extend(self.current.replace(link));
        std::mem::take(&mut self.unsent).into_iter().for_each(|(call, message)| self.ask(now, call, message));
    }

    fn receive(&mut self, now: Instant, link: LinkId, message: &Message) {
        match (&message.kind, message.answers()) {
            (_, Some(call)) => {
                self.links.entry(link).or_default().remove(&(call as CallId));
                self.record(now, call as CallId, Answer::from_message(message));
            }
            (Kind::Welcome, _) => self.handle_welcome(now, link),
            (Kind::Request, _) => self.handle_request(now, link, message),
            (Kind::Reconnect, _) => Reconnect::from_message(message).into_iter().for_each(|to| self.dial(to.hub)),
            (Kind::Goodbye, _) => self.close(now, link, &Answer::NotTaken),
            (Kind::Error, _) if self.current != Some(link) => self.close(now, link, &Answer::Disconnected),
            _ => {}
        }
    }

    fn handle_request(&mut self, now: Instant, link: LinkId, request: &Message) {
        let latest = || self.history.borrow().calls.len().checked_sub(1);
        let call = request.fields.get("traceparent").map_or_else(latest, |call| call.parse().ok());
        let (Some(asker), Some(call)) = (ReplyTo::of(link, request), call) else { return };
        let manner = &self.config.manner;
        if self.random.u32(..100) < manner.busy_percent {
            return self.out.answer(asker, Message::new(Kind::Busy));
        }
        let works = &mut self.history.borrow_mut().works;
        works.push(Work { mid: self.me, call, began: now, expires: None, uncounted: Duration::ZERO });
        if manner.dies {
            return self.out.push(Action::Exit);
        }
        let ttl = manner.ttl.filter(|_| request.fields.get("type") == Some("object"));
        let done = now + manner.work + manner.jitter.mul_f64(self.random.f64().powi(3));
        self.jobs.insert(done, Job { asker, work: works.len() - 1, ttl });
    }

    fn respond(&mut self, now: Now, Job { asker, work, ttl }: Job) {
        let mut response = Message::new(Kind::Response).with("work", work);
        if let Some(ttl) = ttl {
            self.history.borrow_mut().works[work].expires = Some(now.mono + ttl);
            response = response.with("cache_until", WallTime::new(now.wall.since_epoch() + ttl));
        }
        if self.random.u32(..100) < self.config.manner.bulk_percent {
            response = response.with_body(&BULK_BODY[..]);
        }
        self.out.answer(asker, response);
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
            self.respond(now, job);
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
