//! The rounds that this hub runs: when each starts, and when it is confirmed, run again, or answered with `unreached`.

use std::sync::Arc;
use std::time::Duration;

use imip_cache::Acks;
use imip_wire::control::{Busy, CleanAck, CleanBegin, CleanEnd, RoundId};
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::{Code, Failure, Instant, Kind, Message, Name, Pattern, Typed};

use super::queue::{Batch, Sender};
use crate::{Hub, REVIEW_EVERY};

/// How often unconfirmed cleans are tried while a majority is in reach, besides whenever a hub comes back.
const RERUN_EVERY: Duration = Duration::from_secs(5);
/// A hub that has not acknowledged by then is asked through the others, and waited out.
const COVER_AFTER: Duration = Duration::from_millis(200);
/// A clean whose round lapses gets a new one, up to this many in all.
const MAX_ROUNDS: u32 = 3;

impl Hub {
    pub(crate) fn handle_clean(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        let (pattern, reply_to) = (Pattern::from_fields(&message.fields)?, ReplyTo::of(link, message));
        let Some(identity) = self.links.identity(link).cloned() else { return Ok(()) };
        if let Some(reply_to) = reply_to.clone().filter(|_| self.cleans.is_full() && self.links.is_versioned(link)) {
            self.out.answer(reply_to, Busy::default().to_message());
            return Ok(());
        }
        self.requests.in_flight.acquire(link, pattern.bytes());
        self.cleans.in_flight.acquire(link, pattern.bytes());
        self.cleans.queue.add(now, pattern, Sender { link, identity, reply_to });
        Ok(())
    }

    /// Runs cleans that nobody waits for, and keeps them on disk until they are confirmed.
    pub(crate) fn run_unattended(&mut self, now: Instant, patterns: &[Pattern]) {
        if !patterns.is_empty() {
            patterns.iter().for_each(|pattern| self.cleans.queue.add_unconfirmed(pattern));
            self.saver.touch();
            self.rerun_unconfirmed(now);
        }
    }

    /// Takes a `clean_begin`, `clean_ack` or `clean_end`.
    pub(crate) fn handle_round_message(
        &mut self,
        now: Instant,
        link: LinkId,
        message: &Message,
    ) -> Result<(), Failure> {
        let Self { grantor, out, cache, requests, .. } = self;
        match message.kind {
            Kind::CleanBegin => {
                grantor.begin(out, now, (cache, requests), Some(link), CleanBegin::from_message(message)?)
            }
            Kind::CleanEnd => _ = grantor.end(out, now, cache, CleanEnd::from_message(message)?.round),
            _ => {
                let ack = CleanAck::from_message(message)?;
                let round = ack.round;
                grantor.acknowledge(out, now, link, ack);
                self.judge(now, round);
            }
        }
        Ok(())
    }

    pub(crate) fn review_cleans(&mut self, now: Instant) {
        if self.cleans.next_rerun <= now && self.membership.quorum().is_majority(|hub| self.gossip.reaches(hub)) {
            self.rerun_unconfirmed(now);
        }
        if self.cleans.next_review <= now {
            self.cleans.queue.rounds().into_iter().for_each(|round| self.judge(now, round));
            self.cleans.next_review = if self.cleans.len() == 0 { Instant::NEVER } else { now + REVIEW_EVERY };
        }
    }

    /// Starts the rounds that are due, and sends the answers that are.
    pub(crate) fn settle_cleans(&mut self, now: Instant) {
        loop {
            let round = self.next_round_id();
            let Some(patterns) = self.cleans.queue.start_round(now, round) else { break };
            self.start_round(now, round, patterns);
        }
        self.answer_cleans(now);
    }

    /// Runs the unconfirmed cleans again if a hub has come back.
    pub(crate) fn notice_returned_hubs(&mut self, now: Instant) {
        let reachable =
            self.membership.roster().peers().map(|member| &member.name).filter(|hub| self.gossip.reaches(hub));
        let before = std::mem::replace(&mut self.cleans.reachable, reachable.cloned().collect());
        if !self.cleans.reachable.is_subset(&before) {
            self.rerun_unconfirmed(now);
        }
    }

    pub(crate) fn rerun_unconfirmed(&mut self, now: Instant) {
        self.cleans.next_rerun = now + RERUN_EVERY;
        if self.drain.is_none() {
            self.cleans.queue.rerun_all();
        }
    }

    /// Muxes that hold no lease take no part in rounds. They are told afterwards, when they cannot refill from a cache
    /// that is still stale.
    pub(crate) fn clean_spec_only_muxes(&mut self, pattern: &Pattern) {
        for (link, _) in self.links.muxes.iter().filter(|(_, mux)| mux.boot.is_none()) {
            self.out.send(*link, pattern.to_spec_message());
        }
    }

    fn next_round_id(&self) -> RoundId {
        RoundId { boot: self.boot, serial: self.cleans.last_serial + 1 }
    }

    fn start_round(&mut self, now: Instant, round: RoundId, patterns: Arc<[Pattern]>) {
        self.cleans.last_serial = round.serial;
        self.grantor.start(&mut self.out, now, (&mut self.cache, &self.requests), round, patterns);
        self.cleans.next_review = self.cleans.next_review.min(now + REVIEW_EVERY);
        let unlinked = self.silent_hubs(round, |hub| self.gossip.route(hub).is_none_or(|route| route.hops > 1));
        self.grantor.call_for_cover(&mut self.out, now, round, unlinked);
        self.judge(now, round);
    }

    /// Decides, if it can yet, how a round of ours ends.
    fn judge(&mut self, now: Instant, round: RoundId) {
        let Some(batch) = self.cleans.queue.batch(round) else { return };
        let age = now - batch.started;
        let no_acks = Acks::new();
        let acks = self.grantor.acks(round).unwrap_or(&no_acks);
        if age >= self.timing.confirmable_for() {
            let unreached = self.unreached(acks);
            let Some(batch) = self.end_round(now, round) else { return };
            if batch.rounds < MAX_ROUNDS {
                let round = self.next_round_id();
                let patterns = self.cleans.queue.restart(now, round, batch);
                self.start_round(now, round, patterns);
            } else {
                self.keep_unconfirmed(now, batch, &unreached);
            }
        } else if self.membership.quorum().confirms(acks) {
            let Some(batch) = self.end_round(now, round) else { return };
            self.confirm(batch);
        } else if self.cleans.relinking_until <= now && self.is_hopeless(acks) {
            let unreached = self.unreached(acks);
            let Some(batch) = self.end_round(now, round) else { return };
            self.keep_unconfirmed(now, batch, &unreached);
        } else if age >= COVER_AFTER {
            let silent = self.silent_hubs(round, |_| true);
            self.grantor.call_for_cover(&mut self.out, now, round, silent);
        }
    }

    /// Whether every hub that we can reach has acknowledged, and they are too few.
    fn is_hopeless(&self, acks: &Acks) -> bool {
        !self.membership.quorum().missing(acks).any(|hub| self.gossip.reaches(hub))
            && !self.membership.quorum().is_majority(|hub| acks.contains_key(hub))
    }

    /// The other hubs that have not acknowledged and are `chosen`.
    fn silent_hubs(&self, round: RoundId, chosen: impl Fn(&Name) -> bool) -> Vec<Name> {
        let missing = self.grantor.acks(round).into_iter().flat_map(|acks| self.membership.quorum().missing(acks));
        missing.filter(|hub| **hub != self.config.name && chosen(hub)).cloned().collect()
    }

    /// The hubs to name in `unreached`, which is never empty: that would read as a confirmation.
    fn unreached(&self, acks: &Acks) -> Vec<String> {
        let by_name: Vec<String> = self.membership.quorum().unreached(acks).map(Name::to_string).collect();
        let by_address = self.membership.unreached_peers().map(ToString::to_string).collect();
        [by_name, by_address]
            .into_iter()
            .find(|hubs| !hubs.is_empty())
            .unwrap_or_else(|| vec![self.config.name.to_string()])
    }

    fn end_round(&mut self, now: Instant, round: RoundId) -> Option<Batch> {
        let report = self.grantor.end(&mut self.out, now, &mut self.cache, round);
        self.cleans.queue.end_round(round, report)
    }

    fn confirm(&mut self, batch: Batch) {
        if self.cleans.queue.confirm(batch) {
            self.saver.touch();
            if self.cleans.unconfirmed().len() == 0 {
                tracing::info!("every clean that was unconfirmed has now been confirmed");
                self.warnings.clear("cleans");
            }
        }
    }

    fn keep_unconfirmed(&mut self, now: Instant, batch: Batch, unreached: &[String]) {
        let mut is_new = false;
        self.cleans.queue.keep(batch, unreached, || {
            is_new = true;
            self.saver.touch()
        });
        if is_new {
            let missing = unreached.join(", ");
            let trouble = format!("cannot be confirmed without {missing}; bring it back or use imipctl forget");
            self.warnings.raise(now, "cleans", &trouble);
        }
    }

    /// Answers the cleans that are confirmed or on disk. If the disk is failing, their senders are told that.
    fn answer_cleans(&mut self, now: Instant) {
        let is_settled = |change| self.saver.has_stored(change) || self.saver.failure().is_some();
        while let Some(clean) = self.cleans.queue.pop_finished(is_settled) {
            let (cleaned, Sender { link, identity, reply_to }) = (clean.answer(), clean.sender);
            self.requests.in_flight.release(link, clean.pattern.bytes());
            self.cleans.in_flight.release(link, clean.pattern.bytes());
            self.cleans.in_flight.pop_satisfied();
            self.requests.stats.count_clean(cleaned.unreached.is_empty(), now - clean.asked);
            if let Some(trouble) = self.cleans.noise.note(now, &identity, &clean.pattern, cleaned.dropped.unwrap_or(0))
            {
                self.warnings.raise(now, &identity, &trouble);
            }
            let answer = match self.saver.failure().filter(|_| !cleaned.unreached.is_empty()) {
                Some(cause) => Code::OVERLOADED
                    .because(format!("the clean was not confirmed, and the hub cannot keep it on disk: {cause}"))
                    .to_message(),
                None => cleaned.to_message(),
            };
            reply_to.into_iter().for_each(|reply_to| self.out.answer(reply_to, answer.clone()));
        }
    }
}
