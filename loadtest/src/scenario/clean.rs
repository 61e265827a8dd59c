//! How long a confirmed clean takes, and that its cost does not grow with the cache.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::{Bench, Contender, Metric};
use crate::load::{Ops, SMALL_BYTES, Sample, Target, Workload};
use crate::object::{GROUP, Object};
use crate::protocol::{Op, Scope};
use crate::report::{Finding, Goal, figure};
use crate::system::imip::{Cluster, Layout};

const INDEXED_BYTES: usize = 32;

pub(super) fn confirmed(bench: &Bench) -> Result<Vec<Finding>> {
    let mut cluster = Cluster::start(&bench.programs, Layout { hubs: 3, near_muxes: 9, ..Layout::ONE_HUB })?;
    let everywhere = cluster.serve("object")?;
    // Asked at the first hub and answered at the last, so that the request crosses two hubs and no more.
    let target = Target { endpoints: vec![cluster.near[0].endpoint()], ..everywhere.clone() };
    let keys = bench.scaled(1000);
    let clean = |key| Op::Clean(Object { key, bytes: SMALL_BYTES, cacheable: true }, Scope::Object);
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
    let (large, small) = (Filled::start(bench, bench.scaled(1_000_000))?, Filled::start(bench, bench.scaled(10_000))?);
    let compare = |(what, scope)| {
        let [large, small] = bench.alternate(Metric::Median, [large.contender(scope), small.contender(scope)])?;
        Ok(Finding::ratio(what, large, small, Goal::at_most(2.0)))
    };
    [("leading wildcards", Scope::GroupLeading), ("trailing wildcard", Scope::GroupTrailing)]
        .map(compare)
        .into_iter()
        .collect()
}

/// A cluster whose caches hold so many entries.
struct Filled {
    target: Target,
    entries: u64,
    /// How many groups one sample cleans.
    groups: u64,
    _cluster: Cluster,
}

impl Filled {
    fn start(bench: &Bench, entries: u64) -> Result<Self> {
        let mut cluster = Cluster::start(&bench.programs, Layout { cache_bytes: Some(2 << 30), ..Layout::ONE_HUB })?;
        let target = cluster.serve("object")?.named(format!("{} entries", figure(entries as f64)));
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
        // What was fetched before the last round ended has not been stored.
        self.target.await_answer(Op::Get(object(groups - 1, 0)), true)?;
        self.target.measure(&gets)?;
        Ok(sample)
    }
}
