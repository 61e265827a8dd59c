//! The state that a client's handles share with its task, and connecting.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use imip_wire::{Code, MAX_CLOCK_OFFSET, Pattern, ServerId};
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::timeout;

use crate::connection::Connection;
use crate::exchange::Exchange;
use crate::local::LocalCache;
use crate::service::Service;
use crate::{Error, Link, Offer, Options, blocking, clock};

/// The memory that a client's calls may hold together.
pub(crate) const BUDGET_BYTES: usize = 64 << 20;
/// A hello's my-ref is this plus the version of the offer in it. No call's number gets this high.
pub(crate) const HELLO_REFS: u64 = 1 << 62;
pub(crate) const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// A hello that fails because the mux is restarting is repeated this often, even when the caller's timeout is over.
const MAX_REPEATED_HELLOS: u32 = 3;

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) options: Options,
    /// One permit for each of [`BUDGET_BYTES`].
    pub(crate) budget: Arc<Semaphore>,
    pub(crate) link: watch::Sender<Link>,
    pub(crate) first_server: OnceLock<ServerId>,
    pub(crate) service: Service,
    pub(crate) local: LocalCache,
    /// Whether the client connects again on another runtime once its own has ended.
    pub(crate) outlives_runtime: bool,
    /// Tells the task that there is something to send.
    pub(crate) wake: Notify,
    /// Cuts short the pause between two attempts to connect.
    pub(crate) redial: Notify,
    exchange: Mutex<Exchange>,
    links: AtomicU64,
}

/// A connection that the mux has welcomed.
pub(crate) struct Attached {
    pub(crate) connection: Connection,
    pub(crate) number: u64,
    /// The version of the offer that was last sent on it.
    pub(crate) offer_version: u64,
}

impl Shared {
    pub(crate) fn new(options: Options) -> Result<Self, Error> {
        Ok(Self {
            local: LocalCache::new(options.local_cache_limit()?),
            options,
            budget: Arc::new(Semaphore::new(BUDGET_BYTES)),
            link: watch::Sender::new(Link::Down),
            first_server: OnceLock::new(),
            service: Service::new(),
            outlives_runtime: false,
            wake: Notify::new(),
            redial: Notify::new(),
            exchange: Mutex::default(),
            links: AtomicU64::new(0),
        })
    }

    pub(crate) fn exchange(&self) -> MutexGuard<'_, Exchange> {
        self.exchange.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the exchange, and has the task send what that has queued.
    pub(crate) fn update<R>(&self, change: impl FnOnce(&mut Exchange) -> R) -> R {
        let outcome = change(&mut self.exchange());
        self.wake.notify_one();
        outcome
    }

    /// Sends these cleans in the background until a mux has them, also if this client is closed.
    pub(crate) fn retry_cleans(&self, cleans: Vec<Pattern>) {
        if cleans.is_empty() {
            return;
        }
        self.update(|exchange| match exchange.is_unattended() {
            false => cleans.into_iter().for_each(|clean| exchange.retry_clean(clean)),
            true => blocking::adopt_cleans(&self.options, cleans),
        });
    }

    /// Changes the offer, and returns its version.
    pub(crate) fn change_offer(&self, offer: Offer) -> u64 {
        let version = self.service.set_offer(offer);
        self.wake.notify_one();
        version
    }

    pub(crate) fn close(&self) {
        self.local.stop_serving();
        self.budget.close();
        self.update(Exchange::close);
    }

    /// Tries to connect until that works or `limit` has passed.
    pub(crate) async fn dial(&self, limit: Duration) -> Result<Attached, Error> {
        let (give_up, mut pause, mut repeats) = (clock::now() + limit, FIRST_PAUSE, 0);
        loop {
            let ((offer_version, hello), began) = (self.service.first_hello(self.local.is_enabled()), clock::now());
            match Connection::open(&self.options, hello.asking(HELLO_REFS + offer_version)).await {
                Ok((connection, mux, table)) => {
                    let (number, server) = (self.links.fetch_add(1, Ordering::Relaxed) + 1, mux.server.clone());
                    self.first_server.get_or_init(|| server.clone());
                    self.local.connected(&mux, table);
                    self.exchange().connected(number, mux);
                    self.service.handle_answer(offer_version, Ok(()));
                    self.link.send_replace(Link::Up { number, server });
                    return Ok(Attached { connection, number, offer_version });
                }
                Err(error) if met_a_restart(&error, clock::now() - began) && repeats < MAX_REPEATED_HELLOS => {
                    repeats += 1
                }
                Err(error) if clock::now() >= give_up => return Err(error),
                Err(error) => {
                    self.exchange().dial_failed(&error);
                    if let Error::Failed(refusal) = error
                        && [Code::FORBIDDEN, Code::TOO_LARGE].contains(&refusal.code)
                    {
                        self.service.handle_answer(offer_version, Err(refusal));
                    }
                }
            }
            // The jitter spreads a server's mids over the moments after its mux is back.
            let _ = timeout(pause.mul_f64(0.5 + fastrand::f64() / 2.0), self.redial.notified()).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}

/// Whether a hello failed only because the mux was restarting. Either the old mux accepted the connection as it
/// stopped, or the hello waited in a socket that systemd holds until the new mux refused its `time` as too old.
fn met_a_restart(error: &Error, waited: Duration) -> bool {
    match error {
        Error::Connect { source, .. } => matches!(source.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset),
        _ => error.code() == Some(Code::CLOCK) && waited >= MAX_CLOCK_OFFSET,
    }
}
