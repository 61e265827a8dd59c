//! One round, as one hub sees it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use imip_wire::control::{CleanAck, CleanBegin, RoundId};
use imip_wire::machine::{LinkId, Outbox};
use imip_wire::{Instant, Name, Pattern};

use crate::Acks;

/// Far more rounds than can end while a begin is on its way between two hubs.
const MAX_PAST_ROUNDS: usize = 1 << 15;

/// What the acknowledgements of a round say besides that it is done.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RoundReport {
    /// How many copies each of its patterns has dropped.
    pub dropped: Vec<u64>,
    /// Every node that it covers can read a round with several patterns.
    pub reads_batches: bool,
}

impl RoundReport {
    /// Adds another node's counts. One that read the round as a single wider pattern is left out.
    pub(crate) fn add(&mut self, dropped: &[u64]) {
        if dropped.len() == self.dropped.len() {
            self.dropped.iter_mut().zip(dropped).for_each(|(sum, more)| *sum = sum.saturating_add(*more));
        }
    }
}

pub(crate) struct Round {
    pub(crate) id: RoundId,
    pub(crate) patterns: Arc<[Pattern]>,
    pub(crate) ends: Instant,
    /// The hubs that sent us its begin and wait for our acknowledgement. Others' go to the first alone.
    pub(crate) upstream: Vec<LinkId>,
    /// The hubs and muxes that we sent its begin, and so must send its end.
    pub(crate) downstream: BTreeSet<LinkId>,
    /// The muxes that may hold a match and have not acknowledged, each with the end of the lease that it held at the begin.
    pub(crate) muxes: BTreeMap<LinkId, Instant>,
    /// When the last lease runs out whose holder we know nothing about.
    pub(crate) unheard_until: Instant,
    /// The hubs that we were asked to wait out, each with the end of the lease that it held by then.
    pub(crate) missing: BTreeMap<Name, Instant>,
    /// Every acknowledgement that has come this way, and our own.
    pub(crate) acks: Acks,
    /// What each of those hubs has reported.
    pub(crate) reports: BTreeMap<Name, RoundReport>,
    /// What we and our muxes have dropped so far.
    pub(crate) own_report: RoundReport,
}

impl Round {
    pub(crate) fn begin_message(&self, now: Instant) -> CleanBegin {
        let missing = self.missing.keys().cloned().collect();
        CleanBegin { round: self.id, patterns: self.patterns.clone(), life: self.ends - now, missing }
    }

    /// Acknowledges once our muxes are done, and again whenever one more missing hub has been waited out.
    pub(crate) fn acknowledge_if_due(&mut self, out: &mut Outbox, now: Instant, me: &Name) {
        if now < self.unheard_until || self.muxes.values().any(|until| now < *until) {
            return;
        }
        let waited_out = self.missing.iter().filter(|(_, until)| **until <= now).map(|(hub, _)| hub.clone());
        if let Some(ack) = self.record(me, waited_out.collect(), self.own_report.clone()) {
            self.upstream.iter().for_each(|link| out.tell(*link, &ack));
        }
    }

    /// Notes an acknowledgement. If it says something new, returns the message that passes it on.
    pub(crate) fn record(&mut self, hub: &Name, waited_out: Vec<Name>, report: RoundReport) -> Option<CleanAck> {
        let before = self.acks.get(hub).map(BTreeSet::len);
        let known = self.acks.entry(hub.clone()).or_default();
        known.extend(waited_out);
        self.reports.insert(hub.clone(), report);
        (before != Some(known.len())).then(|| self.ack_message(hub))?
    }

    pub(crate) fn ack_message(&self, hub: &Name) -> Option<CleanAck> {
        let waited_out = self.acks.get(hub)?.iter().cloned().collect();
        let RoundReport { dropped, reads_batches } = self.reports.get(hub)?.clone();
        Some(CleanAck { round: self.id, hub: Some(hub.clone()), waited_out, dropped, reads_batches })
    }

    /// The sum of all hubs' reports.
    pub(crate) fn report(&self) -> RoundReport {
        let reads_batches = self.reports.values().all(|report| report.reads_batches);
        let mut sum = RoundReport { dropped: vec![0; self.patterns.len()], reads_batches };
        self.reports.values().for_each(|report| sum.add(&report.dropped));
        sum
    }
}

/// The latest rounds that are over here and had missing hubs. Each hub passes such a round on to the missing ones, so
/// two of those would open it at each other for ever if a late begin could bring it back.
#[derive(Default)]
pub(crate) struct PastRounds {
    ids: BTreeSet<RoundId>,
    oldest_first: VecDeque<RoundId>,
}

impl PastRounds {
    pub(crate) fn note(&mut self, round: &Round) {
        if round.missing.is_empty() || !self.ids.insert(round.id) {
            return;
        }
        self.oldest_first.push_back(round.id);
        if self.oldest_first.len() > MAX_PAST_ROUNDS {
            self.oldest_first.pop_front().map(|oldest| self.ids.remove(&oldest));
        }
    }

    pub(crate) fn contains(&self, id: RoundId) -> bool {
        self.ids.contains(&id)
    }
}
