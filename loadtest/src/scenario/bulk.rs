//! Whether large bodies hold small requests up.

use std::time::Duration;

use anyhow::{Result, anyhow};

use super::{Bench, Contender, Metric};
use crate::interrupt;
use crate::load::{Ops, SMALL_BYTES, Workload};
use crate::object::MAX_BODY_BYTES;
use crate::report::{Finding, Goal, Spread, figure};
use crate::system::imip::{Cluster, Layout};

/// The stream starts this long before the small requests, and ends as long after them.
const MARGIN: Duration = Duration::from_millis(100);

pub(super) fn tail(bench: &Bench) -> Result<Vec<Finding>> {
    let mut cluster = Cluster::start(&bench.programs, Layout::TWO_HUBS)?;
    // A type of their own gives the large bodies mids of their own: they share the links, not the Unix sockets.
    let (small, large) = (cluster.serve("object")?, cluster.serve("large")?);
    // The rate is fixed, since in a closed loop a stall delays only one request and barely shows in the p99.
    let probes = Workload { rate: Some(1000.0), ..Workload::new(Ops::uncached(SMALL_BYTES), 1000) };
    let large_bytes = bench.scaled(MAX_BODY_BYTES as u64);
    let stream = Workload::new(Ops::uncached(large_bytes as usize), 2);
    let mut mebibytes_per_second = Vec::new();
    let beside = Contender::new("with them", |duration| {
        std::thread::scope(|scope| {
            let streaming = scope.spawn(|| large.measure(&stream.clone().lasting(duration + 2 * MARGIN)));
            let sample = interrupt::sleep(MARGIN).and_then(|()| small.measure(&probes.clone().lasting(duration)));
            let streamed = streaming.join().map_err(|_| anyhow!("the stream's thread panicked"))??;
            mebibytes_per_second.push(streamed.rate() * large_bytes as f64 / f64::from(1 << 20));
            sample
        })
    });
    let alone = Contender::running(&small.named("without them"), &probes);
    let [beside, alone] = bench.alternate(Metric::P99, [beside, alone])?;
    let note = format!("the large bodies moved at {} MiB/s", figure(Spread::of(mebibytes_per_second).median));
    Ok(vec![Finding::ratio("p99", beside.without_cpu(), alone, Goal::at_most(10.0).aiming(3.0)).noting(note)])
}
