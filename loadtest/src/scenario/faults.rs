//! Whether a sick mux of another deployment slows the cleans of a hot key, or sends its reads to the origin.
//!
//! Each condition has a cluster of its own. The load is light, so they all run at once and meet the same machine.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use rustix::process::Signal;

use super::Bench;
use crate::interrupt;
use crate::load::{Ops, SMALL_BYTES, Sample, Target, Workload};
use crate::report::{Finding, Goal, Side, Unit};
use crate::system::imip::{Cluster, Layout};

const READS_PER_SECOND: f64 = 400.0;
const CLEANS_PER_SECOND: f64 = 2.0;
/// How often a sick mux that holds the key reads it.
const SICK_READS_PER_SECOND: f64 = 20.0;

/// The hub has this long to notice the sick mux before cleans are timed. Hits and fetches count from the start.
const SETTLING: Duration = Duration::from_secs(10);
const SETTLED: Duration = Duration::from_secs(8);

const STOPPED_FOR: Duration = Duration::from_millis(1200);
const RUNNING_FOR: Duration = Duration::from_millis(50);
const KILLED_EVERY: Duration = Duration::from_secs(1);

/// The clusters start this far apart, so that their cleans do not compete for the cores.
const STAGGER: Duration = Duration::from_millis(150);
const TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
enum Condition {
    Healthy,
    Stopping,
    Killed,
}

impl Condition {
    fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Stopping => "stops for 1.2 s at a time",
            Self::Killed => "killed every second",
        }
    }
}

pub(super) fn idle_mux(bench: &Bench) -> Result<Vec<Finding>> {
    compare(bench, false)
}

pub(super) fn holding_mux(bench: &Bench) -> Result<Vec<Finding>> {
    compare(bench, true)
}

fn compare(bench: &Bench, holds_key: bool) -> Result<Vec<Finding>> {
    let start = |condition| Experiment::start(bench, condition);
    let mut experiments = [start(Condition::Healthy)?, start(Condition::Stopping)?, start(Condition::Killed)?];
    let phases = if bench.quick { [bench.round, KILLED_EVERY + bench.round] } else { [SETTLING, SETTLED] };
    let outcomes = run(&mut experiments, phases, holds_key)?;

    let mut findings = Vec::new();
    for (experiment, sick) in experiments.iter().zip(&outcomes).skip(1) {
        let ratio = |what: &str, figure: fn(&Outcome) -> f64, unit, goal: Option<Goal>| {
            let what = format!("{}: {what}", experiment.condition.name());
            let sides = [("sick", sick), ("healthy", &outcomes[0])];
            let [sick, healthy] = sides.map(|(name, outcome)| Side::single(name, figure(outcome), unit));
            Finding::ratio(&what, sick, healthy, goal)
        };
        findings.extend([
            ratio("median clean", |it| it.clean_micros, Unit::MedianMicros, Some(Goal::at_most(3.0))),
            ratio("hits", |it| it.hit_percent, Unit::Percent, None),
            ratio("fetches", |it| it.fetches as f64, Unit::Count, Some(Goal::at_most(3.0))),
        ]);
    }
    Ok(findings)
}

/// The load runs on threads. The faults come from the calling thread, since a server dies with the one that started it.
fn run(experiments: &mut [Experiment], phases: [Duration; 2], holds_key: bool) -> Result<Vec<Outcome>> {
    let end = Instant::now() + phases.iter().sum::<Duration>();
    std::thread::scope(|scope| {
        let (mut loads, mut sick_readers) = (Vec::new(), Vec::new());
        for (experiment, position) in experiments.iter().zip(0..) {
            let (target, sick_target) = (experiment.target.clone(), experiment.sick_target());
            loads.push(scope.spawn(move || {
                interrupt::sleep(STAGGER * position)?;
                anyhow::Ok([read_and_clean(&target, phases[0])?, read_and_clean(&target, phases[1])?])
            }));
            sick_readers.extend(holds_key.then(|| scope.spawn(move || keep_reading(&sick_target, end))));
        }
        let injected = inject_faults(experiments, || loads.iter().all(|load| load.is_finished()));
        // A reader at a stopped mux could otherwise wait for its whole timeout.
        experiments.iter().try_for_each(|experiment| experiment.signal(Signal::CONT))?;
        injected?;
        for reader in sick_readers {
            reader.join().map_err(|_| anyhow!("a reader has panicked"))?;
        }
        let outcomes = experiments.iter().zip(loads).map(|(experiment, load)| {
            experiment.outcome(load.join().map_err(|_| anyhow!("the load's thread has panicked"))??)
        });
        outcomes.collect()
    })
}

fn inject_faults(experiments: &mut [Experiment], is_done: impl Fn() -> bool) -> Result<()> {
    while !is_done() {
        experiments.iter_mut().try_for_each(|experiment| experiment.inject_fault(Instant::now()))?;
        interrupt::sleep(TICK)?;
    }
    Ok(())
}

fn hot_key(rate: f64, duration: Duration) -> Workload {
    Workload { rate: Some(rate), ..Workload::new(Ops::cached(SMALL_BYTES, 1), 1000).lasting(duration) }
}

fn read_and_clean(target: &Target, duration: Duration) -> Result<Sample> {
    target.measure(&Workload { clean_rate: Some(CLEANS_PER_SECOND), ..hot_key(READS_PER_SECOND, duration) })
}

/// Reads the hot key at the sick mux, and connects again whenever that fails.
fn keep_reading(target: &Target, end: Instant) {
    while Instant::now() < end && interrupt::sleep(TICK).is_ok() {
        drop(target.run(&hot_key(SICK_READS_PER_SECOND, end - Instant::now())));
    }
}

/// One cluster, with the sick mux as its only bystander.
struct Experiment {
    condition: Condition,
    cluster: Cluster,
    target: Target,
    fetches_before: u64,
    next_fault: Instant,
    is_stopped: bool,
}

struct Outcome {
    clean_micros: f64,
    hit_percent: f64,
    fetches: u64,
}

impl Experiment {
    fn start(bench: &Bench, condition: Condition) -> Result<Self> {
        let mut cluster = Cluster::start(&bench.programs, Layout::ONE_HUB)?;
        let target = cluster.serve("object")?.named(condition.name());
        cluster.add_bystanders(1)?;
        let fetches_before = cluster.fetches();
        Ok(Self { condition, cluster, target, fetches_before, next_fault: Instant::now(), is_stopped: false })
    }

    fn sick_target(&self) -> Target {
        Target { endpoints: vec![self.cluster.bystanders[0].endpoint()], servers: Vec::new(), ..self.target.clone() }
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        self.cluster.site.signal(&self.cluster.bystanders[0].server, signal)
    }

    /// Stops, resumes or restarts the sick mux, if that is due.
    fn inject_fault(&mut self, now: Instant) -> Result<()> {
        if now < self.next_fault {
            return Ok(());
        }
        // A mux that fails to start would be a different experiment.
        self.cluster.bystanders[0].server.check_running()?;
        match self.condition {
            Condition::Healthy => self.next_fault = now + KILLED_EVERY,
            Condition::Stopping => {
                self.is_stopped = !self.is_stopped;
                self.signal(if self.is_stopped { Signal::STOP } else { Signal::CONT })?;
                self.next_fault = now + if self.is_stopped { STOPPED_FOR } else { RUNNING_FOR };
            }
            Condition::Killed => {
                self.cluster.site.restart(&mut self.cluster.bystanders[0].server)?;
                self.next_fault = now + KILLED_EVERY;
            }
        }
        Ok(())
    }

    fn outcome(&self, [settling, settled]: [Sample; 2]) -> Result<Outcome> {
        ensure!(settled.clean_latency.count() > 0, "{}: no clean was confirmed", self.condition.name());
        let hits = settling.near_hits + settling.far_hits + settled.near_hits + settled.far_hits;
        Ok(Outcome {
            clean_micros: settled.clean_latency.micros_at(0.5),
            hit_percent: 100.0 * hits as f64 / (settling.latency.count() + settled.latency.count()) as f64,
            fetches: self.cluster.fetches() - self.fetches_before,
        })
    }
}
