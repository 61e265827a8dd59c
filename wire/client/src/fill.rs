//! `get_or_fill`: reading an entry that the asker computes itself on a miss.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use imip_wire::{Code, Failure, Kind, Message};
use tokio::sync::oneshot;

use crate::call::CallSpec;
use crate::exchange::Question;
use crate::local::CopyKey;
use crate::{Client, Error, Lookup, Pending, Resend, Response};

/// The answer to a [`get_or_fill`](Client::get_or_fill). For the blocking client, `T` is
/// [`blocking::Turn`](crate::blocking::Turn).
#[derive(Debug)]
pub enum Found<T = Turn> {
    /// A cached response, or the one that another asker has just computed.
    Response(Response),
    /// The same for an error with a code from 100 up, which [`Response::failure`] returns.
    Error(Response),
    /// No cache has the entry, and this asker is to compute it. Read the data only now.
    Turn(T),
    /// Another asker has the turn and the lookup does not wait, or this client has too many turns.
    Busy,
}

impl<T> Found<T> {
    fn from_copy(response: Response) -> Self {
        if response.is_error() { Self::Error(response) } else { Self::Response(response) }
    }

    /// Reads any answer but a turn.
    fn from_answer(answer: Message) -> Result<Self, Error> {
        match answer.kind {
            Kind::Busy => Ok(Self::Busy),
            Kind::Error if Failure::from_message(&answer).code.0 >= Code::APPLICATION.0 => {
                Ok(Self::Error(Response::received(answer)))
            }
            _ => Response::from_answer(answer).map(Self::Response),
        }
    }

    pub(crate) fn map_turn<U>(self, map: impl FnOnce(T) -> U) -> Found<U> {
        match self {
            Self::Response(response) => Found::Response(response),
            Self::Error(response) => Found::Error(response),
            Self::Turn(turn) => Found::Turn(map(turn)),
            Self::Busy => Found::Busy,
        }
    }
}

impl Client {
    /// Returns a cached entry, or gives this asker the turn to compute it while other askers wait.
    ///
    /// It never waits for a mux that is absent or frozen, but fails with [`Error::Away`]. After any failure, compute
    /// the value without the cache. Cancelling the call gives up its turn.
    pub async fn get_or_fill(&self, lookup: Lookup) -> Result<Found, Error> {
        let copy_key = lookup.copy_key();
        match self.find_locally(&lookup, &copy_key)? {
            Some(found) => Ok(found),
            None => self.begin_lookup(lookup, copy_key)?.found().await,
        }
    }

    /// Reads the copy that this process has of `Lookup::new(kind, key)`, if it may still be served.
    ///
    /// This counts as a hit. It allocates nothing, takes no lock and makes no system call. Evicted copies are not freed
    /// while `read` runs, so keep it short.
    #[inline]
    pub fn peek<R>(&self, kind: &str, key: &str, read: impl FnOnce(&Response) -> R) -> Option<R> {
        self.shared().local.get(kind, key, |response| Some(read(response)))
    }

    pub(crate) fn find_locally<T>(&self, lookup: &Lookup, key: &CopyKey) -> Result<Option<Found<T>>, Failure> {
        lookup.check()?;
        let read = |response: &Response| (!lookup.rejects(response.field("version"))).then(|| response.clone());
        Ok(self.shared().local.get(key.group(), key.name(), read).map(Found::from_copy))
    }

    /// Queues a lookup. It does not wait for the memory budget, which lookups that wait for this one may be holding.
    pub(crate) fn begin_lookup(&self, lookup: Lookup, copy_key: CopyKey) -> Result<PendingLookup, Error> {
        let bytes = lookup.check()?;
        self.check_size(bytes, 0)?;
        let timeout = lookup.timeout();
        let spec = CallSpec::new(Question::Lookup(lookup), bytes, Resend::Always, timeout);
        self.begin_now(CallSpec { copy_key: Some(copy_key), ..spec }, Ok).map(PendingLookup)
    }
}

/// A `get_or_fill` that is queued. Dropping it gives up the turn that it gets.
pub(crate) struct PendingLookup(Pending<Message>);

impl PendingLookup {
    pub(crate) async fn found(mut self) -> Result<Found, Error> {
        let number = self.0.number;
        match (&mut self.0).await? {
            answer if answer.kind == Kind::Fill => Ok(Found::Turn(Turn { client: self.0.client.clone(), number })),
            answer => Found::from_answer(answer),
        }
    }
}

/// The turn to compute an entry, which lasts 30 s at most. Answering never waits, and works from any thread. If it is
/// dropped unanswered, another asker gets the turn.
#[derive(Debug)]
pub struct Turn {
    client: Client,
    /// The number of its `get_or_fill`, until it is answered.
    number: Option<u64>,
}

impl Turn {
    /// Whether [`respond`](Self::respond) can send this response: its fields are valid, and it is within the limits.
    pub fn check(&self, response: &Response) -> Result<(), Failure> {
        self.client.check_response(response.clone()).map(drop)
    }

    /// Fills the entry. The response is stored if it has an expiry and no matching clean has overtaken the turn.
    ///
    /// A response that cannot be sent counts as uncacheable, so the askers that wait all get turns of their own.
    pub fn respond(mut self, response: Response) -> Filled {
        let (sender, receiver) = oneshot::channel();
        let (answer, sender) = match self.client.check_response(response) {
            Ok(answer) => (answer, Some(sender)),
            Err(failure) => {
                let _ = sender.send(Err(failure.into()));
                (Message::new(Kind::Response), None)
            }
        };
        if let Some(number) = self.number.take() {
            self.client.shared().update(|exchange| exchange.answer_turn(number, answer, sender));
        }
        Filled(receiver)
    }

    /// Answers with an error that is not cached. One of the askers that wait gets the turn.
    pub fn fail(self, failure: Failure) -> Filled {
        self.respond(Response::error(failure))
    }

    /// Lets another asker have the turn.
    pub fn give_up(self) {}
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(number) = self.number {
            self.client.shared().update(|exchange| exchange.withdraw(number));
        }
    }
}

/// The mux's reply to a fill, which may be dropped unawaited. It is the asker's own answer, or an expired copy where
/// [`Response::stale_if_error`] applies. It is never another turn.
#[derive(Debug)]
pub struct Filled(oneshot::Receiver<Result<Message, Error>>);

impl Future for Filled {
    type Output = Result<Found, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let ended = |_| Code::LOST.because("the turn had timed out, or the mux went away; the fill may not be stored");
        Poll::Ready(Found::from_answer(ready!(Pin::new(&mut self.0).poll(context)).map_err(ended)??))
    }
}
