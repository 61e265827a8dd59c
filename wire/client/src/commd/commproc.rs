//! One enrolled process.

use std::pin::pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use imip_wire::commd::{Delivery, Enroll, Enrolled, LastAck, LastAckMessage, Leave, NOT_ENROLLED};
use imip_wire::commd::{ReceiveMessage, SendMessage, TakeMessage};
use imip_wire::{Code, Failure, Instant, Kind, MAX_TIMEOUT, Message, Name, Typed};
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::{Acks, Address, Letter, MARGIN, parse_name};
use crate::response::expect;
use crate::{Client, Error, Link, Pending, Resend, clock};

/// The timeout of a call that nobody waits for. The client drops a call whose time is up before it is sent, as when the
/// program is too busy to let it run. Without its `take_message`, a message would be received a second time.
const UNLIMITED: Duration = Duration::MAX;

/// A process that is enrolled with its host's commd, until it leaves or is dropped.
///
/// Messages from one commproc to another arrive in order and at most once. If the mux restarts or the idle timeout
/// passes, the next call enrolls it again under the same name and id.
#[derive(Debug)]
pub struct Commproc {
    client: Client,
    address: Address,
    name: Name,
    /// The mux lets a commproc wait in one receive at a time.
    receiving: tokio::sync::Mutex<()>,
    ledger: Mutex<Ledger>,
    runtime: Handle,
}

/// The count of sent and acknowledged messages, which is kept when the commproc enrolls again.
#[derive(Debug, Default)]
struct Ledger {
    last_mid: u64,
    last_ack: Option<u64>,
    /// How many messages the mux has buffered, and of how many of those the outcome is known.
    posted: u64,
    settled: u64,
    /// An enrollment has ended while the two differed, and the caller has not been told.
    has_unreported_loss: bool,
    has_left: bool,
}

impl Ledger {
    fn lose_enrollment(&mut self) {
        self.has_unreported_loss |= self.settled < self.posted;
        self.settled = self.posted;
    }

    fn pop_loss(&mut self) -> Option<Failure> {
        let cause =
            "the mux restarted or the enrollment timed out; unacknowledged messages may or may not have arrived";
        std::mem::take(&mut self.has_unreported_loss).then(|| Code::LOST.because(cause))
    }
}

impl Commproc {
    /// Enrolls `name` with `id`, or with 0 one that the mux picks.
    pub async fn enroll(client: &Client, name: &str, id: u16) -> Result<Self, Error> {
        let name = parse_name(name)?;
        let Enrolled { host, id } = enroll(client, &name, id, MAX_TIMEOUT).await?;
        let (client, address) = (client.clone(), Address::new(host.to_string(), name.as_str(), id));
        let (receiving, ledger) = Default::default();
        Ok(Self { client, address, name, receiving, ledger, runtime: Handle::current() })
    }

    /// Its own address.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Puts off the idle timeout, and enrolls again if that has passed or the mux has restarted. Every call does so.
    pub async fn renew(&self) -> Result<(), Error> {
        // No message has this number, so nothing is taken.
        let nothing = TakeMessage { name: self.name.clone(), id: self.address.id, number: 0 };
        self.call(nothing.to_message(), Resend::Always, MAX_TIMEOUT).await.map(drop)
    }

    /// Sends a message, and returns once the receiver has taken it.
    ///
    /// After an error with code 5 or 8 the receiver may have taken it. After any other it has not, and will not.
    pub async fn send(&self, to: &Address, body: impl Into<Bytes>, timeout: Duration) -> Result<(), Error> {
        self.send_message(to, body.into(), None, Some(timeout)).await
    }

    /// Sends a message without waiting for the receiver, and returns its number. [`acks`](Self::acks) tells what became
    /// of it.
    pub async fn post(&self, to: &Address, body: impl Into<Bytes>) -> Result<u64, Error> {
        let mid = {
            let mut ledger = self.ledger();
            ledger.last_mid += 1;
            ledger.last_mid
        };
        self.send_message(to, body.into(), Some(mid), None).await?;
        self.ledger().posted += 1;
        Ok(mid)
    }

    async fn send_message(
        &self,
        to: &Address,
        body: Bytes,
        mid: Option<u64>,
        timeout: Option<Duration>,
    ) -> Result<(), Error> {
        let (to_host, to_name, to_id) = to.to_fields()?;
        let send = SendMessage { name: self.name.clone(), id: self.address.id, to_host, to_name, to_id, mid, timeout };
        let limit = timeout.map_or(MAX_TIMEOUT, |timeout| timeout.saturating_add(MARGIN));
        loop {
            if let Some(answer) = self.call(send.to_message().with_body(body.clone()), Resend::IfUntaken, limit).await?
            {
                return Ok(expect(Kind::Done, answer).map(drop)?);
            }
        }
    }

    /// Takes the oldest message from a sender that matches `from`, waiting up to `wait` for one.
    ///
    /// No message is lost when this is cancelled. Calls from several tasks take turns. The sender hears that the
    /// message was taken when the client's task next runs, so [`leave`](Self::leave) before the program exits.
    pub async fn receive(&self, from: &Address, wait: Duration) -> Result<Option<Letter>, Error> {
        Ok(self.begin_to_take(from, wait).await?.map(|(letter, taking)| {
            taking.detach();
            letter
        }))
    }

    pub(super) async fn begin_to_take(
        &self,
        from: &Address,
        wait: Duration,
    ) -> Result<Option<(Letter, Pending<Message>)>, Error> {
        let (from_host, from_name, from_id) = from.to_fields()?;
        let (name, id, deadline) = (self.name.clone(), self.address.id, clock::now() + wait);
        let Ok(_turn) = timeout(wait, self.receiving.lock()).await else { return Ok(None) };
        let receive = ReceiveMessage { name: name.clone(), id, from_host, from_name, from_id, timeout: None };
        let answer = self.wait_in(deadline, |left| ReceiveMessage { timeout: left, ..receive.clone() }).await?;
        if answer.kind == Kind::Done {
            return Ok(None);
        }
        let answer = expect(Kind::Delivery, answer)?;
        let Delivery { from_host, from_name, from_id, number } = Delivery::from_message(&answer)?;
        let take = TakeMessage { name, id, number }.to_message();
        let no_room = |_| Code::OVERLOADED.because("this client has too much in flight; the message is still there");
        let taking = self.client.begin_call(take, Resend::IfUntaken, UNLIMITED);
        let taking = timeout(MAX_TIMEOUT, taking).await.map_err(no_room)??;
        let sender = Address::new(from_host.to_string(), from_name.as_str(), from_id);
        Ok(Some((Letter { sender, body: answer.body }, taking)))
    }

    /// Tells what became of the posted messages, waiting up to `wait` until none is outstanding or one has failed.
    /// A failure may go unreported if this is cancelled.
    pub async fn acks(&self, wait: Duration) -> Result<Acks, Error> {
        let (deadline, posted) = (clock::now() + wait, self.ledger().posted);
        let ask = |timeout| LastAckMessage { name: self.name.clone(), id: self.address.id, timeout };
        if let Some(failure) = self.ledger().pop_loss() {
            return Ok(Acks::Failed { mid: None, failure });
        }
        let answer = self.wait_in(deadline, ask).await?;
        if answer.kind == Kind::Error {
            let (mid, failure) = (answer.fields.get("mid"), Failure::from_message(&answer));
            if mid.is_some() || failure.code == Code::LOST {
                return Ok(Acks::Failed { mid: mid.and_then(|mid| mid.parse().ok()), failure });
            }
        }
        let LastAck { mid, outstanding } = LastAck::from_message(&expect(Kind::LastAck, answer)?)?;
        let mut ledger = self.ledger();
        ledger.last_ack = mid.or(ledger.last_ack);
        if outstanding == 0 {
            ledger.settled = ledger.settled.max(posted);
        }
        let progress = Acks::Progress { last: ledger.last_ack, outstanding };
        Ok(ledger.pop_loss().map_or(progress, |failure| Acks::Failed { mid: None, failure }))
    }

    /// Ends the enrollment. Posted messages go on without it. It fails, but has left all the same, if one of them
    /// has failed and [`acks`](Self::acks) has not said so.
    pub async fn leave(self) -> Result<(), Error> {
        let answer = match self.leave_once() {
            Some((leave, resend)) => self.client.call(leave, resend, MAX_TIMEOUT).await.ok(),
            None => None,
        };
        match answer.map(|answer| expect(Kind::Done, answer)) {
            Some(Ok(_)) => {}
            Some(Err(failure)) if failure.code != NOT_ENROLLED => return Err(failure.into()),
            _ => self.ledger().lose_enrollment(),
        }
        self.ledger().pop_loss().map_or(Ok(()), |failure| Err(failure.into()))
    }

    /// `None` if it has left already, or the connection that it was enrolled on has ended.
    fn leave_once(&self) -> Option<(Message, Resend)> {
        let has_left = std::mem::replace(&mut self.ledger().has_left, true);
        let Link::Up { number, .. } = self.client.link() else { return None };
        (!has_left)
            .then(|| (Leave { name: self.name.clone(), id: self.address.id }.to_message(), Resend::OnlyOn(number)))
    }

    /// Makes a call that only waits, and so can be made again on each new connection with the time that is left.
    async fn wait_in<T: Typed>(
        &self,
        deadline: Instant,
        call: impl Fn(Option<Duration>) -> T,
    ) -> Result<Message, Error> {
        let now = clock::now;
        let give_up = deadline.max(now() + MARGIN);
        loop {
            let (link, left) = (self.client.link(), deadline - now());
            match link {
                Link::Up { number, .. } => {
                    let message = call(Some(left).filter(|left| !left.is_zero())).to_message();
                    match self.call(message, Resend::OnlyOn(number), left.saturating_add(MARGIN)).await {
                        // The link's state may not show the loss yet.
                        Err(error) if error.code() == Some(Code::LOST) => tokio::task::yield_now().await,
                        Ok(None) => {}
                        Ok(Some(answer)) => return Ok(answer),
                        Err(error) => return Err(error),
                    }
                }
                Link::Down => {
                    let away =
                        |_| Code::TIMED_OUT.because("the mux went away and was not back in time; is it running?");
                    timeout(give_up - now(), self.client.link_change(&link)).await.map_err(away)?;
                }
                Link::Closed => return Err(Error::Closed),
            }
        }
    }

    /// `None` if the enrollment had ended. It has then been renewed, and the call can be made again.
    async fn call(&self, message: Message, resend: Resend, limit: Duration) -> Result<Option<Message>, Error> {
        let answer = self.client.call(message, resend, limit).await?;
        if answer.kind != Kind::Error || Failure::from_message(&answer).code != NOT_ENROLLED {
            return Ok(Some(answer));
        }
        self.ledger().lose_enrollment();
        enroll(&self.client, &self.name, self.address.id, limit).await?;
        Ok(None)
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Commproc {
    /// The `leave` is queued here and now, so that it cannot overtake a later enrollment under the same id.
    fn drop(&mut self) {
        let Some((leave, resend)) = self.leave_once() else { return };
        let _inside = self.runtime.enter();
        let queued =
            pin!(self.client.begin_call(leave, resend, UNLIMITED)).poll(&mut Context::from_waker(Waker::noop()));
        if let std::task::Poll::Ready(Ok(leaving)) = queued {
            leaving.detach();
        }
    }
}

async fn enroll(client: &Client, name: &Name, id: u16, limit: Duration) -> Result<Enrolled, Error> {
    let enroll = Enroll { name: name.clone(), id: Some(id) }.to_message();
    Ok(Enrolled::from_message(&expect(Kind::Enrolled, client.call(enroll, Resend::Always, limit).await?)?)?)
}
