//! What a node says about itself and the cluster: the bodies of the answers to `get_topology` and `get_status`.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::control::{Membership, NotCaching};
use crate::machine::Transport;
use crate::typed::word_enum;
use crate::{Address, Code, Kind, Message, Name, Warning, Why};

/// The cluster as one hub sees it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TopologyReport {
    /// The hub that was asked.
    pub seen_from: Name,
    /// Every known hub, by name.
    pub hubs: Vec<HubReport>,
    /// The connected servers, by name.
    pub servers: Vec<ServerReport>,
}

/// One known hub.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HubReport {
    /// Its name.
    pub name: Name,
    /// Where it listens, or last did.
    pub address: Address,
    /// It is reachable and admitted.
    pub up: bool,
    /// It is reachable, directly or through other hubs.
    pub reachable: bool,
    /// Its stage in the cluster.
    pub membership: Membership,
    /// The hub through which it is reached, when there is no direct link.
    pub via: Option<Name>,
    /// It is reachable and uses its cache.
    pub caching: bool,
    /// Why a reachable hub does not.
    pub not_caching: Option<NotCaching>,
    /// It is about to stop.
    pub draining: bool,
}

/// One connected server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServerReport {
    /// Its deployment.
    pub deployment: Name,
    /// Its name.
    pub server: Name,
    /// The hub that it is connected to.
    pub hub: Name,
    /// How many mids it has.
    pub mids: u32,
    /// Its customers; none means any.
    pub customers: Vec<String>,
    /// Each type that its mids serve, with how many such requests it takes at once.
    pub serves: BTreeMap<String, u32>,
    /// The requests in its hands, as of the last half second.
    pub load: u32,
    /// What its link runs over.
    pub transport: Transport,
    /// Its hub grants it leases.
    pub caching: bool,
    /// Why not.
    pub not_caching: Option<NotCaching>,
}

impl TopologyReport {
    /// The `done` that carries it.
    pub fn to_message(&self) -> Message {
        done_with(self)
    }
}

impl Status {
    /// The `done` that carries it.
    pub fn to_message(&self) -> Message {
        done_with(self)
    }
}

fn done_with(report: &impl Serialize) -> Message {
    match serde_json::to_vec(report) {
        Ok(json) => Message::new(Kind::Done).with_body(json),
        Err(error) => Code::MALFORMED.because(error.to_string()).to_message(),
    }
}

/// One node's state and counts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// The hub's name, or the mux's `DEPLOYMENT/SERVER`.
    pub node: String,
    /// Seconds since it started, on its monotonic clock.
    pub uptime: f64,
    /// What the program around it has told it.
    pub setup: Setup,
    /// It can take requests: a mux has a hub, a hub is admitted, and neither is draining.
    pub ready: bool,
    /// It is about to stop.
    pub draining: bool,
    /// Why it is not using its cache.
    pub not_caching: Option<NotCaching>,
    /// Its links to hubs and muxes.
    pub links: Vec<LinkStatus>,
    /// The hubs that a hub knows, itself included.
    pub hubs_known: u64,
    /// How many of them it reaches.
    pub hubs_reachable: u64,
    /// A hub's `--expect-hubs`, or 0 if it has none. Absent from muxes and older hubs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hubs_expected: Option<u64>,
    /// A mux's mids.
    pub mids: u64,
    /// At a mux: the types that mids of different programs serve, each with those programs.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub rival_programs: BTreeMap<String, Vec<String>>,
    /// Objects in its cache.
    pub cache_entries: u64,
    /// Their weight, bookkeeping included.
    pub cache_bytes: u64,
    /// The most that they may weigh.
    pub cache_limit_bytes: u64,
    /// The size of its tables.
    pub queues: Queues,
    /// What it has done since it started.
    pub tally: Stats,
    /// What has gone wrong lately and may need an operator, such as refused hellos.
    pub warnings: Vec<Warning>,
    /// What it knows of the key that it was asked about.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<KeyReport>,
}

/// Whether one node has one key in its cache, and if not, why.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct KeyReport {
    /// Its copy, if it has one.
    pub copy: Option<CopyReport>,
    /// A fetch of it is in flight.
    pub is_fetching: bool,
    /// Why a recent answer was not stored, as a word of [`crate::NotStored`], and how many seconds ago that was.
    pub not_stored: Option<(String, f64)>,
    /// The latest recent clean that names the key, and how many seconds ago it ended.
    pub cleaned: Option<(String, f64)>,
}

/// One cached answer.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CopyReport {
    /// It answers `get_or_fill`, and not `request`.
    pub is_fill: bool,
    /// The seconds until it expires; negative for an expired copy that may still stand in.
    pub expires_in: f64,
    /// The size of its body.
    pub body_bytes: u64,
    /// Its tags.
    pub tags: Vec<String>,
}

/// What a node reports of the program around it, and cannot find out for itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setup {
    /// The program's version.
    pub version: String,
    /// When the certificate in use or its CA's expires, in seconds since the epoch.
    pub certificate_expires: Option<i64>,
    /// The transport that it is held to. Without one, a link over TLS means that QUIC did not get through.
    pub transport: Option<Transport>,
}

/// One link to another daemon.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkStatus {
    /// The peer's role and name.
    pub peer: String,
    /// What the link runs over.
    pub transport: Transport,
    /// How many seconds the peer's wall clock is ahead of ours.
    pub clock_offset: f64,
}

/// What a node holds at this moment. On an idle, healthy node all are zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Queues {
    /// Requests taken and not yet answered.
    pub requests: u64,
    /// Those of them that wait for a mid, a server or a hub.
    pub waiting: u64,
    /// Requests sent on and not yet answered.
    pub forwarded: u64,
    /// Fetches that others can join.
    pub fetches: u64,
    /// Rounds that fence fetches here.
    pub rounds: u64,
    /// Cleans that this node is running or has sent to its hub.
    pub cleans: u64,
    /// Cleans kept on disk because they could not be confirmed.
    pub unconfirmed_cleans: u64,
    /// Announced cleans that have not been settled.
    #[serde(default)]
    pub announcements: u64,
}

word_enum! {
    /// How a request ended at one node.
    Outcome {
        /// Answered from this node's cache.
        Hit = "hit",
        /// Answered by another request's fetch.
        Shared = "shared",
        /// Answered by the next hop.
        Fetched = "fetched",
        /// Sent back to be tried elsewhere.
        Busy = "busy",
        /// Code 2 or 3.
        Malformed = "malformed",
        /// Code 4.
        NoDestination = "no_destination",
        /// Code 5.
        TimedOut = "timed_out",
        /// Code 6.
        Forbidden = "forbidden",
        /// Code 7.
        Overloaded = "overloaded",
        /// Code 8.
        Lost = "lost",
        /// Code 9.
        NoHub = "no_hub",
        /// Any other code.
        ApplicationError = "application_error",
    }
}

impl From<Code> for Outcome {
    fn from(code: Code) -> Self {
        match code {
            Code::MALFORMED | Code::TOO_LARGE => Self::Malformed,
            Code::NO_DESTINATION => Self::NoDestination,
            Code::TIMED_OUT => Self::TimedOut,
            Code::FORBIDDEN => Self::Forbidden,
            Code::OVERLOADED => Self::Overloaded,
            Code::LOST => Self::Lost,
            Code::NO_HUB => Self::NoHub,
            _ => Self::ApplicationError,
        }
    }
}

/// A node's counts since it started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    /// Requests by how they ended.
    pub requests: BTreeMap<Outcome, u64>,
    /// How long they took.
    pub request_latency: Histogram,
    /// Requests sent again after a loss.
    pub retries: u64,
    /// Cleans that were confirmed.
    pub cleans_confirmed: u64,
    /// Cleans that were answered with `unreached` or an error.
    pub cleans_unconfirmed: u64,
    /// How long cleans took.
    pub clean_latency: Histogram,
    /// The hits, among those in `requests`, that mids have served from their own memory.
    #[serde(default)]
    pub local_hits: u64,
    /// The hits, likewise, that were answered with an expired copy.
    #[serde(default)]
    pub stale_hits: u64,
    /// Answers that were not stored, by the word of [`crate::NotStored`].
    #[serde(default)]
    pub not_stored: BTreeMap<Cow<'static, str>, u64>,
    /// Requests that could not share a fetch, by the word of [`crate::NotShared`].
    #[serde(default)]
    pub not_shared: BTreeMap<Cow<'static, str>, u64>,
}

impl Stats {
    /// Counts a request that has ended.
    #[inline]
    pub fn count_request(&mut self, outcome: Outcome, took: Duration) {
        *self.requests.entry(outcome).or_default() += 1;
        self.request_latency.record(took);
    }

    /// Counts hits that took no time.
    pub fn count_hits(&mut self, count: u64) {
        if count > 0 {
            for counter in [self.requests.entry(Outcome::Hit).or_default(), &mut self.request_latency.counts[0]] {
                *counter = counter.saturating_add(count);
            }
        }
    }

    /// Counts hits that a mid says it has served from its own memory.
    pub fn count_local_hits(&mut self, count: u32) {
        self.count_hits(count.into());
        self.local_hits = self.local_hits.saturating_add(count.into());
    }

    /// Counts the reasons that a request has ended with.
    pub fn count_reasons(&mut self, why: Why) {
        if let Some(reason) = why.not_stored {
            *self.not_stored.entry(reason.as_str().into()).or_default() += 1;
        }
        if let Some(reason) = why.not_shared {
            *self.not_shared.entry(reason.as_str().into()).or_default() += 1;
        }
    }

    /// How many requests have ended this way.
    pub fn count(&self, outcome: Outcome) -> u64 {
        self.requests.get(&outcome).copied().unwrap_or(0)
    }

    /// The share of responses that came from the cache, once there has been one.
    pub fn hit_ratio(&self) -> Option<f64> {
        let [hit, shared, fetched] = [Outcome::Hit, Outcome::Shared, Outcome::Fetched].map(|it| self.count(it) as f64);
        Some(hit + shared + fetched).filter(|responses| *responses > 0.0).map(|responses| hit / responses)
    }

    /// Counts a clean that has been answered.
    pub fn count_clean(&mut self, confirmed: bool, took: Duration) {
        *(if confirmed { &mut self.cleans_confirmed } else { &mut self.cleans_unconfirmed }) += 1;
        self.clean_latency.record(took);
    }
}

/// Durations, counted into fixed buckets.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Histogram {
    /// How many fell into each bucket of [`Histogram::BOUNDS_MICROS`], and lastly how many beyond.
    pub counts: [u64; Histogram::BOUNDS_MICROS.len() + 1],
    /// Their sum.
    pub sum_micros: u64,
}

impl Histogram {
    /// The inclusive upper bound of each bucket.
    pub const BOUNDS_MICROS: [u64; 14] = [
        100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 250_000, 1_000_000, 2_500_000, 10_000_000,
        30_000_000,
    ];

    /// Counts one duration.
    #[inline]
    pub fn record(&mut self, took: Duration) {
        let micros = u64::try_from(took.as_micros()).unwrap_or(u64::MAX);
        self.counts[Self::BOUNDS_MICROS.iter().take_while(|bound| **bound < micros).count()] += 1;
        self.sum_micros = self.sum_micros.saturating_add(micros);
    }
}
