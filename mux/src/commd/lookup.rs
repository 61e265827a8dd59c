//! Questions about hosts and commprocs, and the re-reading of the aliases that they can lead to.

use std::time::Duration;

use imip_wire::commd::{AskCommproc, DEFAULT_TIMEOUT, GetUniqueHostname, UniqueHostname};
use imip_wire::machine::ReplyTo;
use imip_wire::{Code, Failure, Instant, ServerId, Typed};

use super::Commd;
use super::address::LabelPattern;
use super::aliases::Aliases;
use super::channel::Stage;
use super::ids::{ChannelId, QuestionId};
use super::questions::{AliasesTicket, Place, Question};
use super::relay::Outcome;
use super::send_state::Receiver;
use super::timers::Timer;
use crate::not_taken::not_taken;

const MAX_QUESTIONS: usize = 1 << 14;
/// How long a look-up waits for the aliases file before it goes on with the aliases that it has.
const READ_TIMEOUT: Duration = Duration::from_secs(5);

impl Commd {
    pub(super) fn ask_commproc(&mut self, now: Instant, reply_to: ReplyTo, call: AskCommproc) -> Result<(), Failure> {
        let id =
            self.enter_question(now, reply_to, call.host, Some(LabelPattern::new(call.name, call.id)), call.timeout)?;
        self.put_question(now, id);
        Ok(())
    }

    pub(super) fn get_unique_hostname(
        &mut self,
        now: Instant,
        reply_to: ReplyTo,
        call: GetUniqueHostname,
    ) -> Result<(), Failure> {
        let id = self.enter_question(now, reply_to, call.host, None, call.timeout)?;
        match call.refresh.then(|| self.want_aliases(now)).flatten().zip(self.lookups.questions.get_mut(&id)) {
            Some((ticket, question)) => question.place = Place::Parked(ticket),
            None => self.put_question(now, id),
        }
        Ok(())
    }

    fn enter_question(
        &mut self,
        now: Instant,
        reply_to: ReplyTo,
        host: Option<String>,
        pattern: Option<LabelPattern>,
        timeout: Option<Duration>,
    ) -> Result<QuestionId, Failure> {
        if self.lookups.questions.len() >= MAX_QUESTIONS {
            return Err(Code::OVERLOADED.because("too many questions wait for other hosts; ask again later"));
        }
        let (id, place) = (QuestionId(self.number()), Place::Parked(AliasesTicket::default()));
        self.timers.set(Timer::Question(id), now + timeout.unwrap_or(DEFAULT_TIMEOUT));
        self.lookups.questions.insert(id, Question { reply_to, host, pattern, place });
        Ok(id)
    }

    /// Answers a question if that can be done here, and otherwise queues it for its host.
    fn put_question(&mut self, now: Instant, id: QuestionId) {
        let Some(question) = self.lookups.questions.get(&id) else { return };
        let channel = match (self.hosts.resolve(question.host.as_deref()), &question.pattern) {
            (Ok(host), Some(pattern)) if host == *self.hosts.own() => {
                let found = self.commprocs.matching(pattern).next().is_some();
                return self.answer_ask(id, found);
            }
            (Ok(host), None) if host == *self.hosts.own() || self.hosts.is_listed(&host) => {
                return self.answer_question(id, Ok(()));
            }
            (host, _) => host.and_then(|host| self.channel_to(now, host)),
        };
        match channel {
            Ok(channel) => {
                self.lookups.questions.entry(id).and_modify(|question| question.place = Place::On(channel));
                if let Some(channel) = self.channels.get(channel) {
                    channel.questions.insert(id);
                }
            }
            Err(failure) => self.answer_question(id, Err(failure)),
        }
    }

    pub(super) fn answer_ask(&mut self, id: QuestionId, found: bool) {
        let Some(Question { host, pattern: Some(pattern), .. }) = self.lookups.questions.get(&id) else { return };
        let receiver = Receiver { host: host.clone(), pattern: pattern.clone() };
        self.answer_question(id, if found { Ok(()) } else { Outcome::NotEnrolled.explain(receiver) });
    }

    /// `Ok` means that what it asks about exists.
    pub(super) fn answer_question(&mut self, id: QuestionId, outcome: Result<(), Failure>) {
        let Some(question) = self.lookups.questions.remove(&id) else { return };
        self.timers.clear(Timer::Question(id));
        if let Place::On(channel) = question.place
            && let Some(channel) = self.channels.get(channel)
        {
            channel.questions.remove(&id);
        }
        match outcome.and_then(|()| self.hosts.resolve(question.host.as_deref())) {
            Ok(host) if question.pattern.is_none() => {
                self.out.answer(question.reply_to, UniqueHostname { host }.to_message())
            }
            outcome => self.answer(question.reply_to, outcome.as_ref().map(drop)),
        }
    }

    pub(super) fn expire_question(&mut self, id: QuestionId) {
        let failure = match self.lookups.questions.get(&id).map(|question| question.place) {
            Some(Place::On(channel)) => {
                let code = if self.hub.is_none() { Code::NO_HUB } else { Code::TIMED_OUT };
                code.because(format!("no answer came in time: {}", self.trouble_with(Some((channel, None)))))
            }
            _ => Code::TIMED_OUT.because("the aliases file was not read in time"),
        };
        self.answer_question(id, Err(failure));
    }

    /// Answers `not_taken`. A question changes nothing, so its caller can safely repeat it to the next mux.
    pub(super) fn turn_questions_away(&mut self) {
        for (id, question) in std::mem::take(&mut self.lookups.questions) {
            self.timers.clear(Timer::Question(id));
            self.out.answer(question.reply_to, not_taken());
        }
    }

    pub(crate) fn on_aliases_wanted(&mut self, reader: Box<dyn FnMut(AliasesTicket) + Send>) {
        self.lookups.set_reader(reader);
    }

    /// `None` if there is nobody to read the file.
    fn want_aliases(&mut self, now: Instant) -> Option<AliasesTicket> {
        let ticket = self.lookups.request_read()?;
        if !self.timers.is_set(Timer::Aliases) {
            self.timers.set(Timer::Aliases, now + READ_TIMEOUT);
        }
        Some(ticket)
    }

    /// A host was not found under its main name, which the aliases file may have changed meanwhile.
    pub(super) fn reread_for_channel(&mut self, now: Instant, id: ChannelId) {
        let stage = self.want_aliases(now).map_or(Stage::SeekingAliases, Stage::Rereading);
        if let Some(channel) = self.channels.get(id) {
            channel.stage = stage;
        }
    }

    /// Replaces the aliases, and looks again for the hosts that have not been found.
    pub(crate) fn set_aliases(&mut self, now: Instant, aliases: Aliases) {
        if aliases == *self.hosts.aliases() {
            return;
        }
        tracing::info!(hosts = aliases.hosts().count(), "the aliases have changed");
        self.hosts.set_aliases(aliases);
        self.resolve_again(now, |_| true);
    }

    /// Routes anew what waits for a host that has not been found, since its name may now stand for another.
    pub(super) fn resolve_again(&mut self, now: Instant, is_affected: impl Fn(&ServerId) -> bool) {
        let seeking =
            self.channels.all.iter().filter(|(_, it)| it.is_seeking() && is_affected(&it.host)).map(|(id, _)| *id);
        let channels: Vec<_> =
            seeking.collect::<Vec<_>>().into_iter().filter_map(|id| self.channels.remove(id)).collect();
        let mut sendings: Vec<_> = channels.iter().flat_map(|channel| channel.window.ids()).collect();
        sendings.sort_unstable();
        sendings.into_iter().for_each(|id| _ = self.dispatch(now, id));
        channels.into_iter().flat_map(|channel| channel.questions).for_each(|id| self.put_question(now, id));
    }

    /// Lets the look-ups go on that waited for the file to be read.
    pub(crate) fn aliases_read(&mut self, now: Instant, ticket: AliasesTicket) {
        if ticket == self.lookups.last_read_request() {
            self.timers.clear(Timer::Aliases);
        }
        for channel in self.channels.all.values_mut() {
            if matches!(channel.stage, Stage::Rereading(awaited) if awaited <= ticket) {
                channel.stage = Stage::SeekingAliases;
            }
        }
        self.channels.wake_all();
        let is_due = |question: &Question| matches!(question.place, Place::Parked(awaited) if awaited <= ticket);
        let due = self.lookups.questions.iter().filter(|(_, question)| is_due(question)).map(|(id, _)| *id);
        due.collect::<Vec<_>>().into_iter().for_each(|id| self.put_question(now, id));
    }

    pub(super) fn give_up_on_aliases(&mut self, now: Instant) {
        tracing::warn!("the aliases file has not been read after {READ_TIMEOUT:?}; going on with the old aliases");
        self.aliases_read(now, self.lookups.last_read_request());
    }
}
