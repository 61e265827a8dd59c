//! A [`Status`] as Prometheus metrics. Labels come from fixed lists, so a node always has the same series.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use imip_link::Role;
use imip_wire::control::NotCaching;
use imip_wire::machine::Transport;
use imip_wire::report::{Histogram, Outcome, Status};
use imip_wire::{NotShared, NotStored, Warning};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{
    DescriptorEncoder, EncodeCounterValue, EncodeGaugeValue, EncodeLabelSet, NoLabelSet, prometheus_text,
};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use rustix::time::{ClockId, clock_gettime};

use super::Sample;

pub(super) fn render(sample: Arc<dyn Sample>) -> Result<String, fmt::Error> {
    let (mut registry, mut page) = (Registry::default(), String::new());
    registry.register_collector(Box::new(SampleCollector(sample)));
    prometheus_text::encode(&mut page, &registry)?;
    Ok(page)
}

#[derive(Debug)]
struct SampleCollector(Arc<dyn Sample>);

impl Collector for SampleCollector {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut page = Page(encoder);
        self.0.write(&mut page)?;
        page.process()
    }
}

impl Sample for (Role, Status) {
    fn why_not_ready(&self) -> Option<&'static str> {
        match self {
            (_, status) if status.ready => None,
            (_, status) if status.draining => Some("draining"),
            (Role::Hub, _) => Some("not every known hub has admitted this one"),
            _ => Some("no hub"),
        }
    }

    fn write(&self, page: &mut Page) -> fmt::Result {
        let (role, status) = self;
        page.node(*role, status)?;
        page.requests(status)?;
        page.cache(status)?;
        page.peers(*role, status)
    }
}

pub(crate) struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn node(&mut self, role: Role, status: &Status) -> fmt::Result {
        let role = role.to_string();
        let labels = [("role", role.as_str()), ("node", &status.node), ("version", &status.setup.version)];
        self.gauges("imip_node_info", "Always 1. The labels say who this node is.", [(labels, 1)])?;
        self.gauge("imip_uptime_seconds", "Time since the node started.", status.uptime)?;
        self.gauge("imip_ready", "1 if the node can take requests.", u64::from(status.ready))?;
        self.gauge("imip_draining", "1 if the node is about to stop.", u64::from(status.draining))?;
        if let Some(expires) = status.setup.certificate_expires {
            let help = "When the first certificate in this node's chain expires.";
            self.gauge("imip_certificate_expiry_timestamp_seconds", help, expires)?;
        }
        let count = |words| status.warnings.iter().filter(|warning| warning.message.contains(words)).count() as u64;
        let (skew, duplicate) = (count(Warning::SKEW), count(Warning::DUPLICATE_SERVER));
        let other = (status.warnings.len() as u64).saturating_sub(skew + duplicate);
        let kinds = [("skew", skew), ("duplicate_server", duplicate), ("other", other)];
        self.gauges("imip_warnings", "Troubles of the last 30 s, which imipctl doctor names.", by("kind", kinds))
    }

    fn requests(&mut self, Status { tally, queues, .. }: &Status) -> fmt::Result {
        let outcomes = Outcome::ALL.iter().map(|outcome| (outcome.as_str(), tally.count(*outcome)));
        self.counters("imip_requests", "Requests, by how they ended at this node.", by("outcome", outcomes))?;
        self.histogram("imip_request_duration_seconds", "Time from a request to its answer.", &tally.request_latency)?;
        self.counter("imip_retries", "Requests sent again after a loss.", tally.retries)?;
        let lengths = [
            ("requests", queues.requests),
            ("waiting", queues.waiting),
            ("forwarded", queues.forwarded),
            ("fetches", queues.fetches),
            ("rounds", queues.rounds),
            ("cleans", queues.cleans),
            ("announcements", queues.announcements),
        ];
        self.gauges("imip_queue_length", "What the node holds at this moment.", by("queue", lengths))
    }

    fn cache(&mut self, status: &Status) -> fmt::Result {
        let tally = &status.tally;
        let ratio = tally.hit_ratio().unwrap_or(f64::NAN);
        self.gauge("imip_cache_hit_ratio", "The share of responses since the start that came from the cache.", ratio)?;
        self.gauge("imip_cache_entries", "Objects in the cache.", status.cache_entries)?;
        self.gauge("imip_cache_bytes", "Their weight, bookkeeping included.", status.cache_bytes)?;
        self.gauge("imip_cache_limit_bytes", "The most that they may weigh.", status.cache_limit_bytes)?;

        self.counter("imip_local_hits", "The hits that mids have served from their own memory.", tally.local_hits)?;
        self.counter("imip_stale_hits", "The hits that were answered with an expired copy.", tally.stale_hits)?;
        let reasons = counts(NotStored::ALL.iter().map(|reason| reason.as_str()), &tally.not_stored);
        self.counters("imip_not_stored", "Answers that were not stored, by the reason.", reasons)?;
        let reasons = counts(NotShared::ALL.iter().map(|reason| reason.as_str()), &tally.not_shared);
        self.counters("imip_not_shared", "Requests that could not share a fetch, by the reason.", reasons)?;

        let current = status.not_caching.map_or("held", NotCaching::as_str);
        let reasons = NotCaching::ALL.iter().filter(|reason| **reason != NotCaching::SpecOnly);
        let states = ["held"].into_iter().chain(reasons.map(|reason| reason.as_str()));
        let states = by("state", states.map(|state| (state, u64::from(state == current))));
        self.gauges("imip_lease_state", "1 for held, or for the reason why the cache is not in use.", states)?;

        let outcomes = [("confirmed", tally.cleans_confirmed), ("unconfirmed", tally.cleans_unconfirmed)];
        self.counters("imip_cleans", "Cleans that this node has answered.", by("outcome", outcomes))?;
        self.histogram("imip_clean_duration_seconds", "Time from a clean to its answer.", &tally.clean_latency)?;
        self.gauge("imip_unconfirmed_cleans", "Cleans kept on disk to be run again.", status.queues.unconfirmed_cleans)
    }

    fn peers(&mut self, role: Role, status: &Status) -> fmt::Result {
        let links = ["hub", "mux"].into_iter().flat_map(|peer| {
            Transport::ALL.iter().map(move |transport| {
                let links = status.links.iter().filter(|link| link.transport == *transport);
                let count = links.filter(|link| link.peer.starts_with(peer)).count() as u64;
                ([("peer", peer), ("transport", transport.as_str())], count)
            })
        });
        self.gauges("imip_links", "Links to other daemons.", links)?;
        let offsets = status.links.iter().map(|link| link.clock_offset);
        let farthest = offsets.max_by(|a, b| a.abs().total_cmp(&b.abs())).unwrap_or(0.0);
        self.gauge("imip_clock_offset_seconds", "How far ahead the peer is whose clock differs most.", farthest)?;
        if role == Role::Hub {
            self.gauge("imip_hubs_known", "Hubs in the cluster, this one included.", status.hubs_known)?;
            self.gauge("imip_hubs_reachable", "Those of them that this hub reaches.", status.hubs_reachable)
        } else {
            self.gauge("imip_mids", "Mids that are connected.", status.mids)
        }
    }

    fn process(&mut self) -> fmt::Result {
        let used = clock_gettime(ClockId::ProcessCPUTime);
        let seconds = used.tv_sec as f64 + used.tv_nsec as f64 / 1e9;
        self.counter("process_cpu_seconds", "User and system CPU time.", seconds)?;
        let resident = resident_bytes();
        resident.map_or(Ok(()), |bytes| self.gauge("process_resident_memory_bytes", "Resident memory.", bytes))
    }

    pub(crate) fn gauge(&mut self, name: &str, help: &str, value: impl EncodeGaugeValue) -> fmt::Result {
        self.0.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)
    }

    pub(crate) fn gauges<L: EncodeLabelSet>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (L, u64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Gauge)?;
        series.into_iter().try_for_each(|(labels, value)| family.encode_family(&labels)?.encode_gauge(&value))
    }

    fn counter(&mut self, name: &str, help: &str, value: impl EncodeCounterValue) -> fmt::Result {
        let mut encoder = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        encoder.encode_counter::<NoLabelSet, _, u64>(&value, None)
    }

    pub(crate) fn counters(&mut self, name: &str, help: &str, series: Vec<(Label, u64)>) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Counter)?;
        series.into_iter().try_for_each(|(labels, value)| {
            family.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&value, None)
        })
    }

    pub(crate) fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) -> fmt::Result {
        let bounds = Histogram::BOUNDS_MICROS.iter().map(|micros| *micros as f64 / 1e6).chain([f64::INFINITY]);
        let buckets: Vec<_> = bounds.zip(histogram.counts).collect();
        let (sum, count) = (histogram.sum_micros as f64 / 1e6, histogram.counts.iter().sum());
        let mut encoder = self.0.encode_descriptor(name, help, None, MetricType::Histogram)?;
        encoder.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
    }
}

type Label = [(&'static str, &'static str); 1];

/// Series that differ in one label.
pub(crate) fn by(label: &'static str, values: impl IntoIterator<Item = (&'static str, u64)>) -> Vec<(Label, u64)> {
    values.into_iter().map(|(word, value)| ([(label, word)], value)).collect()
}

/// One series for each of these reasons, also while it has not been counted.
fn counts(reasons: impl Iterator<Item = &'static str>, counted: &BTreeMap<Cow<str>, u64>) -> Vec<(Label, u64)> {
    by("reason", reasons.map(|reason| (reason, counted.get(reason).copied().unwrap_or(0))))
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}
