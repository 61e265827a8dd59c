//! The mids' cleans, which a hub runs. One that finds no hub is kept on disk until there is one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use imip_cache::{Mark, PendingCleans, Usage};
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::typed::Value;
use imip_wire::{Failure, Instant, Kind, MAX_TIMEOUT, Message, Pattern, Table};

use crate::{Mux, Purpose};

/// How long the cleans rest after the hub has said `busy`.
const PAUSE: Duration = Duration::from_millis(50);
/// How often those that are owed are tried again on a link that stays up.
const REPLAY_EVERY: Duration = Duration::from_secs(5);

pub(crate) type CleanId = u64;

struct Clean {
    pattern: Pattern,
    /// The mid that sent it, and its my-ref if it gave one. `None` for one that is replayed from the backlog.
    source: Option<(LinkId, Option<ReplyTo>)>,
    asked: Instant,
    timeout: Duration,
    /// The backlog's mark when it was last sent.
    sent_at: Mark,
}

impl Clean {
    fn mid(&self) -> Option<LinkId> {
        self.source.as_ref().map(|(link, _)| *link)
    }
}

pub(crate) struct Cleans {
    pub(crate) owed: PendingCleans,
    open: Table<Clean>,
    /// By the mid that sent them. The mids take turns, so that one's flood holds up no other's clean.
    unsent: BTreeSet<(Option<LinkId>, CleanId)>,
    last_turn: Option<LinkId>,
    /// Unsent too, but in the backlog already, and here only because a mid waits for the answer.
    kept: BTreeSet<CleanId>,
    /// Those that the hub has, each with its size.
    at_hub: BTreeMap<CleanId, usize>,
    bytes_at_hub: usize,
    resume_at: Option<Instant>,
    next_replay: Instant,
}

impl Cleans {
    pub(crate) fn new(owed: PendingCleans) -> Self {
        let (open, unsent, kept, at_hub) = Default::default();
        Self {
            owed,
            open,
            unsent,
            last_turn: None,
            kept,
            at_hub,
            bytes_at_hub: 0,
            resume_at: None,
            next_replay: Instant::ZERO,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.open.len()
    }

    /// A clean has come back from the hub undone.
    pub(crate) fn send_again(&mut self, id: CleanId) {
        self.leave_window(id);
        self.queue(id);
    }

    fn queue(&mut self, id: CleanId) {
        self.unsent.extend(self.open.get(id).map(|clean| (clean.mid(), id)));
    }

    fn pop_unsent(&mut self) -> Option<CleanId> {
        let next = *self.unsent.range((self.last_turn, CleanId::MAX)..).next().or(self.unsent.first())?;
        self.unsent.remove(&next);
        self.last_turn = next.0;
        Some(next.1)
    }

    fn leave_window(&mut self, id: CleanId) {
        self.bytes_at_hub -= self.at_hub.remove(&id).unwrap_or(0);
    }

    fn is_window_full(&self) -> bool {
        Usage { messages: self.at_hub.len(), bytes: self.bytes_at_hub }.reaches(Usage::CLEAN_WINDOW)
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.open.deadline().min(self.resume_at.unwrap_or(Instant::NEVER))
    }
}

impl Mux {
    pub(crate) fn handle_clean(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        let pattern = Pattern::from_fields(&message.fields)?;
        let timeout = Option::<Duration>::read("timeout", message.fields.get("timeout"))?;
        let asker = match ReplyTo::of(link, message).map(|asker| self.admit(asker)) {
            Some(None) => return Ok(()),
            asker => asker.flatten(),
        };
        self.desk.in_flight.take(link, pattern.bytes());
        self.open_clean(now, pattern, Some((link, asker)), timeout.map_or(MAX_TIMEOUT, |asked| asked.min(MAX_TIMEOUT)));
        Ok(())
    }

    pub(crate) fn send_cleans(&mut self, now: Instant) {
        self.cleans.resume_at.take_if(|at| *at <= now);
        let Some(hub) = self.uplinks.current else { return self.keep_cleans(now) };
        if self.cleans.next_replay <= now && self.drain.is_none() {
            self.replay_owed(now);
        }
        while !self.cleans.is_window_full()
            && self.cleans.resume_at.is_none()
            && let Some(id) = self.cleans.kept.pop_first().or_else(|| self.cleans.pop_unsent())
        {
            let Some(clean) = self.cleans.open.get_mut(id) else { continue };
            clean.sent_at = self.cleans.owed.mark();
            self.cleans.at_hub.insert(id, clean.pattern.bytes());
            self.cleans.bytes_at_hub += clean.pattern.bytes();
            self.references.ask(&mut self.out, hub, clean.pattern.to_message(), now + MAX_TIMEOUT, Purpose::Clean(id));
        }
    }

    pub(crate) fn handle_clean_answer(&mut self, now: Instant, id: CleanId, answer: Message) {
        if answer.kind == Kind::Busy {
            self.cleans.resume_at = Some(now + PAUSE);
            return self.cleans.send_again(id);
        }
        self.cleans.leave_window(id);
        let Some(clean) = self.cleans.open.remove(id) else { return };
        // With `unreached`, the hub has it on its own disk.
        if answer.kind != Kind::Cleaned {
            self.owe(&clean.pattern);
        } else if self.cleans.owed.pay(&clean.pattern, clean.sent_at) {
            self.saver.touch();
        }
        self.finish_clean(now, clean, Some(answer));
    }

    pub(crate) fn expire_cleans(&mut self, now: Instant) {
        while let Some(id) = self.cleans.open.expired(now) {
            self.give_up_on_clean(now, id);
        }
    }

    /// Answers every clean that is still open, and keeps them all for our next start.
    pub(crate) fn give_up_on_cleans(&mut self, now: Instant) {
        self.cleans.open.select(|_| true).into_iter().for_each(|id| self.give_up_on_clean(now, id));
    }

    fn give_up_on_clean(&mut self, now: Instant, id: CleanId) {
        let Some(clean) = self.cleans.open.remove(id) else { return };
        self.cleans.kept.remove(&id);
        self.cleans.unsent.remove(&(clean.mid(), id));
        self.owe(&clean.pattern);
        let failure = match self.uplinks.current {
            Some(_) => Failure::timed_out(clean.timeout, "the hubs; the clean is kept and will be sent again"),
            None => self.no_hub(now, "no hub could be reached; the clean is kept and will be sent when there is one"),
        };
        self.finish_clean(now, clean, Some(failure.to_message()));
    }

    /// With no hub, moves the unsent cleans to the backlog. Those that nobody waits for then hold up no mid.
    fn keep_cleans(&mut self, now: Instant) {
        self.cleans.next_replay = Instant::ZERO;
        while let Some(id) = self.cleans.pop_unsent() {
            let Some(clean) = self.cleans.open.get(id) else { continue };
            let is_awaited = matches!(clean.source, Some((_, Some(_))));
            self.owe(&clean.pattern.clone());
            if is_awaited {
                self.cleans.kept.insert(id);
            } else if let Some(clean) = self.cleans.open.remove(id) {
                self.finish_clean(now, clean, None);
            }
        }
    }

    fn replay_owed(&mut self, now: Instant) {
        self.cleans.next_replay = now + REPLAY_EVERY;
        let open = self.cleans.open.select(|_| true);
        let open: BTreeSet<&Pattern> = open.iter().filter_map(|id| Some(&self.cleans.open.get(*id)?.pattern)).collect();
        let idle: Vec<Pattern> = self.cleans.owed.patterns().filter(|owed| !open.contains(owed)).cloned().collect();
        idle.into_iter().for_each(|pattern| self.open_clean(now, pattern, None, MAX_TIMEOUT));
    }

    fn open_clean(
        &mut self,
        now: Instant,
        pattern: Pattern,
        source: Option<(LinkId, Option<ReplyTo>)>,
        timeout: Duration,
    ) {
        let clean = Clean { pattern, source, asked: now, timeout, sent_at: Mark::default() };
        let id = self.cleans.open.insert(now + timeout, clean);
        self.cleans.queue(id);
    }

    fn owe(&mut self, pattern: &Pattern) {
        self.cleans.owed.add(pattern.clone());
        self.saver.touch();
    }

    fn finish_clean(&mut self, now: Instant, clean: Clean, answer: Option<Message>) {
        let Some((link, asker)) = clean.source else { return };
        self.desk.in_flight.release(link, clean.pattern.bytes());
        let Some(answer) = answer else { return };
        let confirmed = answer.kind == Kind::Cleaned && answer.fields.get("unreached").is_none();
        self.desk.tally.count_clean(confirmed, now - clean.asked);
        if let Some(asker) = asker {
            self.out.answer(asker, answer);
        }
    }
}
