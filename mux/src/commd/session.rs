//! The table of sessions, in which other hosts send to this one.
//!
//! A session passes on each message once and in order, and keeps its outcome until the sender has heard it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;
use imip_wire::machine::ReplyTo;
use imip_wire::typed::Pair;
use imip_wire::{Code, Failure, Instant, ServerId};

use super::channel::GIVE_UP_AFTER;
use super::ids::SessionId;
use super::relay::{Envelope, Open, Outcome, Progress, Report, SESSION_ENDED, WINDOW};

const MAX_SESSIONS: usize = 1 << 16;
/// A host has one channel to us for each main name that its aliases have given us lately.
const MAX_SESSIONS_PER_HOST: usize = 16;
/// With this many outcomes unheard, no further message is taken.
const MAX_UNHEARD: usize = 1 << 14;
const MAX_OUTCOMES_PER_REPORT: usize = 1024;

pub(super) struct Session {
    /// The sending host, as the hub attests it.
    pub(super) from: ServerId,
    open: Open,
    /// The number of the message whose turn it is.
    pub(super) next: u64,
    /// Those that came before their turn, with the time that they came.
    early: BTreeMap<u64, (Instant, Envelope, Bytes)>,
    /// The outcomes that the sender has not heard, and how many it has.
    unheard: VecDeque<Pair<u64, Outcome>>,
    heard: u64,
    /// The request that waits for news.
    held: Option<ReplyTo>,
    used_at: Instant,
}

#[derive(Default)]
pub(super) struct Sessions {
    all: BTreeMap<SessionId, Session>,
    by_host: BTreeSet<(ServerId, SessionId)>,
    /// Those whose held request is to be answered.
    awake: BTreeSet<SessionId>,
    early_bytes: usize,
}

/// What a request to open a session leads to.
pub(super) enum Opening {
    /// It repeats the request that opened this session.
    Existing(SessionId),
    /// These sessions must end first, so that their late messages cannot arrive after the new session's.
    Replaces(Vec<SessionId>),
}

impl Session {
    pub(super) fn has_unheard(&self) -> bool {
        !self.unheard.is_empty()
    }

    /// Keeps a request until there is news. Returns the request that was held before, which the caller must answer.
    pub(super) fn hold(&mut self, request: ReplyTo) -> Option<ReplyTo> {
        self.held.replace(request)
    }

    pub(super) fn report(&self) -> Report {
        let outcomes: Vec<_> = self.unheard.iter().take(MAX_OUTCOMES_PER_REPORT).cloned().collect();
        // `next` says that all lower numbers arrived, unless an outcome says otherwise. So it is withheld if any is left out.
        let next = if outcomes.len() < self.unheard.len() { 0 } else { self.next };
        Report { next, skipped: self.heard, outcomes, room: false, again: false }
    }
}

impl Sessions {
    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(super) fn wake(&mut self, id: SessionId) {
        self.awake.insert(id);
    }

    pub(super) fn wake_all(&mut self) {
        self.awake.extend(self.all.keys());
    }

    pub(super) fn log(&mut self, id: SessionId, seq: u64, outcome: Outcome) {
        if let Some(session) = self.all.get_mut(&id) {
            session.unheard.push_back(Pair(seq, outcome));
            self.wake(id);
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (SessionId, &Session)> {
        self.all.iter().map(|(id, session)| (*id, session))
    }

    pub(super) fn get_mut(&mut self, id: SessionId) -> Option<&mut Session> {
        self.all.get_mut(&id)
    }

    pub(super) fn plan_opening(&self, from: &ServerId, open: &Open) -> Result<Opening, Failure> {
        let (mut replaced, mut others) = (Vec::new(), Vec::new());
        for (id, session) in self.of_host(from) {
            match &session.open {
                old if old.boot != open.boot => replaced.push(id),
                old if old.channel != open.channel => others.push((session.used_at, id)),
                old if old.opening < open.opening => replaced.push(id),
                old if old.opening == open.opening => return Ok(Opening::Existing(id)),
                _ => return Err(SESSION_ENDED.because("a later session has been opened")),
            }
        }
        replaced.extend(others.iter().min().filter(|_| others.len() >= MAX_SESSIONS_PER_HOST).map(|(_, id)| *id));
        Ok(Opening::Replaces(replaced))
    }

    pub(super) fn insert(&mut self, now: Instant, id: SessionId, from: ServerId, open: Open) -> Result<(), Failure> {
        if self.all.len() >= MAX_SESSIONS {
            return Err(Code::OVERLOADED.because(format!("{MAX_SESSIONS} hosts talk to this one, which is the most")));
        }
        let (next, early, unheard, heard, held) = Default::default();
        self.by_host.insert((from.clone(), id));
        self.all.insert(id, Session { from, open, next, early, unheard, heard, held, used_at: now });
        Ok(())
    }

    /// Forgets the outcomes that the sender has heard, and skips the messages that it has given up.
    pub(super) fn handle_progress(
        &mut self,
        now: Instant,
        from: &ServerId,
        progress: &Progress,
    ) -> Result<(), Failure> {
        let Some(session) = self.all.get_mut(&progress.session).filter(|session| session.from == *from) else {
            return Err(SESSION_ENDED.because("the session has ended"));
        };
        session.used_at = now;
        while session.heard < progress.heard && session.unheard.pop_front().is_some() {
            session.heard += 1;
        }
        session.next = session.next.max(progress.floor);
        Ok(())
    }

    /// Keeps a message for its turn, unless it is a duplicate. Returns false if it must be sent again later.
    ///
    /// `max_early_bytes` bounds the early messages of all sessions. It is `None` if no new message is accepted.
    pub(super) fn offer(
        &mut self,
        now: Instant,
        id: SessionId,
        (envelope, body): (Envelope, Bytes),
        max_early_bytes: Option<usize>,
    ) -> bool {
        let Some(session) = self.all.get_mut(&id) else { return false };
        let (seq, turn) = (envelope.seq, session.next);
        if seq < turn || session.early.contains_key(&seq) {
            return true;
        }
        let fits = max_early_bytes.is_some_and(|most| seq == turn || self.early_bytes < most)
            && session.unheard.len() < MAX_UNHEARD
            && seq - turn < WINDOW
            && seq != u64::MAX;
        if fits {
            self.early_bytes += body.len();
            session.early.insert(seq, (now, envelope, body));
        }
        fits
    }

    /// The message whose turn has come, with the time at which it arrived.
    pub(super) fn pop_in_turn(&mut self, id: SessionId) -> Option<(Instant, Envelope, Bytes)> {
        let session = self.all.get_mut(&id)?;
        loop {
            let (came, envelope, body) = session.early.first_entry().filter(|it| *it.key() <= session.next)?.remove();
            self.early_bytes -= body.len();
            // A lower number has been given up by its sender.
            if envelope.seq == session.next {
                session.next += 1;
                return Some((came, envelope, body));
            }
        }
    }

    /// A held request that has news or has waited long enough, and its answer.
    pub(super) fn pop_news(&mut self) -> Option<(SessionId, ReplyTo, Report)> {
        loop {
            let id = self.awake.pop_first()?;
            if let Some(session) = self.all.get_mut(&id)
                && let Some(reply_to) = session.held.take()
            {
                return Some((id, reply_to, session.report()));
            }
        }
    }

    /// Returns the session's held request, if it has one, and its answer.
    pub(super) fn remove(&mut self, id: SessionId) -> Option<(ReplyTo, Report)> {
        let mut session = self.all.remove(&id)?;
        self.early_bytes -= session.early.values().map(|(.., body)| body.len()).sum::<usize>();
        self.by_host.remove(&(session.from.clone(), id));
        debug_assert_eq!(self.by_host.len(), self.all.len());
        Some((session.held.take()?, session.report()))
    }

    /// The sessions that are long unused. A session outlives its channel, so that the sender can still settle its doubts.
    pub(super) fn unused(&self, now: Instant) -> Vec<SessionId> {
        self.iter().filter(|(_, session)| session.used_at + 2 * GIVE_UP_AFTER <= now).map(|(id, _)| id).collect()
    }

    fn of_host(&self, host: &ServerId) -> impl Iterator<Item = (SessionId, &Session)> {
        let ids = self.by_host.range((host.clone(), SessionId(0))..=(host.clone(), SessionId(u64::MAX)));
        ids.filter_map(|(_, id)| Some((*id, self.all.get(id)?)))
    }
}
