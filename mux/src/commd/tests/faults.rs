//! Order and exactly-once under loss, reordering, cuts and restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use imip_wire::{Code, Kind, Message};

use super::world::{ADM, Process, SECOND, WEB, World, code};
use crate::commd::{Commd, Config};

const HOSTS: [&str; 2] = ["snc/web1", "vic/adm1"];

/// One commproc on each host, which send numbered messages to each other.
struct Run {
    world: World,
    ends: [End; 2],
}

#[derive(Default)]
struct End {
    process: Option<Process>,
    last_sent: u64,
    /// The calls that await their answers, each with its message's number and whether it is synchronous.
    calls: BTreeMap<u64, (u64, bool)>,
    /// The asynchronous messages that the mux has accepted, and has not reported as failed.
    buffered: BTreeSet<u64>,
    /// What this end has been told of its messages.
    taken: BTreeSet<u64>,
    not_taken: BTreeSet<u64>,
    in_doubt: BTreeSet<u64>,
    received: Vec<u64>,
}

impl End {
    fn note_failure(&mut self, number: u64, code: Code) {
        self.buffered.remove(&number);
        let verdicts = if code == Code::LOST { &mut self.in_doubt } else { &mut self.not_taken };
        assert!(verdicts.insert(number), "{number} failed twice");
    }
}

impl Run {
    fn new(seed: u64, config: Config) -> Self {
        let mut world = World::new(config, seed);
        world.loss = [0.0, 0.05, 0.3][world.random.usize(..3)];
        world.longest_delay = [2, 300, 1500].map(Duration::from_millis)[world.random.usize(..3)];
        Self { world, ends: Default::default() }
    }

    fn process(&mut self, host: usize) -> Process {
        *self.ends[host].process.get_or_insert_with(|| self.world.enroll(host, "peer", 1))
    }

    fn send(&mut self, host: usize, timeout: Option<u64>) {
        let (process, to) = (self.process(host), format!("{}:peer:1", HOSTS[1 - host]));
        let end = &mut self.ends[host];
        end.last_sent += 1;
        let call = match timeout {
            Some(timeout) => process.sends(&to, &end.last_sent.to_string()).with("timeout", timeout),
            None => process.posts(&to, end.last_sent),
        };
        end.calls.insert(self.world.begin(process, call), (end.last_sent, timeout.is_some()));
    }

    fn receive(&mut self, host: usize, most: usize) {
        let process = self.process(host);
        let taken = std::iter::from_fn(|| self.world.take(process, "")).take(most);
        self.ends[host].received.extend(taken.map(|text| text.split_once(' ').unwrap().1.parse::<u64>().unwrap()));
    }

    fn collect_verdicts(&mut self, host: usize) {
        let (process, end) = (self.process(host), &mut self.ends[host]);
        for (call, (number, is_synchronous)) in end.calls.clone() {
            let Some(answer) = self.world.answer(call) else { continue };
            end.calls.remove(&call);
            match code(&answer) {
                Some(code) => end.note_failure(number, code),
                None if is_synchronous => _ = end.taken.insert(number),
                None => _ = end.buffered.insert(number),
            }
        }
        loop {
            let answer = self.world.call(process, process.says(Kind::LastAckMessage));
            match code(&answer) {
                Some(code) => end.note_failure(answer.fields.get("mid").unwrap().parse().unwrap(), code),
                None if answer.fields.get("outstanding") == Some("0") => return end.taken.append(&mut end.buffered),
                None => return,
            }
        }
    }

    fn restart(&mut self, host: usize) {
        self.collect_verdicts(host);
        self.world.restart(host);
        let end = &mut self.ends[host];
        end.process = None;
        end.in_doubt.append(&mut end.buffered);
        end.in_doubt.extend(std::mem::take(&mut end.calls).into_values().map(|(number, _)| number));
        self.process(host);
    }

    fn storm(&mut self, timeouts: std::ops::Range<u64>, with_restarts: bool) {
        for _ in 0..150 {
            let random = &mut self.world.random;
            let (host, count, timeout) = (random.usize(..2), random.usize(1..6), random.u64(timeouts.clone()));
            match random.u8(..100) {
                0..25 => (0..count).for_each(|_| self.send(host, None)),
                25 => (0..200).for_each(|_| self.send(host, None)),
                26..40 => self.send(host, Some(timeout)),
                40..60 => self.receive(host, count * count),
                60..62 => self.world.cut(host),
                62..70 => self.world.rejoin(host),
                70..72 if with_restarts => self.restart(host),
                72..80 => self.collect_verdicts(host),
                _ => self.world.run_for(Duration::from_millis(3_u64.pow(count as u32 + 2))),
            }
        }
    }

    /// Ends the faults, lets everything settle, and checks what each end was told against what the other received.
    fn heal_and_check(&mut self) {
        self.world.loss = 0.0;
        [WEB, ADM].into_iter().for_each(|host| self.world.rejoin(host));
        for _ in 0..100 {
            self.world.run_for(SECOND);
            [WEB, ADM].into_iter().for_each(|host| self.receive(host, usize::MAX));
        }
        [WEB, ADM].into_iter().for_each(|host| self.collect_verdicts(host));
        for (sender, receiver) in [(&self.ends[WEB], &self.ends[ADM]), (&self.ends[ADM], &self.ends[WEB])] {
            assert!(receiver.received.is_sorted_by(|a, b| a < b), "out of order or twice: {:?}", receiver.received);
            let received: BTreeSet<u64> = receiver.received.iter().copied().collect();
            assert!(sender.taken.is_subset(&received), "acknowledged but never received");
            assert!(sender.not_taken.is_disjoint(&received), "refused and yet received");
            let verdicts = sender.taken.len() + sender.not_taken.len() + sender.in_doubt.len();
            assert_eq!(verdicts as u64, sender.last_sent, "each message gets one verdict");
        }
        self.world.run_for(7200 * SECOND);
        self.world.hosts.iter().for_each(|host| assert_holds_nothing(&host.commd));
    }
}

fn assert_holds_nothing(commd: &Commd) {
    assert!(commd.commprocs.is_empty() && commd.channels.is_empty() && commd.sessions.is_empty());
    assert_eq!((commd.sendings.len(), commd.buffered_bytes, commd.commprocs.mailbox_bytes), (0, 0, 0));
    assert_eq!(commd.deadline(), imip_wire::Instant::NEVER);
}

/// `COMMD_SEEDS=100000` makes a longer run.
fn for_each_seed(test: impl Fn(u64) + std::panic::RefUnwindSafe) {
    for seed in 0..std::env::var("COMMD_SEEDS").map_or(12, |seeds| seeds.parse().unwrap()) {
        assert!(std::panic::catch_unwind(|| test(seed)).is_ok(), "with seed {seed}");
    }
}

#[test]
fn while_both_muxes_live_every_accepted_message_arrives_once_and_in_order() {
    for_each_seed(|seed| {
        let mut run = Run::new(seed, Config::default());
        [WEB, ADM].into_iter().for_each(|host| _ = run.process(host));
        run.storm(500..501, false);
        run.heal_and_check();
        for (sender, receiver) in [(&run.ends[WEB], &run.ends[ADM]), (&run.ends[ADM], &run.ends[WEB])] {
            assert_eq!(sender.in_doubt, BTreeSet::new());
            assert!(sender.taken.iter().eq(&receiver.received));
        }
    });
}

#[test]
fn through_restarts_timeouts_and_full_mailboxes_senders_are_told_the_truth() {
    for_each_seed(|seed| {
        let mut run = Run::new(seed, Config { mailbox_messages: [5, 4096][seed as usize % 2], ..Config::default() });
        run.storm(0..5, true);
        run.heal_and_check();
    });
}

#[test]
fn the_first_message_after_the_receivers_restart_arrives() {
    let mut run = Run::new(0, Config::default());
    (run.world.loss, run.world.longest_delay) = (0.0, Duration::from_millis(2));
    for _ in 0..2 {
        run.restart(ADM);
        run.send(WEB, Some(5));
        run.world.run_for(SECOND / 2);
        run.receive(ADM, 1);
        run.world.run_for(SECOND / 2);
    }
    run.heal_and_check();
    assert_eq!(run.ends[WEB].taken, BTreeSet::from([1, 2]));
}

#[test]
fn a_host_cannot_use_the_session_of_another() {
    let mut world = World::calm();
    let (_, qstat) = (world.enroll(ADM, "qmaster", 1), world.enroll(WEB, "qstat", 7));
    world.call(qstat, qstat.posts("vic/adm1", 1));
    let session = world.hosts[ADM].commd.sessions.iter().next().unwrap().0;
    let poll =
        Message::new(Kind::Request).with("call", "poll").with("session", session).with("floor", 9).with("heard", 0);
    let poll = poll.with("from", "snc/web2").asking(1);
    assert!(world.with(ADM, |commd, now| commd.handle_request(now, qstat.link, &poll)).is_err());
    assert_eq!(world.hosts[ADM].commd.sessions.get_mut(session).unwrap().next, 1);
}
