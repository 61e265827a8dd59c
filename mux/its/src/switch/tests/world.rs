//! Switches, their sockets and a fabric between them, on virtual time. Questions and answers cross it in their real
//! spelling, and can be delayed, reordered and lost.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use imip_client::its::FourBytes;
use imip_client::{Code, Refusal, Request, Response};
use imip_wire::{Instant, Now, WallTime};

use crate::Config;
use crate::frame::Frame;
use crate::protocol::{Answer, Instance, Question, function_type};
use crate::switch::{Action, Event, QuestionTag, RequestId, SocketId, Switch};

const QUESTION_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
struct Program {
    node: usize,
    received: Vec<u8>,
    /// Written to it while it was stalled.
    unread_bytes: usize,
    stalled: bool,
    held_back: bool,
    closed: bool,
}

enum Delivery {
    Request(u64),
    Outcome(u64, Result<Response, Refusal>),
}

struct Call {
    node: usize,
    tag: QuestionTag,
    request: Request,
    attempts: usize,
}

pub(super) struct World {
    now: Instant,
    switches: Vec<Option<Switch>>,
    offers: Vec<Vec<FourBytes>>,
    programs: Vec<Program>,
    calls: BTreeMap<u64, Call>,
    in_flight: BTreeMap<(Instant, u64), Delivery>,
    serial: u64,
    pub(super) rng: fastrand::Rng,
    pub(super) max_delay_micros: u64,
    /// The percentage of requests and responses that are lost.
    pub(super) loss: u32,
    pub(super) requests_made: usize,
    pub(super) pathway_calls: Vec<Frame>,
}

impl World {
    pub(super) fn new(nodes: u64, config: &Config) -> Self {
        let start = Now { mono: Instant::ZERO, wall: WallTime::default() };
        let instance = |boot| Instance { server: "adm1".parse().unwrap(), boot };
        Self {
            now: Instant::ZERO,
            switches: (0..nodes).map(|boot| Some(Switch::new(config.clone(), instance(boot), start))).collect(),
            offers: (0..nodes).map(|_| Vec::new()).collect(),
            programs: Vec::new(),
            calls: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            serial: 0,
            rng: fastrand::Rng::with_seed(1),
            max_delay_micros: 100,
            loss: 0,
            requests_made: 0,
            pathway_calls: Vec::new(),
        }
    }

    pub(super) fn connect(&mut self, node: usize) -> SocketId {
        let id = SocketId(self.programs.len() as u64);
        self.programs.push(Program { node, ..Program::default() });
        self.event(id, Event::Connected(id));
        id
    }

    /// A server of function 3011 that has said that it is ready.
    pub(super) fn server(&mut self, node: usize) -> SocketId {
        let id = self.connect(node);
        self.send(id, "000018701000003011000018701200000000");
        assert_eq!(self.take(id), "000018701000003011");
        id
    }

    pub(super) fn send(&mut self, id: SocketId, text: impl Into<String>) {
        self.event(id, Event::Read(id, Bytes::from(text.into())));
    }

    pub(super) fn hang_up(&mut self, id: SocketId) {
        self.event(id, Event::InputEnded(id));
    }

    /// What the program has received since it last looked.
    pub(super) fn take(&mut self, id: SocketId) -> String {
        String::from_utf8(std::mem::take(&mut self.programs[id.0 as usize].received)).unwrap()
    }

    pub(super) fn is_closed(&self, id: SocketId) -> bool {
        self.programs[id.0 as usize].closed
    }

    pub(super) fn is_held_back(&self, id: SocketId) -> bool {
        self.programs[id.0 as usize].held_back
    }

    /// Makes the program stop or start reading.
    pub(super) fn stall(&mut self, id: SocketId, stalled: bool) {
        let program = &mut self.programs[id.0 as usize];
        program.stalled = stalled;
        let bytes = std::mem::take(&mut program.unread_bytes);
        self.event(id, Event::Written(id, bytes));
    }

    pub(super) fn kill(&mut self, node: usize) {
        self.switches[node] = None;
    }

    /// Whether nothing is left behind in any switch.
    pub(super) fn is_empty(&self) -> bool {
        self.switches.iter().flatten().all(|switch| switch.is_empty() && switch.searches.is_empty())
    }

    pub(super) fn event(&mut self, id: SocketId, event: Event) {
        self.handle(self.programs[id.0 as usize].node, event);
    }

    pub(super) fn run(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        loop {
            let deadlines =
                self.switches.iter().enumerate().filter_map(|(node, it)| Some((it.as_ref()?.deadline(), node)));
            let (timer, node) = deadlines.min().unwrap_or((Instant::NEVER, 0));
            let arrival = self.in_flight.first_key_value().map_or(Instant::NEVER, |((at, _), _)| *at);
            self.now = self.now.max(timer.min(arrival).min(end));
            if timer.min(arrival) > end {
                return;
            } else if timer <= arrival {
                self.handle(node, Event::Timer);
            } else {
                match self.in_flight.pop_first().unwrap().1 {
                    Delivery::Request(number) => self.route(number),
                    Delivery::Outcome(number, outcome) => self.conclude(number, outcome),
                }
            }
        }
    }

    pub(super) fn handle(&mut self, node: usize, event: Event) {
        let Some(switch) = &mut self.switches[node] else { return };
        switch.handle(Now { mono: self.now, wall: WallTime::new(self.now - Instant::ZERO) }, event);
        let mut reactions = Vec::new();
        for action in std::iter::from_fn(|| switch.poll_action()).collect::<Vec<_>>() {
            match action {
                Action::Write(id, bytes) => {
                    let program = &mut self.programs[id.0 as usize];
                    assert!(!program.closed);
                    program.received.extend_from_slice(&bytes);
                    match program.stalled {
                        true => program.unread_bytes += bytes.len(),
                        false => reactions.push(Event::Written(id, bytes.len())),
                    }
                }
                Action::SetReading(id, reading) => self.programs[id.0 as usize].held_back = !reading,
                Action::Close(id) => {
                    self.programs[id.0 as usize].closed = true;
                    reactions.push(Event::Closed(id));
                }
                Action::CallPathway(_, frame) => self.pathway_calls.push(frame),
                Action::Ask(tag, question) => {
                    self.requests_made += 1;
                    let number = self.requests_made as u64;
                    self.calls.insert(number, Call { node, tag, request: question.into_request("vic"), attempts: 0 });
                    self.schedule(QUESTION_TIMEOUT, Delivery::Outcome(number, Err(Code::TIMED_OUT.because("").into())));
                    self.transmit(number, Delivery::Request(number));
                }
                Action::Answer(RequestId(number), answer) => {
                    self.transmit(number, Delivery::Outcome(number, answer.into_outcome()))
                }
                Action::Offer(functions) => self.offers[node] = functions,
            }
        }
        reactions.into_iter().for_each(|event| self.handle(node, event));
    }

    fn transmit(&mut self, number: u64, delivery: Delivery) {
        let delay = Duration::from_micros(self.rng.u64(1..=self.max_delay_micros));
        if self.rng.u32(0..100) >= self.loss {
            self.schedule(delay, delivery);
        } else if self.rng.bool() {
            self.schedule(delay, Delivery::Outcome(number, Err(Code::LOST.because("").into())));
        }
    }

    fn schedule(&mut self, delay: Duration, delivery: Delivery) {
        self.serial += 1;
        self.in_flight.insert((self.now + delay, self.serial), delivery);
    }

    fn route(&mut self, number: u64) {
        let Some(call) = self.calls.get_mut(&number) else { return };
        let kind = call.request.kind();
        let takers: Vec<(usize, &Instance)> = (self.switches.iter().enumerate())
            .filter_map(|(node, switch)| Some((node, &switch.as_ref()?.us)))
            .filter(|(node, us)| {
                us.request_type() == kind || self.offers[*node].iter().any(|it| function_type(*it) == kind)
            })
            .collect();
        match takers.get(call.attempts % takers.len().max(1)) {
            Some(&(node, us)) => {
                call.attempts += 1;
                let question = Question::from_request(&call.request, us).unwrap();
                self.handle(node, Event::Asked(RequestId(number), question));
            }
            None => self.conclude(number, Err(Code::NO_DESTINATION.because("").into())),
        }
    }

    fn conclude(&mut self, number: u64, outcome: Result<Response, Refusal>) {
        let outcome = match outcome {
            Err(Refusal::Busy) => return self.transmit(number, Delivery::Request(number)),
            Err(Refusal::Failed(failure)) => Err(failure),
            Ok(response) => Ok(response),
        };
        if let Some(Call { node, tag, .. }) = self.calls.remove(&number) {
            self.handle(node, Event::Answered(tag, Answer::from_outcome(outcome).map_err(|failure| failure.code)));
        }
    }
}
