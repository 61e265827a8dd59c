//! What is still to be sent and what awaits an answer, across connections. Nothing here does I/O or reads a clock.

mod question;
mod turns;
mod watchdog;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use imip_wire::{Code, Failure, Instant, Kind, MAX_TIMEOUT, Message, Pattern, PendingCleans, Table};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

pub(crate) use self::question::Question;
use self::turns::Turns;
use self::watchdog::{Alarm, Watchdog};
use crate::connection::Greeting;
use crate::local::CopyKey;
use crate::{Error, Resend};

/// The pause before a call that the mux did not take is tried again on the same connection.
const REFUSED_PAUSE: Duration = Duration::from_millis(100);
/// A mux stops reading a mid that has 1,024 requests outstanding. Staying below that keeps the way open for answers,
/// which the outstanding requests may be waiting for.
const MAX_REQUESTS_SENT: usize = 1000;
/// The mux's limit is higher for a mid that has a turn, since computing one entry may need others.
const MAX_REQUESTS_SENT_DURING_TURN: usize = 16_000;
/// Undelivered cleans are sent again only while fewer cleans than this are in flight.
const CLEAN_RETRY_WINDOW: usize = 64;
/// The my-ref of the watchdog's `ping`. No call has this number.
const PING_REF: u64 = 0;
const UNRESPONSIVE: &str = "the mux has not answered for 2 s; see that mi_mux is running, and read its log";

pub(crate) type AnswerSender = oneshot::Sender<Result<Message, Error>>;

#[derive(Debug)]
pub(crate) struct Call {
    pub(crate) question: Question,
    pub(crate) resend: Resend,
    pub(crate) deadline: Instant,
    /// It fails when the mux is away, and does not wait for it to return.
    pub(crate) fails_fast: bool,
    /// Where its answer is kept for local hits.
    pub(crate) copy_key: Option<CopyKey>,
    pub(crate) answer: AnswerSender,
    /// Its share of the client's memory budget, given back when it ends.
    pub(crate) _permit: Option<OwnedSemaphorePermit>,
}

#[derive(Debug)]
struct Entry {
    call: Call,
    /// Its key in the outbox. A call that is sent again keeps its position, and so its order.
    position: u64,
    /// Which of the current connection's messages it was, if it has left the outbox and has not been refused.
    sent_as: Option<u64>,
    /// An earlier connection may have delivered it.
    repeated: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Exchange {
    calls: Table<Entry>,
    /// The numbers of the calls to send, by their position in the order of sending.
    outbox: BTreeMap<u64, u64>,
    /// The messages other than calls, each with its position. They are meaningless on any later connection.
    answers: VecDeque<(u64, Message)>,
    last_position: u64,
    requests_sent: usize,
    /// How many of the calls are cleans, and how many fail fast.
    cleans: usize,
    failing_fast: usize,
    /// Calls that the mux did not take, and when to try them again.
    refused: Option<(Instant, Vec<u64>)>,
    turns: Turns,
    /// The cleans that no mux has taken, and that are not among the calls.
    undelivered: PendingCleans,
    watchdog: Watchdog,
    /// The number of the connection that is up, and what its mux said in the welcome.
    link: Option<(u64, Greeting)>,
    /// The mux has said that it took nothing which it has not answered.
    goodbye: bool,
    closed: bool,
    /// The client's task has ended with its runtime, and the next call is to start another.
    suspended: bool,
}

impl Exchange {
    /// Queues a call and returns its my-ref.
    pub(crate) fn begin(&mut self, now: Instant, call: Call) -> Result<u64, Error> {
        if self.closed {
            return Err(Error::Closed);
        }
        if matches!(call.resend, Resend::OnlyOn(link) if self.link_number() != Some(link)) {
            return Err(Code::LOST.because("the connection that this message belongs to has ended").into());
        }
        if call.fails_fast {
            if self.is_unresponsive() {
                return Err(self.give_up(&call.question, UNRESPONSIVE));
            }
            self.watchdog.start(now);
        }
        Ok(self.insert(call))
    }

    fn insert(&mut self, call: Call) -> u64 {
        self.last_position += 1;
        self.cleans += usize::from(call.question.is_clean());
        self.failing_fast += usize::from(call.fails_fast);
        let entry = Entry { call, position: self.last_position, sent_as: None, repeated: false };
        let number = self.calls.insert(entry.call.deadline, entry);
        self.outbox.insert(self.last_position, number);
        number
    }

    /// Queues a message that belongs to connection `link`, such as the answer to a request that came on it.
    pub(crate) fn answer(&mut self, link: u64, answer: Message) {
        if self.link_number() == Some(link) {
            self.queue(answer);
        }
    }

    fn queue(&mut self, message: Message) {
        self.last_position += 1;
        self.answers.push_back((self.last_position, message));
    }

    /// Answers the turn that call `number` got, unless that turn is over. `outcome` gets the mux's reply.
    pub(crate) fn answer_turn(&mut self, number: u64, answer: Message, outcome: Option<AnswerSender>) {
        let outcome = outcome.filter(|_| !self.is_unresponsive());
        if let Some(your_ref) = self.turns.answer(number, outcome) {
            self.queue(answer.answering(your_ref));
        }
    }

    /// Sends a clean in the background, until a mux has it.
    pub(crate) fn retry_clean(&mut self, clean: Pattern) {
        self.undelivered.record(clean);
    }

    pub(crate) fn queued_answers(&self) -> usize {
        self.answers.len()
    }

    /// Where the answer to call `number` is kept for local hits.
    pub(crate) fn copy_key(&self, number: u64) -> Option<CopyKey> {
        self.calls.get(number).map_or_else(|| self.turns.copy_key(number), |it| it.call.copy_key.as_ref()).cloned()
    }

    /// Cancels a call, and gives up its turn if it has one. A clean is carried out all the same.
    pub(crate) fn withdraw(&mut self, number: u64) {
        let link = self.link_number();
        match (self.calls.get_mut(number), link) {
            (None, _) => self.answer_turn(number, Message::new(Kind::Busy), None),
            (Some(entry), _) if entry.call.question.is_clean() => {}
            // It counts against the mux's limit until it is answered, but is never sent again.
            (Some(entry), Some(link)) if entry.call.question.is_request() && entry.sent_as.is_some() => {
                entry.call.resend = Resend::OnlyOn(link);
            }
            _ => drop(self.remove(number)),
        }
    }

    /// The next message to write, which will be the connection's `ordinal`th.
    pub(crate) fn poll_transmit(&mut self, now: Instant, ordinal: u64) -> Option<Message> {
        if self.goodbye {
            return None;
        }
        self.queue_undelivered_clean(now);
        let limit = if self.turns.has_unanswered() { MAX_REQUESTS_SENT_DURING_TURN } else { MAX_REQUESTS_SENT };
        let may_go = |number| {
            self.requests_sent + self.turns.len() < limit
                || self.calls.get(number).is_some_and(|entry| !entry.call.question.is_request())
        };
        let next_call = self.outbox.first_key_value().filter(|(_, number)| may_go(**number)).map(|(at, _)| *at);
        if let Some((_, answer)) = self.answers.pop_front_if(|(at, _)| next_call.is_none_or(|call| *at < call)) {
            return Some(answer);
        }
        let (_, mux) = self.link.as_ref()?;
        let number = self.outbox.remove(&next_call?)?;
        let entry = self.calls.get_mut(number)?;
        entry.sent_as = Some(ordinal);
        self.requests_sent += usize::from(entry.call.question.is_request());
        Some(entry.call.question.to_message(mux, now, entry.call.deadline).asking(number))
    }

    fn queue_undelivered_clean(&mut self, now: Instant) {
        if self.cleans < CLEAN_RETRY_WINDOW
            && self.refused.is_none()
            && let Some(clean) = { self.undelivered.patterns().next().cloned() }
        {
            // If this attempt fails, the clean is recorded again.
            self.undelivered.confirm(&clean, self.undelivered.mark());
            self.insert(Call {
                question: Question::Clean(clean),
                resend: Resend::Always,
                deadline: now + MAX_TIMEOUT,
                fails_fast: false,
                copy_key: None,
                answer: oneshot::channel().0,
                _permit: None,
            });
        }
    }

    /// Notes that bytes have come from the mux.
    pub(crate) fn handle_sign_of_life(&mut self) {
        self.watchdog.reset();
    }

    /// Handles a message from the mux that is not a request.
    pub(crate) fn receive(&mut self, now: Instant, message: Message) {
        self.goodbye |= message.kind == Kind::Goodbye;
        let Some(number) = message.answers() else { return };
        if message.kind == Kind::Fill {
            return self.handle_turn(number, message);
        }
        let Some(entry) = self.calls.get_mut(number).filter(|entry| entry.sent_as.is_some()) else {
            return self.turns.finish(number, Ok(message));
        };
        if message.kind != Kind::Error {
            return self.finish(number, Ok(message));
        }
        let (failure, not_taken) = (Failure::from_message(&message), message.fields.get("not_taken") == Some("yes"));
        let is_unkept_clean = entry.call.question.is_clean() && [Code::OVERLOADED, Code::LOST].contains(&failure.code);
        if !not_taken && !is_unkept_clean {
            return self.finish(number, Ok(message));
        }
        let (_, refused) = self.refused.get_or_insert((now + REFUSED_PAUSE, Vec::new()));
        if not_taken && !entry.call.fails_fast {
            entry.sent_as = None;
            self.requests_sent -= usize::from(entry.call.question.is_request());
            refused.push(number);
        } else {
            self.abandon(number, &failure.message);
        }
    }

    fn handle_turn(&mut self, number: u64, mut fill: Message) {
        let Some(your_ref) = fill.my_ref.take() else { return };
        let call = self.remove(number);
        self.turns.insert(number, your_ref, call.as_ref().and_then(|call| call.copy_key.clone()));
        // If the caller has gone, another asker should have the turn at once.
        if call.is_none_or(|call| call.answer.send(Ok(fill)).is_err()) {
            self.withdraw(number);
        }
    }

    pub(crate) fn fail(&mut self, number: u64, failure: Failure) {
        self.turns.finish(number, Err(failure.clone().into()));
        self.finish(number, Err(failure.into()));
    }

    pub(crate) fn connected(&mut self, link: u64, mux: Greeting) {
        self.link = Some((link, mux));
        self.watchdog.reset();
    }

    /// An attempt to connect has failed, which ends the calls that fail fast.
    pub(crate) fn dial_failed(&mut self, cause: &Error) {
        self.watchdog.reset();
        if self.failing_fast > 0 {
            self.abandon_fast_calls(&cause.to_string());
        }
    }

    /// The connection has ended, after `written` of its messages were written in full.
    pub(crate) fn disconnected(&mut self, written: u64) {
        let goodbye = std::mem::take(&mut self.goodbye);
        (self.link, self.refused, self.requests_sent, self.turns) = (None, None, 0, Turns::default());
        self.answers.clear();
        self.watchdog.reset();
        for number in self.calls.select(|_| true) {
            let Some(entry) = self.calls.get_mut(number) else { continue };
            let maybe_taken = entry.sent_as.take().is_some_and(|ordinal| ordinal < written) && !goodbye;
            entry.repeated |= maybe_taken;
            if entry.call.resend == Resend::Always || (entry.call.resend == Resend::IfUntaken && !maybe_taken) {
                self.outbox.insert(entry.position, number);
            } else {
                let outcome = if maybe_taken { "it may have been carried out" } else { "it was not carried out" };
                self.fail(number, Code::LOST.because(format!("the mux went away before it answered; {outcome}")));
            }
        }
    }

    pub(crate) fn deadline(&self) -> Instant {
        let retry = self.refused.as_ref().map_or(Instant::NEVER, |(at, _)| *at);
        self.calls.deadline().min(retry).min(self.watchdog.deadline())
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        while let Some(number) = self.calls.expired(now) {
            let Some(entry) = self.calls.get(number) else { break };
            let cause = match (self.is_connected(), entry.sent_as.is_none() && !entry.repeated) {
                (false, true) => "the mux was away for the whole timeout, so nothing was carried out; is it running?",
                (false, false) => "the mux went away and was not back within the timeout; is it running?",
                (true, true) => "the mux took nothing within the timeout; it is stopping or overloaded",
                (true, false) => "no answer came within the timeout",
            };
            // For a clean, code 5 would mean that the mux has it on disk.
            if entry.call.question.is_clean() {
                self.abandon(number, cause);
            } else {
                self.fail(number, Code::TIMED_OUT.because(cause));
            }
        }
        for number in self.refused.take_if(|(at, _)| *at <= now).into_iter().flat_map(|(_, numbers)| numbers) {
            self.outbox.extend(self.calls.get(number).map(|entry| (entry.position, number)));
        }
        match self.watchdog.handle_timeout(now, self.failing_fast + self.turns.len() > 0) {
            Some(Alarm::Ping) if self.is_connected() => self.queue(Message::new(Kind::Ping).asking(PING_REF)),
            Some(Alarm::Unresponsive) => self.abandon_fast_calls(UNRESPONSIVE),
            _ => {}
        }
    }

    /// Takes no more calls. What is queued can still be sent.
    pub(crate) fn close(&mut self) {
        self.closed = true;
    }

    /// Ends every call, and returns the cleans that no mux is known to have. Unless it is closed, it can be resumed.
    pub(crate) fn shut_down(&mut self) -> Vec<Pattern> {
        for number in self.calls.select(|_| true) {
            if let Some(Call { question: Question::Clean(clean), .. }) = self.remove(number) {
                self.undelivered.record(clean);
            }
        }
        // The table stays, so that a call or a turn which a caller still holds shares its number with no later one.
        let calls = std::mem::take(&mut self.calls);
        let fresh = Self { calls, closed: self.closed, suspended: !self.closed, ..Self::default() };
        std::mem::replace(self, fresh).undelivered.patterns().cloned().collect()
    }

    /// Whether the caller has to start a task for this client, because the last one has ended with its runtime.
    pub(crate) fn resume(&mut self) -> bool {
        std::mem::take(&mut self.suspended)
    }

    /// Whether no task will send what is queued now.
    pub(crate) fn is_unattended(&self) -> bool {
        self.closed || self.suspended
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.link.is_some()
    }

    pub(crate) fn is_unresponsive(&self) -> bool {
        self.watchdog.is_unresponsive()
    }

    /// Whether something is under way that no caller may be waiting for.
    pub(crate) fn has_background_work(&self) -> bool {
        self.undelivered.patterns().len() + self.cleans > 0 || self.turns.has_answered() || self.is_unresponsive()
    }

    fn link_number(&self) -> Option<u64> {
        self.link.as_ref().map(|(number, _)| *number)
    }

    fn abandon_fast_calls(&mut self, cause: &str) {
        self.turns.release_waiters();
        for number in self.calls.select(|entry| entry.call.fails_fast) {
            self.abandon(number, cause);
        }
    }

    /// Ends a call because no mux is there to answer it.
    fn abandon(&mut self, number: u64, cause: &str) {
        let may_have_run = self.calls.get(number).is_some_and(|it| it.sent_as.is_some() && self.is_unresponsive());
        let Some(call) = self.remove(number) else { return };
        let error = if may_have_run && call.resend != Resend::Always {
            Code::LOST.because(format!("{cause}; the call may have been carried out")).into()
        } else {
            self.give_up(&call.question, cause)
        };
        let _ = call.answer.send(Err(error));
    }

    /// The error for a question that no mux takes. A clean is kept for another attempt.
    fn give_up(&mut self, question: &Question, cause: &str) -> Error {
        let Question::Clean(clean) = question else { return Error::Away { cause: cause.into() } };
        self.undelivered.record(clean.clone());
        Error::Undelivered { cause: cause.into() }
    }

    fn finish(&mut self, number: u64, outcome: Result<Message, Error>) {
        let Some(call) = self.remove(number) else { return };
        if let (Err(unheard), Question::Clean(clean)) = (call.answer.send(outcome), call.question) {
            Question::log_if_refused(&clean, unheard);
        }
    }

    fn remove(&mut self, number: u64) -> Option<Call> {
        let Entry { call, position, sent_as, .. } = self.calls.remove(number)?;
        self.outbox.remove(&position);
        self.requests_sent -= usize::from(call.question.is_request() && sent_as.is_some());
        self.cleans -= usize::from(call.question.is_clean());
        self.failing_fast -= usize::from(call.fails_fast);
        Some(call)
    }
}
