//! A whole run from one seed: build a cluster, use it while it is being harmed, heal it, and judge what happened.

mod cluster;
mod faults;
mod stats;

use std::time::Duration;

pub use faults::Fault;
use imip_wire::Instant;
pub use stats::Stats;

use self::cluster::Cluster;
use self::faults::Schedule;
use crate::check::{self, Violation};
use crate::client::BULK_BODY;
use crate::{Conditions, Question, Tracer, World};

/// How long the cluster is used and harmed: five leases, which is longer than a round lives.
const STORM: Duration = Duration::from_secs(10);
/// Few objects, so that reads and cleans keep meeting.
const OBJECTS: u32 = 2;

/// Runs one seed, and adds what happened in it to `stats`.
pub fn run(seed: u64, tracer: Option<Tracer>, stats: &mut Stats) -> Result<(), Violation> {
    let mut dice = Dice(fastrand::Rng::with_seed(seed));
    let mut world = World::new(dice.0.u64(..), conditions(&mut dice));
    tracer.into_iter().for_each(|tracer| world.trace_to(tracer));
    let mut cluster = Cluster::build(&mut world, &mut dice)?;
    // Most clusters form in peace. The others are harmed from their first moment.
    if dice.chance(85) {
        world.run_for(Duration::from_millis(500));
    }

    let mut schedule = Schedule::draw(&mut dice, world.now(), STORM);
    let (end, pace) = (world.now() + STORM, dice.millis(&[100, 200, 300]));
    while world.now() < end {
        let next_question = world.now() + dice.up_to(pace);
        while schedule.next() <= next_question {
            run_to(&mut world, schedule.next());
            schedule.step(&mut world, &mut cluster, &mut dice, stats)?;
        }
        run_to(&mut world, next_question);
        use_cluster(&mut world, &cluster, &mut dice);
    }

    schedule.undo_all(&mut world, &cluster, &mut dice, stats);
    let verdict = recover(&mut world, &cluster);
    stats.add_run(&world);
    // Of two violations, the one of safety says more.
    world.check().and(verdict)
}

fn recover(world: &mut World, cluster: &Cluster) -> Result<(), Violation> {
    cluster.calm_down(world);
    // A daemon that is still draining exits later, and is then started again.
    world.settle_with(|world| world.nodes().for_each(|node| world.start(node)))?;
    world.end_split(Duration::ZERO);
    let rested = world.now();
    check::recovery::is_serving(world, &cluster.readers, OBJECTS)?;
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

fn use_cluster(world: &mut World, cluster: &Cluster, dice: &mut Dice) {
    let (asker, object) = (dice.pick(&cluster.askers), dice.0.u32(..OBJECTS));
    let question = match dice.0.u32(..100) {
        0..64 => {
            // All at once, so that fetches are shared and every cache is looked into.
            for reader in cluster.readers.iter().filter(|_| dice.chance(60)) {
                world.ask(*reader, Question::read(object).within(Duration::from_secs(4)));
            }
            return;
        }
        64..70 => Question::read(object),
        70..74 => Question::read(object).with("server", "s0"),
        74..77 => Question::order(),
        77..80 => Question::order().with_body(b""),
        80..82 => Question::order().with("server", "s0"),
        82..84 => Question::order().with_body(&BULK_BODY),
        84..86 => Question::idempotent_order(),
        86..99 => Question::clean(object),
        _ => Question::clean_everything(),
    };
    world.ask(asker, question.within(dice.millis(&[300, 2_000, 4_000, 8_000])));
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
