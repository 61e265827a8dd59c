//! Draws the faults of a run, strikes with them, and undoes them.

use std::time::Duration;

use imip_wire::control::{Forget, Member, Membership, MoveServer};
use imip_wire::{Instant, Lane, Table};

use super::cluster::Cluster;
use super::{Dice, Stats};
use crate::check::Violation;
use crate::{Answer, CallId, NodeId, Obstacle, Question, World};

/// A lease of the default length, with a margin for clocks that drift.
const LEASE_WITH_MARGIN: Duration = Duration::from_millis(2100);

/// A kind of harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// One lane of one direction stands still.
    Stall,
    /// Nothing passes in one direction between two nodes.
    OneWayCut,
    /// Nothing passes between two nodes.
    Cut,
    /// The hubs fall into two groups, which muxes may or may not be able to cross.
    Partition,
    /// A connection breaks, though its ends can reach each other.
    Reset,
    /// SIGSTOP, then SIGCONT.
    Pause,
    /// SIGKILL, then a restart.
    Crash,
    /// The same, and the monotonic clock starts again.
    PowerLoss,
    /// SIGTERM, then a restart.
    Terminate,
    /// A mid or a spec-only mux is killed, then restarted.
    MidCrash,
    /// A mid is frozen, perhaps with a turn in hand or in the middle of checking a copy.
    MidPause,
    /// An operator moves a mux.
    Reconnect,
    /// One or two new hubs start at once.
    Join,
    /// A hub is killed and forgotten. It returns with or without its state.
    Forget,
    /// A hub is killed and loses its state. It has `--expect-hubs`, and so must not found a cluster.
    StateLoss,
    /// The same without `--expect-hubs` or a peer, while it is cut off. It founds a cluster, which later has to merge.
    SecondCluster,
    /// A wall clock steps by seconds or an hour, and later steps back.
    ClockStep,
    /// Saves fail.
    FullDisk,
    /// The driver's queues overflow.
    Congestion,
}

impl Fault {
    /// Every kind.
    pub const ALL: [Self; 19] = [
        Self::Stall,
        Self::OneWayCut,
        Self::Cut,
        Self::Partition,
        Self::Reset,
        Self::Pause,
        Self::Crash,
        Self::PowerLoss,
        Self::Terminate,
        Self::MidCrash,
        Self::MidPause,
        Self::Reconnect,
        Self::Join,
        Self::Forget,
        Self::StateLoss,
        Self::SecondCluster,
        Self::ClockStep,
        Self::FullDisk,
        Self::Congestion,
    ];
}

enum Step {
    Strike(Fault),
    Undo(Undo),
    /// Looks whether this hub's cluster has merged with the others.
    AwaitMerge(NodeId),
}

enum Undo {
    Nothing,
    Clear(NodeId, NodeId, Obstacle),
    Mend(Vec<NodeId>, Vec<NodeId>),
    Resume(NodeId),
    Start(NodeId),
    SetClock(NodeId),
    RepairDisk(NodeId),
    Decongest(NodeId),
    /// Brings a hub back once this `forget` has been answered.
    Return(NodeId, CallId),
    /// Lets a hub that has founded a cluster of its own reach these others again.
    Reunite(NodeId, Vec<NodeId>),
}

pub(super) struct Schedule {
    steps: Table<Step>,
    /// The hub that is being forgotten, or was. `forget` is for a stopped hub, so no other fault restarts it.
    forgotten: Option<NodeId>,
    /// A hub has been made to found a second cluster, which happens once in a run at most.
    has_split: bool,
}

impl Schedule {
    /// Each run has only a few kinds of fault, so that those few pile up in ways that an even mix seldom reaches.
    pub(super) fn draw(dice: &mut Dice, start: Instant, length: Duration) -> Self {
        let kinds: Vec<Fault> = (0..dice.0.usize(2..=6)).map(|_| dice.pick(&Fault::ALL)).collect();
        let mut steps = Table::default();
        for _ in 0..dice.0.usize(2..=10) {
            steps.insert(start + dice.up_to(length.mul_f64(0.7)), Step::Strike(dice.pick(&kinds)));
        }
        Self { steps, forgotten: None, has_split: false }
    }

    pub(super) fn next(&self) -> Instant {
        self.steps.deadline()
    }

    pub(super) fn step(
        &mut self,
        world: &mut World,
        cluster: &mut Cluster,
        dice: &mut Dice,
        stats: &mut Stats,
    ) -> Result<(), Violation> {
        match self.steps.pop_expired(world.now()) {
            Some(Step::Strike(fault)) => {
                if let Some(undo) = self.strike(fault, world, cluster, dice)? {
                    *stats.faults.entry(fault).or_default() += 1;
                    let longest = dice.millis(&[500, 3_000, 5_000, 9_000]);
                    self.steps.insert(world.now() + dice.up_to(longest), Step::Undo(undo));
                }
            }
            Some(Step::Undo(Undo::Return(hub, call))) if !matches!(world.answer(call), Some(Answer::Done(_))) => {
                self.steps.insert(world.now() + Duration::from_millis(500), Step::Undo(Undo::Return(hub, call)));
            }
            Some(Step::Undo(undo)) => self.undo(undo, world, cluster, dice, stats, false),
            Some(Step::AwaitMerge(hub)) => {
                let hubs_up = world.topology(hub).map(|seen| seen.hubs.iter().filter(|hub| hub.up).count());
                if hubs_up == Some(cluster.hubs.len()) {
                    world.end_split(LEASE_WITH_MARGIN);
                } else {
                    self.steps.insert(world.now() + Duration::from_millis(100), Step::AwaitMerge(hub));
                }
            }
            None => {}
        }
        Ok(())
    }

    pub(super) fn undo_all(mut self, world: &mut World, cluster: &Cluster, dice: &mut Dice, stats: &mut Stats) {
        while let Some(step) = self.steps.pop_expired(Instant::NEVER) {
            if let Step::Undo(undo) = step {
                self.undo(undo, world, cluster, dice, stats, true);
            }
        }
        cluster.spare_hubs.iter().for_each(|hub| world.set_peers(*hub, &[dice.pick(&cluster.hubs)]));
    }

    /// Returns `None` if the fault finds nothing to harm.
    fn strike(
        &mut self,
        fault: Fault,
        world: &mut World,
        cluster: &mut Cluster,
        dice: &mut Dice,
    ) -> Result<Option<Undo>, Violation> {
        let daemons = cluster.daemons();
        let (hub, victim) = (dice.pick(&cluster.hubs), dice.pick(&daemons));
        let peer = cluster.spec_only_mux.filter(|_| dice.chance(15)).unwrap_or(victim);
        let (from, to) = if dice.0.bool() { (hub, peer) } else { (peer, hub) };
        Ok(Some(match fault {
            Fault::Stall | Fault::OneWayCut | Fault::Cut if from == to => return Ok(None),
            Fault::Pause | Fault::Crash | Fault::PowerLoss | Fault::Terminate if !world.is_running(victim) => {
                return Ok(None);
            }
            Fault::Stall | Fault::OneWayCut => {
                let lane = dice.pick(&[Lane::Control, Lane::Control, Lane::Small, Lane::Bulk]);
                let obstacle = if fault == Fault::Stall { Obstacle::Stall(lane) } else { Obstacle::Cut };
                world.obstruct(from, to, obstacle.clone());
                Undo::Clear(from, to, obstacle)
            }
            Fault::Cut => cut(world, vec![from], vec![to]),
            Fault::Partition => {
                let parted = if dice.0.bool() { daemons } else { cluster.hubs.clone() };
                let (these, those): (Vec<_>, Vec<_>) =
                    parted.into_iter().partition(|node| *node == hub || dice.chance(30));
                if those.is_empty() {
                    return Ok(None);
                }
                cut(world, these, those)
            }
            Fault::Reset => return Ok(world.reset_links(from, to).then_some(Undo::Nothing)),
            Fault::Pause => {
                world.pause(victim);
                Undo::Resume(victim)
            }
            Fault::Crash => stop(world, victim, World::crash),
            Fault::PowerLoss => stop(world, victim, World::lose_power),
            Fault::Terminate => stop(world, victim, World::terminate),
            Fault::MidCrash => stop(world, dice.pick(&cluster.mids()), World::crash),
            Fault::MidPause => {
                let mid = dice.pick(&cluster.readers);
                world.pause(mid);
                Undo::Resume(mid)
            }
            Fault::Reconnect => {
                let mux = cluster.spec_only_mux.filter(|_| dice.0.bool()).unwrap_or(dice.pick(&cluster.muxes));
                let (server, to) = (world.name(mux).parse()?, world.address(dice.pick(&cluster.hubs)));
                let admin = world.add_admin(hub)?;
                world.ask(admin, Question::command(&MoveServer { server, to, relays: None }));
                Undo::Nothing
            }
            Fault::Join if cluster.spare_hubs.is_empty() => return Ok(None),
            Fault::Join => {
                let staying = dice.0.usize(..cluster.spare_hubs.len());
                for joiner in cluster.spare_hubs.split_off(staying) {
                    world.set_peers(joiner, &[dice.pick(&cluster.hubs)]);
                    world.start(joiner);
                    cluster.hubs.push(joiner);
                }
                Undo::Nothing
            }
            Fault::Forget if self.forgotten.is_some() || victim == hub || !cluster.hubs.contains(&victim) => {
                return Ok(None);
            }
            Fault::Forget => {
                self.forgotten = Some(victim);
                world.crash(victim);
                let admin = world.add_admin(hub)?;
                Undo::Return(victim, world.ask(admin, Question::command(&Forget { hub: world.name(victim).parse()? })))
            }
            Fault::StateLoss | Fault::SecondCluster if !self.can_lose_state(world, cluster, hub) => return Ok(None),
            Fault::StateLoss => {
                let (expect_hubs, peer) = (Some(world.hubs().count() as u32), dice.pick(&[hub, victim]));
                world.configure_hub(hub, |config| config.expect_hubs = expect_hubs);
                world.set_peers(hub, Some(peer).filter(|peer| cluster.hubs.contains(peer)).as_slice());
                stop(world, hub, World::lose_state)
            }
            Fault::SecondCluster => {
                let others: Vec<NodeId> = cluster.hubs.iter().copied().filter(|other| *other != hub).collect();
                self.has_split = true;
                self.steps.insert(world.now(), Step::AwaitMerge(hub));
                world.begin_split();
                world.lose_state(hub);
                world.cut(&[hub], &others);
                world.configure_hub(hub, |config| (config.peers, config.expect_hubs) = (Vec::new(), None));
                world.start(hub);
                world.set_peers(hub, &cluster.hubs);
                Undo::Reunite(hub, others)
            }
            Fault::ClockStep => {
                world.set_wall_clock(victim, dice.pick(&[-3600.0, -8.0, -4.0, 4.0, 8.0, 3600.0]));
                Undo::SetClock(victim)
            }
            Fault::FullDisk => {
                world.set_disk_failing(victim, true);
                Undo::RepairDisk(victim)
            }
            Fault::Congestion => {
                world.set_congested(victim, true);
                Undo::Decongest(victim)
            }
        }))
    }

    /// A hub can find its way back only if another has it on disk, as part of the one cluster.
    fn can_lose_state(&self, world: &mut World, cluster: &Cluster, hub: NodeId) -> bool {
        let mut others = cluster.hubs.iter().filter(|other| **other != hub && self.forgotten != Some(**other));
        let is_remembered = others.any(|other| {
            let roster = roster_on_disk(world, *other);
            let entry = |hub| roster.iter().find(|member| member.name.as_str() == world.name(hub));
            entry(hub).is_some() && entry(*other).is_some_and(|own| own.membership == Membership::Admitted)
        });
        is_remembered && world.is_running(hub) && self.forgotten != Some(hub) && !self.has_split
    }

    fn undo(&self, undo: Undo, world: &mut World, cluster: &Cluster, dice: &mut Dice, stats: &mut Stats, is_end: bool) {
        match undo {
            Undo::Nothing => {}
            Undo::Clear(from, to, obstacle) => world.clear(from, to, &obstacle),
            Undo::Mend(these, those) => world.mend(&these, &those),
            Undo::Reunite(hub, others) => world.mend(&[hub], &others),
            Undo::Resume(node) => world.resume(node),
            Undo::Start(node) if self.forgotten == Some(node) => {}
            Undo::Start(node) => world.start(node),
            Undo::SetClock(node) => world.set_wall_clock(node, 0.0),
            Undo::RepairDisk(node) => world.set_disk_failing(node, false),
            Undo::Decongest(node) => world.set_congested(node, false),
            Undo::Return(hub, call) => {
                let is_forgotten = matches!(world.answer(call), Some(Answer::Done(_)));
                stats.forgotten += u64::from(is_forgotten);
                // A hub whose state file makes it one of two would cache alone, if it were cut off from the other.
                let could_cache_alone = !is_end && roster_on_disk(world, hub).len() < 3;
                if is_forgotten && (could_cache_alone || dice.0.bool()) {
                    *world.state_file(hub) = None;
                }
                // Nobody dials a forgotten hub.
                world.set_peers(hub, &cluster.hubs);
                world.start(hub);
            }
        }
    }
}

fn cut(world: &mut World, these: Vec<NodeId>, those: Vec<NodeId>) -> Undo {
    world.cut(&these, &those);
    Undo::Mend(these, those)
}

fn stop(world: &mut World, node: NodeId, how: fn(&mut World, NodeId)) -> Undo {
    how(world, node);
    Undo::Start(node)
}

fn roster_on_disk(world: &mut World, hub: NodeId) -> Vec<Member> {
    let state = world.state_file(hub).as_deref().and_then(|file| serde_json::from_slice(file).ok());
    state.and_then(|mut state: serde_json::Value| serde_json::from_value(state["hubs"].take()).ok()).unwrap_or_default()
}
