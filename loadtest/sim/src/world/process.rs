//! Runs a node's program under the contract of [`imip_wire::machine`], as the tokio driver does.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use imip_hub::Hub;
use imip_mux::Mux;
use imip_wire::generations::GenerationTable;
use imip_wire::machine::{Action, Event, LinkId, Machine};
use imip_wire::state::StateError;
use imip_wire::{Identity, Instant, Kind, Now};

use super::agenda::Happening;
use super::clock::Clock;
use super::{NodeId, Obstacle, World};
use crate::check::Violation;
use crate::check::spinning::{self, Spins};
use crate::client::{self, Client, Copies};

/// The words of a mux's table of generations. Entries in later slots get no stamp, which is then tried too.
const TABLE_WORDS: usize = 32;

/// What a node runs when it is started.
pub(super) enum Setup {
    Hub(imip_hub::Config),
    Mux(imip_mux::Config),
    Client(client::Config),
}

pub(super) enum Program {
    Hub(Box<Hub>),
    Mux(Box<Mux>),
    Client(Box<Client>),
}

impl Program {
    pub(super) fn machine(&mut self) -> &mut dyn Machine {
        match self {
            Self::Hub(hub) => &mut **hub,
            Self::Mux(mux) => &mut **mux,
            Self::Client(client) => &mut **client,
        }
    }
}

/// All that outlasts a restart.
pub(super) struct Node {
    pub(super) name: String,
    /// `None` for a mid.
    pub(super) identity: Option<Identity>,
    pub(super) socket: SocketAddr,
    pub(super) setup: Setup,
    /// The node whose wall clock it reads: a mid's mux, or else itself.
    pub(super) host: NodeId,
    pub(super) clock: Clock,
    pub(super) state_file: Option<Vec<u8>>,
    pub(super) is_disk_failing: bool,
    /// The driver's queues are full half of the time.
    pub(super) is_congested: bool,
    /// What stands in the way of messages to this node, by their sender.
    pub(super) obstacles: Vec<(NodeId, Obstacle)>,
    /// The next message of this kind arrives without its fields.
    pub(super) garbled: Option<Kind>,
    /// The node that every DNS name leads to from here.
    pub(super) dns_answer: Option<NodeId>,
    /// Counts its starts.
    pub(super) run: u32,
    pub(super) process: Option<Process>,
}

pub(super) struct Process {
    pub(super) program: Program,
    pub(super) links: BTreeSet<LinkId>,
    /// Links whose input the machine does not accept for now, and since when.
    pub(super) held: Vec<(LinkId, Instant)>,
    pub(super) paused_since: Option<Instant>,
    /// What it was to be told during the pause.
    pub(super) missed: Vec<Event>,
    pub(super) writing: Option<Vec<u8>>,
    /// When its timer fires.
    pub(super) alarm: Instant,
    spins: Spins,
}

impl World {
    /// Starts a node that is not running, from its state file.
    pub fn try_start(&mut self, id: NodeId) -> Result<(), StateError> {
        if self.is_running(id) {
            return Ok(());
        }
        self.note(id, format_args!("starts"));
        let (now, seed, node) = (self.clocks(id), self.random.u64(..), &mut self.nodes[id.0]);
        if let Setup::Mux(config) = &mut node.setup {
            config.generations = Some(GenerationTable::new(Arc::new([const { AtomicU64::new(0) }; TABLE_WORDS])));
        }
        let saved = node.state_file.as_deref();
        let program = match &node.setup {
            Setup::Hub(config) => Program::Hub(Hub::new(config.clone(), saved, seed, now)?.into()),
            Setup::Mux(config) => Program::Mux(Mux::new(config.clone(), saved, seed, now)?.into()),
            Setup::Client(config) => {
                Program::Client(Client::new(id, config.clone(), self.history.clone(), seed).into())
            }
        };
        let (links, held, paused_since, missed, writing, spins) = Default::default();
        node.run += 1;
        node.process =
            Some(Process { program, links, held, paused_since, missed, writing, alarm: Instant::NEVER, spins });
        self.act(id, |_, _| {});
        Ok(())
    }

    /// The same, for a node whose state file must be good.
    pub fn start(&mut self, node: NodeId) {
        if let Err(error) = self.try_start(node) {
            self.report_breach(node, &format!("cannot read its state file: {error}"));
        }
    }

    /// Whether it has been started and has not exited or crashed.
    pub fn is_running(&self, node: NodeId) -> bool {
        self.nodes[node.0].process.is_some()
    }

    pub(super) fn program(&self, node: NodeId) -> Option<&Program> {
        self.nodes[node.0].process.as_ref().map(|process| &process.program)
    }

    pub(super) fn process(&mut self, node: NodeId) -> Option<&mut Process> {
        self.nodes[node.0].process.as_mut()
    }

    pub(super) fn is_awake(&self, node: NodeId) -> bool {
        self.nodes[node.0].process.as_ref().is_some_and(|process| process.paused_since.is_none())
    }

    pub(super) fn clocks(&self, node: NodeId) -> Now {
        let node = &self.nodes[node.0];
        Now { mono: node.clock.mono(self.now), wall: self.nodes[node.host.0].clock.wall(self.now) }
    }

    /// Plans an event for the program that is running now.
    pub(super) fn tell_later(&mut self, node: NodeId, delay: Duration, event: Event) {
        self.agenda.plan(self.now + delay, Happening::Tell(node, self.nodes[node.0].run, event.into()));
    }

    pub(super) fn tell(&mut self, node: NodeId, run: u32, event: Event) {
        let is_for_this_run = self.nodes[node.0].run == run;
        match self.process(node).filter(|_| is_for_this_run) {
            Some(process) if process.paused_since.is_some() => process.missed.push(event),
            Some(_) => self.handle(node, event),
            None => {}
        }
    }

    pub(super) fn handle(&mut self, node: NodeId, event: Event) {
        self.count_event(node, &event);
        self.act(node, |program, now| program.machine().handle(now, event));
    }

    pub(super) fn count_event(&mut self, node: NodeId, event: &Event) {
        if self.tracer.is_some() {
            let line = self.describe(event);
            self.note(node, format_args!("{line}"));
        }
        self.events += 1;
        if let Err(violation) = spinning::within_budget(self.events, self.conditions.event_budget) {
            self.breach = Some(violation.of(self.name(node)));
        }
    }

    /// Does something to a running program, then carries out what it wants.
    pub(super) fn act(&mut self, node: NodeId, deed: impl FnOnce(&mut Program, Now)) {
        self.now = self.now + Duration::from_nanos(1);
        let (now, server_clock) = (self.clocks(node), self.nodes[self.nodes[node.0].host.0].clock.mono(self.now));
        let Some(process) = self.process(node) else { return };
        if let Program::Client(client) = &mut process.program {
            (client.server_clock, client.is_frozen) = (server_clock, process.paused_since.is_some());
        }
        deed(&mut process.program, now);
        while let Some(action) = self.process(node).and_then(|process| process.program.machine().poll_action()) {
            match action {
                Action::Send(link, message) => self.send(node, link, message),
                Action::Dial(dial, address) => self.dial(node, dial, address),
                Action::Close(link) => self.close(node, link),
                Action::Save(state) => self.begin_write(node, state),
                Action::Explain(_) => {}
                Action::Exit => self.exit(node),
            }
        }
        self.release_held_links(node);
        self.set_alarm(node);
    }

    pub(super) fn set_alarm(&mut self, id: NodeId) {
        let node = &mut self.nodes[id.0];
        let Some(process) = &mut node.process else { return };
        let due = node.clock.when(process.program.machine().deadline()).max(self.now);
        if due + self.conditions.timer_lag < process.alarm {
            process.alarm = due + self.conditions.timer_lag / 16 * self.random.u32(..=16);
            self.agenda.plan(process.alarm, Happening::Alarm(id));
        }
    }

    pub(super) fn ring_alarm(&mut self, node: NodeId, at: Instant) {
        let now = self.clocks(node).mono;
        let Some(process) = self.process(node).filter(|process| process.alarm == at) else { return };
        process.alarm = Instant::NEVER;
        if process.paused_since.is_some() {
            return;
        } else if now < process.program.machine().deadline() {
            return self.set_alarm(node);
        }
        self.handle(node, Event::Timer);
        if let Some(process) = self.process(node)
            && let Err(violation) = process.spins.after_timer(now, process.program.machine().deadline())
        {
            self.breach = Some(violation.of(&self.nodes[node.0].name));
        }
    }

    pub(super) fn finish_write(&mut self, id: NodeId, run: u32) {
        let node = &mut self.nodes[id.0];
        let Some(state) = node.process.as_mut().filter(|_| node.run == run).and_then(|process| process.writing.take())
        else {
            return;
        };
        // A write can fail after its rename, so a failure does not mean that the old file is still there.
        if !node.is_disk_failing || self.random.u32(..4) == 0 {
            node.state_file = Some(state);
        }
        let result = if node.is_disk_failing { Err("no space left on device".to_owned()) } else { Ok(()) };
        self.tell(id, run, Event::Saved(result));
    }

    /// Takes a node's process away, and returns the links that it had.
    pub(super) fn end_process(&mut self, id: NodeId) -> BTreeSet<LinkId> {
        let Some(process) = self.nodes[id.0].process.take() else { return BTreeSet::new() };
        if let Program::Client(client) = &process.program {
            client.abandon_calls(self.now);
        }
        if process.writing.is_some() && self.random.bool() {
            self.nodes[id.0].state_file = process.writing;
        }
        self.history.borrow_mut().holdups.extend(process.paused_since.map(|since| (id, since, self.now)));
        process.links
    }

    pub(super) fn note_stop(&self, node: NodeId) {
        let mut history = self.history.borrow_mut();
        history.stops.push((node, self.now));
        history.has_hub_stopped |= matches!(self.nodes[node.0].setup, Setup::Hub(_));
    }

    /// Gives a mid the table of the mux that has just accepted its connection. Its earlier copies go.
    pub(super) fn pass_table(&mut self, mux: NodeId, mid: NodeId) {
        let Setup::Mux(imip_mux::Config { generations: Some(table), .. }) = &self.nodes[mux.0].setup else { return };
        let copies = Copies::new(table.clone());
        if let Some(Process { program: Program::Client(client), .. }) = self.process(mid) {
            client.copies = Some(copies);
        }
    }

    pub(super) fn report_breach(&mut self, node: NodeId, what: &str) {
        self.breach.get_or_insert_with(|| Violation::new("contract", what).of(&self.nodes[node.0].name));
    }

    fn begin_write(&mut self, node: NodeId, state: Vec<u8>) {
        if self.process(node).and_then(|process| process.writing.replace(state)).is_some() {
            self.report_breach(node, "started a save while another was outstanding");
        }
        let done = self.now + self.up_to(self.conditions.save);
        self.agenda.plan(done, Happening::Written(node, self.nodes[node.0].run));
    }

    fn exit(&mut self, node: NodeId) {
        self.note(node, format_args!("exits"));
        self.note_stop(node);
        self.end_process(node).into_iter().for_each(|link| self.close(node, link));
    }

    fn describe(&self, event: &Event) -> String {
        let peer = |link: &LinkId| format!("{}#{}", self.name(self.far_node(*link)), link.0 / 2);
        match event {
            Event::Received(link, message) => {
                let mut header = Vec::new();
                message.encode_header(&mut header);
                format!("<- {} {}", peer(link), String::from_utf8_lossy(&header).trim_end().replace('\n', " | "))
            }
            Event::Opened { link, .. } => format!("opened {}", peer(link)),
            Event::Closed(link, _) => format!("closed {}", peer(link)),
            other => format!("{other:?}"),
        }
    }
}
