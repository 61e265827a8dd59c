//! The cleans that a hub has taken, from their arrival to their answer.
//!
//! A clean has one *part* for each reading of its pattern. Parts wait here for a round, and one round carries all that
//! are waiting. The clean is answered when its last part is confirmed, or is on disk to be run again.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use imip_cache::RoundReport;
use imip_wire::control::{Cleaned, RoundId};
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::state::Change;
use imip_wire::{Identity, Instant, Mark, Pattern, PendingCleans, Table};

imip_wire::table_id! {
    CleanId
}

const MAX_CLEANS: usize = 4096;
/// How many unconfirmed cleans are run again at a time.
const MAX_RERUNS: usize = 64;
/// The cleans that arrive within this time of a round's start, while it is still open, share the next one.
const GATHER_FOR: Duration = Duration::from_millis(2);
const MAX_BATCH_PATTERNS: usize = 256;
const MAX_BATCH_BYTES: usize = 32 << 10;

/// Who has asked for a clean.
pub(super) struct Sender {
    pub(super) link: LinkId,
    pub(super) identity: Identity,
    /// Absent if it wants no answer.
    pub(super) reply_to: Option<ReplyTo>,
}

pub(super) struct Clean {
    pub(super) pattern: Pattern,
    pub(super) sender: Sender,
    pub(super) asked: Instant,
    parts_left: usize,
    dropped: u64,
    unreached: BTreeSet<String>,
    /// The change to the state that keeps its unconfirmed parts.
    change: Option<Change>,
}

impl Clean {
    pub(super) fn answer(&self) -> Cleaned {
        Cleaned { unreached: self.unreached.iter().cloned().collect(), dropped: Some(self.dropped) }
    }
}

struct Part {
    /// `None` for an unconfirmed pattern that is being run again.
    clean: Option<CleanId>,
    pattern: Pattern,
}

/// The parts that one round carries.
pub(super) struct Batch {
    parts: Vec<Part>,
    pub(super) started: Instant,
    /// How many rounds it has had, this one included.
    pub(super) rounds: u32,
    mark: Mark,
}

pub(super) struct CleanQueue {
    unconfirmed: PendingCleans,
    cleans: Table<Clean, CleanId>,
    waiting: VecDeque<Part>,
    running: BTreeMap<RoundId, Batch>,
    /// The latest round, and until when it holds back the next.
    gathering: Option<(RoundId, Instant)>,
    /// A node of version 1 would read a batch as one wide pattern. So batches wait until a round has met no such node.
    may_batch: bool,
    finished: VecDeque<Clean>,
    unsaved: VecDeque<Clean>,
    to_rerun: Vec<Pattern>,
    reruns: usize,
}

impl CleanQueue {
    pub(super) fn new(unconfirmed: PendingCleans) -> Self {
        let (cleans, waiting, running, finished, unsaved, to_rerun) = Default::default();
        Self {
            unconfirmed,
            cleans,
            waiting,
            running,
            gathering: None,
            may_batch: false,
            finished,
            unsaved,
            to_rerun,
            reruns: 0,
        }
    }

    pub(super) fn add(&mut self, now: Instant, pattern: Pattern, sender: Sender) {
        let readings = pattern.readings();
        let (parts_left, unreached) = (readings.len(), BTreeSet::new());
        let clean = Clean { pattern, sender, asked: now, parts_left, dropped: 0, unreached, change: None };
        let clean = Some(self.cleans.insert(Instant::NEVER, clean));
        self.waiting.extend(readings.into_iter().map(|pattern| Part { clean, pattern }));
    }

    /// Takes on a clean that nobody waits for. It counts as unconfirmed until a round has confirmed it.
    pub(super) fn add_unconfirmed(&mut self, pattern: &Pattern) {
        self.unconfirmed.extend(pattern.readings());
    }

    /// Has every unconfirmed pattern run again.
    pub(super) fn rerun_all(&mut self) {
        self.to_rerun = self.unconfirmed.patterns().cloned().collect();
    }

    /// Gives the round with this id what is waiting, if it is time for one. Returns that round's patterns.
    pub(super) fn start_round(&mut self, now: Instant, round: RoundId) -> Option<Arc<[Pattern]>> {
        while self.reruns < MAX_RERUNS
            && let Some(pattern) = self.to_rerun.pop()
        {
            self.reruns += 1;
            self.waiting.push_back(Part { clean: None, pattern });
        }
        if self.waiting.is_empty() || (now < self.next_round() && self.waiting.len() < MAX_BATCH_PATTERNS) {
            return None;
        }
        let (mut bytes, most) = (0, if self.may_batch { MAX_BATCH_PATTERNS } else { 1 });
        let fits = |part: &&Part| {
            bytes += part.pattern.bytes();
            bytes <= MAX_BATCH_BYTES
        };
        let count = self.waiting.iter().take(most).take_while(fits).count().max(1);
        let batch =
            Batch { parts: self.waiting.drain(..count).collect(), started: now, rounds: 0, mark: Mark::default() };
        self.gathering = self.may_batch.then(|| (round, now + GATHER_FOR));
        Some(self.restart(now, round, batch))
    }

    /// Gives a batch whose round has lapsed a new one.
    pub(super) fn restart(&mut self, now: Instant, round: RoundId, batch: Batch) -> Arc<[Pattern]> {
        let patterns = batch.parts.iter().map(|part| part.pattern.clone()).collect();
        self.running
            .insert(round, Batch { started: now, rounds: batch.rounds + 1, mark: self.unconfirmed.mark(), ..batch });
        patterns
    }

    pub(super) fn batch(&self, round: RoundId) -> Option<&Batch> {
        self.running.get(&round)
    }

    pub(super) fn rounds(&self) -> Vec<RoundId> {
        self.running.keys().copied().collect()
    }

    /// Takes a round's batch out, and credits its cleans with what the round has dropped.
    pub(super) fn end_round(&mut self, round: RoundId, report: Option<RoundReport>) -> Option<Batch> {
        self.gathering.take_if(|(latest, _)| *latest == round);
        let batch = self.running.remove(&round)?;
        let RoundReport { dropped, reads_batches } = report.unwrap_or_default();
        self.may_batch = reads_batches;
        for (part, dropped) in batch.parts.iter().zip(dropped) {
            if let Some(clean) = part.clean.and_then(|id| self.cleans.get_mut(id)) {
                clean.dropped = clean.dropped.saturating_add(dropped);
            }
        }
        Some(batch)
    }

    /// The batch has been confirmed. Returns whether that has changed the unconfirmed patterns.
    pub(super) fn confirm(&mut self, batch: Batch) -> bool {
        let mut has_changed = false;
        for part in batch.parts {
            has_changed |= self.unconfirmed.confirm(&part.pattern, batch.mark);
            self.finish_part(part.clean);
        }
        has_changed
    }

    /// The batch could not be confirmed without these hubs. Its new parts are kept, and `save` is called for them.
    pub(super) fn keep(&mut self, batch: Batch, unreached: &[String], mut save: impl FnMut() -> Change) {
        debug_assert!(!unreached.is_empty(), "an answer that names no hub would read as a confirmation");
        for Part { clean: id, pattern } in batch.parts {
            if let Some(clean) = id.and_then(|id| self.cleans.get_mut(id)) {
                self.unconfirmed.record(pattern);
                clean.unreached.extend(unreached.iter().cloned());
                clean.change = Some(save());
            }
            self.finish_part(id);
        }
    }

    /// A clean that can be answered: it is confirmed, or what keeps it `is_settled` on disk.
    pub(super) fn pop_finished(&mut self, is_settled: impl Fn(Change) -> bool) -> Option<Clean> {
        self.finished.pop_front().or_else(|| self.unsaved.pop_front_if(|clean| clean.change.is_none_or(is_settled)))
    }

    pub(super) fn unconfirmed(&self) -> impl ExactSizeIterator<Item = &Pattern> {
        self.unconfirmed.patterns()
    }

    /// How many cleans have not been answered, and how many are being run again.
    pub(super) fn len(&self) -> usize {
        self.cleans.len() + self.finished.len() + self.unsaved.len() + self.reruns
    }

    pub(super) fn is_full(&self) -> bool {
        self.len() >= MAX_CLEANS
    }

    /// When parts that are waiting get their round.
    pub(super) fn deadline(&self) -> Instant {
        if self.waiting.is_empty() { Instant::NEVER } else { self.next_round() }
    }

    fn next_round(&self) -> Instant {
        self.gathering.map_or(Instant::ZERO, |(_, until)| until)
    }

    fn finish_part(&mut self, clean: Option<CleanId>) {
        let Some(id) = clean else {
            self.reruns -= 1;
            return;
        };
        let parts_left = self.cleans.get_mut(id).map(|clean| {
            clean.parts_left -= 1;
            clean.parts_left
        });
        if let Some(clean) = (parts_left == Some(0)).then(|| self.cleans.remove(id)).flatten() {
            if clean.change.is_some() { &mut self.unsaved } else { &mut self.finished }.push_back(clean);
        }
    }
}
