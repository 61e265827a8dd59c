//! A hub's duty to those that hold its leases: every clean reaches them before any later grant does, or is not
//! acknowledged until their lease has run out.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use imip_wire::control::{CleanAck, CleanBegin, CleanEnd, LeaseGrant, RoundId};
use imip_wire::machine::{LinkId, Outbox};
use imip_wire::{Instant, Name, Now, Pattern, Typed};

use crate::round::{PastRounds, Round};
use crate::{Acks, Desk, LeaseTiming};

/// How often open rounds look at the clock. Acknowledgements do not wait for it.
const REVIEW_EVERY: Duration = Duration::from_millis(20);

/// The leases that a hub has granted and the rounds that are open there.
pub struct Grantor {
    me: Name,
    timing: LeaseTiming,
    /// Each mux's link, with the end of its lease.
    muxes: BTreeMap<LinkId, Instant>,
    hubs: BTreeMap<LinkId, Name>,
    /// The end of each hub's lease. It outlives the link.
    hub_leases: BTreeMap<Name, Instant>,
    /// The end of the last lease whose holder we cannot tell of a clean.
    unheard_until: Instant,
    /// Until then, any hub may be relying on a lease of which we have no record.
    unrecorded_until: Instant,
    /// What we say before we are admitted would count afterwards, so until then we vouch for no missing hub.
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
            muxes: BTreeMap::new(),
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
    }

    /// We have just been admitted. Leases from before then were counted without us, so we cannot vouch for their end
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
    pub fn add_mux(&mut self, out: &mut Outbox, now: Instant, link: LinkId) {
        self.muxes.insert(link, Instant::ZERO);
        self.rounds.values().for_each(|round| out.tell(link, &round.begin_message(now)));
    }

    /// Takes on a hub, and repeats the open rounds to it.
    pub fn add_hub(&mut self, out: &mut Outbox, now: Instant, link: LinkId, hub: Name) {
        self.hubs.insert(link, hub);
        for round in self.rounds.values_mut() {
            round.downstream.insert(link);
            out.tell(link, &round.begin_message(now));
        }
    }

    /// A link has closed. Its lease runs on.
    pub fn remove(&mut self, link: LinkId) {
        self.hubs.remove(&link);
        self.unheard_until = self.unheard_until.max(self.muxes.remove(&link).unwrap_or(Instant::ZERO));
        self.rounds.values_mut().for_each(|round| round.upstream.retain(|upstream| *upstream != link));
    }

    /// Grants a lease of `length` to the holder that asked at `asked` by its own clock.
    pub fn grant(&mut self, out: &mut Outbox, now: Now, link: LinkId, asked: u64, length: Duration) {
        let until = match self.hubs.get(&link) {
            Some(hub) => Some(self.hub_leases.entry(hub.clone()).or_default()),
            None => self.muxes.get_mut(&link),
        };
        if let Some(until) = until {
            *until = (now.mono + LeaseTiming::wait_out(length)).max(*until);
            out.tell(link, &LeaseGrant { asked, length, time: now.wall });
        }
    }

    /// The holder is about to close the link and has stopped relying on its lease.
    pub fn release(&mut self, out: &mut Outbox, now: Instant, link: LinkId) {
        self.muxes.remove(&link);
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
        self.muxes.values().chain([&self.unheard_until]).all(|until| *until <= now)
    }

    /// Starts a round of our own, and sends it to every hub that we have a link to.
    pub fn start(&mut self, out: &mut Outbox, now: Instant, desk: &mut Desk, round: RoundId, pattern: Pattern) {
        let begin = CleanBegin { round, pattern, life: self.timing.round_life(), missing: Vec::new() };
        let message = begin.to_message();
        self.hubs.keys().for_each(|link| out.send(*link, message.clone()));
        self.begin(out, now, desk, None, begin);
        if let Some(round) = self.rounds.get_mut(&round) {
            round.downstream.extend(self.hubs.keys());
        }
    }

    /// Asks every hub that we have a link to, and ourselves, to reach the `missing` hubs or wait them out.
    pub fn call_for_cover(&mut self, out: &mut Outbox, now: Instant, round: RoundId, missing: Vec<Name>) {
        self.cover(out, now, round, missing, |_, _| true);
    }

    /// Takes a begin from another hub, which may be the first for its round, a repeat, or a call for cover.
    pub fn begin(&mut self, out: &mut Outbox, now: Instant, desk: &mut Desk, from: Option<LinkId>, begin: CleanBegin) {
        let CleanBegin { round: id, pattern, life, missing } = begin;
        if self.past_rounds.contains(id) {
            return;
        }
        let round = self.rounds.entry(id).or_insert_with(|| {
            let ends = now + life.min(self.timing.round_life());
            desk.begin_round(now, id, &pattern, ends);
            let round = Round {
                id,
                pattern,
                ends,
                upstream: Vec::new(),
                downstream: BTreeSet::new(),
                muxes: self.muxes.iter().filter(|(_, until)| now < **until).map(|(link, at)| (*link, *at)).collect(),
                unheard_until: self.unheard_until,
                missing: BTreeMap::new(),
                acks: Acks::new(),
            };
            let message = round.begin_message(now).to_message();
            self.muxes.keys().for_each(|link| out.send(*link, message.clone()));
            round
        });
        if let Some(link) = from.filter(|link| !round.upstream.contains(link)) {
            round.upstream.push(link);
            round.acks.keys().filter_map(|hub| round.ack_message(hub)).for_each(|ack| out.tell(link, &ack));
        }
        self.next_review = self.next_review.min(now + REVIEW_EVERY);
        self.cover(out, now, id, missing, |round, hub| round.missing.contains_key(hub));
    }

    /// Takes an acknowledgement from a mux or a hub.
    pub fn acknowledge(&mut self, out: &mut Outbox, now: Instant, link: LinkId, ack: CleanAck) {
        let Some(round) = self.rounds.get_mut(&ack.round) else { return };
        if round.muxes.remove(&link).is_some() {
            round.acknowledge_if_due(out, now, &self.me);
        } else if let Some(hub) = ack.hub.filter(|hub| *hub != self.me && self.hubs.contains_key(&link))
            && let Some(news) = round.record(&hub, ack.waited_out)
            && let Some(upstream) = round.upstream.first().filter(|upstream| **upstream != link)
        {
            out.tell(*upstream, &news);
        }
    }

    /// Ends a round, here and wherever we sent its begin.
    pub fn end(&mut self, out: &mut Outbox, desk: &mut Desk, id: RoundId) {
        let Some(round) = self.rounds.remove(&id) else { return };
        desk.end_round(id);
        let message = CleanEnd { round: id }.to_message();
        round.downstream.iter().chain(self.muxes.keys()).for_each(|link| out.send(*link, message.clone()));
        self.past_rounds.note(&round);
        self.finished.push(round.pattern);
    }

    /// Acknowledges what has been waited out by now, and lets old rounds lapse.
    pub fn review(&mut self, out: &mut Outbox, now: Instant) {
        if now < self.next_review {
            return;
        }
        // A lapse is not passed on as an end: each node goes by its own clock.
        for (_, round) in self.rounds.extract_if(.., |_, round| round.ends <= now) {
            self.past_rounds.note(&round);
            self.finished.push(round.pattern);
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
