//! Messages from another host: each is taken once, in its turn, and its outcome is kept until the sender has heard it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::typed::{Pair, Value};
use imip_wire::{Code, Failure, Instant, Message, ServerId};

use super::channel::GIVE_UP_AFTER;
use super::mailbox::{Letter, MailboxSpace, Origin};
use super::relay::{Ask, Call, Envelope, Found, Open, Opened, Outcome, Part, Progress, Report, SESSION_ENDED, WINDOW};
use super::timers::Timer;
use super::{Commd, Phase, SessionId};

/// How long a request is held for news. A hub that drains waits for it, so this is short.
const HOLD: Duration = Duration::from_secs(1);
const MAX_SESSIONS: usize = 1 << 16;
/// A host has one channel to us for each main name that its aliases have given us lately.
const MAX_SESSIONS_PER_HOST: usize = 16;
/// With this many outcomes unheard, no further message is taken.
const MAX_UNHEARD: usize = 1 << 14;
const MAX_OUTCOMES_PER_REPORT: usize = 1024;

pub(super) struct Session {
    /// As the hub vouches.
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
    pub(super) all: BTreeMap<SessionId, Session>,
    by_host: BTreeSet<(ServerId, SessionId)>,
    /// Those whose held request is to be answered.
    awake: BTreeSet<SessionId>,
    early_bytes: usize,
}

impl Session {
    fn report(&self) -> Report {
        let outcomes: Vec<_> = self.unheard.iter().take(MAX_OUTCOMES_PER_REPORT).cloned().collect();
        // A refusal among the outcomes that are left out must not pass for an arrival.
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

    fn of_host(&self, host: &ServerId) -> impl Iterator<Item = (SessionId, &Session)> {
        let ids = self.by_host.range((host.clone(), 0)..=(host.clone(), SessionId::MAX));
        ids.filter_map(|(_, id)| Some((*id, self.all.get(id)?)))
    }
}

impl Commd {
    /// Takes a request of type `commd`, which only another mux's commd can have sent.
    pub(crate) fn handle_request(&mut self, now: Instant, link: LinkId, request: &Message) -> Result<(), Failure> {
        let (reply_to, from) = (ReplyTo::required(link, request)?, ServerId::read("from", request.fields.get("from"))?);
        match Call::read(request)? {
            Call::Open(open) => {
                let session = self.open_session(now, from, open)?;
                self.out.answer(reply_to, Opened { session }.to_response());
            }
            Call::Message(progress, envelope) => {
                self.exchange(now, reply_to, &from, &progress, Some((envelope, request.body.clone())))?;
            }
            Call::Poll(progress) => self.exchange(now, reply_to, &from, &progress, None)?,
            Call::Ask(Ask { about }) => {
                let found = self.commprocs.matching(&about).next().is_some();
                self.out.answer(reply_to, Found { found }.to_response());
            }
        }
        Ok(())
    }

    /// Ending the sessions that this one succeeds keeps their stragglers from arriving after its own messages.
    fn open_session(&mut self, now: Instant, from: ServerId, open: Open) -> Result<SessionId, Failure> {
        self.hosts.found(&from);
        let (mut succeeded, mut others) = (Vec::new(), Vec::new());
        for (id, session) in self.sessions.of_host(&from) {
            match &session.open {
                old if old.boot != open.boot => succeeded.push(id),
                old if old.channel != open.channel => others.push((session.used_at, id)),
                old if old.opening < open.opening => succeeded.push(id),
                old if old.opening == open.opening => return Ok(id),
                _ => return Err(SESSION_ENDED.because("a later session has been opened")),
            }
        }
        succeeded.extend(others.iter().min().filter(|_| others.len() >= MAX_SESSIONS_PER_HOST).map(|(_, id)| *id));
        succeeded.into_iter().for_each(|id| self.end_session(id));
        if self.sessions.all.len() >= MAX_SESSIONS {
            return Err(Code::OVERLOADED.because(format!("{MAX_SESSIONS} hosts talk to this one, which is the most")));
        }
        // Starting from `boot` keeps a session from before a restart from being taken for a new one.
        let id = self.boot.wrapping_add(self.number());
        let (next, early, unheard, heard, held) = Default::default();
        self.sessions.by_host.insert((from.clone(), id));
        self.sessions.all.insert(id, Session { from, open, next, early, unheard, heard, held, used_at: now });
        Ok(id)
    }

    /// Takes in the sender's progress and perhaps a message, and reports: at once, or when there is news.
    fn exchange(
        &mut self,
        now: Instant,
        reply_to: ReplyTo,
        from: &ServerId,
        progress: &Progress,
        message: Option<(Envelope, Bytes)>,
    ) -> Result<(), Failure> {
        let id = progress.session;
        let Some(session) = self.sessions.all.get_mut(&id).filter(|session| session.from == *from) else {
            return Err(SESSION_ENDED.because("the session has ended"));
        };
        session.used_at = now;
        while session.heard < progress.heard && session.unheard.pop_front().is_some() {
            session.heard += 1;
        }
        session.next = session.next.max(progress.floor);
        let (turn, seq) = (session.next, message.as_ref().map(|(envelope, _)| envelope.seq));
        let listens = message.as_ref().is_none_or(|(envelope, _)| envelope.life.is_some());
        let mut again = false;
        if let Some((envelope, body)) = message.filter(|(it, _)| it.seq >= turn && !session.early.contains_key(&it.seq))
        {
            again = self.phase != Phase::Running
                || session.unheard.len() >= MAX_UNHEARD
                || envelope.seq - turn >= WINDOW
                || envelope.seq == u64::MAX
                || (envelope.seq > turn && self.sessions.early_bytes >= self.config.total_bytes());
            if !again {
                self.sessions.early_bytes += body.len();
                session.early.insert(envelope.seq, (now, envelope, body));
            }
        }
        let (placed, room) = self.place_in_turn(id, seq);
        let Some(session) = self.sessions.all.get_mut(&id) else { return Ok(()) };
        // The sender of a synchronous message has no use for the news that it has arrived.
        let has_news = !session.unheard.is_empty()
            || placed > usize::from(seq.is_some())
            || (seq.is_none() && progress.floor < session.next);
        if !listens || has_news || again || self.phase == Phase::Stopped {
            self.out.answer(reply_to, Report { room, again, ..session.report() }.to_response());
        } else {
            if let Some(earlier) = session.held.replace(reply_to) {
                self.out.answer(earlier, session.report().to_response());
            }
            self.timers.set(Timer::Session(id), now + HOLD);
        }
        Ok(())
    }

    /// Puts the messages whose turn has come in their mailboxes. Returns how many, and whether `seq` found room.
    fn place_in_turn(&mut self, id: SessionId, seq: Option<u64>) -> (usize, bool) {
        let (mut placed, mut has_room) = (0, false);
        while let Some(session) = self.sessions.all.get_mut(&id)
            && let Some(first) = session.early.first_entry().filter(|first| *first.key() <= session.next)
        {
            let (came, envelope, body) = first.remove();
            self.sessions.early_bytes -= body.len();
            // One below the floor has been given up by its sender.
            if envelope.seq < session.next {
                continue;
            }
            session.next += 1;
            placed += 1;
            let host = self.hosts.main_name_of(&session.from);
            let (origin, until) = (Origin::Session(id, envelope.seq), envelope.life.map(|life| came + life));
            match self.place(&envelope.receiver, Letter { host, sender: envelope.sender, body, origin, until }) {
                Ok(room) => has_room |= room == MailboxSpace::Plenty && seq == Some(envelope.seq),
                Err(outcome) => self.sessions.log(id, envelope.seq, outcome),
            }
        }
        (placed, has_room)
    }

    /// Answers the held requests that have news, or have waited long enough.
    pub(super) fn report_news(&mut self) {
        while let Some(id) = self.sessions.awake.pop_first() {
            if let Some(session) = self.sessions.all.get_mut(&id)
                && let Some(reply_to) = session.held.take()
            {
                self.timers.clear(Timer::Session(id));
                self.out.answer(reply_to, session.report().to_response());
            }
        }
    }

    /// Its messages stay in their mailboxes.
    fn end_session(&mut self, id: SessionId) {
        let Some(session) = self.sessions.all.remove(&id) else { return };
        self.timers.clear(Timer::Session(id));
        self.sessions.early_bytes -= session.early.values().map(|(.., body)| body.len()).sum::<usize>();
        if let Some(reply_to) = &session.held {
            self.out.answer(reply_to.clone(), session.report().to_response());
        }
        self.sessions.by_host.remove(&(session.from, id));
    }

    /// A session outlives its channel, which would otherwise have to give up on what was in doubt.
    pub(super) fn sweep_sessions(&mut self, now: Instant) {
        let old = self.sessions.all.iter().filter(|(_, session)| session.used_at + 2 * GIVE_UP_AFTER <= now);
        old.map(|(id, _)| *id).collect::<Vec<_>>().into_iter().for_each(|id| self.end_session(id));
    }
}
