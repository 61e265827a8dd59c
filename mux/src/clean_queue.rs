//! The cleans that a mux has taken, from their arrival to their answer. One that no hub has run is kept on disk.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use imip_cache::{Settlement, Usage};
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::state::Change;
use imip_wire::{Instant, Kind, MAX_TIMEOUT, Mark, Message, Pattern, PendingCleans, Table};

imip_wire::table_id! {
    pub(crate) CleanId
}

/// How long the cleans rest after the hub has said `busy`.
const PAUSE: Duration = Duration::from_millis(50);
/// How often those on disk are tried again on a link that stays up.
const REPLAY_EVERY: Duration = Duration::from_secs(5);

pub(crate) struct Clean {
    pub(crate) pattern: Pattern,
    /// The mid that sent it. `None` for one that is replayed from the disk.
    pub(crate) mid: Option<LinkId>,
    pub(crate) reply_to: Option<ReplyTo>,
    /// For the hub that holds the announcement which this clean settles.
    pub(crate) settlement: Option<Settlement>,
    pub(crate) asked: Instant,
    pub(crate) timeout: Duration,
}

/// A clean that is over, and its answer. Without one, nobody is waiting.
pub(crate) struct Finished(pub(crate) Clean, pub(crate) Option<Message>);

pub(crate) struct CleanQueue {
    pending: PendingCleans,
    /// `pending` has changed, and the state has yet to be told.
    is_unsaved: bool,
    /// The latest change to the state that `pending` has caused.
    latest_change: Change,
    open: Table<Clean, CleanId>,
    /// By the mid that sent them. The mids take turns, so that one's flood holds up no other's clean.
    unsent: BTreeSet<(Option<LinkId>, CleanId)>,
    last_turn: Option<LinkId>,
    /// Unsent too, but in `pending` already, and here only because a mid waits for the answer.
    kept: BTreeSet<CleanId>,
    /// Those that the hub has, each with its size and the mark at which it was sent.
    at_hub: BTreeMap<CleanId, (usize, Mark)>,
    bytes_at_hub: usize,
    finished: VecDeque<Finished>,
    /// Answers which say that their clean is kept, until the change that keeps it is on disk.
    to_be_kept: VecDeque<(Option<Change>, Finished)>,
    resume_at: Option<Instant>,
    next_replay: Instant,
}

impl CleanQueue {
    pub(crate) fn new(pending: PendingCleans) -> Self {
        let (open, unsent, kept, at_hub, finished, to_be_kept, latest_change) = Default::default();
        Self {
            pending,
            is_unsaved: false,
            latest_change,
            open,
            unsent,
            last_turn: None,
            kept,
            at_hub,
            bytes_at_hub: 0,
            finished,
            to_be_kept,
            resume_at: None,
            next_replay: Instant::ZERO,
        }
    }

    pub(crate) fn add(&mut self, clean: Clean) {
        let id = self.open.insert(clean.asked + clean.timeout, clean);
        self.queue(id);
    }

    /// Takes on a clean that nobody waits for. It is kept on disk until a hub has run it.
    pub(crate) fn add_unattended(&mut self, pattern: Pattern) {
        self.record(pattern);
        self.next_replay = Instant::ZERO;
    }

    /// Opens a clean for each pattern on disk that has none, if that is due.
    pub(crate) fn replay_if_due(&mut self, now: Instant) {
        if now < self.next_replay {
            return;
        }
        self.next_replay = now + REPLAY_EVERY;
        let is_current = |id: &CleanId| self.at_hub.get(id).is_none_or(|(_, mark)| *mark == self.pending.mark());
        let open = self.open.select(|_| true).into_iter().filter(is_current);
        let open: BTreeSet<&Pattern> = open.filter_map(|id| Some(&self.open.get(id)?.pattern)).collect();
        let idle: Vec<Pattern> = self.pending.patterns().filter(|pattern| !open.contains(pattern)).cloned().collect();
        for pattern in idle {
            self.add(Clean { pattern, mid: None, reply_to: None, settlement: None, asked: now, timeout: MAX_TIMEOUT });
        }
    }

    /// The next clean to send to the hub, if the window has room for it.
    pub(crate) fn pop_to_send(&mut self, now: Instant) -> Option<(CleanId, Message)> {
        self.resume_at.take_if(|at| *at <= now);
        let window = Usage { messages: self.at_hub.len(), bytes: self.bytes_at_hub };
        if self.resume_at.is_some() || window.reaches(Usage::CLEAN_WINDOW) {
            return None;
        }
        let id = self.kept.pop_first().or_else(|| self.pop_unsent())?;
        let pattern = &self.open.get(id)?.pattern;
        self.at_hub.insert(id, (pattern.bytes(), self.pending.mark()));
        self.bytes_at_hub += pattern.bytes();
        Some((id, pattern.to_message()))
    }

    /// With no hub, puts the unsent cleans on disk. Those that nobody waits for then hold up no mid.
    pub(crate) fn keep_unsent(&mut self) {
        (self.next_replay, self.resume_at) = (Instant::ZERO, None);
        while let Some(id) = self.pop_unsent() {
            let Some(clean) = self.open.get(id) else { continue };
            let is_awaited = clean.reply_to.is_some();
            self.record(clean.pattern.clone());
            if is_awaited {
                self.kept.insert(id);
            } else {
                self.finished.extend(self.open.remove(id).map(|clean| Finished(clean, None)));
            }
        }
    }

    /// A clean has come back from the hub undone.
    pub(crate) fn send_again(&mut self, id: CleanId) {
        self.leave_window(id);
        self.queue(id);
    }

    pub(crate) fn handle_answer(&mut self, now: Instant, id: CleanId, answer: Message) {
        if answer.kind == Kind::Busy {
            self.resume_at = Some(now + PAUSE);
            return self.send_again(id);
        }
        let sent = self.leave_window(id);
        if answer.kind != Kind::Cleaned {
            return self.give_up(id, answer);
        }
        // With `unreached`, the hub has it on its own disk.
        if let Some(clean) = self.open.remove(id) {
            self.is_unsaved |= sent.is_some_and(|sent| self.pending.confirm(&clean.pattern, sent));
            self.finished.push_back(Finished(clean, Some(answer)));
        }
    }

    /// Keeps a clean for later. Its mid gets `answer` once that is so on disk.
    pub(crate) fn give_up(&mut self, id: CleanId, answer: Message) {
        let Some(clean) = self.open.remove(id) else { return };
        self.kept.remove(&id);
        self.unsent.remove(&(clean.mid, id));
        self.record(clean.pattern.clone());
        self.to_be_kept.push_back((None, Finished(clean, Some(answer))));
    }

    /// A clean whose time is up at `now`, with its timeout. It must be given up.
    pub(crate) fn expired(&self, now: Instant) -> Option<(CleanId, Duration)> {
        self.open.expired(now).and_then(|id| Some((id, self.open.get(id)?.timeout)))
    }

    /// Calls `save` if what is kept has changed.
    pub(crate) fn save_changes(&mut self, save: impl FnOnce() -> Change) {
        if std::mem::take(&mut self.is_unsaved) {
            self.latest_change = save();
        }
        let new = self.to_be_kept.iter_mut().rev().take_while(|(change, _)| change.is_none());
        new.for_each(|(change, _)| *change = Some(self.latest_change));
    }

    /// A clean that a hub has run, or that nobody waits for.
    pub(crate) fn pop_finished(&mut self) -> Option<Finished> {
        self.finished.pop_front()
    }

    /// A clean that was given up, and the change that keeps it, once that `is_settled` on disk.
    pub(crate) fn pop_kept(&mut self, is_settled: impl Fn(Change) -> bool) -> Option<(Change, Finished)> {
        let (change, finished) = self.to_be_kept.pop_front_if(|(change, _)| change.is_some_and(is_settled))?;
        Some((change?, finished))
    }

    /// The patterns that are kept on disk.
    pub(crate) fn pending(&self) -> impl ExactSizeIterator<Item = &Pattern> {
        self.pending.patterns()
    }

    /// How many cleans have not been answered.
    pub(crate) fn len(&self) -> usize {
        self.open.len() + self.finished.len() + self.to_be_kept.len()
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.open.deadline().min(self.resume_at.unwrap_or(Instant::NEVER))
    }

    fn record(&mut self, pattern: Pattern) {
        self.is_unsaved |= self.pending.record(pattern);
    }

    fn queue(&mut self, id: CleanId) {
        self.unsent.extend(self.open.get(id).map(|clean| (clean.mid, id)));
    }

    fn pop_unsent(&mut self) -> Option<CleanId> {
        let next = *self.unsent.range((self.last_turn, u64::MAX.into())..).next().or(self.unsent.first())?;
        self.unsent.remove(&next);
        self.last_turn = next.0;
        Some(next.1)
    }

    fn leave_window(&mut self, id: CleanId) -> Option<Mark> {
        let (bytes, sent) = self.at_hub.remove(&id)?;
        self.bytes_at_hub -= bytes;
        Some(sent)
    }
}
