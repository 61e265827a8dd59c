//! What to ask for, how much at once and for how long.

use std::sync::Arc;
use std::time::Duration;

use super::Zipf;
use crate::object::Object;
use crate::protocol::{Op, Scope};

/// The size of the typical object.
pub const SMALL_BYTES: usize = 411;

/// The ops of a workload.
#[derive(Clone)]
pub enum Ops {
    /// Requests without end. The share `hit_ratio` of them is for the cacheable objects in `keys`; each of the others
    /// is for an uncacheable object of its own, so that it is neither a hit nor joined to another's fetch.
    Mixed {
        /// The size of each body.
        bytes: usize,
        /// The cacheable objects.
        keys: Zipf,
        /// From 0 to 1.
        hit_ratio: f64,
    },
    /// A fixed number of ops, and the function that gives each one from its number.
    Listed(u64, Arc<dyn Fn(u64) -> Op + Send + Sync>),
}

impl Ops {
    /// Requests that all go to the responder.
    pub fn uncached(bytes: usize) -> Self {
        Self::Mixed { bytes, keys: Zipf::new(1, 0.0), hit_ratio: 0.0 }
    }

    /// Requests for `keys` equally popular cacheable objects.
    pub fn cached(bytes: usize, keys: u64) -> Self {
        Self::Mixed { bytes, keys: Zipf::new(keys, 0.0), hit_ratio: 1.0 }
    }

    /// `count` ops, each given by its number.
    pub fn listed(count: u64, op: impl Fn(u64) -> Op + Send + Sync + 'static) -> Self {
        Self::Listed(count, Arc::new(op))
    }
}

/// One run of the generator. Its counts and rates are totals over all threads and connections.
#[derive(Clone)]
pub struct Workload {
    /// What is asked.
    pub ops: Ops,
    /// No op is begun after this long.
    pub duration: Duration,
    /// The most ops that await an answer at once.
    pub in_flight: usize,
    /// Ops per second. Without it, each answer is followed by the next op.
    pub rate: Option<f64>,
    /// Cleans per second of the cacheable objects, beside [`Ops::Mixed`].
    pub clean_rate: Option<f64>,
    /// Connections, spread over the target's endpoints.
    pub connections: usize,
    /// The generator's threads, at most one for each connection and each op in flight.
    pub threads: usize,
    /// Decides which keys are drawn.
    pub seed: u64,
}

impl Workload {
    /// A closed loop on one connection that ends when `ops` do.
    pub fn new(ops: Ops, in_flight: usize) -> Self {
        let duration = Duration::MAX;
        Self { ops, duration, in_flight, rate: None, clean_rate: None, connections: 1, threads: 1, seed: 0 }
    }

    /// Ends after `duration` at the latest.
    pub fn lasting(self, duration: Duration) -> Self {
        Self { duration, ..self }
    }
}

/// One of the generator's threads, which takes every `of`th op and connection.
#[derive(Clone, Copy, Debug)]
pub(super) struct Share {
    pub(super) index: usize,
    pub(super) of: usize,
}

impl Share {
    /// The numbers below `total` that are this thread's.
    pub(super) fn among(self, total: usize) -> impl ExactSizeIterator<Item = usize> {
        (self.index..total).step_by(self.of)
    }
}

/// Gives one thread its ops.
pub(super) struct OpSource {
    ops: Ops,
    next: u64,
    stride: u64,
    random: fastrand::Rng,
}

impl OpSource {
    pub(super) fn new(workload: &Workload, share: Share) -> Self {
        let random = fastrand::Rng::with_seed(workload.seed.wrapping_add(share.index as u64));
        Self { ops: workload.ops.clone(), next: share.index as u64, stride: share.of as u64, random }
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self.ops, Ops::Listed(count, _) if self.next >= count)
    }

    pub(super) fn next_op(&mut self) -> Op {
        let number = self.next;
        self.next += self.stride;
        match &self.ops {
            Ops::Listed(_, op) => op(number),
            Ops::Mixed { bytes, keys, hit_ratio } => {
                let cacheable = self.random.f64() < *hit_ratio;
                let key = if cacheable { keys.draw(&mut self.random) } else { number };
                Op::Get(Object { key, bytes: *bytes, cacheable })
            }
        }
    }

    pub(super) fn next_clean(&mut self) -> Option<Op> {
        let Ops::Mixed { bytes, keys, .. } = &self.ops else { return None };
        Some(Op::Clean(Object { key: keys.draw(&mut self.random), bytes: *bytes, cacheable: true }, Scope::Object))
    }
}
