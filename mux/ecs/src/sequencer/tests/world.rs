//! Two sequencers on virtual time, with ledgers in memory and a network that can do its worst.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use imip_wire::{Instant, Now, WallTime};

use crate::error::Result;
use crate::id::{Link, MessageId, Nonce};
use crate::message::{Label, PART_BYTES, Part, Position};
use crate::name::NodeName;
use crate::note::{Note, Severity};
use crate::packet::{Content, Ready};
use crate::sequencer::{
    Counters, Direction, Ledger, PeerProgress, SendError, Sequencer, Step, Timing, Transmit, WINDOW,
};

pub(super) const T_CHK: Duration = Duration::from_secs(10);
const TIMING: Timing = Timing { t_chk: T_CHK, t_scn: Duration::from_secs(2) };
const TIMEOUT: Duration = Duration::from_secs(1);
static ZEROS: [u8; PART_BYTES] = [0; PART_BYTES];

pub(super) const A: usize = 0;
pub(super) const B: usize = 1;

/// All that a backup of a node holds.
#[derive(Clone, Default)]
pub(super) struct Disk {
    pub counters: Counters,
    pub messages: BTreeMap<(Direction, u64), Label>,
    pub damaged: BTreeSet<(Direction, u64)>,
    pub parts: BTreeSet<(MessageId, u32)>,
    pub trash: Vec<u64>,
    /// What the application has had, and what it has handed in.
    pub processed: Vec<Label>,
    pub handed_in: Vec<MessageId>,
}

impl Ledger for &mut Disk {
    fn counters(&mut self) -> &mut Counters {
        &mut self.counters
    }

    fn label_from(&self, direction: Direction, seq: u64) -> Result<Option<Label>> {
        Ok(self.messages.range((direction, seq)..=(direction, u64::MAX)).next().map(|(_, label)| *label))
    }

    fn part(&self, direction: Direction, label: Label, index: u32) -> Result<Option<Part>> {
        let data = Bytes::from_static(&ZEROS[..label.part_length(index)]);
        Ok((!self.damaged.contains(&(direction, label.seq))).then_some(Part { label, index, checksum: 0, data }))
    }

    fn keep(&mut self, part: &Part) -> Result<()> {
        self.parts.insert((part.label.id, part.index));
        if self.parts_held(part.label.id)? == part.label.parts() {
            assert_eq!(
                self.messages.insert((Direction::In, part.label.seq), part.label),
                None,
                "the number was not free"
            );
        }
        Ok(())
    }

    fn parts_held(&self, id: MessageId) -> Result<u32> {
        Ok((0..).take_while(|index| self.parts.contains(&(id, *index))).count() as u32)
    }

    fn received_link(&self, seq: u64) -> Result<Option<Link>> {
        Ok(self.label(Direction::In, seq)?.map(|label| label.position().link))
    }

    fn trash(&mut self, part: &Part, _: &str) -> Result<()> {
        self.trash.push(part.label.seq);
        Ok(())
    }

    fn give_up(&mut self, _: crate::message::Span) -> Result<()> {
        Ok(())
    }

    fn discard(&mut self, label: Label) -> Result<()> {
        self.messages.remove(&(Direction::In, label.seq));
        self.damaged.remove(&(Direction::In, label.seq));
        self.parts.retain(|(id, _)| *id != label.id);
        Ok(())
    }

    fn renumber(&mut self, after: u64, onto: Position) -> Result<Position> {
        assert!(onto.seq >= after);
        Ok(self.messages.split_off(&(Direction::Out, after + 1)).into_values().fold(onto, |last, old| {
            let label = Label::after(last, old.id, old.length);
            self.messages.insert((Direction::Out, label.seq), label);
            label.position()
        }))
    }
}

pub(super) struct Node {
    pub disk: Disk,
    pub notes: Vec<Note>,
    /// When it sent what, and whether to the reserve address.
    pub sent: Vec<(Instant, Transmit)>,
    pub is_up: bool,
    pub processes: bool,
    sequencer: Sequencer,
    partner: NodeName,
    /// The partner's progress as it last reached the disk.
    saved: PeerProgress,
}

enum Flight {
    Request { to: usize, transmit: Transmit, is_answered: bool },
    Answer { to: usize, nonce: Nonce, answer: Result<Ready, SendError> },
}

pub(super) struct World {
    pub nodes: [Node; 2],
    pub random: fastrand::Rng,
    /// How likely a packet is to be lost, and to be doubled.
    pub faults: f64,
    /// Loses the packets of which it says so.
    pub filter: fn(&Transmit) -> bool,
    pub time: Instant,
    flights: Vec<(Instant, Flight)>,
    /// Random, but ascending, so that ids show the order of handing in.
    last_id: u64,
}

fn now(time: Instant) -> Now {
    Now { mono: time, wall: WallTime::new(time - Instant::ZERO) }
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        let (mut random, time) = (fastrand::Rng::with_seed(seed), Instant::ZERO + Duration::from_secs(1000));
        let nodes = ["BB", "AA"].map(|partner| Node {
            disk: Disk::default(),
            notes: Vec::new(),
            sent: Vec::new(),
            is_up: true,
            processes: true,
            sequencer: Sequencer::new(TIMING, random.u64(..), now(time)),
            partner: partner.parse().unwrap(),
            saved: PeerProgress::default(),
        });
        Self { nodes, random, faults: 0.0, filter: |_| false, time, flights: Vec::new(), last_id: 0 }
    }

    /// Hands in a message, as `ecstool -s` does: with or without a daemon.
    pub(super) fn send(&mut self, from: usize, length: u64) {
        self.last_id += self.random.u64(1..1 << 40);
        let disk = &mut self.nodes[from].disk;
        let label = Label::after(disk.counters.sent, MessageId(self.last_id), length);
        disk.messages.insert((Direction::Out, label.seq), label);
        disk.handed_in.push(label.id);
        disk.counters.sent = label.position();
    }

    pub(super) fn send_many(&mut self, from: usize, count: usize) {
        (0..count).for_each(|_| self.send(from, 10));
    }

    pub(super) fn crash(&mut self, at: usize) {
        let node = &mut self.nodes[at];
        node.disk.counters.progress = node.saved;
        node.sequencer = Sequencer::new(TIMING, self.random.u64(..), now(self.time));
    }

    pub(super) fn restore(&mut self, at: usize, backup: Disk) {
        self.nodes[at].saved = backup.counters.progress;
        self.nodes[at].disk = backup;
        self.crash(at);
    }

    /// `ecs ack_all`, and `ecs clean_outboxes` with an ACK_THRES of 0.
    pub(super) fn acknowledge_and_clean(&mut self, at: usize) {
        let node = &mut self.nodes[at];
        let Disk { counters, messages, .. } = &mut node.disk;
        counters.acknowledged = counters.processed;
        messages.retain(|(direction, seq), _| *direction == Direction::In || *seq > node.saved.ack_seq);
    }

    pub(super) fn with<T>(&mut self, at: usize, run: impl FnOnce(&mut Sequencer, &mut Step<&mut Disk>) -> T) -> T {
        let Node { disk, notes, sequencer, partner, saved, .. } = &mut self.nodes[at];
        let firm = |disk: &Disk| Counters { progress: PeerProgress::default(), ..disk.counters };
        let before = firm(disk);
        let outcome = run(sequencer, &mut Step { now: now(self.time), partner, ledger: &mut *disk, notes });
        if firm(disk) != before || self.random.u8(..4) == 0 {
            *saved = disk.counters.progress;
        }
        outcome
    }

    pub(super) fn run(&mut self, duration: Duration) {
        let end = self.time + duration;
        for _ in 0..100_000 {
            let deadline = self.turn(A).min(self.turn(B));
            let next = self.flights.iter().enumerate().min_by_key(|(_, (time, _))| *time);
            match next.map(|(at, (time, _))| (at, *time)).filter(|(_, time)| *time <= deadline.min(end)) {
                Some((at, _)) => {
                    let (time, flight) = self.flights.remove(at);
                    self.time = self.time.max(time);
                    self.land(flight);
                }
                None if deadline <= end => self.time = self.time.max(deadline),
                None => return self.time = end,
            }
        }
        panic!("the nodes never come to rest");
    }

    /// Lets the application and the sequencer do what they can, and returns the next deadline.
    fn turn(&mut self, at: usize) -> Instant {
        if !self.nodes[at].is_up {
            return Instant::NEVER;
        }
        while self.nodes[at].processes {
            let disk = &mut self.nodes[at].disk;
            let next = disk.label_from(Direction::In, disk.counters.processed + 1).unwrap();
            let Some(label) = next.filter(|label| label.seq <= disk.counters.received.seq) else { break };
            if disk.damaged.contains(&(Direction::In, label.seq)) {
                self.with(at, |sequencer, step| sequencer.replace_damaged(step, label)).unwrap();
            } else {
                disk.processed.push(label);
                disk.counters.processed = label.seq;
            }
        }
        while let Some(transmit) = self.with(at, |sequencer, step| sequencer.poll(step, WINDOW)).unwrap() {
            self.nodes[at].sent.push((self.time, transmit.clone()));
            if self.random.f64() < self.faults {
                self.fly(Flight::Request { to: 1 - at, transmit: transmit.clone(), is_answered: false });
            }
            if (self.filter)(&transmit) || self.random.f64() < self.faults {
                self.time_out(at, transmit.nonce);
            } else {
                self.fly(Flight::Request { to: 1 - at, transmit, is_answered: true });
            }
        }
        self.nodes[at].sequencer.deadline()
    }

    /// Most packets take a few milliseconds, and some so long that others overtake them.
    fn fly(&mut self, flight: Flight) {
        let longest = if self.random.f64() < self.faults { 3000 } else { 20 };
        self.flights.push((self.time + Duration::from_millis(self.random.u64(1..longest)), flight));
    }

    fn time_out(&mut self, to: usize, nonce: Nonce) {
        let answer = Err(SendError::Failed("timed out".to_owned()));
        self.flights.push((self.time + TIMEOUT, Flight::Answer { to, nonce, answer }));
    }

    fn land(&mut self, flight: Flight) {
        match flight {
            Flight::Request { to, transmit: Transmit { nonce, content, .. }, is_answered } => {
                let ready = self.nodes[to].is_up.then(|| self.deliver(to, content));
                match ready.filter(|_| self.random.f64() >= self.faults) {
                    _ if !is_answered => {}
                    Some(ready) => self.fly(Flight::Answer { to: 1 - to, nonce, answer: Ok(ready) }),
                    None => self.time_out(1 - to, nonce),
                }
            }
            Flight::Answer { to, nonce, answer } if self.nodes[to].is_up => {
                self.with(to, |sequencer, step| sequencer.answered(step, nonce, answer)).unwrap();
            }
            Flight::Answer { .. } => {}
        }
    }

    pub(super) fn deliver(&mut self, to: usize, content: Content) -> Ready {
        self.with(to, |sequencer, step| sequencer.receive(step, content)).unwrap()
    }

    pub(super) fn processed_ids(&self, at: usize) -> Vec<MessageId> {
        self.nodes[at].disk.processed.iter().map(|label| label.id).collect()
    }

    pub(super) fn processed_numbers(&self, at: usize) -> Vec<u64> {
        self.nodes[at].disk.processed.iter().map(|label| label.seq).collect()
    }

    pub(super) fn problems(&self, at: usize, code: &str) -> Vec<&str> {
        let notes = self.nodes[at].notes.iter().filter(|note| note.severity != Severity::Event && note.code == code);
        notes.map(|note| note.text.as_str()).collect()
    }
}
