//! Links. Each lane of each direction keeps its order and is delayed on its own.
//!
//! As over TCP and QUIC, an open link loses nothing: what cannot pass waits, until it can or the link is closed.

use std::collections::VecDeque;
use std::time::Duration;

use imip_wire::machine::{DialError, DialId, Event, LinkId, Peer, Transport};
use imip_wire::{Address, Code, Decoder, Instant, Kind, Lane, Limits, Message};

use super::agenda::Happening;
use super::process::Setup;
use super::{NodeId, World};
use crate::history::work_of;

const LOCAL_LATENCY: Duration = Duration::from_micros(100);
const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
const DIAL_AGAIN_AFTER: Duration = Duration::from_millis(400);
/// How long a closed link goes on trying to deliver.
const LINGER: Duration = Duration::from_secs(2);
/// The longest that a peer takes to notice a broken link, if it ever does.
const NOTICED_WITHIN: Duration = Duration::from_secs(3);

/// What can stand between two nodes, in one direction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// Nothing passes, and no dial in either direction succeeds.
    Cut,
    /// One lane stands still.
    Stall(Lane),
    /// A lane stands still once a message of this kind is at its head.
    StallAt(Kind),
    /// Every message takes this much longer.
    Delay(Duration),
}

/// What daemons have sent to each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Asks for leases and their answers, which flow whatever else happens.
    pub heartbeats: u64,
    /// All other messages.
    pub others: u64,
}

pub(super) struct Dial {
    from: NodeId,
    run: u32,
    id: DialId,
    address: Address,
    started: Instant,
}

struct Parcel {
    sent: Instant,
    arrives: Instant,
    /// How far the sender's wall clock was ahead.
    ahead_nanos: i64,
    message: Message,
}

/// One end of a link, with what is on its way there.
pub(super) struct End {
    node: NodeId,
    /// The `Opened` that has not been delivered yet, and when it is due.
    opening: Option<(Instant, Box<Event>)>,
    is_closed: bool,
    /// The connection is broken, so nothing more sets out for it.
    is_deaf: bool,
    lanes: [VecDeque<Parcel>; 3],
    /// When it hears that the other end has gone, once its lanes are empty.
    hangup: Instant,
}

pub(super) fn far(link: LinkId) -> LinkId {
    LinkId(link.0 ^ 1)
}

impl World {
    pub(super) fn far_node(&self, link: LinkId) -> NodeId {
        self.ends[far(link).0 as usize].node
    }

    pub(super) fn dial(&mut self, from: NodeId, id: DialId, address: Address) {
        let dial = Dial { from, run: self.nodes[from.0].run, id, address, started: self.now };
        let handshake = self.latency(self.mux_of(from).is_some());
        self.agenda.plan(self.now + handshake, Happening::Dial(dial.into()));
    }

    pub(super) fn connect(&mut self, dial: Box<Dial>) {
        let Dial { from, run, id, .. } = *dial;
        if self.nodes[from.0].run != run || !self.is_running(from) {
            return;
        }
        let is_cut = |a: NodeId, b: NodeId| self.nodes[b.0].obstacles.contains(&(a, Obstacle::Cut));
        let error = match self.node_at(from, &dial.address) {
            None => DialError::Failed("no such host".into()),
            Some(to) if to == from => DialError::Itself,
            Some(to) if is_cut(from, to) || is_cut(to, from) || (self.is_running(to) && !self.is_awake(to)) => {
                let next = self.now + DIAL_AGAIN_AFTER;
                if next < dial.started + DIAL_TIMEOUT {
                    return self.agenda.plan(next, Happening::Dial(dial));
                }
                DialError::Failed("no answer".into())
            }
            Some(to) if !self.is_running(to) => DialError::Failed("connection refused".into()),
            Some(to) => {
                self.pass_table(to, from);
                self.add_end(from, to, Some(id));
                return self.add_end(to, from, None);
            }
        };
        self.tell(from, run, Event::DialFailed(id, error));
    }

    pub(super) fn send(&mut self, from: NodeId, link: LinkId, mut message: Message) {
        match self.ends.get(link.0 as usize).filter(|end| end.node == from) {
            None => return self.report_breach(from, "sent on a link that it never had"),
            Some(end) if end.is_closed => return,
            Some(_) => {}
        }
        if self.nodes[from.0].is_congested && self.random.bool() {
            match message.kind {
                Kind::Request | Kind::GetOrFill => {
                    return self.post(link, Message::new(Kind::Busy).answering(message.my_ref));
                }
                Kind::Response => {
                    message = Code::OVERLOADED.because("the queue is full").to_message().answering(message.your_ref);
                }
                _ => {}
            }
        }
        if self.is_between_daemons(link) {
            let is_heartbeat = matches!(message.kind, Kind::LeaseAsk | Kind::LeaseGrant | Kind::LeaseDenied);
            *(if is_heartbeat { &mut self.traffic.heartbeats } else { &mut self.traffic.others }) += 1;
        }
        match if self.conditions.codec { through_codec(&message) } else { Some(message) } {
            Some(message) => self.post(far(link), message),
            None => self.report_breach(from, "sent a message that cannot be read back"),
        }
    }

    /// Closes one end in good order: what it has sent still arrives, unless that takes too long.
    pub(super) fn close(&mut self, node: NodeId, link: LinkId) {
        if self.ends.get(link.0 as usize).is_some_and(|end| end.node == node && !end.is_closed) {
            self.drop_end(link);
            let delay = self.latency(self.is_local(link));
            self.hang_up(far(link), self.now + delay);
            self.agenda.plan(self.now + LINGER, Happening::LingerOver(far(link)));
        }
    }

    /// One end vanishes. Any tail of each lane is lost with it, and the peer hears at once, late or never.
    pub(super) fn break_off(&mut self, link: LinkId) {
        self.drop_end(link);
        self.lose_input(far(link));
    }

    /// Drops what is on its way to one end, and tells it that the link has closed.
    pub(super) fn hang_up_now(&mut self, link: LinkId) {
        (self.end(link).lanes, self.end(link).is_deaf) = (Default::default(), true);
        self.hang_up(link, self.now);
    }

    pub(super) fn end_lingering(&mut self, link: LinkId) {
        let is_stuck = |lane: &Lane| self.head(link, *lane).is_some_and(|head| self.is_obstructed(link, &head.message));
        if Lane::ALL.iter().any(is_stuck) {
            self.end(link).lanes = Default::default();
            self.lose_input(link);
        }
    }

    /// Gives a node whatever has arrived on a link and can pass.
    pub(super) fn deliver(&mut self, link: LinkId) {
        let (node, now) = (self.end(link).node, self.now);
        while !self.end(link).is_closed && self.is_awake(node) {
            if let Some((_, opened)) = self.end(link).opening.take_if(|(at, _)| *at <= now) {
                self.handle(node, *opened);
            } else if self.end(link).opening.is_some() {
                return;
            } else if let Some(mut parcel) = self.take_parcel(link) {
                self.note_uncounted_time(link, &parcel);
                if let Some(kind) = self.nodes[node.0].garbled.take_if(|kind| *kind == parcel.message.kind) {
                    parcel.message = Message::new(kind);
                }
                if !self.answer_undecoded(node, link, &parcel.message) {
                    self.handle(node, Event::Received(link, parcel.message));
                }
            } else {
                if self.end(link).hangup <= now && self.end(link).lanes.iter().all(VecDeque::is_empty) {
                    self.drop_end(link);
                    self.handle(node, Event::Closed(link, "the peer has gone".into()));
                }
                return;
            }
        }
    }

    /// Offers a mid's request to its mux as bytes, as the driver does when it can. Here that is every other time.
    fn answer_undecoded(&mut self, node: NodeId, link: LinkId, message: &Message) -> bool {
        let is_request = matches!(message.kind, Kind::Request | Kind::GetOrFill);
        if !is_request || self.events.is_multiple_of(2) || !self.is_local(link) {
            return false;
        }
        let (mut decoder, mut input, mut output) = (Decoder::new(Limits::MID), Vec::new(), Vec::new());
        message.encode(&mut input);
        let (requests, now) = (Vec::from_iter(decoder.peek_requests(&input)), self.clocks(node).mono);
        if self.process(node).is_none_or(|it| it.program.machine().encode_hits(now, link, &requests, &mut output) == 0)
        {
            return false;
        }
        self.undecoded_hits += 1;
        self.count_event(node, &Event::Received(link, message.clone()));
        match decoder.decode(&mut &output[..]) {
            Some(Ok(answer)) => self.send(node, link, answer),
            _ => self.report_breach(node, "wrote a hit that cannot be read back"),
        }
        true
    }

    /// Looks again at every link of a node, in no particular order, since something no longer holds them up.
    pub(super) fn retry_deliveries(&mut self, node: NodeId) {
        for link in self.process(node).map(|process| process.links.clone()).unwrap_or_default() {
            let at = self.now + self.up_to(self.conditions.latency);
            self.agenda.plan(at, Happening::Arrival(link));
        }
    }

    pub(super) fn release_held_links(&mut self, node: NodeId) {
        let Some(process) = self.nodes[node.0].process.as_mut().filter(|process| !process.held.is_empty()) else {
            return;
        };
        for (link, since) in process.held.extract_if(.., |(link, _)| process.program.machine().accepts_input(*link)) {
            self.history.borrow_mut().holdups.push((self.ends[far(link).0 as usize].node, since, self.now));
            self.agenda.plan(self.now, Happening::Arrival(link));
        }
    }

    fn end(&mut self, link: LinkId) -> &mut End {
        &mut self.ends[link.0 as usize]
    }

    fn add_end(&mut self, node: NodeId, other: NodeId, dial: Option<DialId>) {
        let link = LinkId(self.ends.len() as u64);
        let is_local = self.mux_of(node).or(self.mux_of(other)).is_some();
        let peer = match self.nodes[other.0].identity.clone().filter(|_| !is_local) {
            Some(identity) => {
                Peer::Remote { identity, address: self.nodes[other.0].socket, transport: Transport::Quic }
            }
            None => Peer::Local { uid: 0, pid: None },
        };
        let at = self.now + self.latency(is_local);
        let opening = Some((at, Event::Opened { link, peer, dial }.into()));
        let (lanes, hangup) = (Default::default(), Instant::NEVER);
        self.ends.push(End { node, opening, is_closed: false, is_deaf: false, lanes, hangup });
        self.process(node).map(|process| process.links.insert(link));
        self.agenda.plan(at, Happening::Arrival(link));
    }

    fn drop_end(&mut self, link: LinkId) {
        let end = self.end(link);
        (end.is_closed, end.lanes) = (true, Default::default());
        let node = end.node;
        self.process(node).map(|process| process.links.remove(&link));
    }

    pub(super) fn lose_input(&mut self, link: LinkId) {
        let mut notice = Duration::ZERO;
        if !self.is_local(link) {
            for lane in &mut self.ends[link.0 as usize].lanes {
                lane.truncate(self.random.usize(..=lane.len()));
            }
            notice = match self.random.u32(..3) {
                0 => self.latency(false),
                // Only daemons have heartbeats. For the others the transport's keep-alive notices in the end.
                1 if self.is_between_daemons(link) => Duration::MAX,
                _ => self.up_to(NOTICED_WITHIN),
            };
        }
        self.end(link).is_deaf = true;
        self.hang_up(link, self.now + notice);
    }

    fn hang_up(&mut self, link: LinkId, at: Instant) {
        self.end(link).hangup = at;
        if at != Instant::NEVER {
            self.agenda.plan(at, Happening::Arrival(link));
        }
    }

    fn post(&mut self, to: LinkId, message: Message) {
        if !self.end(to).is_closed && !self.end(to).is_deaf {
            let (sent, lane) = (self.now, self.lane_of(to, &message));
            let arrives = sent + self.latency(self.is_local(to)) + self.delay(to);
            let ahead_nanos = self.wall_clock_ahead(self.far_node(to));
            self.end(to).lanes[lane as usize].push_back(Parcel { sent, arrives, ahead_nanos, message });
            self.agenda.plan(arrives, Happening::Arrival(to));
        }
    }

    /// See [`crate::Work::uncounted`].
    fn note_uncounted_time(&self, link: LinkId, response: &Parcel) {
        let Some(work) = work_of(&response.message) else { return };
        let behind = response.ahead_nanos - self.wall_clock_ahead(self.ends[link.0 as usize].node);
        let misread = if self.is_between_daemons(link) { 0 } else { behind.max(0).unsigned_abs() };
        self.history.borrow_mut().works[work].uncounted += self.now - response.sent + Duration::from_nanos(misread);
    }

    fn wall_clock_ahead(&self, node: NodeId) -> i64 {
        self.nodes[self.nodes[node.0].host.0].clock.ahead_nanos
    }

    fn take_parcel(&mut self, link: LinkId) -> Option<Parcel> {
        let ready = Lane::ALL.into_iter().filter_map(|lane| {
            let head = self.head(link, lane)?;
            (head.arrives <= self.now && !self.is_obstructed(link, &head.message)).then_some((head.arrives, lane))
        });
        let (_, lane) = ready.min()?;
        let (node, now, is_control) = (self.end(link).node, self.now, lane == Lane::Control);
        let process = self.process(node)?;
        if !is_control && !process.program.machine().accepts_input(link) {
            if process.held.iter().all(|(held, _)| *held != link) {
                process.held.push((link, now));
            }
            return None;
        }
        self.end(link).lanes[lane as usize].pop_front()
    }

    fn head(&self, link: LinkId, lane: Lane) -> Option<&Parcel> {
        self.ends[link.0 as usize].lanes[lane as usize].front()
    }

    /// A link to anything but one of our daemons is a single stream.
    fn lane_of(&self, link: LinkId, message: &Message) -> Lane {
        if self.is_between_daemons(link) { message.lane() } else { Lane::Small }
    }

    fn is_obstructed(&self, link: LinkId, message: &Message) -> bool {
        self.nodes[self.ends[link.0 as usize].node.0].obstacles.iter().any(|(from, obstacle)| {
            *from == self.far_node(link)
                && match obstacle {
                    Obstacle::Cut => true,
                    Obstacle::Stall(lane) => *lane == self.lane_of(link, message),
                    Obstacle::StallAt(kind) => *kind == message.kind,
                    Obstacle::Delay(_) => false,
                }
        })
    }

    fn delay(&self, link: LinkId) -> Duration {
        let obstacles = self.nodes[self.ends[link.0 as usize].node.0].obstacles.iter();
        let delays = obstacles.filter_map(|(from, obstacle)| match obstacle {
            Obstacle::Delay(delay) if *from == self.far_node(link) => Some(*delay),
            _ => None,
        });
        delays.sum()
    }

    fn is_between_daemons(&self, link: LinkId) -> bool {
        [link, far(link)].iter().all(|end| !matches!(self.nodes[self.far_node(*end).0].setup, Setup::Client(_)))
    }

    fn is_local(&self, link: LinkId) -> bool {
        [link, far(link)].iter().any(|end| self.mux_of(self.far_node(*end)).is_some())
    }

    fn latency(&mut self, is_local: bool) -> Duration {
        let half = if is_local { LOCAL_LATENCY } else { self.conditions.latency } / 2;
        let has_spike = !is_local && self.random.u32(..50) == 0;
        half + self.up_to(if has_spike { half + self.conditions.spike } else { half })
    }
}

fn through_codec(message: &Message) -> Option<Message> {
    let mut bytes = Vec::with_capacity(256);
    message.encode(&mut bytes);
    Decoder::new(Limits::DAEMON).decode(&mut &bytes[..])?.ok()
}
