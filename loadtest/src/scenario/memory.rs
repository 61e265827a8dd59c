//! Resident memory: at rest, for each entry, under churn, and for each idle mid.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::Bench;
use crate::load::{Ops, Target, Workload, in_flight_for};
use crate::object::Object;
use crate::protocol::Op;
use crate::report::{Finding, Goal, Side, Unit, figure};
use crate::system::bounded::BoundedCache;
use crate::system::imip::{Cluster, Layout};
use crate::system::nats::Chain;
use crate::system::{CpuMeter, NATS, Server, raise_file_limit};
use crate::{interrupt, progress};

const MIB: f64 = (1 << 20) as f64;

/// A little less than what a cache charges for an entry beyond its body. If [`churn_with`] reports that more than a
/// tenth of the objects stayed, this is too high.
const LEAST_OVERHEAD_BYTES: u64 = 128;

pub(super) fn idle_mux(bench: &Bench) -> Result<Vec<Finding>> {
    let nats = NATS.locate().ok().map(|_| Chain::start()).transpose()?;
    let cluster = Cluster::start(&bench.programs, Layout::ONE_HUB)?;
    let mux = &cluster.near[0].server;
    let (started, cpu) = (Instant::now(), CpuMeter::start(std::slice::from_ref(mux))?);
    interrupt::sleep(bench.round.saturating_mul(bench.rounds as u32))?;
    let percent = 100.0 * cpu.read()?.div_duration_f64(started.elapsed());
    let mut memory = Finding::single("resident", mux.resident()? / MIB, Unit::Mebibytes, Goal::at_most(12.0));
    if let Some(nats) = nats {
        memory = memory.noting(format!("a NATS leaf takes {}", Unit::Mebibytes.show(nats.near_leaf.resident()? / MIB)));
    }
    Ok(vec![memory, Finding::single("CPU", percent, Unit::PercentOfCore, Goal::at_most(0.5).aiming(0.1))])
}

/// An entry that has been read again is protected from eviction, which costs more memory. So this measures both a cache
/// that has just been filled, and a full one that evicts while every object is read twice.
pub(super) fn entry(bench: &Bench) -> Result<Vec<Finding>> {
    const BYTES: usize = 100;
    let keys = bench.scaled(200_000);
    let compare = |what, cache_bytes, fill: &dyn Fn(&Target) -> Result<()>| {
        let side = |cache: BoundedCache| {
            let before = cache.server.resident()?;
            fill(&cache.target)?;
            let each = (cache.server.resident()? - before) / cache.entries()? as f64;
            anyhow::Ok(Side::single(&cache.target.name, each, Unit::Bytes))
        };
        let imip = side(BoundedCache::imip(&bench.programs, cache_bytes)?)?;
        let redis = side(BoundedCache::redis(cache_bytes)?)?;
        anyhow::Ok(Finding::ratio(what, imip, redis, Goal::at_most(2.6).aiming(1.5)))
    };
    Ok(vec![
        compare("just filled", 256 << 20, &|target| target.fill(BYTES, keys))?,
        compare("full and read again", bench.scaled(64 << 20), &|target| read_twice(target, BYTES, 0, 3 * keys))?,
    ])
}

/// Memory that was freed in small pieces may not be reusable for large objects, and the other way round. So objects
/// of one size after another each replace the whole cache twice over.
pub(super) fn resize(bench: &Bench) -> Result<Vec<Finding>> {
    let cache_bytes = bench.scaled(64 << 20);
    let (cache, mut first) = (BoundedCache::imip(&bench.programs, cache_bytes)?, 0);
    for bytes in [100, 4 << 10, 256 << 10, 1000, 32 << 10, 100] {
        let keys = 2 * cache_bytes / (bytes as u64 + LEAST_OVERHEAD_BYTES);
        read_twice(&cache.target, bytes, first, keys)?;
        first += keys;
    }
    let (peak, goal) = (cache.server.peak_resident()? / MIB, Goal::at_most(96.0).aiming(80.0));
    Ok(vec![Finding::single("peak of the mux", peak, Unit::Mebibytes, goal)])
}

/// Reads the objects `first..first + keys`, and each of them again as soon as it has been stored.
fn read_twice(target: &Target, bytes: usize, first: u64, keys: u64) -> Result<()> {
    let in_flight = in_flight_for(bytes);
    let read = move |number: u64| {
        let lag = number % 2 * in_flight as u64;
        Op::Get(Object { key: first + (number / 2).saturating_sub(lag), bytes, cacheable: true })
    };
    let sample = target.measure(&Workload::new(Ops::listed(2 * keys, read), in_flight))?;
    ensure!(sample.near_hits > 0, "{} kept no object of {bytes} bytes", target.name);
    Ok(())
}

pub(super) fn churn(bench: &Bench) -> Result<Vec<Finding>> {
    churn_with(bench, 4 << 10)
}

pub(super) fn churn_small(bench: &Bench) -> Result<Vec<Finding>> {
    churn_with(bench, 64)
}

/// Pulls ten times as many objects through the caches as they can hold, and reads the high-water marks.
fn churn_with(bench: &Bench, bytes: usize) -> Result<Vec<Finding>> {
    let cache_bytes = bench.scaled(64 << 20);
    let mut cluster = Cluster::start(&bench.programs, Layout { cache_bytes: Some(cache_bytes), ..Layout::ONE_HUB })?;
    let target = cluster.serve("object")?;
    let objects = if bench.quick { 1 } else { 10 } * cache_bytes / (bytes as u64 + LEAST_OVERHEAD_BYTES);
    target.fill(bytes, objects)?;

    let probes = bench.scaled(2000).max(100);
    let probe = move |number| Op::Get(Object { key: number * objects / probes, bytes, cacheable: true });
    let probed = target.measure(&Workload::new(Ops::listed(probes, probe), 128))?;
    ensure!(probed.near_hits > 0, "the mux has kept nothing, so its memory says nothing about its cache");
    let (percent, cache) = (100.0 * probed.share(probed.near_hits), cache_bytes as f64 / MIB);
    let note = format!("its cache of {cache:.0} MiB kept {percent:.0}% of {} objects", figure(objects as f64));

    let peak = |what, servers: &[&Server]| {
        let most = servers.iter().try_fold(0.0, |most, server| server.peak_resident().map(|peak| peak.max(most)))?;
        anyhow::Ok(Finding::single(what, most / MIB, Unit::Mebibytes, Goal::at_most(1.3 * cache + 32.0)))
    };
    let muxes = [&cluster.near[0].server, &cluster.far[0].server];
    Ok(vec![peak("peak of a mux", &muxes)?.noting(note), peak("peak of the hub", &[&cluster.hubs[0].server])?])
}

pub(super) fn idle_mids(bench: &Bench) -> Result<Vec<Finding>> {
    let count = bench.scaled(10_000);
    raise_file_limit(count)?;
    let mut cluster = Cluster::start(&bench.programs, Layout::ONE_HUB)?;
    let target = cluster.serve("object")?;
    let mux = &cluster.near[0].server;
    let before = mux.resident()?;
    progress::detail("connecting");
    let mids = (0..count as usize).map(|number| target.connect(number)).collect::<Result<Vec<_>>>()?;
    let each = (mux.resident()? - before) / mids.len() as f64 / 1024.0;
    target.await_answer(Op::Get(Object { key: 0, bytes: 0, cacheable: false }), false)?;
    Ok(vec![Finding::single("resident for each", each, Unit::Kibibytes, Goal::at_most(8.0))])
}
