//! Requests per second: a miss beside NATS, a hit beside Redis and memcached.

use anyhow::{Result, ensure};

use super::{Bench, Contender, Metric};
use crate::load::{Ops, SMALL_BYTES, Workload};
use crate::report::{Finding, Goal, Side};
use crate::system::imip::{Cluster, Layout};
use crate::system::nats::Chain;
use crate::system::stores::Store;

pub(super) fn uncached(bench: &Bench) -> Result<Vec<Finding>> {
    beside_nats(bench, SMALL_BYTES, 128, Goal::at_least(3.0).aiming(5.0))
}

pub(super) fn uncached_serial(bench: &Bench) -> Result<Vec<Finding>> {
    beside_nats(bench, SMALL_BYTES, 1, Goal::at_least(1.1).aiming(1.4))
}

pub(super) fn uncached_64k(bench: &Bench) -> Result<Vec<Finding>> {
    beside_nats(bench, 64 << 10, 16, Goal::at_least(1.2).aiming(2.0))
}

pub(super) fn hit(bench: &Bench) -> Result<Vec<Finding>> {
    beside_stores(bench, 1000, 128, Goal::at_least(1.3).aiming(2.0))
}

pub(super) fn hit_100k(bench: &Bench) -> Result<Vec<Finding>> {
    beside_stores(bench, 100_000, 128, Goal::at_least(1.0).aiming(1.5))
}

pub(super) fn hit_serial(bench: &Bench) -> Result<Vec<Finding>> {
    beside_stores(bench, 1000, 1, Goal::at_least(0.95).aiming(1.1))
}

fn beside_nats(bench: &Bench, bytes: usize, in_flight: usize, goal: Goal) -> Result<Vec<Finding>> {
    let (nats, single_threaded) = (Chain::start()?, Chain::start_single_threaded()?);
    let mut cluster = Cluster::start(&bench.programs, Layout::TWO_HUBS)?;
    let (imip, workload) = (cluster.serve("object")?, Workload::new(Ops::uncached(bytes), in_flight));
    let contenders = [&imip, &nats.target, &single_threaded.target].map(|target| Contender::running(target, &workload));
    Ok(beside_the_better(bench.alternate(Metric::Rate, contenders)?, goal))
}

fn beside_stores(bench: &Bench, keys: u64, in_flight: usize, goal: Goal) -> Result<Vec<Finding>> {
    let (redis, memcached) = (Store::redis()?, Store::memcached()?);
    // Like the peers, the mux has room for every key.
    let mut cluster = Cluster::start(&bench.programs, Layout { cache_bytes: Some(256 << 20), ..Layout::TWO_HUBS })?;
    let imip = cluster.serve("object")?;
    let (targets, keys) = ([&imip, &redis.target, &memcached.target], bench.scaled(keys));
    targets.iter().try_for_each(|target| target.fill(SMALL_BYTES, keys))?;
    let workload = &Workload::new(Ops::cached(SMALL_BYTES, keys), in_flight);
    let contenders = targets.map(|target| {
        Contender::new(&target.name, move |duration| {
            let sample = target.measure(&workload.clone().lasting(duration))?;
            let percent = 100.0 * sample.share(sample.near_hits);
            ensure!(percent >= 90.0, "only {percent:.0}% of the answers of {} were hits", target.name);
            Ok(sample)
        })
    });
    Ok(beside_the_better(bench.alternate(Metric::Rate, contenders)?, goal))
}

pub(super) fn beside_the_better([ours, mut better, mut worse]: [Side; 3], goal: Goal) -> Vec<Finding> {
    if worse.value.median > better.value.median {
        std::mem::swap(&mut better, &mut worse);
    }
    vec![Finding::ratio("rate", ours, better, goal).showing(worse)]
}
