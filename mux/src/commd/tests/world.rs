//! Hosts, their commprocs, and a network between them that can lose and reorder.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_wire::machine::{Action, LinkId, Outbox, ReplyTo};
use imip_wire::{Code, Failure, Instant, Kind, Loss, Message, ServerId};

use crate::commd::{Commd, Config};

pub(super) const WEB: usize = 0;
pub(super) const ADM: usize = 1;
const NAMES: [&str; 2] = ["snc/web1", "Vic/Adm1"];

pub(super) const SECOND: Duration = Duration::from_secs(1);

pub(super) struct Host {
    id: ServerId,
    pub(super) commd: Commd,
    hub: Option<LinkId>,
    /// The requests that it has yet to answer, with the host that asked.
    unanswered: BTreeMap<u64, (usize, ReplyTo)>,
}

/// A commproc, or a mid that has not enrolled.
#[derive(Clone, Copy, Debug)]
pub(super) struct Process {
    pub(super) host: usize,
    pub(super) link: LinkId,
    pub(super) name: &'static str,
    pub(super) id: u16,
}

enum Packet {
    /// Without an asker, it has been reported as lost already.
    Request {
        from: usize,
        reply_to: Option<ReplyTo>,
        request: Message,
    },
    Answer {
        to: usize,
        reply_to: ReplyTo,
        answer: Message,
    },
}

pub(super) struct World {
    pub(super) now: Instant,
    pub(super) hosts: Vec<Host>,
    pub(super) random: fastrand::Rng,
    /// The share of requests, and of answers, that are lost.
    pub(super) loss: f64,
    pub(super) longest_delay: Duration,
    /// How many requests have been sent between the hosts.
    pub(super) requests: usize,
    config: Config,
    packets: BTreeMap<(Instant, u64), Packet>,
    answers: BTreeMap<u64, Message>,
    last_number: u64,
}

impl Process {
    pub(super) fn says(self, kind: Kind) -> Message {
        Message::new(kind).with("name", self.name).with("id", self.id)
    }

    /// A synchronous message to `HOST:NAME:ID`.
    pub(super) fn sends(self, to: &str, body: &str) -> Message {
        let send = self.says(Kind::SendMessage).with_body(body.to_owned());
        with_address(send, ["to_host", "to_name", "to_id"], to)
    }

    pub(super) fn posts(self, to: &str, mid: u64) -> Message {
        self.sends(to, &mid.to_string()).with("mid", mid)
    }

    pub(super) fn receives(self, from: &str) -> Message {
        with_address(self.says(Kind::ReceiveMessage), ["from_host", "from_name", "from_id"], from)
    }
}

pub(super) fn with_address(message: Message, keys: [&'static str; 3], address: &str) -> Message {
    let parts = keys.into_iter().zip(address.split(':')).filter(|(_, part)| !part.is_empty());
    parts.fold(message, |message, (key, part)| message.with(key, part))
}

/// `None` for anything but an error.
pub(super) fn code(answer: &Message) -> Option<Code> {
    (answer.kind == Kind::Error).then(|| Failure::from_message(answer).code)
}

impl World {
    pub(super) fn new(config: Config, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let host = |name: &str| {
            let id = name.parse().unwrap();
            let commd = Commd::new(config.clone(), &id, random.u64(..), false);
            Host { id, commd, hub: Some(LinkId(0)), unanswered: BTreeMap::new() }
        };
        let (hosts, longest_delay) = (NAMES.map(host).into(), Duration::from_millis(2));
        let (now, loss, requests, packets, answers, last_number) = Default::default();
        Self { now, hosts, random, loss, longest_delay, requests, config, packets, answers, last_number }
    }

    pub(super) fn calm() -> Self {
        Self::new(Config::default(), 1)
    }

    pub(super) fn connect(&mut self, host: usize, name: &'static str, id: u16) -> Process {
        Process { host, link: LinkId(self.number()), name, id }
    }

    #[track_caller]
    pub(super) fn enroll(&mut self, host: usize, name: &'static str, id: u16) -> Process {
        let process = self.connect(host, name, id);
        let answer = self.call(process, process.says(Kind::Enroll));
        assert_eq!(answer.kind, Kind::Enrolled, "{answer:?}");
        Process { id: answer.fields.get("id").unwrap().parse().unwrap(), ..process }
    }

    pub(super) fn disconnect(&mut self, process: Process) {
        self.with(process.host, |commd, now| commd.disconnect(now, process.link));
    }

    /// Makes a call, and returns its my-ref.
    pub(super) fn begin(&mut self, process: Process, call: Message) -> u64 {
        let my_ref = self.number();
        if let Err(failure) = self.with(process.host, |it, now| it.handle_call(now, process.link, call.asking(my_ref)))
        {
            self.answers.insert(my_ref, failure.to_message());
        }
        my_ref
    }

    /// The answer to a call, if it has come.
    pub(super) fn answer(&mut self, my_ref: u64) -> Option<Message> {
        self.answers.remove(&my_ref)
    }

    #[track_caller]
    pub(super) fn finish(&mut self, my_ref: u64) -> Message {
        let give_up = self.now + 3600 * SECOND;
        while !self.answers.contains_key(&my_ref) {
            assert!(self.step(give_up), "the call was never answered");
        }
        self.answer(my_ref).unwrap()
    }

    #[track_caller]
    pub(super) fn call(&mut self, process: Process, call: Message) -> Message {
        let my_ref = self.begin(process, call);
        self.finish(my_ref)
    }

    /// Takes the oldest message from a matching sender, as `HOST:NAME:ID BODY`, if there is one.
    #[track_caller]
    pub(super) fn take(&mut self, process: Process, from: &str) -> Option<String> {
        let delivery = self.call(process, process.receives(from));
        let field = |key| delivery.fields.get(key);
        self.call(process, process.says(Kind::TakeMessage).with("number", field("number")?));
        let body = String::from_utf8_lossy(&delivery.body);
        Some(format!("{}:{}:{} {body}", field("from_host")?, field("from_name")?, field("from_id")?))
    }

    pub(super) fn run_for(&mut self, time: Duration) {
        let until = self.now + time;
        while self.step(until) {}
    }

    /// Ends the host's link to its hub. What is on its way may still arrive.
    pub(super) fn cut(&mut self, host: usize) {
        self.fail_unanswered(host);
        if let Some(link) = self.hosts[host].hub.take() {
            self.with(host, |commd, now| commd.disconnect(now, link));
        }
    }

    pub(super) fn rejoin(&mut self, host: usize) {
        let link = LinkId(self.number());
        self.hosts[host].hub.get_or_insert(link);
        self.with(host, |_, _| ());
    }

    pub(super) fn restart(&mut self, host: usize) {
        self.fail_unanswered(host);
        self.hosts[host].commd = Commd::new(self.config.clone(), &self.hosts[host].id, self.random.u64(..), true);
        self.hosts[host].hub = None;
        self.rejoin(host);
    }

    /// Hands one event to a host's commd, and carries out what it then wants.
    pub(super) fn with<T>(&mut self, host: usize, event: impl FnOnce(&mut Commd, Instant) -> T) -> T {
        let (Host { commd, hub, .. }, mut out) = (&mut self.hosts[host], Outbox::default());
        let result = event(commd, self.now);
        commd.settle(self.now, *hub, &mut out);
        while let Some(Action::Send(link, message)) = out.pop() {
            self.carry(host, link, message);
        }
        result
    }

    fn carry(&mut self, from: usize, link: LinkId, message: Message) {
        if let Some(reply_to) = ReplyTo::of(link, &message) {
            self.requests += 1;
            let request = message.with("from", &self.hosts[from].id);
            let is_lost = self.random.f64() < self.loss;
            if !is_lost || self.random.bool() {
                self.send(Packet::Request { from, reply_to: (!is_lost).then(|| reply_to.clone()), request });
            }
            if is_lost {
                self.send(Packet::Answer { to: from, reply_to, answer: Loss::Hub.to_message() });
            }
        } else if let Some((to, reply_to)) = self.hosts[from].unanswered.remove(&message.answers().unwrap()) {
            let answer = if self.random.f64() < self.loss { Loss::Hub.to_message() } else { message };
            self.send(Packet::Answer { to, reply_to, answer });
        } else {
            let earlier = self.answers.insert(message.answers().unwrap(), message);
            assert_eq!(earlier, None, "a call was answered twice");
        }
    }

    fn send(&mut self, packet: Packet) {
        let (delay, number) = (self.longest_delay.mul_f64(self.random.f64().powi(3)), self.number());
        self.packets.insert((self.now + delay, number), packet);
    }

    fn fail_unanswered(&mut self, host: usize) {
        for (to, reply_to) in std::mem::take(&mut self.hosts[host].unanswered).into_values() {
            self.send(Packet::Answer { to, reply_to, answer: Loss::Server.to_message() });
        }
    }

    /// Moves on to the next event. Returns false, at `until`, if there is none by then.
    fn step(&mut self, until: Instant) -> bool {
        let packet_at = self.packets.keys().next().map_or(Instant::NEVER, |(at, _)| *at);
        let timers = self.hosts.iter().enumerate().map(|(index, host)| (host.commd.deadline(), index));
        let (timer_at, host) = timers.min().unwrap();
        self.now = self.now.max(packet_at.min(timer_at).min(until));
        if timer_at <= self.now {
            self.with(host, Commd::on_timer);
        } else if packet_at <= self.now {
            let (_, packet) = self.packets.pop_first().unwrap();
            self.deliver(packet);
        } else {
            return false;
        }
        true
    }

    fn deliver(&mut self, packet: Packet) {
        let (from, reply_to, request) = match packet {
            Packet::Request { from, reply_to, request } => (from, reply_to, request),
            Packet::Answer { to, reply_to, answer } => {
                let answer = answer.answering(reply_to.reference);
                return self.with(to, |commd, now| commd.handle_answer(now, reply_to.link, &answer));
            }
        };
        let name = format!("{}/{}", request.fields.get("identifier").unwrap(), request.fields.get("server").unwrap());
        let host = NAMES.iter().position(|known| known.eq_ignore_ascii_case(&name));
        let refusal = match host.and_then(|host| Some((host, self.hosts[host].hub?))) {
            Some((host, link)) => {
                let number = self.number();
                self.hosts[host].unanswered.extend(reply_to.clone().map(|reply_to| (number, (from, reply_to))));
                let taken = self.with(host, |commd, now| commd.handle_request(now, link, &request.asking(number)));
                taken.inspect_err(|_| drop(self.hosts[host].unanswered.remove(&number))).err()
            }
            None => Some(Code::NO_DESTINATION.because("no such mux")),
        };
        if let Some((reply_to, refusal)) = reply_to.zip(refusal) {
            self.send(Packet::Answer { to: from, reply_to, answer: refusal.to_message() });
        }
    }

    fn number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}
