//! Servers, links and disks on virtual time.
//!
//! `process.rs` is the driver, `network.rs` the links, `cast.rs` adds nodes and `faults.rs` does them harm.

mod agenda;
mod cast;
mod clock;
mod faults;
mod network;
mod process;

use std::cell::{Ref, RefCell};
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use imip_wire::report::{Status, TopologyReport};
use imip_wire::{Instant, MAX_TIMEOUT};
pub use network::{Obstacle, Traffic};

use self::agenda::{Agenda, Happening};
use self::network::End;
use self::process::{Node, Program, Setup};
use crate::check::{self, Violation};
use crate::history::At;
use crate::{Answer, CallId, History, Question};

/// How long a healthy cluster may take to come to rest: an abandoned request's timeout, and as much again.
const SETTLES_WITHIN: Duration = MAX_TIMEOUT.saturating_mul(2);
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// Names a hub, mux, mid or operator, across its restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(usize);

/// Takes one line for each thing that happens.
pub type Tracer = Box<dyn FnMut(fmt::Arguments<'_>)>;

/// How the network, the disks and the timers behave when nothing is broken.
#[derive(Clone, Debug)]
pub struct Conditions {
    /// A message between servers takes from half of this to all of it.
    pub latency: Duration,
    /// One in fifty takes up to this much longer, and holds up its lane.
    pub spike: Duration,
    /// The longest that a save takes.
    pub save: Duration,
    /// The most that a timer fires late.
    pub timer_lag: Duration,
    /// Every message is written out and read back by the real codec.
    pub codec: bool,
    /// A run that takes more events than this has failed.
    pub event_budget: u64,
}

impl Default for Conditions {
    fn default() -> Self {
        let millis = Duration::from_millis;
        let (latency, spike, save, timer_lag) = (millis(2), Duration::ZERO, millis(5), millis(1));
        Self { latency, spike, save, timer_lag, codec: true, event_budget: 1_000_000 }
    }
}

/// A whole cluster. The same seed and the same calls give the same run, event for event.
pub struct World {
    now: Instant,
    random: fastrand::Rng,
    conditions: Conditions,
    agenda: Agenda,
    nodes: Vec<Node>,
    /// By [`imip_wire::machine::LinkId`]. The two ends of a link are neighbours.
    ends: Vec<End>,
    history: Rc<RefCell<History>>,
    traffic: Traffic,
    events: u64,
    undecoded_hits: u64,
    /// The first time that a machine broke its contract with the driver. Nothing happens after it.
    breach: Option<Violation>,
    tracer: Option<Tracer>,
}

impl World {
    /// A world with nothing in it.
    pub fn new(seed: u64, conditions: Conditions) -> Self {
        let (now, agenda, nodes, ends, history, traffic, events, undecoded_hits, breach, tracer) = Default::default();
        let random = fastrand::Rng::with_seed(seed);
        Self { now, random, conditions, agenda, nodes, ends, history, traffic, events, undecoded_hits, breach, tracer }
    }

    /// Sends a line for each event and fault to `tracer`. The run is the same with and without.
    pub fn trace_to(&mut self, tracer: Tracer) {
        self.tracer = Some(tracer);
    }

    /// The true time.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// Lets time pass.
    pub fn run_for(&mut self, duration: Duration) {
        self.run_until(duration, |_| false);
    }

    /// Lets time pass until `is_done`, which is asked after every event, or for `limit`. Returns whether it was done.
    pub fn run_until(&mut self, limit: Duration, mut is_done: impl FnMut(&Self) -> bool) -> bool {
        let limit = self.now + limit;
        while !is_done(self) {
            let Some((at, happening)) = self.agenda.pop(limit).filter(|_| self.breach.is_none()) else {
                self.now = self.now.max(limit);
                return false;
            };
            self.now = self.now.max(at);
            match happening {
                Happening::Arrival(link) => self.deliver(link),
                Happening::LingerOver(link) => self.end_lingering(link),
                Happening::Dial(dial) => self.connect(dial),
                Happening::Alarm(node) => self.ring_alarm(node, at),
                Happening::Tell(node, run, event) => self.tell(node, run, *event),
                Happening::Written(node, run) => self.finish_write(node, run),
            }
        }
        true
    }

    /// Lets time pass until the cluster is whole, caching and idle.
    pub fn settle(&mut self) -> Result<(), Violation> {
        self.settle_with(|_| {})
    }

    /// The same, calling `tend` before each look.
    pub(crate) fn settle_with(&mut self, mut tend: impl FnMut(&mut Self)) -> Result<(), Violation> {
        let limit = self.now + SETTLES_WITHIN;
        tend(self);
        loop {
            self.run_for(LOOK_EVERY);
            tend(self);
            self.breach.clone().map_or(Ok(()), Err)?;
            match check::recovery::is_at_rest(self) {
                Err(_) if self.now < limit => {}
                verdict => return verdict,
            }
        }
    }

    /// Has a mid, an operator or a spec-only mux send a question, as soon as it is connected.
    pub fn ask(&mut self, asker: NodeId, question: Question) -> CallId {
        let id = self.history().calls.len();
        self.note(asker, format_args!("asks {:?} as call {id}", question.topic));
        if let Setup::Client(config) = &self.nodes[asker.0].setup
            && !self.is_running(asker)
        {
            let mut history = self.history.borrow_mut();
            history.add_call(asker, config, &question);
            history.calls[id].answers.push((self.now, Answer::Disconnected));
        }
        self.act(asker, |program, now| {
            if let Program::Client(client) = program {
                client.ask(now.mono, question);
            }
        });
        id
    }

    /// Lets time pass until a call is answered. One that never is counts as disconnected.
    pub fn wait(&mut self, call: CallId) -> Answer {
        self.run_until(SETTLES_WITHIN, |world| world.answer(call).is_some());
        self.answer(call).unwrap_or(Answer::Disconnected)
    }

    /// Asks, and waits for the answer.
    pub fn call(&mut self, asker: NodeId, question: Question) -> Answer {
        let call = self.ask(asker, question);
        self.wait(call)
    }

    /// The answer to a call, if it has come.
    pub fn answer(&self, call: CallId) -> Option<Answer> {
        self.history().calls[call].answer().cloned()
    }

    /// Whether an answer has come from a mid's own copy or from its mux's cache.
    pub(crate) fn is_near_hit(&self, mid: NodeId, answer: &Answer) -> bool {
        answer
            .hit()
            .is_some_and(|cache| cache == Answer::COPY || Some(cache) == self.mux_of(mid).map(|it| self.name(it)))
    }

    /// What has been asked, done and heard so far.
    pub fn history(&self) -> Ref<'_, History> {
        self.history.borrow()
    }

    /// Judges everything that has happened so far.
    pub fn check(&self) -> Result<(), Violation> {
        self.breach.clone().map_or(Ok(()), Err)?;
        check::safety(&self.history(), self.now)
    }

    /// The status of a hub or mux that is running.
    pub fn status(&self, node: NodeId) -> Option<Status> {
        match self.program(node)? {
            Program::Hub(hub) => Some(hub.status(self.clocks(node))),
            Program::Mux(mux) => Some(mux.status(self.clocks(node))),
            Program::Client(_) => None,
        }
    }

    /// The cluster as a running hub sees it.
    pub fn topology(&self, hub: NodeId) -> Option<TopologyReport> {
        if let Program::Hub(hub) = self.program(hub)? { Some(hub.topology()) } else { None }
    }

    /// What the daemons have sent each other so far.
    pub fn traffic(&self) -> Traffic {
        self.traffic
    }

    /// How many requests a mux has answered without decoding them.
    pub fn undecoded_hits(&self) -> u64 {
        self.undecoded_hits
    }

    /// How many events the programs have been given.
    pub fn events(&self) -> u64 {
        self.events
    }

    fn note(&mut self, node: NodeId, what: fmt::Arguments<'_>) {
        if let Some(tracer) = &mut self.tracer {
            tracer(format_args!("{} {:<14} {what}", At(self.now), self.nodes[node.0].name));
        }
    }

    /// A duration from zero to `most`.
    fn up_to(&mut self, most: Duration) -> Duration {
        Duration::from_nanos(self.random.u64(..=most.as_nanos() as u64))
    }
}
