//! The rounds that a node has seen, both open and lately ended.
//!
//! A fetch is *fenced* if a round that matches it was open at any time while it was in flight. Its answer may then be
//! older than the clean, so it is not stored. An answer's tags are known only when it lands, so that is when it is
//! compared with this log. A hub also replays the log to a holder that has been away.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use imip_wire::control::RoundId;
use imip_wire::{Instant, Pattern, Subject};

use crate::Limits;

/// How long an ended round is remembered: longer than any fetch, and than a lapse of a minute.
const LOGGED_FOR: Duration = Duration::from_secs(90);
/// An answer is compared with this many ended rounds at most. A fetch that has outlasted more counts as fenced.
const MAX_COMPARED: usize = 8192;
/// A long pattern counts as several toward the limits.
const BYTES_PER_PATTERN: usize = 256;

/// A place in the order of events at one node. Unlike two readings of a clock, no two are equal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

/// The permission to store an answer, which a fetch takes when it starts and which a matching clean voids. A request
/// that waits for another's fetch takes one on arrival, and it decides in the same way whether it may have the answer.
#[derive(Clone, Copy, Debug)]
pub struct Permit {
    pub(crate) taken: Moment,
    /// The node held a lease, so it had seen every clean that was confirmed by then.
    pub(crate) is_leased: bool,
}

impl Permit {
    /// Whether this one was taken first.
    pub fn precedes(self, other: Self) -> bool {
        self.taken < other.taken
    }
}

struct Fence {
    round: RoundId,
    patterns: Arc<[Pattern]>,
    began: Moment,
    /// When it lapses, or when it ended.
    until: Instant,
}

impl Fence {
    fn size(&self) -> usize {
        self.patterns.iter().map(|pattern| 1 + pattern.bytes() / BYTES_PER_PATTERN).sum()
    }

    fn matches(&self, subject: &Subject) -> bool {
        self.patterns.iter().any(|pattern| pattern.matches_subject(subject))
    }
}

pub(crate) struct Fences {
    limits: Limits,
    latest: Moment,
    open: BTreeMap<RoundId, Fence>,
    open_size: usize,
    /// No open round lapses before this.
    first_lapse: Instant,
    /// A round that did not fit into `open` fences everything until then.
    all_fenced_until: Instant,
    /// Each with the moment of its end, oldest first.
    ended: VecDeque<(Moment, Fence)>,
    ended_size: usize,
    ended_ids: HashSet<RoundId>,
    /// Permits from before this are void, because the log does not reach back to them.
    valid_from: Moment,
    /// Every round that has ended here since then is in the log.
    logged_since: Instant,
}

impl Fences {
    pub(crate) fn new(limits: Limits) -> Self {
        Self {
            limits,
            latest: Moment::default(),
            open: BTreeMap::new(),
            open_size: 0,
            first_lapse: Instant::NEVER,
            all_fenced_until: Instant::ZERO,
            ended: VecDeque::new(),
            ended_size: 0,
            ended_ids: HashSet::default(),
            valid_from: Moment::default(),
            logged_since: Instant::ZERO,
        }
    }

    #[inline]
    pub(crate) fn permit(&mut self, now: Instant, has_lease: bool) -> Permit {
        let taken = self.tick();
        if now < self.all_fenced_until {
            self.void_permits();
        }
        Permit { taken, is_leased: has_lease }
    }

    /// Fences every fetch that is in flight.
    pub(crate) fn void_permits(&mut self) {
        self.valid_from = self.tick();
    }

    /// Opens a round until it ends, or lapses at `until`. Returns false if it was open already.
    pub(crate) fn begin(&mut self, round: RoundId, patterns: &Arc<[Pattern]>, until: Instant) -> bool {
        if let Some(fence) = self.open.get_mut(&round) {
            fence.until = fence.until.max(until);
            return false;
        }
        let fence = Fence { round, patterns: patterns.clone(), began: self.tick(), until };
        if self.open_size + fence.size() <= self.limits.open_patterns {
            self.open_size += fence.size();
            self.first_lapse = self.first_lapse.min(until);
            self.open.insert(round, fence);
        } else {
            self.void_permits();
            self.all_fenced_until = self.all_fenced_until.max(until);
            self.logged_since = self.logged_since.max(until);
        }
        true
    }

    pub(crate) fn end(&mut self, now: Instant, round: RoundId) {
        let Some(fence) = self.open.remove(&round) else { return };
        self.open_size -= fence.size();
        self.ended_size += fence.size();
        self.ended_ids.insert(round);
        let ended = self.tick();
        self.ended.push_back((ended, Fence { until: now, ..fence }));
        self.forget_old(now);
    }

    pub(crate) fn has_seen(&self, round: RoundId) -> bool {
        self.open.contains_key(&round) || self.ended_ids.contains(&round)
    }

    /// If the fetch with this permit is fenced: when the first round that fences it began.
    pub(crate) fn fenced_from(&self, permit: Permit, subject: &Subject) -> Option<Moment> {
        let first = self.ended.partition_point(|(ended, _)| *ended < permit.taken);
        if permit.taken < self.valid_from || self.ended.len() - first > MAX_COMPARED {
            return Some(Moment::default());
        }
        let fences = self.open.values().chain(self.ended.range(first..).map(|(_, fence)| fence));
        fences.filter(|fence| fence.matches(subject)).map(|fence| fence.began).min()
    }

    /// The rounds that have ended since then, unless the log does not reach back that far.
    pub(crate) fn ended_since(&self, since: Instant) -> Option<impl Iterator<Item = (RoundId, &Arc<[Pattern]>)>> {
        let first = self.ended.partition_point(|(_, fence)| fence.until < since);
        let rounds = self.ended.range(first..).map(|(_, fence)| (fence.round, &fence.patterns));
        (self.logged_since < since).then_some(rounds)
    }

    /// The latest pattern in the log that matches, and when its round ended.
    pub(crate) fn latest_match(&self, subject: &Subject) -> Option<(&Pattern, Instant)> {
        let mut fences = self.open.values().chain(self.ended.iter().rev().take(MAX_COMPARED).map(|(_, fence)| fence));
        fences.find_map(|fence| Some((fence.patterns.iter().find(|it| it.matches_subject(subject))?, fence.until)))
    }

    /// Ends the rounds that have lapsed, and forgets those that ended long ago.
    pub(crate) fn tidy(&mut self, now: Instant) {
        if self.first_lapse <= now {
            let lapsed: Vec<RoundId> = self.open.values().filter(|it| it.until <= now).map(|it| it.round).collect();
            lapsed.into_iter().for_each(|round| self.end(now, round));
            self.first_lapse = self.open.values().map(|fence| fence.until).min().unwrap_or(Instant::NEVER);
        }
        self.forget_old(now);
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.first_lapse
    }

    pub(crate) fn open_rounds(&self) -> usize {
        self.open.len()
    }

    fn forget_old(&mut self, now: Instant) {
        while let Some((ended, fence)) = self
            .ended
            .pop_front_if(|(_, fence)| fence.until + LOGGED_FOR <= now || self.ended_size > self.limits.logged_patterns)
        {
            self.ended_size -= fence.size();
            self.ended_ids.remove(&fence.round);
            self.valid_from = self.valid_from.max(ended);
            self.logged_since = self.logged_since.max(fence.until);
        }
    }

    #[inline]
    fn tick(&mut self) -> Moment {
        self.latest.0 += 1;
        self.latest
    }
}
