//! The cleans that this hub runs: when each is confirmed, run again, or answered with `unreached`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use imip_cache::{Acks, InFlight, Mark, PendingCleans, Usage};
use imip_wire::control::{Busy, CleanAck, CleanBegin, CleanEnd, Cleaned, RoundId};
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::state::Change;
use imip_wire::{Code, Failure, Instant, Kind, Message, Name, Pattern, Typed};

use crate::{Hub, REVIEW_EVERY};

const MAX_RUNS: usize = 4096;
/// How many unconfirmed cleans are run again at a time.
const MAX_RERUNS: usize = 64;
/// How often they are tried while a majority is in reach, besides whenever a hub comes back.
const RERUN_EVERY: Duration = Duration::from_secs(5);
/// A hub that has not acknowledged by then is asked through the others, and waited out.
const COVER_AFTER: Duration = Duration::from_millis(200);
/// A link that has just closed is often back at once, so no hub is called unreached this soon.
const TIME_TO_RELINK: Duration = Duration::from_secs(1);
/// A clean whose round lapses gets a new one, up to this many in all.
const MAX_ROUNDS: u32 = 3;

/// One clean, in its present round.
struct Run {
    pattern: Pattern,
    /// The link that asked, and its my-ref if it gave one. `None` for a rerun of our own.
    source: Option<(LinkId, Option<ReplyTo>)>,
    asked: Instant,
    round_started: Instant,
    rounds: u32,
    mark: Mark,
}

/// An answer with `unreached`, held back until the clean is on disk.
struct Unsaved {
    change: Change,
    run: Run,
    answer: Cleaned,
}

pub(crate) struct Cleans {
    pub(crate) unconfirmed: PendingCleans,
    /// The cleans alone, of what the desk's in_flight counts.
    in_flight: InFlight,
    runs: BTreeMap<RoundId, Run>,
    unsaved: VecDeque<Unsaved>,
    to_rerun: Vec<Pattern>,
    reruns: usize,
    next_rerun: Instant,
    reachable: BTreeSet<Name>,
    patient_until: Instant,
    next_review: Instant,
    last_serial: u64,
}

impl Cleans {
    pub(crate) fn new(now: Instant, unconfirmed: PendingCleans) -> Self {
        Self {
            unconfirmed,
            in_flight: InFlight::default(),
            runs: BTreeMap::new(),
            unsaved: VecDeque::new(),
            to_rerun: Vec::new(),
            reruns: 0,
            next_rerun: now,
            reachable: BTreeSet::new(),
            patient_until: now + TIME_TO_RELINK,
            next_review: Instant::NEVER,
            last_serial: 0,
        }
    }

    pub(crate) fn allow_for_relinking(&mut self, now: Instant) {
        self.patient_until = now + TIME_TO_RELINK;
    }

    pub(crate) fn len(&self) -> usize {
        self.runs.len() + self.unsaved.len()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.len() >= MAX_RUNS
    }

    /// Whether a link has as many cleans running as our own muxes allow themselves.
    pub(crate) fn is_window_full(&self, link: LinkId) -> bool {
        self.in_flight.of(link).reaches(Usage::CLEAN_WINDOW)
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.next_review
    }
}

impl Hub {
    pub(crate) fn handle_clean(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        let (pattern, asker) = (Pattern::from_fields(&message.fields)?, ReplyTo::of(link, message));
        if let Some(asker) = asker.clone().filter(|_| self.cleans.is_full() && self.links.is_versioned(link)) {
            self.out.answer(asker, Busy::default().to_message());
            return Ok(());
        }
        self.desk.in_flight.take(link, pattern.bytes());
        self.cleans.in_flight.take(link, pattern.bytes());
        self.start_clean(now, pattern, Some((link, asker)));
        Ok(())
    }

    /// Takes a `clean_begin`, `clean_ack` or `clean_end`.
    pub(crate) fn handle_round_message(
        &mut self,
        now: Instant,
        link: LinkId,
        message: &Message,
    ) -> Result<(), Failure> {
        let Self { grantor, out, desk, .. } = self;
        match message.kind {
            Kind::CleanBegin => grantor.begin(out, now, desk, Some(link), CleanBegin::from_message(message)?),
            Kind::CleanEnd => grantor.end(out, desk, CleanEnd::from_message(message)?.round),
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
        if self.cleans.next_rerun <= now && self.quorum.is_majority(|hub| self.gossip.reaches(hub)) {
            self.rerun_unconfirmed(now);
        }
        if self.cleans.next_review <= now {
            self.cleans.runs.keys().copied().collect::<Vec<_>>().into_iter().for_each(|round| self.judge(now, round));
            self.start_reruns(now);
            let is_idle = self.cleans.runs.is_empty() && self.cleans.to_rerun.is_empty();
            self.cleans.next_review = if is_idle { Instant::NEVER } else { now + REVIEW_EVERY };
        }
    }

    /// Runs the unconfirmed cleans again if a hub has come back.
    pub(crate) fn notice_returned_hubs(&mut self, now: Instant) {
        let reachable = self.roster.peers().map(|member| &member.name).filter(|hub| self.gossip.reaches(hub));
        let before = std::mem::replace(&mut self.cleans.reachable, reachable.cloned().collect());
        if !self.cleans.reachable.is_subset(&before) {
            self.rerun_unconfirmed(now);
        }
    }

    pub(crate) fn rerun_unconfirmed(&mut self, now: Instant) {
        self.cleans.next_rerun = now + RERUN_EVERY;
        if self.drain.is_none() {
            self.cleans.to_rerun = self.cleans.unconfirmed.patterns().cloned().collect();
            self.start_reruns(now);
        }
    }

    /// Sends the answers whose cleans have reached the disk. If the disk is failing, the askers are told that.
    pub(crate) fn answer_saved_cleans(&mut self, now: Instant) {
        let failure = self.saver.failure().map(|cause| {
            Code::OVERLOADED
                .because(format!("the clean was not confirmed, and the hub cannot keep it on disk: {cause}"))
        });
        while let Some(unsaved) =
            self.cleans.unsaved.pop_front_if(|u| failure.is_some() || self.saver.has_stored(u.change))
        {
            let answer = failure.as_ref().map_or_else(|| unsaved.answer.to_message(), Failure::to_message);
            self.finish_clean(now, unsaved.run, false, answer);
        }
    }

    /// Muxes that hold no lease take no part in rounds. They are told afterwards, when they cannot refill from a cache
    /// that is still stale.
    pub(crate) fn clean_spec_only_muxes(&mut self, pattern: &Pattern) {
        for (link, _) in self.links.muxes.iter().filter(|(_, mux)| mux.boot.is_none()) {
            self.out.send(*link, pattern.to_spec_message());
        }
    }

    fn start_reruns(&mut self, now: Instant) {
        while self.cleans.reruns < MAX_RERUNS
            && let Some(pattern) = self.cleans.to_rerun.pop()
        {
            self.cleans.reruns += 1;
            self.start_clean(now, pattern, None);
        }
    }

    fn start_clean(&mut self, now: Instant, pattern: Pattern, source: Option<(LinkId, Option<ReplyTo>)>) {
        let mark = self.cleans.unconfirmed.mark();
        self.start_round(now, Run { pattern, source, asked: now, round_started: now, rounds: 1, mark });
    }

    fn start_round(&mut self, now: Instant, run: Run) {
        self.cleans.last_serial += 1;
        let round = RoundId { boot: self.boot, serial: self.cleans.last_serial };
        self.grantor.start(&mut self.out, now, &mut self.desk, round, run.pattern.clone());
        self.cleans.runs.insert(round, run);
        self.cleans.next_review = self.cleans.next_review.min(now + REVIEW_EVERY);
        let unlinked = self.silent_hubs(round, |hub| self.gossip.route(hub).is_none_or(|route| route.hops > 1));
        self.grantor.call_for_cover(&mut self.out, now, round, unlinked);
        self.judge(now, round);
    }

    /// Decides, if it can yet, how a round of ours ends.
    fn judge(&mut self, now: Instant, round: RoundId) {
        let Some(run) = self.cleans.runs.get(&round) else { return };
        let age = now - run.round_started;
        let no_acks = Acks::new();
        let acks = self.grantor.acks(round).unwrap_or(&no_acks);
        if age >= self.timing.confirmable_for() {
            let unreached = self.unreached(acks);
            let Some(run) = self.end_round(round) else { return };
            if run.rounds < MAX_ROUNDS {
                self.start_round(now, Run { round_started: now, rounds: run.rounds + 1, ..run });
            } else {
                self.keep_unconfirmed(now, run, unreached);
            }
        } else if self.quorum.confirms(acks) {
            let Some(run) = self.end_round(round) else { return };
            self.confirm(now, run);
        } else if self.cleans.patient_until <= now && self.is_hopeless(acks) {
            let unreached = self.unreached(acks);
            let Some(run) = self.end_round(round) else { return };
            self.keep_unconfirmed(now, run, unreached);
        } else if age >= COVER_AFTER {
            let silent = self.silent_hubs(round, |_| true);
            self.grantor.call_for_cover(&mut self.out, now, round, silent);
        }
    }

    /// Whether every hub that we can reach has acknowledged, and they are too few.
    fn is_hopeless(&self, acks: &Acks) -> bool {
        !self.quorum.missing(acks).any(|hub| self.gossip.reaches(hub))
            && !self.quorum.is_majority(|hub| acks.contains_key(hub))
    }

    /// The other hubs that have not acknowledged and are `chosen`.
    fn silent_hubs(&self, round: RoundId, chosen: impl Fn(&Name) -> bool) -> Vec<Name> {
        let missing = self.grantor.acks(round).into_iter().flat_map(|acks| self.quorum.missing(acks));
        missing.filter(|hub| **hub != self.config.name && chosen(hub)).cloned().collect()
    }

    /// The hubs to name in `unreached`, which is never empty: that would read as a confirmation.
    fn unreached(&self, acks: &Acks) -> Vec<String> {
        let by_name: Vec<String> = self.quorum.unreached(acks).map(Name::to_string).collect();
        let by_address = self.unreached_seeds().map(ToString::to_string).collect();
        [by_name, by_address]
            .into_iter()
            .find(|hubs| !hubs.is_empty())
            .unwrap_or_else(|| vec![self.config.name.to_string()])
    }

    fn end_round(&mut self, round: RoundId) -> Option<Run> {
        self.grantor.end(&mut self.out, &mut self.desk, round);
        self.cleans.runs.remove(&round)
    }

    fn confirm(&mut self, now: Instant, run: Run) {
        if self.cleans.unconfirmed.pay(&run.pattern, run.mark) {
            self.saver.touch();
            if self.cleans.unconfirmed.patterns().len() == 0 {
                tracing::info!("every clean that was unconfirmed has now been confirmed");
                self.warnings.clear("cleans");
            }
        }
        self.finish_clean(now, run, true, Cleaned::default().to_message());
    }

    fn keep_unconfirmed(&mut self, now: Instant, run: Run, unreached: Vec<String>) {
        if run.source.is_none() {
            self.cleans.reruns -= 1;
            return;
        }
        let trouble =
            format!("cannot be confirmed without {}; bring it back or use imipctl forget", unreached.join(", "));
        self.warnings.raise(now, "cleans", &trouble);
        self.cleans.unconfirmed.add(run.pattern.clone());
        self.cleans.unsaved.push_back(Unsaved {
            change: self.saver.touch(),
            run,
            answer: Cleaned { unreached, dropped: None },
        });
    }

    fn finish_clean(&mut self, now: Instant, run: Run, confirmed: bool, answer: Message) {
        let Some((link, asker)) = run.source else {
            self.cleans.reruns -= 1;
            return;
        };
        self.desk.in_flight.release(link, run.pattern.bytes());
        self.cleans.in_flight.release(link, run.pattern.bytes());
        self.cleans.in_flight.pop_satisfied();
        self.desk.tally.count_clean(confirmed, now - run.asked);
        if let Some(asker) = asker {
            self.out.answer(asker, answer);
        }
    }
}
