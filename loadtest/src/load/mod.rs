//! The generator. It drives every system alike; only the [`Requester`] differs.

mod generator;
mod sample;
mod trace;
mod tracker;
mod workload;
mod zipf;

use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
pub use sample::{Latencies, Sample};
pub use trace::Trace;
pub use workload::{Ops, SMALL_BYTES, Workload};
pub use zipf::Zipf;

use crate::connection::{Connection, Endpoint};
use crate::object::{self, Object};
use crate::protocol::{Op, Requester};
use crate::report::figure;
use crate::system::{CpuMeter, Server};
use crate::{clock, interrupt, progress};
use generator::{Generator, SharedState};
use tracker::Tracker;
use workload::Share;

/// A little longer than IMIP takes to time a request out, so that its own error is the one that is seen.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(35);
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const PROGRESS_EVERY: Duration = Duration::from_millis(250);

/// How long servers get to start and to find each other.
pub const START_TIMEOUT: Duration = Duration::from_secs(60);

/// How many requests for bodies of this size to have in flight while filling a cache: about 1 MiB of them.
pub fn in_flight_for(bytes: usize) -> usize {
    ((1 << 20) / bytes.max(1)).clamp(1, 256)
}

/// A running system, as the generator sees it.
#[derive(Clone)]
pub struct Target {
    /// What reports call it.
    pub name: String,
    /// Where connections go, in turn.
    pub endpoints: Vec<Endpoint>,
    /// Makes the session for a connection.
    pub requester: Arc<dyn Fn() -> Box<dyn Requester> + Send + Sync>,
    /// The processes whose CPU time is counted.
    pub servers: Vec<Server>,
    /// The op that brings an object into its cache.
    pub filled_by: fn(Object) -> Op,
    /// Its responder reads this machine's clock, so a body's age can be judged.
    pub shares_clock: bool,
}

impl Target {
    /// A system with a responder on this machine.
    pub fn new<A: Requester + 'static>(
        name: &str,
        endpoints: Vec<Endpoint>,
        servers: &[Server],
        requester: impl Fn() -> A + Send + Sync + 'static,
    ) -> Self {
        let requester = Arc::new(move || Box::new(requester()) as Box<dyn Requester>);
        Self {
            name: name.into(),
            endpoints,
            requester,
            servers: servers.to_vec(),
            filled_by: Op::Get,
            shares_clock: true,
        }
    }

    /// A copy of this target with another name.
    pub fn named(&self, name: impl Into<String>) -> Self {
        Self { name: name.into(), ..self.clone() }
    }

    /// Opens the connection with this number.
    pub fn connect(&self, number: usize) -> Result<Connection<dyn Requester>> {
        let endpoint = self.endpoints.iter().cycle().nth(number % self.endpoints.len().max(1));
        Connection::open(endpoint.context("there is nothing to connect to")?, (self.requester)())
    }

    /// Runs a workload. Failed ops are counted in the sample; a lost connection or server is an error.
    pub fn run(&self, workload: &Workload) -> Result<Sample> {
        let sample = self.generate(workload, ANSWER_TIMEOUT);
        self.servers.iter().try_for_each(Server::check_running)?;
        sample
    }

    /// Runs a workload in which nothing may fail.
    pub fn measure(&self, workload: &Workload) -> Result<Sample> {
        self.run(workload).and_then(Sample::without_failures).with_context(|| self.name.clone())
    }

    /// Brings the cacheable objects `0..keys` into the cache behind each endpoint.
    pub fn fill(&self, bytes: usize, keys: u64) -> Result<()> {
        self.fill_from(0, bytes, keys)
    }

    /// Does the same for the objects `first..first + keys`.
    pub fn fill_from(&self, first: u64, bytes: usize, keys: u64) -> Result<()> {
        let filled_by = self.filled_by;
        let ops = Ops::listed(keys, move |number| filled_by(Object { key: first + number, bytes, cacheable: true }));
        let workload = Workload::new(ops, in_flight_for(bytes));
        self.each_endpoint().try_for_each(|target| target.measure(&workload).map(drop))
    }

    /// Waits until every endpoint answers `op`, from its own cache if `from_cache`.
    pub fn await_answer(&self, op: Op, from_cache: bool) -> Result<()> {
        let probe = Workload::new(Ops::listed(1, move |_| op), 1);
        let attempt = |target: &Self| {
            let sample = target.generate(&probe, PROBE_TIMEOUT)?.without_failures()?;
            ensure!(!from_cache || sample.near_hits == 1, "it answers, but not from its cache");
            Ok(())
        };
        for target in self.each_endpoint() {
            let answered = interrupt::retry(START_TIMEOUT, || {
                self.servers.iter().try_for_each(Server::check_running)?;
                Ok(attempt(&target))
            });
            answered.with_context(|| format!("waiting for {}", self.name))?;
        }
        Ok(())
    }

    fn each_endpoint(&self) -> impl Iterator<Item = Self> {
        self.endpoints.iter().map(|endpoint| Self { endpoints: vec![endpoint.clone()], ..self.clone() })
    }

    fn generate(&self, workload: &Workload, timeout: Duration) -> Result<Sample> {
        object::prepare();
        let threads = workload.threads.min(workload.connections).min(workload.in_flight);
        let mut generators = Vec::new();
        for share in (0..threads).map(|index| Share { index, of: threads }) {
            let connections = share.among(workload.connections).map(|number| self.connect(number));
            let in_flight = share.among(workload.in_flight).len();
            generators.push((share, Generator::new(connections.collect::<Result<_>>()?, in_flight)?));
        }
        let (shared, mut whole) = (&SharedState::default(), Sample::default());
        let (server_cpu, client_cpu) = (CpuMeter::start(&self.servers)?, clock::own_cpu());
        std::thread::scope(|scope| {
            let (report, reports) = mpsc::sync_channel(threads);
            for (share, generator) in &mut generators {
                let report = report.clone();
                scope.spawn(move || {
                    let start = clock::now();
                    let sample =
                        generator.run(Tracker::new(workload, *share, start, self.shares_clock), timeout, shared);
                    shared.abandoned.fetch_or(sample.is_err(), Ordering::Relaxed);
                    let _ = report.send(sample.map(|sample| Sample { elapsed: clock::now() - start, ..sample }));
                });
            }
            drop(report);
            let start = clock::now();
            loop {
                match reports.recv_timeout(PROGRESS_EVERY) {
                    Ok(sample) => whole.merge(&sample?),
                    Err(mpsc::RecvTimeoutError::Timeout) => self.show_progress(shared, clock::now() - start),
                    Err(mpsc::RecvTimeoutError::Disconnected) => return anyhow::Ok(()),
                }
            }
        })?;
        whole.client_cpu = clock::own_cpu() - client_cpu;
        whole.server_cpu = (!self.servers.is_empty()).then(|| server_cpu.read()).transpose()?;
        Ok(whole)
    }

    fn show_progress(&self, shared: &SharedState, elapsed: Duration) {
        let (answered, seconds) = (shared.answered.load(Ordering::Relaxed) as f64, elapsed.as_secs_f64());
        let (count, rate) = (figure(answered), figure(answered / seconds));
        progress::detail(format_args!("{}: {seconds:.0} s, {count} answers, {rate}/s", self.name));
    }
}
