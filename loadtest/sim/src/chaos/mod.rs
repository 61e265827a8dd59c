//! A whole run from one seed: build a cluster, use it while it is being harmed, heal it, and judge what happened.

mod cluster;
mod faults;
mod stats;
mod workload;

use std::time::Duration;

pub use faults::Fault;
use imip_wire::Instant;
pub use stats::Stats;

use self::cluster::Cluster;
use self::faults::Schedule;
use self::workload::Workload;
use crate::check::{self, Violation};
use crate::{Conditions, NodeId, Tracer, World};

/// How long the cluster is used and harmed: five leases, which is longer than a round lives.
const STORM: Duration = Duration::from_secs(10);

/// Runs one seed, and adds what happened in it to `stats`.
pub fn run(seed: u64, tracer: Option<Tracer>, stats: &mut Stats) -> Result<(), Violation> {
    let mut dice = Dice(fastrand::Rng::with_seed(seed));
    let mut world = World::new(dice.0.u64(..), conditions(&mut dice));
    tracer.into_iter().for_each(|tracer| world.trace_to(tracer));
    let mut cluster = Cluster::build(&mut world, &mut dice)?;
    // Most clusters form in peace. The others are harmed from their first moment.
    let (mut warm, mut is_formed) = (Vec::new(), false);
    if dice.chance(85) {
        world.run_for(Duration::from_millis(500));
        // A hub empties its muxes as it joins. Its log of rounds starts only then, so it cannot say what they missed.
        is_formed = world.hubs().all(|hub| world.status(hub).is_some_and(|status| status.not_caching.is_none()));
        warm = check::losses::warm(&mut world, &cluster.readers);
    }
    cluster.stir_up(&mut world, &mut dice);

    let mut workload = Workload::draw(&mut dice);
    let mut schedule = Schedule::draw(&mut dice, world.now(), STORM);
    let (end, pace) = (world.now() + STORM, dice.millis(&[150, 400, 600, 600]));
    while world.now() < end {
        let next_question = world.now() + dice.up_to(pace);
        while schedule.next() <= next_question {
            run_to(&mut world, schedule.next());
            schedule.step(&mut world, &mut cluster, &mut dice, stats)?;
        }
        run_to(&mut world, next_question);
        workload.step(&mut world, &cluster, &mut dice);
    }

    let has_whole_logs = is_formed && !world.history().has_hub_stopped;
    if cluster.is_small() || !has_whole_logs || workload.has_cleaned_everything() {
        warm.clear();
    }
    stats.kept_warm += u64::from(!warm.is_empty());
    schedule.undo_all(&mut world, &cluster, &mut dice, stats);
    let verdict = recover(&mut world, &cluster, &workload, &warm);
    stats.add_run(&world);
    // Of two violations, the one of safety says more.
    world.check().and(verdict)
}

fn recover(world: &mut World, cluster: &Cluster, workload: &Workload, warm: &[NodeId]) -> Result<(), Violation> {
    cluster.calm_down(world);
    // A daemon that is still draining exits later, and is then started again.
    world.settle_with(|world| world.nodes().for_each(|node| world.start(node)))?;
    world.end_split(Duration::ZERO);
    let rested = world.now();
    check::losses::is_still_warm(world, warm)?;
    // A full cache need not take a newcomer in, and a round that did not fit fences everything until it lapses.
    if !cluster.is_small() {
        check::recovery::is_caching(world, &cluster.readers)?;
    }
    check::recovery::is_serving(world, &cluster.readers, workload.items())?;
    check::kept_cleans_have_run(&world.history(), rested)
}

fn run_to(world: &mut World, at: Instant) {
    world.run_for(at - world.now());
}

fn conditions(dice: &mut Dice) -> Conditions {
    Conditions {
        latency: dice.millis(&[1, 5, 20, 60]),
        spike: dice.millis(&[0, 0, 50, 300]),
        save: dice.millis(&[1, 20, 300]),
        timer_lag: dice.millis(&[1, 30, 60, 60]),
        codec: dice.chance(10),
        event_budget: 200_000,
    }
}

/// The choices that make up a run, apart from those of the world itself.
struct Dice(fastrand::Rng);

impl Dice {
    fn chance(&mut self, percent: u32) -> bool {
        self.0.u32(..100) < percent
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())].clone()
    }

    fn millis(&mut self, choices: &[u64]) -> Duration {
        Duration::from_millis(self.pick(choices))
    }

    fn up_to(&mut self, most: Duration) -> Duration {
        most.mul_f64(self.0.f64())
    }
}
