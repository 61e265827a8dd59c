//! What is still to be sent and what awaits an answer, across connections. Nothing here does I/O or reads a clock.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use imip_wire::{Code, Failure, Hop, Instant, Kind, Message, Table};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::{Error, Resend};

/// The pause before a call that was refused with `not_taken` is tried again on the same connection.
const REFUSED_PAUSE: Duration = Duration::from_millis(100);
/// The most by which the mux's timeout is shorter than the caller's, so that the mux, which knows the cause, is the
/// one to report it.
const TIMEOUT_MARGIN: Duration = Duration::from_millis(100);

/// A mux stops reading a mid that has 1,024 requests outstanding. Staying below that keeps the way open for answers,
/// which the outstanding requests may be waiting for.
const MAX_REQUESTS_SENT: usize = 1000;

/// What a call sends.
#[derive(Debug)]
pub(crate) enum Question {
    /// Its `timeout` field is worked out anew for each attempt.
    Request(imip_wire::Request),
    Other(Message),
}

#[derive(Debug)]
pub(crate) struct Call {
    pub(crate) question: Question,
    pub(crate) resend: Resend,
    pub(crate) deadline: Instant,
    pub(crate) answer: oneshot::Sender<Result<Message, Error>>,
    /// Its share of the client's memory, given back when it ends.
    pub(crate) _room: OwnedSemaphorePermit,
}

#[derive(Debug)]
struct Entry {
    call: Call,
    /// Its key in the outbox. It keeps it when it is sent again, and so keeps its order.
    place: u64,
    /// Which of the current connection's messages it was, if it has left the outbox and has not been refused.
    sent_as: Option<u64>,
    /// An earlier connection may have delivered it.
    repeated: bool,
}

impl Entry {
    fn is_request(&self) -> bool {
        matches!(self.call.question, Question::Request(_))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Exchange {
    calls: Table<Entry>,
    /// The numbers of the calls to send, by their place in the order of sending.
    outbox: BTreeMap<u64, u64>,
    /// The answers to send, each with its place. They are meaningless on any later connection.
    answers: VecDeque<(u64, Message)>,
    last_place: u64,
    requests_sent: usize,
    /// Calls that the mux did not take, and when to try them again.
    refused: Option<(Instant, Vec<u64>)>,
    /// The number of the connection that is up.
    link: Option<u64>,
    /// The mux has said that it took nothing which it has not answered.
    goodbye: bool,
    closed: bool,
}

impl Exchange {
    /// Queues a call and returns its my-ref.
    pub(crate) fn begin(&mut self, call: Call) -> Result<u64, Error> {
        if self.closed {
            return Err(Error::Closed);
        }
        if matches!(call.resend, Resend::OnlyOn(link) if self.link != Some(link)) {
            return Err(Code::LOST.because("the connection that this message belongs to has ended").into());
        }
        self.last_place += 1;
        let entry = Entry { call, place: self.last_place, sent_as: None, repeated: false };
        let number = self.calls.insert(entry.call.deadline, entry);
        self.outbox.insert(self.last_place, number);
        Ok(number)
    }

    /// Queues the answer to a request that came on connection `link`.
    pub(crate) fn answer(&mut self, link: u64, answer: Message) {
        if self.link == Some(link) {
            self.last_place += 1;
            self.answers.push_back((self.last_place, answer));
        }
    }

    pub(crate) fn queued_answers(&self) -> usize {
        self.answers.len()
    }

    pub(crate) fn withdraw(&mut self, number: u64) {
        match (self.calls.get_mut(number), self.link) {
            // It counts against the mux's limit until it is answered, but is never sent again.
            (Some(entry), Some(link)) if entry.is_request() && entry.sent_as.is_some() => {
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
        let may_go = |number| {
            self.requests_sent < MAX_REQUESTS_SENT || self.calls.get(number).is_some_and(|entry| !entry.is_request())
        };
        let next_call = self.outbox.first_key_value().filter(|(_, number)| may_go(**number)).map(|(place, _)| *place);
        if let Some((_, answer)) = self.answers.pop_front_if(|(place, _)| next_call.is_none_or(|call| *place < call)) {
            return Some(answer);
        }
        let number = self.outbox.remove(&next_call?)?;
        let entry = self.calls.get_mut(number)?;
        entry.sent_as = Some(ordinal);
        let message = match &entry.call.question {
            Question::Request(request) => {
                self.requests_sent += 1;
                let left = entry.call.deadline - now;
                request.to_message(left - TIMEOUT_MARGIN.min(left / 10), &Hop::default())
            }
            Question::Other(message) => message.clone(),
        };
        Some(message.asking(number))
    }

    /// Takes in a message from the mux that is not a request.
    pub(crate) fn receive(&mut self, now: Instant, message: Message) {
        self.goodbye |= message.kind == Kind::Goodbye;
        let Some(number) = message.answers() else { return };
        let Some(entry) = self.calls.get_mut(number).filter(|entry| entry.sent_as.is_some()) else { return };
        if message.kind == Kind::Error && message.fields.get("not_taken") == Some("yes") {
            entry.sent_as = None;
            self.requests_sent -= usize::from(entry.is_request());
            self.refused.get_or_insert((now + REFUSED_PAUSE, Vec::new())).1.push(number);
        } else {
            self.finish(number, Ok(message));
        }
    }

    pub(crate) fn fail(&mut self, number: u64, failure: Failure) {
        self.finish(number, Err(failure.into()));
    }

    pub(crate) fn connected(&mut self, link: u64) {
        self.link = Some(link);
    }

    /// The connection has ended, after `written` of its messages were written in full.
    pub(crate) fn disconnected(&mut self, written: u64) {
        let goodbye = std::mem::take(&mut self.goodbye);
        (self.link, self.refused, self.requests_sent) = (None, None, 0);
        self.answers.clear();
        for number in self.calls.select(|_| true) {
            let Some(entry) = self.calls.get_mut(number) else { continue };
            let maybe_taken = entry.sent_as.take().is_some_and(|ordinal| ordinal < written) && !goodbye;
            entry.repeated |= maybe_taken;
            if entry.call.resend == Resend::Always || (entry.call.resend == Resend::IfUntaken && !maybe_taken) {
                self.outbox.insert(entry.place, number);
            } else {
                let outcome = if maybe_taken { "it may have been carried out" } else { "it was not carried out" };
                self.fail(number, Code::LOST.because(format!("the mux went away before it answered; {outcome}")));
            }
        }
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.calls.deadline().min(self.refused.as_ref().map_or(Instant::NEVER, |(at, _)| *at))
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        while let Some(number) = self.calls.expired(now) {
            let unsent = self.calls.get(number).is_some_and(|entry| entry.sent_as.is_none() && !entry.repeated);
            let cause = match (self.link, unsent) {
                (None, true) => "the mux was away for the whole timeout, so nothing was carried out; is it running?",
                (None, false) => "the mux went away and was not back within the timeout; is it running?",
                (Some(_), true) => "the mux took nothing within the timeout; it is stopping or overloaded",
                (Some(_), false) => "no answer came within the timeout",
            };
            self.fail(number, Code::TIMED_OUT.because(cause));
        }
        for number in self.refused.take_if(|(at, _)| *at <= now).into_iter().flat_map(|(_, numbers)| numbers) {
            self.outbox.extend(self.calls.get(number).map(|entry| (entry.place, number)));
        }
    }

    /// Takes no more calls. What is queued can still be sent.
    pub(crate) fn close(&mut self) {
        self.closed = true;
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed
    }

    fn finish(&mut self, number: u64, outcome: Result<Message, Error>) {
        if let Some(call) = self.remove(number) {
            // A detached call has nobody to tell.
            let _ = call.answer.send(outcome);
        }
    }

    fn remove(&mut self, number: u64) -> Option<Call> {
        let entry = self.calls.remove(number)?;
        self.outbox.remove(&entry.place);
        self.requests_sent -= usize::from(entry.is_request() && entry.sent_as.is_some());
        Some(entry.call)
    }
}
