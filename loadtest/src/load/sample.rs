//! What one run of the generator measured.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use hdrhistogram::Histogram;

/// Failures are counted under at most this many reasons, and the rest under one more.
const MAX_REASONS: usize = 16;

/// Durations, kept to three digits.
#[derive(Clone, Debug)]
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    #[expect(clippy::expect_used, reason = "the arguments are constants")]
    fn default() -> Self {
        const HOUR_NANOS: u64 = 3_600_000_000_000;
        Self(Histogram::new_with_max(HOUR_NANOS, 3).expect("three digits over an hour are a valid histogram"))
    }
}

impl Latencies {
    /// Records one duration.
    pub fn record(&mut self, took: Duration) {
        self.0.saturating_record(took.as_nanos() as u64);
    }

    /// Counts several that were timed together, each with their mean.
    pub fn record_batch(&mut self, took: Duration, count: u32) {
        self.0.saturating_record_n((took / count).as_nanos() as u64, count.into());
    }

    /// How many there are.
    pub fn count(&self) -> u64 {
        self.0.len()
    }

    /// The microseconds that the share `quantile` of them did not exceed.
    pub fn micros_at(&self, quantile: f64) -> f64 {
        self.0.value_at_quantile(quantile) as f64 / 1e3
    }

    fn merge(&mut self, other: &Self) {
        self.0 += &other.0;
    }
}

/// The outcome of one workload.
#[derive(Clone, Debug, Default)]
pub struct Sample {
    /// From the first op to the last answer.
    pub elapsed: Duration,
    /// The latency of the ops that were answered correctly. At a fixed rate it counts from when each was due.
    pub latency: Latencies,
    /// The latency of the cleans that were sent beside those ops.
    pub clean_latency: Latencies,
    /// Bodies from the cache of the server that was asked.
    pub near_hits: u64,
    /// Bodies from a cache further on.
    pub far_hits: u64,
    /// Ops that a fixed rate had made due, but that found no room in flight before the end.
    pub unsent: u64,
    /// The ops that failed or were answered wrongly, by reason.
    pub failures: BTreeMap<String, u64>,
    /// The CPU time of the servers, if they are ours.
    pub server_cpu: Option<Duration>,
    /// The CPU time of the generator and the responders.
    pub client_cpu: Duration,
}

impl Sample {
    /// Correct answers per second.
    pub fn rate(&self) -> f64 {
        self.latency.count() as f64 / self.elapsed.as_secs_f64()
    }

    /// `count` as a share of the correct answers.
    pub fn share(&self, count: u64) -> f64 {
        count as f64 / self.latency.count().max(1) as f64
    }

    /// Microseconds of `cpu` for each correct answer.
    pub fn micros_each(&self, cpu: Duration) -> f64 {
        cpu.as_secs_f64() * 1e6 / self.latency.count().max(1) as f64
    }

    /// Returns the sample, or an error if any op failed, since the rate of a failing system means nothing.
    pub fn without_failures(self) -> Result<Self> {
        if let Some((reason, count)) = self.failures.iter().max_by_key(|(_, count)| **count) {
            bail!("{count} of {} answers: {reason}", self.latency.count() + self.failures.values().sum::<u64>());
        }
        ensure!(self.latency.count() > 0, "no request was made; allow more time");
        Ok(self)
    }

    pub(super) fn count_failure(&mut self, reason: &str, count: u64) {
        let has_room = self.failures.len() < MAX_REASONS || self.failures.contains_key(reason);
        *self.failures.entry(if has_room { reason } else { "other reasons" }.to_owned()).or_default() += count;
    }

    /// Adds another thread's counts.
    pub(super) fn merge(&mut self, other: &Self) {
        self.elapsed = self.elapsed.max(other.elapsed);
        self.latency.merge(&other.latency);
        self.clean_latency.merge(&other.clean_latency);
        self.near_hits += other.near_hits;
        self.far_hits += other.far_hits;
        self.unsent += other.unsent;
        other.failures.iter().for_each(|(reason, count)| self.count_failure(reason, *count));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_failure_in_any_thread_spoils_a_sample() {
        let (mut whole, mut thread) = (Sample::default(), Sample::default());
        whole.latency.record(Duration::from_micros(5));
        assert!(whole.clone().without_failures().is_ok());
        thread.count_failure("a wrong body", 1);
        whole.merge(&thread);
        assert_eq!(whole.without_failures().unwrap_err().to_string(), "1 of 2 answers: a wrong body");
    }

    #[test]
    fn endless_reasons_are_all_counted_in_bounded_room() {
        let mut sample = Sample::default();
        (0..1000).for_each(|number| sample.count_failure(&format!("request {number} failed"), 1));
        assert_eq!((sample.failures.len(), sample.failures.values().sum::<u64>()), (MAX_REASONS + 1, 1000));
    }
}
