//! The report of `imip-load run`.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::table::columns;
use super::{JSON_VERSION, Machine, Report, Unit, curve, figure};
use crate::load::{Latencies, Sample};

/// The workload, as the user gave it.
#[derive(Clone, Debug, Serialize)]
#[expect(missing_docs, reason = "each is the flag of the same name")]
pub struct Settings {
    pub connections: usize,
    pub in_flight: usize,
    pub body_bytes: usize,
    pub keys: u64,
    pub zipf: f64,
    pub hit_ratio: f64,
    pub rate: Option<f64>,
    pub clean_rate: Option<f64>,
    pub seed: u64,
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { connections, in_flight, body_bytes, keys, zipf, hit_ratio, .. } = self;
        match self.rate {
            Some(rate) => write!(f, "{rate} requests a second, at most {in_flight} in flight")?,
            None => write!(f, "Closed loop, {in_flight} in flight")?,
        }
        write!(f, " on {connections} connection{}, {body_bytes} B", if *connections == 1 { "" } else { "s" })?;
        match *hit_ratio > 0.0 {
            true => write!(f, ", hit ratio {hit_ratio} over {keys} keys with Zipf exponent {zipf}")?,
            false => write!(f, ", uncached")?,
        }
        self.clean_rate.map_or(Ok(()), |rate| write!(f, ", {rate} cleans a second"))
    }
}

#[derive(Clone, Debug, Serialize)]
struct Percentiles {
    p50: f64,
    p90: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

impl Percentiles {
    fn of(latencies: &Latencies) -> Option<Self> {
        let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0].map(|quantile| latencies.micros_at(quantile));
        (latencies.count() > 0).then_some(Self { p50, p90, p99, p999, max })
    }
}

impl fmt::Display for Percentiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p90, p99, p999, max] = [self.p50, self.p90, self.p99, self.p999, self.max].map(figure);
        write!(f, "median {p50}  p90 {p90}  p99 {p99}  p99.9 {p999}  max {max} µs")
    }
}

/// One workload against one system.
#[derive(Clone, Debug, Serialize)]
pub struct Run {
    version: u32,
    pub(super) system: String,
    pub(super) machine: Machine,
    pub(super) settings: Settings,
    seconds: f64,
    answered: u64,
    per_second: f64,
    latency_micros: Option<Percentiles>,
    near_hits: u64,
    far_hits: u64,
    unsent: u64,
    cleans: u64,
    clean_latency_micros: Option<Percentiles>,
    server_cpu_micros: Option<f64>,
    client_cpu_micros: f64,
    failures: BTreeMap<String, u64>,
    #[serde(skip)]
    pub(super) sample: Sample,
}

impl Run {
    /// Summarizes a sample.
    pub fn new(system: &str, machine: Machine, settings: Settings, sample: Sample) -> Self {
        Self {
            version: JSON_VERSION,
            system: system.into(),
            machine,
            settings,
            seconds: sample.elapsed.as_secs_f64(),
            answered: sample.latency.count(),
            per_second: sample.rate(),
            latency_micros: Percentiles::of(&sample.latency),
            near_hits: sample.near_hits,
            far_hits: sample.far_hits,
            unsent: sample.unsent,
            cleans: sample.clean_latency.count(),
            clean_latency_micros: Percentiles::of(&sample.clean_latency),
            server_cpu_micros: sample.server_cpu.map(|cpu| sample.micros_each(cpu)),
            client_cpu_micros: sample.micros_each(sample.client_cpu),
            failures: sample.failures.clone(),
            sample,
        }
    }

    pub(super) fn headline(&self) -> String {
        let mebibytes = self.per_second * self.settings.body_bytes as f64 / f64::from(1 << 20);
        let (rate, volume) = (Unit::PerSecond.show(self.per_second), Unit::Mebibytes.show(mebibytes));
        format!("{rate}, {volume}/s ({} in {} s)", self.answered, figure(self.seconds))
    }
}

impl Report for Run {
    fn table(&self) -> String {
        let mut rows = Vec::new();
        let mut row = |label: &str, text: String| rows.push(vec![label.to_owned(), text]);
        row("answers", self.headline());
        if let Some(latency) = &self.latency_micros {
            row("latency", latency.to_string());
            let [near, far] = [self.near_hits, self.far_hits].map(|hits| 100.0 * self.sample.share(hits));
            row("hits", format!("{near:.1}% at the first cache, {far:.1}% further on"));
            let servers = self.server_cpu_micros.map(|micros| format!("{} µs in the servers, ", figure(micros)));
            row(
                "CPU each",
                format!("{}{} µs in imip-load", servers.unwrap_or_default(), figure(self.client_cpu_micros)),
            );
        }
        if let Some(latency) = &self.clean_latency_micros {
            row("cleans", format!("{} confirmed; {latency}", self.cleans));
        }
        if self.unsent > 0 {
            row("unsent", format!("{}: the rate is more than the system takes with this many in flight", self.unsent));
        }
        if self.failures.is_empty() {
            row("failures", "none; every body was checked".into());
        }
        self.failures.iter().for_each(|(reason, count)| row("FAILED", format!("{count} times: {reason}")));
        format!("{} on {}\n{}\n\n{}", self.system, self.machine, self.settings, columns("<<", &rows))
    }

    fn chart(&self) -> String {
        curve::draw(self)
    }
}
