//! The harm that can be done to a world, and its undoing.

use std::time::Duration;

use imip_wire::machine::{Event, LinkId};
use imip_wire::{Instant, Kind};

use super::network::far;
use super::{NodeId, Obstacle, World};

impl World {
    /// SIGKILL. A save that is under way is kept or lost, at random.
    pub fn crash(&mut self, node: NodeId) {
        self.note(node, format_args!("FAULT crashes"));
        self.note_stop(node);
        self.end_process(node).into_iter().for_each(|link| self.break_off(link));
    }

    /// Crashes a daemon's server, so that its monotonic clock starts again from zero. Its mids are restarted at once.
    pub fn lose_power(&mut self, daemon: NodeId) {
        self.crash(daemon);
        self.nodes[daemon.0].clock.reboot(self.now);
        for mid in self.nodes() {
            if self.mux_of(mid) == Some(daemon) && self.is_running(mid) {
                self.crash(mid);
                self.start(mid);
            }
        }
    }

    /// Crashes a daemon and removes its state file.
    pub fn lose_state(&mut self, daemon: NodeId) {
        self.crash(daemon);
        self.note(daemon, format_args!("FAULT loses its state"));
        self.nodes[daemon.0].state_file = None;
    }

    /// From now on a hub may be a cluster of its own, which the promise does not cover. See [`crate::History::splits`].
    pub fn begin_split(&mut self) {
        self.history.borrow_mut().splits.push(self.now..Instant::NEVER);
    }

    /// The promise holds again after this much more time.
    pub fn end_split(&mut self, after: Duration) {
        self.history.borrow_mut().splits.iter_mut().for_each(|split| split.end = split.end.min(self.now + after));
    }

    /// SIGTERM.
    pub fn terminate(&mut self, daemon: NodeId) {
        self.note_stop(daemon);
        self.tell(daemon, self.nodes[daemon.0].run, Event::Terminate);
    }

    /// SIGSTOP.
    pub fn pause(&mut self, node: NodeId) {
        self.note(node, format_args!("FAULT is paused"));
        let now = self.now;
        self.process(node).map(|process| process.paused_since.get_or_insert(now));
    }

    /// SIGCONT. Its timer and its links get their turns in any order.
    pub fn resume(&mut self, node: NodeId) {
        let Some(process) = self.process(node) else { return };
        let Some(since) = process.paused_since.take() else { return };
        process.alarm = Instant::NEVER;
        for event in std::mem::take(&mut process.missed) {
            let delay = self.up_to(self.conditions.latency);
            self.tell_later(node, delay, event);
        }
        self.note(node, format_args!("FAULT is resumed"));
        self.history.borrow_mut().holdups.push((node, since, self.now));
        self.retry_deliveries(node);
        let delay = self.up_to(self.conditions.latency);
        self.tell_later(node, delay, Event::Timer);
    }

    /// Puts an obstacle in the way of what `from` sends to `to`.
    pub fn obstruct(&mut self, from: NodeId, to: NodeId, obstacle: Obstacle) {
        let sender = self.name(from).to_owned();
        self.note(to, format_args!("FAULT {obstacle:?} from {sender}"));
        self.nodes[to.0].obstacles.push((from, obstacle));
    }

    /// Takes one such obstacle away again.
    pub fn clear(&mut self, from: NodeId, to: NodeId, obstacle: &Obstacle) {
        let sender = self.name(from).to_owned();
        self.note(to, format_args!("FAULT no more {obstacle:?} from {sender}"));
        let obstacles = &mut self.nodes[to.0].obstacles;
        if let Some(index) = obstacles.iter().position(|(sender, placed)| *sender == from && placed == obstacle) {
            obstacles.remove(index);
        }
        self.retry_deliveries(to);
    }

    /// Cuts the way between each of `these` and each of `those`, in both directions.
    pub fn cut(&mut self, these: &[NodeId], those: &[NodeId]) {
        for (from, to) in both_ways(these, those) {
            self.obstruct(from, to, Obstacle::Cut);
        }
    }

    /// Adds this much to the round trip between each of `these` and each of `those`.
    pub fn set_apart(&mut self, these: &[NodeId], those: &[NodeId], round_trip: Duration) {
        for (from, to) in both_ways(these, those) {
            self.obstruct(from, to, Obstacle::Delay(round_trip / 2));
        }
    }

    /// Undoes a cut.
    pub fn mend(&mut self, these: &[NodeId], those: &[NodeId]) {
        for (from, to) in both_ways(these, those) {
            self.clear(from, to, &Obstacle::Cut);
        }
    }

    /// Takes every obstacle away.
    pub fn heal(&mut self) {
        for to in self.nodes() {
            for (from, obstacle) in self.nodes[to.0].obstacles.clone() {
                self.clear(from, to, &obstacle);
            }
        }
    }

    /// Breaks the links between two nodes, as a firewall that forgets them does. Each end hears of it at once, late or
    /// never. Returns whether there were any.
    pub fn reset_links(&mut self, a: NodeId, b: NodeId) -> bool {
        let ends = self.doom_links(a, b);
        ends.iter().for_each(|end| self.lose_input(*end));
        !ends.is_empty()
    }

    /// The same, but both ends hear of it at once.
    pub fn close_links(&mut self, a: NodeId, b: NodeId) {
        self.doom_links(a, b).into_iter().for_each(|end| self.hang_up_now(end));
    }

    /// Makes the next message of this kind that reaches a daemon unreadable to it.
    pub fn garble_next(&mut self, daemon: NodeId, kind: Kind) {
        self.note(daemon, format_args!("FAULT cannot read the next {kind}"));
        self.nodes[daemon.0].garbled = Some(kind);
    }

    /// Steps a server's wall clock to this many seconds ahead of true time; negative for behind.
    pub fn set_wall_clock(&mut self, node: NodeId, ahead_seconds: f64) {
        self.note(node, format_args!("FAULT has its wall clock {ahead_seconds} s ahead"));
        self.history.borrow_mut().has_clock_stepped = true;
        self.nodes[node.0].clock.ahead_nanos = (ahead_seconds * 1e9) as i64;
    }

    /// Makes a daemon's monotonic clock run fast by so many thousandths.
    pub fn set_drift(&mut self, daemon: NodeId, fast_permille: u64) {
        self.nodes[daemon.0].clock.set_rate(self.now, fast_permille);
        self.set_alarm(daemon);
    }

    /// Makes a daemon's saves fail, or work again.
    pub fn set_disk_failing(&mut self, daemon: NodeId, is_failing: bool) {
        self.note(daemon, format_args!("FAULT disk failing: {is_failing}"));
        self.nodes[daemon.0].is_disk_failing = is_failing;
    }

    /// Makes a daemon's driver find its queues full for half of the requests and responses, or no longer.
    pub fn set_congested(&mut self, daemon: NodeId, is_congested: bool) {
        self.note(daemon, format_args!("FAULT congested: {is_congested}"));
        self.history.borrow_mut().has_congestion = true;
        self.nodes[daemon.0].is_congested = is_congested;
    }

    /// Tells a hub how busy it has been, as its driver does every second.
    pub fn report_cpu_load(&mut self, hub: NodeId, percent: u32) {
        self.tell(hub, self.nodes[hub.0].run, Event::CpuLoad(percent));
    }

    /// Both ends of every link between two nodes.
    fn doom_links(&mut self, a: NodeId, b: NodeId) -> Vec<LinkId> {
        let peer = self.name(b).to_owned();
        self.note(a, format_args!("FAULT loses its links to {peer}"));
        let links = self.process(a).map(|process| process.links.clone()).unwrap_or_default();
        links.into_iter().filter(|link| self.far_node(*link) == b).flat_map(|link| [link, far(link)]).collect()
    }
}

fn both_ways(these: &[NodeId], those: &[NodeId]) -> Vec<(NodeId, NodeId)> {
    these.iter().flat_map(|a| those.iter().flat_map(move |b| [(*a, *b), (*b, *a)])).collect()
}
