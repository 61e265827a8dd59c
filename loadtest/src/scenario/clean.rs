//! How long a confirmed clean takes, and that its cost grows with neither the cache nor the cluster.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::{Bench, Contender, Metric};
use crate::load::{Ops, SMALL_BYTES, Sample, Target, Workload};
use crate::object::{GROUP, Object};
use crate::protocol::{Op, Scope};
use crate::report::{Finding, Goal, Side, figure};
use crate::system::imip::{Cluster, Layout, Mux};

const INDEXED_BYTES: usize = 32;

pub(super) fn confirmed(bench: &Bench) -> Result<Vec<Finding>> {
    let mut cluster = Cluster::start(&bench.programs, Layout { hubs: 3, near_muxes: 9, ..Layout::ONE_HUB })?;
    let everywhere = cluster.serve("object")?;
    // Asked at the first hub and answered at the last, so that the request crosses two hubs and no more.
    let target = Target { endpoints: vec![cluster.near[0].endpoint()], ..everywhere.clone() };
    let keys = bench.scaled(1000);
    let clean = |key| Op::Clean(small_object(key), Scope::Object);
    let cleans = Contender::new("clean", |duration| {
        // Every clean has something to drop at every node.
        everywhere.fill(SMALL_BYTES, keys)?;
        target.measure(&Workload::new(Ops::listed(keys, clean), 1).lasting(duration))
    });
    let requests = Contender::running(&target.named("uncached request"), &Workload::new(Ops::uncached(SMALL_BYTES), 1));
    let [cleans, requests] = bench.alternate(Metric::Median, [cleans, requests])?;
    Ok(vec![Finding::ratio("median time", cleans, requests, Goal::at_most(5.0).aiming(3.0))])
}

pub(super) fn index(bench: &Bench) -> Result<Vec<Finding>> {
    among_many_and_few(
        bench,
        0,
        &[("leading wildcards", Scope::GroupLeading), ("trailing wildcard", Scope::GroupTrailing)],
    )
}

pub(super) fn by_tag(bench: &Bench) -> Result<Vec<Finding>> {
    among_many_and_few(bench, 20, &[("median time", Scope::GroupTag)])
}

fn among_many_and_few(bench: &Bench, tags: u32, cleans: &[(&str, Scope)]) -> Result<Vec<Finding>> {
    let filled = |entries| Filled::start(bench, bench.scaled(entries), tags);
    let (large, small) = (filled(1_000_000)?, filled(10_000)?);
    let compare = |&(what, scope): &(&str, Scope)| {
        let [large, small] = bench.alternate(Metric::Median, [large.contender(scope), small.contender(scope)])?;
        Ok(Finding::ratio(what, large, small, Goal::at_most(2.0)))
    };
    cleans.iter().map(compare).collect()
}

/// Cleans a second in a cluster of 60 muxes and in one of 6. In both, all but two muxes hold only other objects.
pub(super) fn many_muxes(bench: &Bench) -> Result<Vec<Finding>> {
    const FIRST_OTHER_KEY: u64 = 1_000_000;
    let keys = bench.scaled(1000);
    let start = |muxes: usize| {
        let mut cluster = Cluster::start(&bench.programs, Layout::ONE_HUB)?;
        let target = cluster.serve("object")?.named(format!("{muxes} muxes"));
        cluster.add_bystanders(muxes - 2)?;
        // Their objects differ from the cleaned ones only in the key.
        let bystanders = Target { endpoints: cluster.bystanders.iter().map(Mux::endpoint).collect(), ..target.clone() };
        bystanders.fill_from(FIRST_OTHER_KEY, SMALL_BYTES, keys)?;
        bystanders.await_answer(Op::Get(small_object(FIRST_OTHER_KEY)), true)?;
        anyhow::Ok((target, cluster))
    };
    let clusters = if bench.quick { [start(5)?, start(3)?] } else { [start(60)?, start(6)?] };
    let compare = |(what, in_flight): (&str, usize)| {
        let contenders = clusters.each_ref().map(|(target, _)| {
            Contender::new(&target.name, move |duration| {
                target.fill(SMALL_BYTES, keys)?;
                let cleans = Ops::listed(u64::MAX, move |number| Op::Clean(small_object(number % keys), Scope::Object));
                target.measure(&Workload::new(cleans, in_flight).lasting(duration))
            })
        });
        // The bystanders' CPU time is not counted, so the rest would mislead.
        let [many, few] = bench.alternate(Metric::Rate, contenders)?.map(Side::without_cpu);
        Ok(Finding::ratio(what, many, few, Goal::at_least(0.6).aiming(0.9)))
    };
    [("rate, one at a time", 1), ("rate, 32 in flight", 32)].into_iter().map(compare).collect()
}

fn small_object(key: u64) -> Object {
    Object { key, bytes: SMALL_BYTES, cacheable: true }
}

/// A cluster whose caches have been filled.
struct Filled {
    target: Target,
    entries: u64,
    /// How many groups one sample cleans.
    groups: u64,
    _cluster: Cluster,
}

impl Filled {
    fn start(bench: &Bench, entries: u64, tags: u32) -> Result<Self> {
        let mut cluster = Cluster::start(&bench.programs, Layout { cache_bytes: Some(2 << 30), ..Layout::ONE_HUB })?;
        let target = cluster.serve_tagged("object", tags)?.named(format!("{} entries", figure(entries as f64)));
        target.fill(INDEXED_BYTES, entries)?;
        Ok(Self { target, entries, groups: bench.scaled(100), _cluster: cluster })
    }

    fn contender(&self, scope: Scope) -> Contender<'_> {
        Contender::new(&self.target.name, move |_: Duration| self.clean_and_refill(scope))
    }

    /// Cleans groups from all over the cache, one at a time, and proves that each was there before and gone after.
    fn clean_and_refill(&self, scope: Scope) -> Result<Sample> {
        let groups = self.groups;
        let stride = self.entries / groups / GROUP * GROUP;
        let object =
            move |group, member| Object { key: group * stride + member, bytes: INDEXED_BYTES, cacheable: true };
        let gets = Workload::new(Ops::listed(groups * GROUP, move |n| Op::Get(object(n / GROUP, n % GROUP))), 128);
        let (name, all_held) =
            (&self.target.name, || self.target.measure(&gets).map(|got| got.near_hits == groups * GROUP));
        if !all_held()? {
            // A stall of the machine can cost the mux its lease, and with it its cache.
            self.target.await_answer(Op::Get(object(0, 0)), true)?;
            self.target.fill(INDEXED_BYTES, self.entries)?;
            ensure!(all_held()?, "the mux does not keep {name}");
        }
        let cleans = Ops::listed(groups, move |group| Op::Clean(object(group, 0), scope));
        let sample = self.target.measure(&Workload::new(cleans, 1))?;
        let after = self.target.measure(&gets)?;
        ensure!(after.near_hits + after.far_hits == 0, "among {name}, some outlived a confirmed clean");
        // An answer that is fetched before the last clean has ended everywhere is not stored, so wait for a hit.
        self.target.await_answer(Op::Get(object(groups - 1, 0)), true)?;
        self.target.measure(&gets)?;
        Ok(sample)
    }
}
