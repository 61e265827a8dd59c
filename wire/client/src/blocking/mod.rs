//! The client without `async`.
//!
//! ```
//! use imip_client::{Offer, Request, Response, blocking::Client};
//! # #[path = "../tests/client/relay.rs"] mod relay;
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let socket = relay::start(folder.path())?;
//! let requests = Client::connect(&socket)?.incoming(Offer::new(4).with_types(["shout"]))?;
//! std::thread::spawn(|| requests.serve(|request| Ok(Response::new(request.body().to_ascii_uppercase()))));
//!
//! let response = Client::connect(&socket)?.request(Request::new("shout", "vic").with_body("hello"))?;
//! assert_eq!(response.body(), "HELLO");
//! # Ok(()) }
//! ```

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use imip_wire::{Message, Pattern, ServerId};
use tokio::runtime::Runtime;

use crate::{Error, Incoming, Link, Offer, Options, Refusal, Request, Resend, Response};

/// A [`crate::Client`] whose calls block. Clones share the connection, and any number of threads may call at once.
///
/// A caller does the I/O itself, so asking costs no switch between threads. A background thread is started only for a
/// client that serves.
///
/// # Panics
///
/// Its calls panic inside an async task, as tokio's blocking calls do.
#[derive(Clone, Debug)]
pub struct Client(Arc<Engine>);

#[derive(Debug)]
struct Engine {
    client: crate::Client,
    /// `None` only while it is dropped.
    runtime: Option<Arc<Runtime>>,
    background: Mutex<Option<JoinHandle<()>>>,
}

impl Client {
    /// Connects to the mux at `socket`, and fails at once if there is none. See [`Options`] for waiting.
    pub fn connect(socket: impl Into<PathBuf>) -> Result<Self, Error> {
        Options::new(socket).connect_blocking()
    }

    /// Connects to the mux that `IMIP_SOCKET` names.
    pub fn from_env() -> Result<Self, Error> {
        Options::from_env()?.connect_blocking()
    }

    pub(crate) fn open(options: Options) -> Result<Self, Error> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::System)?;
        let client = runtime.block_on(options.connect())?;
        Ok(Self(Arc::new(Engine { client, runtime: Some(Arc::new(runtime)), background: Mutex::default() })))
    }

    /// The async client inside, for use with [`block_on`](Self::block_on).
    pub fn as_async(&self) -> &crate::Client {
        &self.0.client
    }

    /// Runs a future on this client's runtime, and moves the client's messages meanwhile.
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        match &self.0.runtime {
            Some(runtime) => runtime.block_on(future),
            None => unreachable!("the runtime is taken only when the last handle is dropped"),
        }
    }

    /// Starts the thread that moves messages and reconnects between calls too. Serving does this by itself.
    pub fn run_in_background(&self) -> Result<(), Error> {
        let mut background = self.0.background.lock().unwrap_or_else(PoisonError::into_inner);
        if let (None, Some(runtime)) = (&*background, self.0.runtime.clone()) {
            let client = self.0.client.clone();
            let thread = std::thread::Builder::new().name("imip-client".into());
            *background = Some(thread.spawn(move || runtime.block_on(client.closed())).map_err(Error::System)?);
        }
        Ok(())
    }

    /// See [`crate::Client::server`].
    pub fn server(&self) -> &ServerId {
        self.as_async().server()
    }

    /// The state of the connection, as of the last call unless the client
    /// [runs in the background](Self::run_in_background).
    pub fn link(&self) -> Link {
        self.as_async().link()
    }

    /// See [`crate::Client::link_change`].
    pub fn link_change(&self, seen: &Link) -> Link {
        self.block_on(self.as_async().link_change(seen))
    }

    /// See [`crate::Client::request`].
    pub fn request(&self, request: Request) -> Result<Response, Error> {
        self.block_on(self.as_async().request(request))
    }

    /// See [`crate::Client::clean`].
    pub fn clean(&self, pattern: Pattern) -> Result<(), Error> {
        self.block_on(self.as_async().clean(pattern))
    }

    /// See [`crate::Client::clean_within`].
    pub fn clean_within(&self, pattern: Pattern, timeout: Duration) -> Result<(), Error> {
        self.block_on(self.as_async().clean_within(pattern, timeout))
    }

    /// See [`crate::Client::call`].
    pub fn call(&self, message: Message, resend: Resend, timeout: Duration) -> Result<Message, Error> {
        self.block_on(self.as_async().call(message, resend, timeout))
    }

    /// Answers each request with `handler` until the client is closed. See [`Requests::serve`].
    pub fn serve(
        &self,
        offer: Offer,
        handler: impl Fn(Request) -> Result<Response, Refusal> + Sync,
    ) -> Result<(), Error> {
        self.incoming(offer)?.serve(handler);
        Ok(())
    }

    /// See [`crate::Client::incoming`].
    pub fn incoming(&self, offer: Offer) -> Result<Requests, Error> {
        self.run_in_background()?;
        Ok(Requests { requests: self.block_on(self.as_async().incoming(offer))?, client: self.clone() })
    }

    /// See [`crate::Client::set_offer`].
    pub fn set_offer(&self, offer: Offer) -> Result<(), Error> {
        self.block_on(self.as_async().set_offer(offer))
    }

    /// See [`crate::Client::drain`].
    pub fn drain(&self, patience: Duration) {
        self.block_on(self.as_async().drain(patience));
    }

    /// See [`crate::Client::close`]. Dropping the last handle closes it too, but writes what is queued only if the client
    /// [runs in the background](Self::run_in_background).
    pub fn close(&self) {
        self.block_on(self.as_async().close());
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.client.shared().close();
        let background = self.background.get_mut().unwrap_or_else(PoisonError::into_inner).take();
        // Waiting for the thread lets the last answers out before the process can exit.
        if let Some(thread) = background.filter(|thread| thread.thread().id() != std::thread::current().id()) {
            let _ = thread.join();
        }
        // Unlike dropping the runtime, this is allowed inside an async task.
        if let Some(runtime) = self.runtime.take().and_then(Arc::into_inner) {
            runtime.shutdown_background();
        }
    }
}

/// The requests that the mux hands to this mid, until the client is closed. See [`crate::Requests`]. Keep it, or a
/// [`Client`], until they are answered.
#[derive(Debug)]
pub struct Requests {
    requests: crate::Requests,
    client: Client,
}

impl Requests {
    /// The next request, if one comes within `timeout`.
    pub fn next_within(&mut self, timeout: Duration) -> Option<Incoming> {
        self.client.block_on(async { tokio::time::timeout(timeout, self.requests.next()).await.ok().flatten() })
    }

    /// Answers each request with `handler` until the client is closed. Threads are started as they are needed, so
    /// there are never more than the capacity.
    pub fn serve(mut self, handler: impl Fn(Request) -> Result<Response, Refusal> + Sync) {
        let (sender, queue) = mpsc::channel::<Incoming>();
        let (queue, idle_threads) = (Mutex::new(queue), AtomicUsize::new(0));
        let take = || queue.lock().unwrap_or_else(PoisonError::into_inner).recv();
        let work = || {
            while let Ok((request, responder)) = take().map(Incoming::into_parts) {
                let outcome = catch_unwind(AssertUnwindSafe(|| handler(request)));
                idle_threads.fetch_add(1, Ordering::SeqCst);
                // After a panic, dropping the responder answers.
                if let Ok(outcome) = outcome {
                    responder.answer(outcome);
                }
            }
        };
        std::thread::scope(|scope| {
            for incoming in self.by_ref() {
                let has_thread =
                    idle_threads.try_update(Ordering::SeqCst, Ordering::SeqCst, |idle| idle.checked_sub(1));
                if has_thread.is_ok() || std::thread::Builder::new().spawn_scoped(scope, work).is_ok() {
                    // The receiver outlives the scope.
                    let _ = sender.send(incoming);
                } else {
                    incoming.busy();
                }
            }
            drop(sender);
        });
    }
}

impl Iterator for Requests {
    type Item = Incoming;

    fn next(&mut self) -> Option<Incoming> {
        self.client.block_on(self.requests.next())
    }
}
