//! Serving: what a mid offers, the requests that it gets, and their answers.

use std::ops::Deref;
use std::task::{Context, Poll};

use imip_wire::{Code, Failure, Kind, Message, Ref};
use tokio::sync::mpsc;

use crate::{Client, Error, Request, Response};

/// What a mid takes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    pub(crate) capacity: u32,
    pub(crate) types: Vec<String>,
}

impl Offer {
    /// Up to `capacity` requests at once, of the types `object`, `user` and `ACL`.
    pub fn new(capacity: u32) -> Self {
        Self { capacity, types: Vec::new() }
    }

    /// These types instead, which share the capacity. With none, the mid takes nothing.
    #[must_use]
    pub fn with_types(self, types: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let types: Vec<String> = types.into_iter().map(Into::into).collect();
        Self { capacity: if types.is_empty() { 0 } else { self.capacity }, types }
    }

    /// The bytes that its types take in a hello, if each is one word.
    pub(crate) fn check(&self) -> Result<usize, Failure> {
        let is_word = |kind: &str| !kind.is_empty() && !kind.contains(|c: char| c == ' ' || c.is_ascii_control());
        match self.types.iter().find(|kind| !is_word(kind)) {
            Some(kind) => Err(Code::MALFORMED.because(format!("a request's type is one word, not {kind:?}"))),
            None => Ok(self.types.iter().map(|kind| kind.len() + 1).sum()),
        }
    }
}

/// An answer other than a response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// An error for the asker. The application's own codes start at 100.
    Failed(Failure),
    /// Nothing was done, and another mid should have the request, or this one later. The asker never sees it.
    Busy,
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

/// Lets a handler pass on the failure of a call of its own with `?`.
impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(match error {
            Error::Failed(failure) => failure,
            other => Code::LOST.because(other.to_string()),
        })
    }
}

/// The requests that the mux hands to this mid. Dropping it ends the offer, and hands back with `busy` those that
/// were not yet taken from it.
#[derive(Debug)]
pub struct Requests {
    pub(crate) client: Client,
    /// Never longer than the capacity.
    pub(crate) queue: mpsc::UnboundedReceiver<Incoming>,
}

impl Requests {
    /// The next request, or `None` once the client is closed. Nothing is lost when this is cancelled.
    pub async fn next(&mut self) -> Option<Incoming> {
        self.queue.recv().await
    }

    /// [`next`](Self::next), for building a `Stream`.
    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Option<Incoming>> {
        self.queue.poll_recv(context)
    }

    /// Answers each request with `handler`, in a task of its own, until the client is closed.
    pub async fn serve<F>(mut self, mut handler: impl FnMut(Request) -> F)
    where
        F: Future<Output = Result<Response, Refusal>> + Send + 'static,
    {
        while let Some(Incoming { request, responder }) = self.next().await {
            // A handler may panic before it has returned its future, too. Dropping the responder answers for it.
            if let Ok(outcome) = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| handler(request))) {
                tokio::spawn(async move { responder.answer(outcome.await) });
            }
        }
    }
}

impl Drop for Requests {
    fn drop(&mut self) {
        let shared = self.client.shared();
        shared.change_offer(Offer::new(0));
        shared.service.close();
        while let Ok(incoming) = self.queue.try_recv() {
            incoming.busy();
        }
    }
}

/// A request to be answered. It derefs to the [`Request`]. If it is dropped unanswered, the asker gets code 8.
#[derive(Debug)]
pub struct Incoming {
    request: Request,
    responder: Responder,
}

impl Incoming {
    /// A request that came on connection `link`, under the reference `your_ref`.
    pub(crate) fn new(client: Client, link: u64, your_ref: Ref, request: Message) -> Self {
        Self { request: Request::received(request), responder: Responder { client, link, your_ref: Some(your_ref) } }
    }

    /// Answers with a response.
    pub fn respond(self, response: Response) {
        self.responder.respond(response);
    }

    /// Answers with an error.
    pub fn fail(self, failure: Failure) {
        self.responder.fail(failure);
    }

    /// Answers [`Refusal::Busy`].
    pub fn busy(self) {
        self.responder.busy();
    }

    /// Splits it into the request and the handle that answers it.
    pub fn into_parts(self) -> (Request, Responder) {
        (self.request, self.responder)
    }
}

impl Deref for Incoming {
    type Target = Request;

    fn deref(&self) -> &Request {
        &self.request
    }
}

/// The handle that answers one request, and holds one unit of the capacity until then. Answering never waits, and works
/// from any thread. If it is dropped unanswered, the asker gets code 8.
#[derive(Debug)]
pub struct Responder {
    client: Client,
    link: u64,
    /// `None` once answered.
    your_ref: Option<Ref>,
}

impl Responder {
    /// Answers with a response.
    pub fn respond(self, response: Response) {
        self.answer(Ok(response));
    }

    /// Answers with an error.
    pub fn fail(self, failure: Failure) {
        self.answer(Err(failure.into()));
    }

    /// Answers [`Refusal::Busy`].
    pub fn busy(self) {
        self.answer(Err(Refusal::Busy));
    }

    /// Answers with a handler's outcome.
    pub fn answer(mut self, outcome: Result<Response, Refusal>) {
        let answer = match outcome {
            Ok(response) => self.client.check_response(response).unwrap_or_else(|failure| failure.to_message()),
            Err(Refusal::Failed(failure)) => failure.to_message(),
            Err(Refusal::Busy) => Message::new(Kind::Busy),
        };
        self.send(answer);
    }

    fn send(&mut self, answer: Message) {
        let shared = self.client.shared();
        // Both happen under this lock. So the capacity is free before the mux can hear of it and use it, and the
        // answer is queued before a drain can close the client.
        let mut exchange = shared.exchange();
        exchange.answer(self.link, answer.answering(self.your_ref.take()));
        shared.service.release();
        drop(exchange);
        shared.wake.notify_one();
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        if self.your_ref.is_some() {
            self.send(Code::LOST.because("the mid gave up on the request without an answer; see its log").to_message());
        }
    }
}
