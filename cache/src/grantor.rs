//! A hub's duty to those that hold its leases: every clean reaches them before any later grant does, or is not
//! acknowledged until their lease has run out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use imip_wire::control::{CleanAck, CleanBegin, CleanEnd, LeaseGrant, RoundId};
use imip_wire::machine::{LinkId, Outbox};
use imip_wire::{Instant, Name, Pattern, ServerId, Typed};

use crate::mux_leases::MuxLeases;
use crate::round::{PastRounds, Round};
use crate::terms::PatternTerms;
use crate::{Acks, LeaseTiming, LeasedCache, RequestTable, RoundReport};

/// How often open rounds look at the clock. Acknowledgements do not wait for it.
const REVIEW_EVERY: Duration = Duration::from_millis(20);

/// If open rounds have not been reviewed for this long past their time, the hub itself has stood still.
const STALLED_AFTER: Duration = Duration::from_millis(100);

/// The leases that a hub has granted and the rounds that are open there.
pub struct Grantor {
    me: Name,
    timing: LeaseTiming,
    muxes: MuxLeases,
    hubs: BTreeMap<LinkId, Name>,
    /// The end of each hub's lease. It outlives the link.
    hub_leases: BTreeMap<Name, Instant>,
    /// The end of the last lease whose holder we know nothing about: an earlier process's, or a forgotten hub's.
    unheard_until: Instant,
    /// Until then, any hub may be relying on a lease of which we have no record.
    unrecorded_until: Instant,
    /// An ack that is sent while joining still counts after admission. So a joining hub never reports another hub's
    /// lease as expired.
    is_admitted: bool,
    rounds: BTreeMap<RoundId, Round>,
    past_rounds: PastRounds,
    next_review: Instant,
    /// Rounds that are over, for muxes that hold no lease and take plain cleans.
    finished: Vec<Pattern>,
}

impl Grantor {
    /// A grantor that has granted nothing.
    pub fn new(me: Name, timing: LeaseTiming) -> Self {
        Self {
            me,
            timing,
            muxes: MuxLeases::new(timing.lease),
            hubs: BTreeMap::new(),
            hub_leases: BTreeMap::new(),
            unheard_until: Instant::ZERO,
            unrecorded_until: Instant::ZERO,
            is_admitted: false,
            rounds: BTreeMap::new(),
            past_rounds: PastRounds::default(),
            next_review: Instant::NEVER,
            finished: Vec::new(),
        }
    }

    /// An earlier process with our name may have granted leases of this `length` up to now.
    pub fn inherit_leases(&mut self, now: Instant, length: Duration) {
        self.unheard_until = self.unheard_until.max(now + LeaseTiming::wait_out(length));
        self.unrecorded_until = self.unrecorded_until.max(self.unheard_until);
        // A hub that has lost its state learns this only from another hub, and may have started rounds by then.
        for round in self.rounds.values_mut() {
            round.unheard_until = self.unheard_until;
            round.acks.remove(&self.me);
        }
    }

    /// We have just been admitted. Leases from before then were counted without us, so we cannot attest their end
    /// until they have all run out.
    pub fn join_quorum(&mut self, now: Instant) {
        self.unrecorded_until = self.unrecorded_until.max(now + LeaseTiming::wait_out(self.timing.lease));
    }

    /// Notes whether we are admitted. If that is new, [`Grantor::join_quorum`] comes first.
    pub fn set_admitted(&mut self, is_admitted: bool) {
        self.is_admitted = is_admitted;
        for (hub, until) in self.rounds.values_mut().flat_map(|round| &mut round.missing) {
            if is_admitted && *until == Instant::NEVER {
                *until = self.hub_leases.get(hub).copied().unwrap_or(Instant::ZERO).max(self.unrecorded_until);
            }
        }
    }

    /// Rounds will no longer wait for `hub`, so our own acknowledgements must cover what we granted it.
    pub fn forget_hub(&mut self, hub: &Name) {
        self.unheard_until = self.unheard_until.max(self.hub_leases.get(hub).copied().unwrap_or(Instant::ZERO));
    }

    /// Takes on a mux, and repeats the open rounds to it.
    pub fn add_mux(&mut self, out: &mut Outbox, now: Instant, link: LinkId, server: ServerId, reads_batches: bool) {
        self.muxes.add(link, server, reads_batches);
        self.repeat_rounds(out, now, link);
    }

    /// Sends the open rounds that have not been sent on this link.
    pub fn repeat_rounds(&mut self, out: &mut Outbox, now: Instant, link: LinkId) {
        for round in self.rounds.values_mut() {
            if round.downstream.insert(link) {
                out.tell(link, &round.begin_message(now));
            }
        }
    }

    /// Takes on a hub, and repeats the open rounds to it.
    pub fn add_hub(&mut self, out: &mut Outbox, now: Instant, link: LinkId, hub: Name) {
        self.hubs.insert(link, hub);
        self.repeat_rounds(out, now, link);
    }

    /// A link has closed. Its lease runs on.
    pub fn remove(&mut self, now: Instant, link: LinkId) {
        self.hubs.remove(&link);
        self.muxes.unlink(now, link);
        self.rounds.values_mut().for_each(|round| round.upstream.retain(|upstream| *upstream != link));
    }

    /// Forgets the muxes whose links have closed and whose leases have run out, and returns those links.
    pub fn pop_departed(&mut self, now: Instant) -> Vec<LinkId> {
        self.muxes.pop_departed(now)
    }

    /// Whether this is the link of a mux that gets no lease for now, because cleans keep having to wait for it.
    pub fn is_on_probation(&self, now: Instant, link: LinkId) -> bool {
        self.muxes.is_on_probation(now, link)
    }

    /// Sends a grant, and remembers for how long its holder may rely on it.
    pub fn grant(&mut self, out: &mut Outbox, now: Instant, link: LinkId, grant: &LeaseGrant) {
        let until = now + LeaseTiming::wait_out(grant.length);
        if let Some(hub) = self.hubs.get(&link) {
            let lease = self.hub_leases.entry(hub.clone()).or_default();
            *lease = until.max(*lease);
        } else if !self.muxes.extend(link, until) {
            return;
        }
        out.tell(link, grant);
    }

    /// The holder is about to close the link and has stopped relying on its lease.
    pub fn release(&mut self, out: &mut Outbox, now: Instant, link: LinkId) {
        self.muxes.release(link);
        let hub = self.hubs.remove(&link);
        hub.as_ref().map(|hub| self.hub_leases.remove(hub));
        for round in self.rounds.values_mut() {
            round.muxes.remove(&link);
            if let Some(until) = hub.as_ref().and_then(|hub| round.missing.get_mut(hub))
                && self.is_admitted
            {
                *until = self.unrecorded_until;
            }
            round.acknowledge_if_due(out, now, &self.me);
        }
    }

    /// Whether no mux can be relying on a lease from us.
    pub fn has_no_mux_leases(&self, now: Instant) -> bool {
        self.unheard_until <= now && self.muxes.have_all_run_out(now)
    }

    /// Starts a round of our own, and sends it to every hub that we have a link to.
    pub fn start(
        &mut self,
        out: &mut Outbox,
        now: Instant,
        node: (&mut LeasedCache, &RequestTable),
        round: RoundId,
        patterns: Arc<[Pattern]>,
    ) {
        let begin = CleanBegin { round, patterns, life: self.timing.round_life(), missing: Vec::new() };
        let message = begin.to_message();
        self.hubs.keys().for_each(|link| out.send(*link, message.clone()));
        self.begin(out, now, node, None, begin);
        if let Some(round) = self.rounds.get_mut(&round) {
            round.downstream.extend(self.hubs.keys());
        }
    }

    /// Asks every hub that we have a link to, and ourselves, to reach the `missing` hubs or wait them out.
    pub fn call_for_cover(&mut self, out: &mut Outbox, now: Instant, round: RoundId, missing: Vec<Name>) {
        self.cover(out, now, round, missing, |_, _| true);
    }

    /// Takes a begin from another hub, which may be the first for its round, a repeat, a call for cover, or a replay.
    pub fn begin(
        &mut self,
        out: &mut Outbox,
        now: Instant,
        node: (&mut LeasedCache, &RequestTable),
        from: Option<LinkId>,
        begin: CleanBegin,
    ) {
        if begin.life.is_zero() {
            return self.replay(out, now, node.0, &begin);
        }
        let CleanBegin { round: id, patterns, life, missing } = begin;
        if self.past_rounds.contains(id) {
            return;
        }
        if !self.rounds.contains_key(&id) {
            self.open(out, now, node, id, patterns, now + life.min(self.timing.round_life()));
        }
        let Some(round) = self.rounds.get_mut(&id) else { return };
        if let Some(link) = from.filter(|link| !round.upstream.contains(link)) {
            round.upstream.push(link);
            round.acks.keys().filter_map(|hub| round.ack_message(hub)).for_each(|ack| out.tell(link, &ack));
        }
        self.next_review = self.next_review.min(now + REVIEW_EVERY);
        self.cover(out, now, id, missing, |round, hub| round.missing.contains_key(hub));
    }

    /// Takes an acknowledgement from a mux or a hub.
    pub fn acknowledge(&mut self, out: &mut Outbox, now: Instant, link: LinkId, ack: CleanAck) {
        self.notice_own_stall(now);
        let is_from_mux = self.muxes.acknowledge(now, link, ack.round);
        let Some(round) = self.rounds.get_mut(&ack.round) else { return };
        let report = RoundReport { dropped: ack.dropped, reads_batches: ack.reads_batches };
        if is_from_mux {
            round.own_report.add(&report.dropped);
            round.muxes.remove(&link);
            round.acknowledge_if_due(out, now, &self.me);
        } else if let Some(hub) = ack.hub.filter(|hub| *hub != self.me && self.hubs.contains_key(&link))
            && let Some(news) = round.record(&hub, ack.waited_out, report)
            && let Some(upstream) = round.upstream.first().filter(|upstream| **upstream != link)
        {
            out.tell(*upstream, &news);
        }
    }

    /// Ends a round, here and wherever we sent its begin. Returns what its acknowledgements have said.
    pub fn end(&mut self, out: &mut Outbox, now: Instant, cache: &mut LeasedCache, id: RoundId) -> Option<RoundReport> {
        let round = self.rounds.remove(&id)?;
        cache.end_round(now, id);
        let message = CleanEnd { round: id }.to_message();
        round.downstream.iter().for_each(|link| out.send(*link, message.clone()));
        self.past_rounds.note(&round);
        self.finished.extend(round.patterns.iter().cloned());
        Some(round.report())
    }

    /// Acknowledges what has been waited out by now, and lets old rounds lapse.
    pub fn review(&mut self, out: &mut Outbox, now: Instant) {
        if now < self.next_review {
            return;
        }
        self.notice_own_stall(now);
        // A lapse is not passed on as an end: each node goes by its own clock.
        for (_, round) in self.rounds.extract_if(.., |_, round| round.ends <= now) {
            self.past_rounds.note(&round);
            self.finished.extend(round.patterns.iter().cloned());
        }
        self.rounds.values_mut().for_each(|round| round.acknowledge_if_due(out, now, &self.me));
        self.next_review = if self.rounds.is_empty() { Instant::NEVER } else { now + REVIEW_EVERY };
    }

    /// When [`Grantor::review`] is next due.
    pub fn deadline(&self) -> Instant {
        self.next_review
    }

    /// The acknowledgements of an open round.
    pub fn acks(&self, round: RoundId) -> Option<&Acks> {
        self.rounds.get(&round).map(|round| &round.acks)
    }

    /// The pattern of a round that has ended or lapsed. The hub takes all of these after each event.
    pub fn pop_finished(&mut self) -> Option<Pattern> {
        self.finished.pop()
    }

    fn notice_own_stall(&mut self, now: Instant) {
        if self.next_review + STALLED_AFTER < now {
            self.muxes.excuse_delays(now);
        }
    }

    /// Carries out a round here, and passes it to the muxes that it can concern. For the others this hub keeps the
    /// fence itself, by marking the answers that it hands to them.
    fn open(
        &mut self,
        out: &mut Outbox,
        now: Instant,
        node: (&mut LeasedCache, &RequestTable),
        id: RoundId,
        patterns: Arc<[Pattern]>,
        ends: Instant,
    ) {
        let (cache, requests) = node;
        let dropped = cache.begin_round(now, id, &patterns, ends);
        let terms: Vec<PatternTerms> = patterns.iter().map(PatternTerms::of).collect();
        let fetching = requests.muxes_fetching(&patterns);
        let muxes =
            self.muxes.begin_round(now, id, |link| fetching.contains(&link) || requests.filters.may_hold(link, &terms));
        let round = Round {
            id,
            patterns,
            ends,
            upstream: Vec::new(),
            downstream: muxes.iter().filter(|(_, is_linked, _)| *is_linked).map(|(link, ..)| *link).collect(),
            muxes: muxes.iter().filter(|(.., until)| now < *until).map(|(link, _, until)| (*link, *until)).collect(),
            unheard_until: self.unheard_until,
            missing: BTreeMap::new(),
            acks: Acks::new(),
            reports: BTreeMap::new(),
            own_report: RoundReport { dropped, reads_batches: self.muxes.all_read_batches() },
        };
        if !round.downstream.is_empty() {
            let message = round.begin_message(now).to_message();
            round.downstream.iter().for_each(|link| out.send(*link, message.clone()));
        }
        self.rounds.insert(id, round);
    }

    /// Carries out a round that we missed. Our muxes missed it too, and get it ahead of any further grant.
    fn replay(&mut self, out: &mut Outbox, now: Instant, cache: &mut LeasedCache, begin: &CleanBegin) {
        if cache.replay_round(now, begin) {
            let message = begin.to_message();
            self.muxes.linked().for_each(|link| out.send(link, message.clone()));
            self.finished.extend(begin.patterns.iter().cloned());
        }
    }

    /// Starts waiting out those of `missing` that are new, and tells the `chosen` hubs. From then on the begin is ahead
    /// of every grant on a missing hub's link, so only the lease that it holds now needs waiting for.
    fn cover(
        &mut self,
        out: &mut Outbox,
        now: Instant,
        id: RoundId,
        missing: Vec<Name>,
        chosen: impl Fn(&Round, &Name) -> bool,
    ) {
        let Some(round) = self.rounds.get_mut(&id) else { return };
        let before = round.missing.len();
        for hub in missing {
            let until = self.hub_leases.get(&hub).copied().unwrap_or(Instant::ZERO).max(self.unrecorded_until);
            round.missing.entry(hub).or_insert(if self.is_admitted { until } else { Instant::NEVER });
        }
        if round.missing.len() > before {
            let message = round.begin_message(now).to_message();
            for (link, hub) in &self.hubs {
                if chosen(round, hub) {
                    round.downstream.insert(*link);
                    out.send(*link, message.clone());
                }
            }
        }
        round.acknowledge_if_due(out, now, &self.me);
    }
}
