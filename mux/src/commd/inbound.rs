//! Handles the requests of other hosts' commds.

use std::time::Duration;

use bytes::Bytes;
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::typed::Value;
use imip_wire::{Failure, Instant, Message, ServerId};

use super::ids::SessionId;
use super::mailbox::{Letter, MailboxSpace, Origin};
use super::relay::{Ask, Call, Envelope, Found, Open, Opened, Part, Progress, Report};
use super::session::Opening;
use super::timers::Timer;
use super::{Commd, Phase};

/// How long a request is held for news. A hub that drains waits for it, so this is short.
const HOLD: Duration = Duration::from_secs(1);

impl Commd {
    /// Handles a request of type `commd`, which only another mux's commd can have sent.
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

    fn open_session(&mut self, now: Instant, from: ServerId, open: Open) -> Result<SessionId, Failure> {
        self.hosts.found(&from);
        match self.sessions.plan_opening(&from, &open)? {
            Opening::Existing(id) => return Ok(id),
            Opening::Replaces(old) => old.into_iter().for_each(|id| self.end_session(id)),
        }
        // Adding `boot` keeps the ids from before a restart from being used again.
        let id = SessionId(self.boot.wrapping_add(self.number()));
        self.sessions.insert(now, id, from, open).map(|()| id)
    }

    /// Handles a message or a poll. The report goes out at once if there is news, and is otherwise held until there is.
    fn exchange(
        &mut self,
        now: Instant,
        reply_to: ReplyTo,
        from: &ServerId,
        progress: &Progress,
        message: Option<(Envelope, Bytes)>,
    ) -> Result<(), Failure> {
        self.sessions.handle_progress(now, from, progress)?;
        let (id, seq) = (progress.session, message.as_ref().map(|(envelope, _)| envelope.seq));
        let listens = message.as_ref().is_none_or(|(envelope, _)| envelope.life.is_some());
        let max_early_bytes = (self.phase == Phase::Running).then(|| self.config.total_bytes());
        let again = message.is_some_and(|message| !self.sessions.offer(now, id, message, max_early_bytes));
        let (placed, room) = self.place_in_turn(id, from, seq);
        let Some(session) = self.sessions.get_mut(id) else { return Ok(()) };
        // The sender of a synchronous message waits for it to be taken, so its mere arrival is no news.
        let has_news = session.has_unheard()
            || placed > usize::from(seq.is_some())
            || (seq.is_none() && progress.floor < session.next);
        if !listens || has_news || again || self.phase == Phase::Stopped {
            self.out.answer(reply_to, Report { room, again, ..session.report() }.to_response());
        } else {
            if let Some(earlier) = session.hold(reply_to) {
                self.out.answer(earlier, session.report().to_response());
            }
            self.timers.set(Timer::Session(id), now + HOLD);
        }
        Ok(())
    }

    /// Puts the messages whose turn has come in their mailboxes. Returns how many, and whether `seq` found plenty of space.
    fn place_in_turn(&mut self, id: SessionId, from: &ServerId, seq: Option<u64>) -> (usize, bool) {
        let (mut placed, mut has_room) = (0, false);
        while let Some((came, envelope, body)) = self.sessions.pop_in_turn(id) {
            placed += 1;
            let host = self.hosts.main_name_of(from);
            let (origin, until) = (Origin::Session(id, envelope.seq), envelope.life.map(|timeout| came + timeout));
            match self.place(&envelope.receiver, Letter { host, sender: envelope.sender, body, origin, until }) {
                Ok(space) => has_room |= space == MailboxSpace::Plenty && seq == Some(envelope.seq),
                Err(outcome) => self.sessions.log(id, envelope.seq, outcome),
            }
        }
        (placed, has_room)
    }

    /// Answers the held requests that have news, or have waited long enough.
    pub(super) fn report_news(&mut self) {
        while let Some((id, reply_to, report)) = self.sessions.pop_news() {
            self.timers.clear(Timer::Session(id));
            self.out.answer(reply_to, report.to_response());
        }
    }

    /// The session's messages stay in their mailboxes.
    fn end_session(&mut self, id: SessionId) {
        self.timers.clear(Timer::Session(id));
        if let Some((reply_to, report)) = self.sessions.remove(id) {
            self.out.answer(reply_to, report.to_response());
        }
    }

    pub(super) fn sweep_sessions(&mut self, now: Instant) {
        self.sessions.unused(now).into_iter().for_each(|id| self.end_session(id));
    }
}
