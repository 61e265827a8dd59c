//! Whether idle links slow a hub down.

use anyhow::Result;

use super::{Bench, Contender, Metric};
use crate::load::{Ops, SMALL_BYTES, Workload};
use crate::report::{Finding, Goal, Unit};
use crate::system::imip::{Cluster, Layout};
use crate::system::raise_file_limit;

/// The slowdown that is tolerated. Two equal clusters differ by about this much on a shared machine.
const SLOWDOWN: f64 = 0.1;

pub(super) fn crowded_hub(bench: &Bench) -> Result<Vec<Finding>> {
    let muxes = bench.scaled(500);
    // Over TLS, a link is several connections.
    raise_file_limit(4 * muxes)?;
    // Both clusters run all along, so the idle muxes' own use of the cores weighs on both alike.
    let mut empty = Cluster::start(&bench.programs, Layout::ONE_HUB)?;
    let mut crowded = Cluster::start(&bench.programs, Layout::ONE_HUB)?;
    let targets = [crowded.serve("object")?.named("crowded hub"), empty.serve("object")?.named("empty hub")];
    let before = crowded.hubs[0].server.resident()?;
    crowded.add_bystanders(muxes as usize)?;
    let each = (crowded.hubs[0].server.resident()? - before) / muxes as f64 / 1024.0;
    let compare = |what, metric, in_flight, goal| {
        let workload = Workload::new(Ops::uncached(SMALL_BYTES), in_flight);
        let contenders = targets.each_ref().map(|target| Contender::running(target, &workload));
        bench.alternate(metric, contenders).map(|[crowded, empty]| Finding::ratio(what, crowded, empty, goal))
    };
    let rate = compare("rate, 128 in flight", Metric::Rate, 128, Goal::at_least(1.0 - SLOWDOWN))?;
    let time = compare("median time, one at a time", Metric::Median, 1, Goal::at_most(1.0 + SLOWDOWN))?;
    crowded.await_topology()?;
    Ok(vec![rate.noting(format!("each idle link takes {} of the hub's memory", Unit::Kibibytes.show(each))), time])
}
