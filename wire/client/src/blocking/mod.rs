//! The client without `async`.
//!
//! ```
//! use imip_client::{Offer, Request, Response, blocking::Client};
//! # #[path = "../../tests/client/relay.rs"] mod relay;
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

mod cache;
mod engine;
mod fill;
mod requests;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use imip_wire::{Message, Pattern, ServerId};

pub use self::cache::{Cache, Change};
use self::engine::Engine;
pub(crate) use self::engine::adopt_cleans;
pub use self::fill::{Announcement, Turn};
pub use self::requests::Requests;
use crate::{Clean, Cleaned, Error, Link, Offer, Options, Refusal, Request, Resend, Response};

/// A [`crate::Client`] whose calls block. Clones share the connection, and any number of threads may call at once.
///
/// A caller does the I/O itself, so asking costs no switch between threads. A hit inside the process does not even
/// enter the runtime. A background thread is started only to serve, to report such hits, or to finish what a call has
/// left behind, such as an undelivered clean.
///
/// # Panics
///
/// Its calls panic inside an async task, as tokio's blocking calls do.
#[derive(Clone, Debug)]
pub struct Client(Arc<Engine>);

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
        Ok(Self(Arc::new(Engine::start(|runtime| runtime.block_on(options.connect()))?)))
    }

    pub(crate) fn open_lazily(options: Options) -> Result<Self, Error> {
        Ok(Self(Arc::new(Engine::start_lazily(options)?)))
    }

    /// The async client inside, for use with [`block_on`](Self::block_on).
    #[inline]
    pub fn as_async(&self) -> &crate::Client {
        self.0.client()
    }

    /// Runs a future on this client's runtime, and moves the client's messages meanwhile.
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        self.0.block_on(future)
    }

    /// Starts the thread that moves messages and reconnects between calls too. Serving does this by itself.
    pub fn run_in_background(&self) -> Result<(), Error> {
        self.0.run_in_background()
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
        let (client, request) = (self.as_async(), request.check()?);
        client
            .local_answer(&request)
            .unwrap_or_else(|| self.block_on(async { client.send_request(request).await?.await }))
    }

    /// See [`crate::Client::clean`].
    pub fn clean(&self, pattern: Pattern) -> Result<(), Error> {
        self.block_on(self.as_async().clean(pattern))
    }

    /// See [`crate::Client::clean_within`].
    pub fn clean_within(&self, pattern: Pattern, timeout: Duration) -> Result<(), Error> {
        self.block_on(self.as_async().clean_within(pattern, timeout))
    }

    /// See [`crate::Client::clean_request`].
    pub fn clean_request(&self, request: &Request) -> Result<Cleaned, Error> {
        self.clean_with(request)
    }

    /// See [`crate::Client::clean_tags`].
    pub fn clean_tags(&self, tags: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<Cleaned, Error> {
        self.clean_with(Clean::tags(tags))
    }

    /// See [`crate::Client::clean_with`].
    pub fn clean_with(&self, clean: impl Into<Clean>) -> Result<Cleaned, Error> {
        self.block_on(self.as_async().clean_with(clean))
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
    pub fn drain(&self, limit: Duration) {
        self.block_on(self.as_async().drain(limit));
    }

    /// See [`crate::Client::close`]. Dropping the last handle closes it too, but writes what is queued only if the client
    /// [runs in the background](Self::run_in_background).
    pub fn close(&self) {
        self.block_on(self.as_async().close());
    }
}
