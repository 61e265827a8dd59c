//! Sends to other hosts: finds each, keeps a session with it, and repeats what was lost.
//!
//! Within a session a message can be repeated freely, since the other host takes each number once and in order. A new
//! session does not know the old one's numbers. So the messages that may have arrived then fail, and only the rest are
//! sent again.

use std::time::Duration;

use bytes::Bytes;
use imip_wire::machine::LinkId;
use imip_wire::typed::Pair;
use imip_wire::{Code, Failure, Instant, Kind, Loss, MAX_TIMEOUT, Message, ServerId};

use super::Commd;
use super::channel::{CONFIRM_TIMEOUT, CallPurpose, GIVE_UP_AFTER, Stage};
use super::ids::{ChannelId, SessionId};
use super::mailbox::MailboxSpace;
use super::relay::{Ask, Call, Envelope, Found, Open, Opened, Part, Report, SESSION_ENDED};
use super::send_state::Sending;
use super::timers::Timer;
use super::window::Attempt;

/// commd's my-refs start here, far above the mux's own. The mux does not wait for them before it closes a hub's link.
const FIRST_REFERENCE: u64 = 1 << 60;

/// The pause after a failed request.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

impl Commd {
    pub(super) fn channel_to(&mut self, now: Instant, host: ServerId) -> Result<ChannelId, Failure> {
        let new_id = ChannelId(self.number());
        self.channels.open(now, host, new_id)
    }

    pub(super) fn is_out_of_reach(&self, now: Instant, id: ChannelId) -> bool {
        self.hub.is_none()
            || self.channels.all.get(&id).is_some_and(|channel| channel.answered_at + CONFIRM_TIMEOUT <= now)
    }

    pub(super) fn may_have_arrived(&self, sending: &Sending) -> bool {
        let Some((id, seq)) = sending.route else { return true };
        self.channels
            .all
            .get(&id)
            .zip(seq)
            .is_some_and(|(channel, seq)| channel.window.may_have_arrived(seq) && channel.window.id_of(seq).is_some())
    }

    /// Why a channel does not get through.
    pub(super) fn trouble_with(&self, route: Option<(ChannelId, Option<u64>)>) -> &str {
        match route.and_then(|(id, _)| self.channels.all.get(&id)?.trouble.as_ref()) {
            _ if self.hub.is_none() => "this mux has no hub; see the log of mi_mux",
            Some(trouble) => &trouble.message,
            None => "its host does not answer; imipctl topology lists those that are connected",
        }
    }

    pub(super) fn run_channels(&mut self, now: Instant) {
        while let Some(id) = self.channels.pop_awake() {
            let Some(channel) = self.channels.all.get(&id) else { continue };
            let may_send = self.hub.is_some() && !self.timers.is_set(Timer::Channel(id));
            match &channel.stage {
                Stage::Open(server, session) if may_send => self.send_all(now, id, &server.clone(), *session),
                _ if channel.in_flight > 0 => {}
                Stage::Ending => self.restart_channel(id),
                Stage::Open(..) => {}
                _ if !channel.has_work() => drop(self.channels.remove(id)),
                Stage::Seeking | Stage::SeekingAliases if may_send => self.seek(now, id),
                _ => {}
            }
        }
    }

    fn seek(&mut self, now: Instant, id: ChannelId) {
        let Some(channel) = self.channels.all.get(&id) else { return };
        let open = Call::Open(Open { boot: self.boot, channel: id.0, opening: channel.opening });
        let names = match channel.stage {
            Stage::Seeking => vec![channel.host.clone()],
            _ => self.hosts.aliases().of(&channel.host).unwrap_or_default().to_vec(),
        };
        if names.is_empty() {
            self.fail_to_find(now, id);
        }
        names.iter().for_each(|name| self.call(now, id, name, CallPurpose::Open(name.clone()), &open, Bytes::new()));
    }

    /// No mux has any of the host's names, so the waiting calls fail. Messages whose calls were answered are retried.
    fn fail_to_find(&mut self, now: Instant, id: ChannelId) {
        let Some(channel) = self.channels.get(id) else { return };
        let host = channel.host.clone();
        if self.hosts.not_found(&host) {
            return self.resolve_again(now, |other| *other == host);
        }
        let failure = Code::NO_DESTINATION
            .because(format!("the host {host} is unknown: no such mux is connected; see imipctl topology"));
        (channel.stage, channel.trouble) = (Stage::Seeking, Some(failure.clone()));
        let (questions, sendings) = (std::mem::take(&mut channel.questions), channel.window.ids());
        self.timers.set(Timer::Channel(id), now + RETRY_PAUSE);
        questions.into_iter().for_each(|question| self.answer_question(question, Err(failure.clone())));
        for sending in sendings {
            if self.sendings.get(&sending).is_some_and(|sending| sending.reply_to.is_some()) {
                self.conclude(sending, Err(failure.clone()));
            }
        }
    }

    fn send_all(&mut self, now: Instant, id: ChannelId, server: &ServerId, session: SessionId) {
        while let Some(question) = self.channels.all.get_mut(&id).and_then(|channel| channel.questions.pop_first()) {
            match self.lookups.pattern_of(question) {
                Some(about) => {
                    self.call(now, id, server, CallPurpose::Ask(question), &Call::Ask(Ask { about }), Bytes::new())
                }
                None => self.answer_question(question, Ok(())),
            }
        }
        while let Some(channel) = self.channels.all.get_mut(&id)
            && let Some((seq, next)) =
                channel.window.next_to_send(|id| self.sendings.get(&id).map_or(0, Sending::bytes))
            && let Some(sending) = self.sendings.get_mut(&next)
        {
            sending.route = Some((id, Some(seq)));
            let life = sending.until().map(|until| until - now);
            let envelope = Envelope { seq, sender: sending.sender.clone(), receiver: sending.to.pattern.clone(), life };
            let (call, body) = (Call::Message(channel.progress(session), envelope), sending.body.clone());
            self.call(
                now,
                id,
                server,
                CallPurpose::Message { seq, listens: life.is_some() },
                &call,
                body.unwrap_or_default(),
            );
        }
        if let Some(channel) = self.channels.all.get(&id).filter(|it| it.listening == 0 && it.window.awaits_news()) {
            self.call(now, id, server, CallPurpose::Poll, &Call::Poll(channel.progress(session)), Bytes::new());
        }
    }

    fn call(&mut self, now: Instant, id: ChannelId, server: &ServerId, purpose: CallPurpose, call: &Call, body: Bytes) {
        let Some((hub, channel)) = self.hub.zip(self.channels.all.get_mut(&id)) else { return };
        channel.in_flight += 1;
        channel.listening += usize::from(purpose.listens());
        self.channels.calls_made += 1;
        let request = call.to_request(server, self.boot.wrapping_add(self.channels.calls_made)).with_body(body);
        // The hub answers a timeout itself, so this deadline only guards against a hub that never answers.
        let number = self.channels.calls.insert(now + MAX_TIMEOUT + CONFIRM_TIMEOUT, (hub, id, purpose));
        self.out.send(hub, request.asking(FIRST_REFERENCE + number));
    }

    pub(crate) fn handle_answer(&mut self, now: Instant, link: LinkId, answer: &Message) {
        let number = answer.answers().and_then(|number| number.checked_sub(FIRST_REFERENCE));
        if let Some(number) = number.filter(|it| self.channels.calls.get(*it).is_some_and(|call| call.0 == link)) {
            self.end_call(now, number, answer);
        }
    }

    pub(super) fn lose_calls(&mut self, now: Instant, link: LinkId) {
        if self.channels.calls.is_empty() {
            return;
        }
        for number in self.channels.calls.select(|call| call.0 == link) {
            self.end_call(now, number, &Loss::Hub.failure().to_message());
        }
    }

    pub(super) fn expire_calls(&mut self, now: Instant) {
        while let Some(number) = self.channels.calls.expired(now) {
            self.end_call(now, number, &Failure::timed_out(MAX_TIMEOUT, "the hub").to_message());
        }
    }

    fn end_call(&mut self, now: Instant, number: u64, answer: &Message) {
        let Some((_, id, purpose)) = self.channels.calls.remove(number) else { return };
        let Some(channel) = self.channels.get(id) else { return };
        channel.in_flight -= 1;
        channel.listening -= usize::from(purpose.listens());
        let taken = match (&answer.kind, &purpose) {
            (Kind::Busy, _) => Err(None),
            (Kind::Response, _) => {
                (channel.answered_at, channel.trouble) = (now, None);
                self.handle_response(now, id, &purpose, answer).map_err(Some)
            }
            _ => Err(Some(Failure::from_message(answer))),
        };
        if let Err(failure) = taken {
            self.handle_failure(now, id, &purpose, failure);
        }
    }

    fn handle_response(
        &mut self,
        now: Instant,
        id: ChannelId,
        purpose: &CallPurpose,
        answer: &Message,
    ) -> Result<(), Failure> {
        match purpose {
            CallPurpose::Open(server) => {
                let Opened { session } = Opened::read(answer)?;
                self.hosts.found(server);
                if let Some(channel) = self.channels.get(id).filter(|it| it.is_seeking()) {
                    channel.stage = Stage::Open(server.clone(), session);
                }
            }
            CallPurpose::Ask(question) => self.answer_ask(*question, Found::read(answer)?.found),
            CallPurpose::Message { seq, .. } => self.handle_report(now, id, Some(*seq), &Report::read(answer)?),
            CallPurpose::Poll => self.handle_report(now, id, None, &Report::read(answer)?),
        }
        Ok(())
    }

    fn handle_report(&mut self, now: Instant, id: ChannelId, about: Option<u64>, report: &Report) {
        let Some(channel) = self.channels.get(id) else { return };
        channel.heard = channel.heard.max(report.skipped.saturating_add(report.outcomes.len() as u64));
        let ended =
            report.outcomes.iter().filter_map(|Pair(seq, outcome)| Some((channel.window.id_of(*seq)?, *outcome)));
        let ended: Vec<_> = ended.collect();
        if let Some(seq) = about {
            channel.window.note_attempt(seq, if report.again { Attempt::NotDelivered } else { Attempt::Delivered });
            if let Some(sending) = channel.window.id_of(seq) {
                self.note_room(now, sending, if report.room { MailboxSpace::Plenty } else { MailboxSpace::Little });
            }
        }
        if report.again {
            self.timers.set(Timer::Channel(id), now + RETRY_PAUSE);
        }
        ended.into_iter().for_each(|(sending, outcome)| self.conclude_with(sending, outcome));
        while let Some(sending) = self.channels.get(id).and_then(|channel| channel.window.pop_arrived(report.next)) {
            self.note_arrival(sending);
        }
    }

    /// `failure` is `None` if the hub answered `busy`.
    fn handle_failure(&mut self, now: Instant, id: ChannelId, purpose: &CallPurpose, failure: Option<Failure>) {
        let Some(channel) = self.channels.get(id) else { return };
        let code = failure.as_ref().map(|failure| failure.code);
        // Code 7 is not among these: it also stands in for a response that found no room on its way back.
        let is_undelivered = matches!(code, None | Some(Code::NO_DESTINATION | Code::NO_HUB | SESSION_ENDED));
        let refusal =
            failure.clone().filter(|it| matches!(it.code, Code::MALFORMED | Code::TOO_LARGE | Code::FORBIDDEN));
        let mut refused = None;
        match purpose {
            CallPurpose::Message { seq, .. } => {
                channel
                    .window
                    .note_attempt(*seq, if is_undelivered { Attempt::NotDelivered } else { Attempt::Unknown });
                refused = channel.window.id_of(*seq).zip(refusal);
            }
            CallPurpose::Ask(question) => drop(channel.questions.insert(*question)),
            CallPurpose::Open(_) | CallPurpose::Poll => {}
        }
        channel.trouble = failure.or(channel.trouble.take());
        let is_missing = code == Some(Code::NO_DESTINATION) && channel.in_flight == 0;
        match channel.stage {
            Stage::Open(..) if code == Some(SESSION_ENDED) => channel.stage = Stage::Ending,
            Stage::Open(..) if is_missing && !channel.window.is_committed() => channel.stage = Stage::Ending,
            // All aliases are tried at once, so the wrong ones fail after the right one has opened the session.
            Stage::Open(..) if matches!(purpose, CallPurpose::Open(_)) => {}
            Stage::Seeking if is_missing => self.reread_for_channel(now, id),
            Stage::SeekingAliases if is_missing => self.fail_to_find(now, id),
            Stage::Ending => {}
            _ if self.timers.is_set(Timer::Channel(id)) => {}
            _ => self.timers.set(Timer::Channel(id), now + RETRY_PAUSE),
        }
        if let Some((sending, refusal)) = refused {
            self.conclude(sending, Err(refusal));
        }
    }

    fn restart_channel(&mut self, id: ChannelId) {
        let Some(channel) = self.channels.get(id) else { return };
        (channel.stage, channel.opening, channel.heard) = (Stage::Seeking, channel.opening + 1, 0);
        let (doubtful, host) = (channel.window.restart(), &channel.host);
        let failure = Code::LOST.because(format!("the mux of {host} has restarted; the message may have been taken"));
        for sending in channel.window.ids() {
            self.sendings.entry(sending).and_modify(|sending| sending.route = Some((id, None)));
        }
        doubtful.into_iter().for_each(|sending| self.conclude(sending, Err(failure.clone())));
    }

    /// Drops the channels that are unused, and those whose hosts have been silent for too long.
    pub(super) fn sweep_channels(&mut self, now: Instant) {
        let old = self.channels.all.iter().filter(|(_, channel)| channel.answered_at + GIVE_UP_AFTER <= now);
        for id in old.map(|(id, _)| *id).collect::<Vec<_>>() {
            let cause = format!("no word for {} s: {}", GIVE_UP_AFTER.as_secs(), self.trouble_with(Some((id, None))));
            self.close_channel(id, &cause);
        }
    }

    /// Fails all that a channel carries.
    pub(super) fn close_channel(&mut self, id: ChannelId, cause: &str) {
        for sending in self.channels.all.get(&id).map(|channel| channel.window.ids()).unwrap_or_default() {
            let failure = match self.sendings.get(&sending) {
                Some(it) if self.may_have_arrived(it) => {
                    Code::LOST.because(format!("{} may or may not have taken the message; {cause}", it.to))
                }
                Some(it) => Code::NO_HUB.because(format!("the message never reached {}; {cause}", it.to)),
                None => continue,
            };
            self.conclude(sending, Err(failure));
        }
        self.timers.clear(Timer::Channel(id));
        for question in self.channels.remove(id).into_iter().flat_map(|channel| channel.questions) {
            self.answer_question(question, Err(Code::NO_HUB.because(cause)));
        }
    }
}
