//! Rates and ratios from two surveys. These structures are also `top --json`.

use imip_wire::control::NotCaching;
use imip_wire::report::{Histogram, Outcome, Stats, Status};
use imip_wire::{Name, NodeId};
use serde::Serialize;

use crate::ctl::survey::{Survey, node_of};

#[derive(Serialize, Debug)]
pub(super) struct Figures {
    pub(super) seen_from: Name,
    pub(super) all_hubs: Traffic,
    pub(super) all_servers: Traffic,
    pub(super) hubs: Vec<Row>,
    pub(super) servers: Vec<Row>,
}

/// One hub or one server. What its node has not told is `None`.
#[derive(Serialize, Debug, Default)]
pub(super) struct Row {
    pub(super) name: String,
    /// `caching`, `missing`, `silent`, `draining`, or why it is not caching.
    pub(super) state: &'static str,
    /// A server's hub.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) hub: Option<Name>,
    /// How many servers a hub has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) servers: Option<usize>,
    pub(super) mids: u64,
    #[serde(flatten)]
    pub(super) traffic: Traffic,
    pub(super) cache_bytes: Option<u64>,
    pub(super) waiting: Option<u64>,
}

#[derive(Serialize, Clone, Debug, Default)]
pub(super) struct Traffic {
    pub(super) requests_per_second: Option<f64>,
    pub(super) errors_per_second: Option<f64>,
    pub(super) hit_ratio: Option<f64>,
    /// The upper bound of the bucket that holds the 99th percentile.
    pub(super) p99_seconds: Option<f64>,
}

impl Figures {
    pub(super) fn between(before: Option<&Survey>, after: &Survey) -> Self {
        let row = |node: NodeId, not_caching: Option<NotCaching>, all: &mut Rates| {
            let status = after.statuses.get(&node).and_then(|status| status.as_ref().ok());
            let earlier = before.and_then(|before| before.statuses.get(&node)?.as_ref().ok());
            let mut own = Rates::default();
            if let (Some(earlier), Some(status)) = (earlier, status) {
                own.add(earlier, status);
                all.add(earlier, status);
            }
            let state = match status {
                Some(status) if status.draining => "draining",
                Some(status) => status.not_caching.map_or("caching", NotCaching::as_str),
                None if not_caching == Some(NotCaching::SpecOnly) => NotCaching::SpecOnly.as_str(),
                None => "silent",
            };
            let (cache_bytes, waiting) = status.map(|status| (status.cache_bytes, status.queues.waiting)).unzip();
            Row { name: node.to_string(), state, traffic: own.traffic(), cache_bytes, waiting, ..Row::default() }
        };
        let (topology, mut all_hubs, mut all_servers) = (&after.topology, Rates::default(), Rates::default());
        let hubs = topology.hubs.iter().map(|hub| {
            let own = || topology.servers.iter().filter(|server| server.hub == hub.name);
            let row = row(NodeId::Hub(hub.name.clone()), hub.not_caching, &mut all_hubs);
            let state = if hub.reachable { row.state } else { "missing" };
            Row { state, servers: Some(own().count()), mids: own().map(|server| u64::from(server.mids)).sum(), ..row }
        });
        let servers = topology.servers.iter().map(|server| Row {
            hub: Some(server.hub.clone()),
            mids: server.mids.into(),
            ..row(node_of(server), server.not_caching, &mut all_servers)
        });
        let (hubs, servers) = (hubs.collect(), servers.collect());
        let (all_hubs, all_servers) = (all_hubs.traffic(), all_servers.traffic());
        Self { seen_from: topology.seen_from.clone(), all_hubs, all_servers, hubs, servers }
    }
}

/// Events per second, summed over nodes. Each node's own uptime gives its interval, so a slow survey bends nothing.
#[derive(Default)]
struct Rates {
    is_known: bool,
    requests: f64,
    errors: f64,
    hits: f64,
    responses: f64,
    latency: [f64; Histogram::BOUNDS_MICROS.len() + 1],
}

impl Rates {
    fn add(&mut self, before: &Status, after: &Status) {
        let since_start = Stats::default();
        let has_restarted = after.uptime < before.uptime;
        let (earlier, seconds) =
            if has_restarted { (&since_start, after.uptime) } else { (&before.tally, after.uptime - before.uptime) };
        if seconds <= 0.0 {
            return;
        }
        let per_second = |before: u64, after: u64| after.saturating_sub(before) as f64 / seconds;
        self.is_known = true;
        for &outcome in Outcome::ALL {
            let rate = per_second(earlier.count(outcome), after.tally.count(outcome));
            self.requests += rate;
            match outcome {
                Outcome::Hit => (self.hits, self.responses) = (self.hits + rate, self.responses + rate),
                Outcome::Shared | Outcome::Fetched => self.responses += rate,
                Outcome::Busy => {}
                _ => self.errors += rate,
            }
        }
        let buckets = earlier.request_latency.counts.iter().zip(after.tally.request_latency.counts);
        self.latency.iter_mut().zip(buckets).for_each(|(sum, (before, after))| *sum += per_second(*before, after));
    }

    fn traffic(&self) -> Traffic {
        Traffic {
            requests_per_second: self.is_known.then_some(self.requests),
            errors_per_second: self.is_known.then_some(self.errors),
            hit_ratio: (self.responses > 0.0).then(|| self.hits / self.responses),
            p99_seconds: self.p99_micros().map(|micros| micros as f64 / 1e6),
        }
    }

    fn p99_micros(&self) -> Option<u64> {
        let (all, mut below) = (self.latency.iter().sum::<f64>(), 0.0);
        let bucket = self.latency.iter().position(|rate| {
            below += rate;
            below > 0.0 && below >= all * 0.99
        })?;
        // What lies beyond the last bound has timed out at that bound.
        Histogram::BOUNDS_MICROS.get(bucket).or(Histogram::BOUNDS_MICROS.last()).copied()
    }
}
