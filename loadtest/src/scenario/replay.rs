//! How many fetches a trace causes at the origin, beside Redis with the same memory.

use anyhow::Result;

use super::Bench;
use crate::load::{Trace, Workload};
use crate::report::{Finding, Goal, Side, Unit};
use crate::system::bounded::BoundedCache;

/// Few enough that the order of the reads is nearly that of the trace.
const IN_FLIGHT: usize = 16;

/// What is replayed.
#[derive(Clone, Debug)]
pub struct Replay {
    /// With none, a synthetic trace is used.
    pub traces: Vec<Trace>,
    /// The memory of each side's cache.
    pub cache_bytes: u64,
    /// The size of the synthetic trace's bodies.
    pub body_bytes: usize,
}

pub(super) fn misses(bench: &Bench) -> Result<Vec<Finding>> {
    let Replay { traces, cache_bytes, body_bytes } = &bench.replay;
    let compare = |trace: &Trace| {
        let workload = Workload::new(trace.ops(), IN_FLIGHT);
        let side = |cache: BoundedCache| {
            cache.count_fetches(&workload).map(|count| Side::single(&cache.target.name, count as f64, Unit::Count))
        };
        let imip = side(BoundedCache::imip(&bench.programs, *cache_bytes)?)?;
        let redis = side(BoundedCache::redis(*cache_bytes)?)?;
        let finding = Finding::ratio(&trace.name, imip, redis, Goal::at_most(1.15).aiming(1.0));
        Ok(finding.noting(format!("{}, {} KiB of cache", trace.summary(), cache_bytes >> 10)))
    };
    if traces.is_empty() {
        return Ok(vec![compare(&Trace::synthetic(bench.scaled(100_000), *body_bytes))?]);
    }
    traces.iter().map(compare).collect()
}
