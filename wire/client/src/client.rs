//! The handle that a mid holds.

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use imip_wire::control::Cleaned;
use imip_wire::{Code, Failure, Kind, MAX_TIMEOUT, Message, Pattern, ServerId, Typed};
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::driver::{Driver, ROOM_BYTES, Shared};
use crate::exchange::{Call, Question};
use crate::response::expect;
use crate::{Error, Offer, Options, Pending, Refusal, Request, Requests, Resend, Response};

/// The least of the client's room that a call takes, which bounds their number at 16,384.
const CALL_BYTES: usize = 4 << 10;
/// Enough for a header's first line, `timeout` and `body_length`.
const FRAMING_BYTES: usize = 128;

/// The state of a client's connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Link {
    /// The mux has said `welcome`.
    Up {
        /// 1 for the first connection, and one more after each reconnect.
        number: u64,
        /// The mux's deployment and server.
        server: ServerId,
    },
    /// The client is reconnecting.
    Down,
    /// The client is closed for good.
    Closed,
}

/// A mid's connection to its mux. Clones share it, and it closes when the last is dropped.
///
/// Any number of tasks may call it at once. What they send at about the same time goes out in one write. Up to 1,000
/// requests are with the mux at a time and the rest queue here; with 16,384 calls or 64 MiB in all, callers wait.
#[derive(Clone, Debug)]
pub struct Client(Arc<Owner>);

/// Closes the connection when the last handle has gone.
#[derive(Debug)]
struct Owner {
    shared: Arc<Shared>,
    first_server: ServerId,
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.shared.close();
    }
}

pub(crate) struct WeakClient(Weak<Owner>);

impl WeakClient {
    pub(crate) fn upgrade(&self) -> Option<Client> {
        self.0.upgrade().map(Client)
    }
}

impl Client {
    /// Connects to the mux at `socket`, and fails at once if there is none. See [`Options`] for waiting.
    pub async fn connect(socket: impl Into<PathBuf>) -> Result<Self, Error> {
        Options::new(socket).connect().await
    }

    /// Connects to the mux that `IMIP_SOCKET` names.
    pub async fn from_env() -> Result<Self, Error> {
        Options::from_env()?.connect().await
    }

    pub(crate) async fn open(options: Options) -> Result<Self, Error> {
        let shared = Arc::new(Shared::new(options));
        let attached = shared.dial(shared.options.patience).await?;
        let Link::Up { server, .. } = shared.link.borrow().clone() else { return Err(Error::Closed) };
        let owner = Arc::new(Owner { shared: shared.clone(), first_server: server });
        tokio::spawn(Driver::new(shared, WeakClient(Arc::downgrade(&owner))).run(attached));
        Ok(Self(owner))
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.0.shared
    }

    /// The deployment and server of the mux, as it gave them when this client first connected.
    pub fn server(&self) -> &ServerId {
        &self.0.first_server
    }

    /// The state of the connection.
    pub fn link(&self) -> Link {
        self.shared().link.borrow().clone()
    }

    /// Waits until the state of the connection is other than `seen`, and returns it. No reconnect goes unnoticed,
    /// since each connection has a number of its own.
    pub async fn link_change(&self, seen: &Link) -> Link {
        let mut link = self.shared().link.subscribe();
        link.wait_for(|link| link != seen || *link == Link::Closed).await.map_or(Link::Closed, |link| link.clone())
    }

    /// Sends a request and returns its response.
    pub async fn request(&self, request: Request) -> Result<Response, Error> {
        self.begin_request(request).await?.await
    }

    /// Queues a request, waiting only for room. Calls go to the mux in the order in which they were queued.
    pub async fn begin_request(&self, request: Request) -> Result<Pending<Response>, Error> {
        let request = request.check()?;
        self.check_size(request.bytes() - request.body.len(), request.body.len())?;
        let resend = if request.is_repeatable() { Resend::Always } else { Resend::IfUntaken };
        let (bytes, time) = (request.bytes(), request.timeout);
        self.begin(Question::Request(request), bytes, resend, time, Response::from_answer).await
    }

    /// Drops what matches from every cache in the cluster, within 30 s.
    ///
    /// `Ok` means that it is confirmed: no request made from now on gets a matching response that a mid began to work
    /// on before this call. If some hubs could not be reached, it fails with [`Error::Unconfirmed`].
    pub async fn clean(&self, pattern: Pattern) -> Result<(), Error> {
        self.clean_within(pattern, MAX_TIMEOUT).await
    }

    /// The same, with a timeout of the caller's. A clean that timed out may still be carried out.
    pub async fn clean_within(&self, pattern: Pattern, timeout: Duration) -> Result<(), Error> {
        let clean = pattern.to_message();
        if Pattern::from_fields(&clean.fields)? != pattern {
            return Err(Code::MALFORMED.because("a clean's pattern cannot hold control characters").into());
        }
        let answer = expect(Kind::Cleaned, self.call(clean, Resend::Always, timeout).await?)?;
        match answer.fields.get("unreached") {
            None => Ok(()),
            Some(_) => Err(Error::Unconfirmed { unreached: Cleaned::from_message(&answer)?.unreached }),
        }
    }

    /// Sends any message under a fresh my-ref and returns its answer, be that an `error`. The timeout is the client's
    /// alone and has no limit.
    pub async fn call(&self, message: Message, resend: Resend, timeout: Duration) -> Result<Message, Error> {
        self.begin_call(message, resend, timeout).await?.await
    }

    /// Queues a [`call`](Self::call), waiting only for room.
    pub async fn begin_call(
        &self,
        message: Message,
        resend: Resend,
        timeout: Duration,
    ) -> Result<Pending<Message>, Error> {
        let kind = message.kind.as_str();
        if kind.is_empty() || kind.bytes().any(|byte| !byte.is_ascii_graphic()) {
            return Err(Code::MALFORMED.because(format!("a message's type is one word, not {kind:?}")).into());
        }
        let header_bytes = kind.len() + message.fields.as_str().len();
        self.check_size(header_bytes, message.body.len())?;
        let bytes = header_bytes + message.body.len();
        self.begin(Question::Other(message.answering(None)), bytes, resend, timeout, Ok).await
    }

    async fn begin<T>(
        &self,
        question: Question,
        bytes: usize,
        resend: Resend,
        time: Duration,
        read: fn(Message) -> Result<T, Error>,
    ) -> Result<Pending<T>, Error> {
        let shared = self.shared();
        let deadline = shared.now() + time;
        let share = bytes.clamp(CALL_BYTES, ROOM_BYTES) as u32;
        let room = match shared.room.clone().try_acquire_many_owned(share) {
            Ok(room) => room,
            Err(_) => timeout(time, shared.room.clone().acquire_many_owned(share))
                .await
                .map_err(|_| Code::OVERLOADED.because("this client had too much in flight for the whole timeout"))?
                .map_err(|_| Error::Closed)?,
        };
        let (sender, answer) = oneshot::channel();
        let number = shared.exchange().begin(Call { question, resend, deadline, answer: sender, _room: room })?;
        shared.wake.notify_one();
        Ok(Pending { client: self.clone(), number: Some(number), answer, read })
    }

    pub(crate) fn check_size(&self, header_bytes: usize, body_bytes: usize) -> Result<(), Failure> {
        let limits = self.shared().options.limits;
        let sizes =
            [("header", header_bytes + FRAMING_BYTES, limits.header_bytes), ("body", body_bytes, limits.body_bytes)];
        match sizes.into_iter().find(|(_, bytes, limit)| bytes > limit) {
            None => Ok(()),
            Some((part, bytes, limit)) => Err(Code::TOO_LARGE.because(format!(
                "a {part} of {bytes} bytes is over the limit of {limit}; send less, or raise --max-{part} and the client's limits"
            ))),
        }
    }

    /// Answers each request with `handler`, in a task of its own, until the client is closed.
    pub async fn serve<F>(&self, offer: Offer, handler: impl FnMut(Request) -> F) -> Result<(), Error>
    where
        F: Future<Output = Result<Response, Refusal>> + Send + 'static,
    {
        self.incoming(offer).await?.serve(handler).await;
        Ok(())
    }

    /// Starts serving, and returns once the mux has taken the offer. The requests can be answered in any order.
    pub async fn incoming(&self, offer: Offer) -> Result<Requests, Error> {
        let requests = self.shared().service.open(self.clone())?;
        self.set_offer(offer).await?;
        Ok(requests)
    }

    /// Changes what this mid takes, and returns once the mux has the change. The change stands even if this times
    /// out: it is part of every later hello. If the mux refuses it, the offer before it stands. Making the same offer
    /// again wakes requests that were answered `busy`.
    pub async fn set_offer(&self, offer: Offer) -> Result<(), Error> {
        let version = self.announce(offer)?;
        tokio::select! {
            biased;
            () = self.closed() => Err(Error::Closed),
            answer = timeout(MAX_TIMEOUT, self.shared().service.answer_to(version)) => {
                answer.map_err(|_| Code::TIMED_OUT.because("the mux has not answered the hello; is it running?"))?
            }
        }
    }

    /// [`set_offer`](Self::set_offer) without the wait. The mux gets the change before anything that is queued later.
    pub fn set_offer_now(&self, offer: Offer) -> Result<(), Error> {
        self.announce(offer).map(drop)
    }

    fn announce(&self, offer: Offer) -> Result<u64, Error> {
        self.check_size(offer.check()?, 0)?;
        Ok(self.shared().announce(offer))
    }

    /// Stops taking requests, waits up to `patience` for those in hand to be answered, and closes. Those that were
    /// still on their way here go to another mid.
    pub async fn drain(&self, patience: Duration) {
        let shared = self.shared();
        let (version, mut link) = (shared.announce(Offer::new(0)), shared.link.subscribe());
        let drained = async {
            // The mux's answer follows the last request that it sends.
            tokio::select! {
                _ = shared.service.answer_to(version) => {}
                _ = link.wait_for(|link| !matches!(link, Link::Up { .. })) => {}
            }
            shared.service.idle().await;
        };
        // When the time is up, the mux answers for whatever is left.
        let _ = timeout(patience, drained).await;
        self.close().await;
    }

    /// Writes what is queued, for 5 s at most, and closes the connection for every clone. Calls that still await
    /// their answers fail with [`Error::Closed`].
    pub async fn close(&self) {
        self.shared().close();
        self.closed().await;
    }

    pub(crate) async fn closed(&self) {
        // The sender lives as long as `self`.
        let _ = self.shared().link.subscribe().wait_for(|link| *link == Link::Closed).await;
    }
}
