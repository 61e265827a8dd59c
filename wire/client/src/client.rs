//! The handle that a mid holds.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use imip_wire::{Code, Failure, MAX_TIMEOUT, Message, ServerId};
use tokio::time::timeout;

use crate::call::CallSpec;
use crate::driver::Driver;
use crate::exchange::Question;
use crate::local::CopyKey;
use crate::shared::{Attached, Shared};
use crate::{Error, Offer, Options, Pending, Refusal, Request, Requests, Resend, Response};

/// The group of the local copies of answers to requests. Those of lookups are grouped by their type, which is never
/// empty.
const REQUEST_COPIES: &str = "";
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
        let shared = Shared::new(options)?;
        let attached = shared.dial(shared.options.connect_timeout).await?;
        Ok(Self::start(shared, Some(attached)))
    }

    pub(crate) fn open_lazily(options: Options) -> Result<Self, Error> {
        Ok(Self::start(Shared::new(options)?, None))
    }

    /// A lazy client that moves to the runtime of its next call when its own has ended.
    pub(crate) fn open_across_runtimes(options: Options) -> Result<Self, Error> {
        let mut shared = Shared::new(options)?;
        shared.outlives_runtime = true;
        Ok(Self::start(shared, None))
    }

    fn start(shared: Shared, attached: Option<Attached>) -> Self {
        let client = Self(Arc::new(Owner { shared: Arc::new(shared) }));
        client.spawn_driver(attached);
        client
    }

    pub(crate) fn spawn_driver(&self, attached: Option<Attached>) {
        tokio::spawn(Driver::new(self.0.shared.clone(), WeakClient(Arc::downgrade(&self.0))).run(attached));
    }

    #[inline]
    pub(crate) fn shared(&self) -> &Shared {
        &self.0.shared
    }

    /// The deployment and server of the mux, as it gave them when this client first connected. They are both
    /// `unknown` until a [lazy](Options::connect_lazily) client has connected.
    pub fn server(&self) -> &ServerId {
        static UNKNOWN: LazyLock<ServerId> =
            LazyLock::new(|| "unknown/unknown".parse().unwrap_or_else(|_| unreachable!("these are valid names")));
        self.shared().first_server.get().unwrap_or_else(|| &UNKNOWN)
    }

    /// Whether there is no connection, or the mux has left calls that [fail fast](Options::fail_fast) unanswered.
    pub fn is_away(&self) -> bool {
        let exchange = self.shared().exchange();
        !exchange.is_connected() || exchange.is_unresponsive()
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

    /// Sends a request and returns its response. If this process has a valid copy, it answers without the mux.
    pub async fn request(&self, request: Request) -> Result<Response, Error> {
        let request = request.check()?;
        match self.local_answer(&request) {
            Some(answer) => answer,
            None => self.send_request(request).await?.await,
        }
    }

    /// Queues a request, waiting only while the queue is full. Calls go to the mux in the order in which they were
    /// queued.
    pub async fn begin_request(&self, request: Request) -> Result<Pending<Response>, Error> {
        let request = request.check()?;
        match self.local_answer(&request) {
            Some(answer) => Ok(self.answered(answer.and_then(|it| Ok(it.into_message()?)), Response::from_answer)),
            None => self.send_request(request).await,
        }
    }

    pub(crate) fn local_answer(&self, request: &imip_wire::Request) -> Option<Result<Response, Error>> {
        let read = |copy: &Response| Some(copy.failure().map_or_else(|| Ok(copy.clone()), |it| Err(it.into())));
        request.body.is_empty().then(|| self.shared().local.get(REQUEST_COPIES, request.key.as_str(), read))?
    }

    pub(crate) async fn send_request(&self, request: imip_wire::Request) -> Result<Pending<Response>, Error> {
        self.check_size(request.bytes() - request.body.len(), request.body.len())?;
        let resend = if request.is_repeatable() { Resend::Always } else { Resend::IfUntaken };
        let may_be_kept = request.body.is_empty() && self.shared().local.is_enabled();
        let copy_key = may_be_kept.then(|| CopyKey::new(REQUEST_COPIES, request.key.as_str()));
        let (bytes, timeout) = (request.bytes(), request.timeout);
        let spec = CallSpec::new(Question::Request(request), bytes, resend, timeout);
        self.begin(CallSpec { copy_key, ..spec }, Response::from_answer).await
    }

    /// Sends any message under a fresh my-ref and returns its answer, be that an `error`. The timeout is the client's
    /// alone and has no limit.
    pub async fn call(&self, message: Message, resend: Resend, timeout: Duration) -> Result<Message, Error> {
        self.begin_call(message, resend, timeout).await?.await
    }

    /// Queues a [`call`](Self::call), waiting only while the queue is full.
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
        self.begin(CallSpec::new(Question::Other(message.answering(None)), bytes, resend, timeout), Ok).await
    }

    /// The message for a response that this client gives, if it can be sent.
    pub(crate) fn check_response(&self, response: Response) -> Result<Message, Failure> {
        let invalid = |invalid| Code::MALFORMED.because(format!("the mid's response cannot be sent: {invalid}"));
        let response = response.into_message().map_err(invalid)?;
        self.check_size(response.fields.as_str().len(), response.body.len())?;
        Ok(response)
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

    /// Starts serving, and returns once the mux has accepted the offer. The requests can be answered in any order.
    pub async fn incoming(&self, offer: Offer) -> Result<Requests, Error> {
        let requests = self.shared().service.open(self.clone())?;
        self.set_offer(offer).await?;
        Ok(requests)
    }

    /// Changes what this mid takes, and returns once the mux has the change. The change stands even if this times
    /// out: it is part of every later hello. If the mux refuses it, the offer before it stands. Making the same offer
    /// again wakes requests that were answered `busy`.
    pub async fn set_offer(&self, offer: Offer) -> Result<(), Error> {
        let version = self.change_offer(offer)?;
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
        self.change_offer(offer).map(drop)
    }

    fn change_offer(&self, offer: Offer) -> Result<u64, Error> {
        self.check_size(offer.check()?, 0)?;
        Ok(self.shared().change_offer(offer))
    }

    /// Stops taking requests, waits up to `limit` for those in progress to be answered, and closes. Those that were
    /// still on their way here go to another mid.
    pub async fn drain(&self, limit: Duration) {
        let shared = self.shared();
        let (version, mut link) = (shared.change_offer(Offer::new(0)), shared.link.subscribe());
        let drained = async {
            // The mux's answer follows the last request that it sends.
            tokio::select! {
                _ = shared.service.answer_to(version) => {}
                _ = link.wait_for(|link| !matches!(link, Link::Up { .. })) => {}
            }
            shared.service.idle().await;
        };
        // When the time is up, the mux answers for whatever is left.
        let _ = timeout(limit, drained).await;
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
