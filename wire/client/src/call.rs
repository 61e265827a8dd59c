//! A call that awaits its answer.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use imip_wire::{Code, Instant, Message};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::exchange::{Call, Question};
use crate::local::CopyKey;
use crate::shared::BUDGET_BYTES;
use crate::{Client, Error, clock};

/// The least of the client's memory budget that a call takes, which bounds their number at 16,384.
const CALL_BYTES: usize = 4 << 10;

/// Turns a call's answer into what its caller gets.
type Read<T> = fn(Message) -> Result<T, Error>;

/// What becomes of a [`Client::call`] when its connection ends before the answer. A call that is not sent again fails
/// with code 8.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resend {
    /// It is safe to carry out twice.
    Always,
    /// It is sent again only if the mux surely did not take it.
    IfUntaken,
    /// It makes sense only on the connection with this [`crate::Link`] number, and is sent on no other.
    OnlyOn(u64),
}

/// A call that is queued. Await it for the answer. Dropping it withdraws the call, unless
/// it has been sent already.
#[derive(Debug)]
#[must_use = "dropping a call withdraws it; await it or detach it"]
pub struct Pending<T> {
    pub(crate) client: Client,
    /// `None` once there is nothing to withdraw.
    pub(crate) number: Option<u64>,
    answer: oneshot::Receiver<Result<Message, Error>>,
    read: Read<T>,
}

impl<T> Pending<T> {
    /// Lets the call go on with nobody waiting for its answer.
    pub fn detach(mut self) {
        self.number = None;
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let answer = ready!(Pin::new(&mut self.answer).poll(context));
        self.number = None;
        Poll::Ready(answer.unwrap_or(Err(Error::Closed)).and_then(self.read))
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        if let Some(number) = self.number {
            // This comes first, so that a turn which arrives right after the withdrawal is given back and not queued
            // for a caller who has gone.
            self.answer.close();
            self.client.shared().update(|exchange| exchange.withdraw(number));
        }
    }
}

/// A call that is not queued yet.
pub(crate) struct CallSpec {
    pub(crate) question: Question,
    /// Its share of the memory budget.
    pub(crate) bytes: u32,
    pub(crate) resend: Resend,
    pub(crate) timeout: Duration,
    pub(crate) copy_key: Option<CopyKey>,
}

impl CallSpec {
    pub(crate) fn new(question: Question, bytes: usize, resend: Resend, timeout: Duration) -> Self {
        Self { question, bytes: bytes.clamp(CALL_BYTES, BUDGET_BYTES) as u32, resend, timeout, copy_key: None }
    }
}

impl Client {
    /// Queues a call, once the memory budget allows it.
    pub(crate) async fn begin<T>(&self, spec: CallSpec, read: Read<T>) -> Result<Pending<T>, Error> {
        let (budget, began) = (&self.shared().budget, clock::now());
        let permit = match budget.clone().try_acquire_many_owned(spec.bytes) {
            Ok(permit) => permit,
            Err(_) => tokio::time::timeout(spec.timeout, budget.clone().acquire_many_owned(spec.bytes))
                .await
                .map_err(|_| Code::OVERLOADED.because("this client had too much in flight for the whole timeout"))?
                .map_err(|_| Error::Closed)?,
        };
        self.queue(spec, began, permit, read)
    }

    /// Queues a call, or fails if the memory budget is used up.
    pub(crate) fn begin_now<T>(&self, spec: CallSpec, read: Read<T>) -> Result<Pending<T>, Error> {
        let budget = &self.shared().budget;
        match budget.clone().try_acquire_many_owned(spec.bytes) {
            Ok(permit) => self.queue(spec, clock::now(), permit, read),
            Err(_) if budget.is_closed() => Err(Error::Closed),
            Err(_) => Err(Code::OVERLOADED.because("this client has too many calls in flight").into()),
        }
    }

    /// A call that needs no message.
    pub(crate) fn answered<T>(&self, outcome: Result<Message, Error>, read: Read<T>) -> Pending<T> {
        let (sender, answer) = oneshot::channel();
        // The receiver is still here.
        let _ = sender.send(outcome);
        Pending { client: self.clone(), number: None, answer, read }
    }

    fn queue<T>(
        &self,
        CallSpec { question, resend, timeout, copy_key, .. }: CallSpec,
        began: Instant,
        permit: OwnedSemaphorePermit,
        read: Read<T>,
    ) -> Result<Pending<T>, Error> {
        let (shared, (sender, answer), deadline) = (self.shared(), oneshot::channel(), began + timeout);
        let fails_fast = shared.options.fails_fast || matches!(question, Question::Lookup(_));
        let call = Call { question, resend, deadline, fails_fast, copy_key, answer: sender, _permit: Some(permit) };
        let (number, is_connected, resumes) =
            shared.update(|exchange| (exchange.begin(began, call), exchange.is_connected(), exchange.resume()));
        if resumes {
            self.spawn_driver(None);
        }
        if fails_fast && !is_connected {
            shared.redial.notify_one();
        }
        Ok(Pending { client: self.clone(), number: Some(number?), answer, read })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Options;

    #[tokio::test]
    async fn a_dropped_call_refuses_its_answer_before_it_is_withdrawn() {
        let folder = tempfile::tempdir().unwrap();
        let client = Options::new(folder.path().join("absent.sock")).connect_lazily().unwrap();
        let (sender, answer) = oneshot::channel();
        let pending = Pending { client: client.clone(), number: Some(1), answer, read: Ok };
        let (exchange, give_up) = (client.shared().exchange(), clock::now() + Duration::from_secs(30));
        let dropping = std::thread::spawn(|| drop(pending));
        while !sender.is_closed() {
            assert!(clock::now() < give_up, "a turn could be sent after the withdrawal, and nobody would give it up");
            std::thread::sleep(Duration::from_millis(1));
        }
        drop(exchange);
        dropping.join().unwrap();
    }
}
