//! A call that awaits its answer.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use imip_wire::Message;
use tokio::sync::oneshot;

use crate::{Client, Error};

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

/// A call that has its place in the order of sending. Await it for the answer. Dropping it withdraws the call, unless
/// it has been sent already.
#[derive(Debug)]
#[must_use = "dropping a call withdraws it; await it or detach it"]
pub struct Pending<T> {
    pub(crate) client: Client,
    /// `None` once there is nothing to withdraw.
    pub(crate) number: Option<u64>,
    pub(crate) answer: oneshot::Receiver<Result<Message, Error>>,
    pub(crate) read: fn(Message) -> Result<T, Error>,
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
            self.client.shared().exchange().withdraw(number);
        }
    }
}
