//! The task that moves a client's messages, and reconnects.

use std::io::ErrorKind;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use imip_wire::{Code, Failure, Fault, Instant, Kind, MAX_CLOCK_OFFSET, Message};
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{Sleep, sleep};

use crate::client::WeakClient;
use crate::connection::Connection;
use crate::exchange::Exchange;
use crate::response::expect;
use crate::service::Service;
use crate::{Error, Link, Offer, Options};

/// The memory that a client's calls may hold together.
pub(crate) const ROOM_BYTES: usize = 64 << 20;
/// A hello's my-ref is this plus the version of the offer in it. No call's number gets this high.
const HELLO_REFS: u64 = 1 << 62;
/// With this many answers unsent, the mux is not reading, and we stop reading too.
const MAX_QUEUED_ANSWERS: usize = 1 << 16;
/// How long a client that is closing keeps trying to write what it has queued.
const LINGER: Duration = Duration::from_secs(5);
/// How many hellos that fell into a restart of the mux are repeated beyond the caller's patience.
const MAX_REPEATED_HELLOS: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// What a client's handles share with its task.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) options: Options,
    /// One permit for each of [`ROOM_BYTES`].
    pub(crate) room: Arc<Semaphore>,
    pub(crate) link: watch::Sender<Link>,
    pub(crate) service: Service,
    /// Tells the task that there is something to send.
    pub(crate) wake: Notify,
    exchange: Mutex<Exchange>,
    links: AtomicU64,
    origin: tokio::time::Instant,
}

impl Shared {
    pub(crate) fn new(options: Options) -> Self {
        Self {
            options,
            room: Arc::new(Semaphore::new(ROOM_BYTES)),
            link: watch::Sender::new(Link::Down),
            service: Service::new(),
            wake: Notify::new(),
            exchange: Mutex::default(),
            links: AtomicU64::new(0),
            origin: tokio::time::Instant::now(),
        }
    }

    pub(crate) fn exchange(&self) -> MutexGuard<'_, Exchange> {
        self.exchange.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn now(&self) -> Instant {
        Instant::ZERO + self.origin.elapsed()
    }

    /// Changes the offer, and returns its version.
    pub(crate) fn announce(&self, offer: Offer) -> u64 {
        let version = self.service.set_offer(offer);
        self.wake.notify_one();
        version
    }

    pub(crate) fn close(&self) {
        self.exchange().close();
        self.room.close();
        self.wake.notify_one();
    }

    /// Tries to connect until that works or `patience` has run out.
    pub(crate) async fn dial(&self, patience: Duration) -> Result<Attached, Error> {
        let (give_up, mut pause, mut repeats) = (self.now() + patience, FIRST_PAUSE, 0);
        loop {
            let ((offer_version, hello), began) = (self.service.first_hello(), self.now());
            match Connection::open(&self.options, hello.asking(HELLO_REFS + offer_version)).await {
                Ok((connection, server)) => {
                    let number = self.links.fetch_add(1, Ordering::Relaxed) + 1;
                    self.exchange().connected(number);
                    self.service.take_answer(offer_version, Ok(()));
                    self.link.send_replace(Link::Up { number, server });
                    return Ok(Attached { connection, number, offer_version });
                }
                Err(error) if met_a_restart(&error, self.now() - began) && repeats < MAX_REPEATED_HELLOS => {
                    repeats += 1
                }
                Err(error) if self.now() >= give_up => return Err(error),
                Err(Error::Failed(refusal)) if [Code::FORBIDDEN, Code::TOO_LARGE].contains(&refusal.code) => {
                    self.service.take_answer(offer_version, Err(refusal));
                }
                Err(_) => {}
            }
            // The jitter spreads a server's mids over the moments after its mux is back.
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}

/// Whether a hello failed only because the mux was restarting: the old one took the connection as it went, or the new
/// one found the hello waiting in a socket that systemd holds, and refused it for its age rather than for our clock.
fn met_a_restart(error: &Error, waited: Duration) -> bool {
    match error {
        Error::Connect { source, .. } => matches!(source.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset),
        _ => error.code() == Some(Code::CLOCK) && waited >= MAX_CLOCK_OFFSET,
    }
}

/// A connection that the mux has welcomed.
pub(crate) struct Attached {
    connection: Connection,
    number: u64,
    /// The version of the offer that was last sent on it.
    offer_version: u64,
}

pub(crate) struct Driver {
    shared: Arc<Shared>,
    client: WeakClient,
    timer: Pin<Box<Sleep>>,
    /// When `timer` fires. It is only ever moved earlier, so a call that is answered in time never touches it.
    armed: Instant,
}

impl Driver {
    pub(crate) fn new(shared: Arc<Shared>, client: WeakClient) -> Self {
        Self { shared, client, timer: Box::pin(sleep(Duration::MAX)), armed: Instant::NEVER }
    }

    pub(crate) async fn run(mut self, first: Attached) {
        let mut next = Some(first);
        while let Some(mut attached) = next {
            self.converse(&mut attached).await;
            if self.shared.exchange().is_closed() {
                return;
            }
            self.shared.link.send_replace(Link::Down);
            self.shared.exchange().disconnected(attached.connection.messages_written());
            drop(attached);
            next = self.reconnect().await;
        }
    }

    /// Returns when the connection has ended, or the client is closed and has written everything.
    async fn converse(&mut self, attached: &mut Attached) {
        let mut give_up = Instant::NEVER;
        while self.take_input(attached) {
            let now = self.shared.now();
            let (closed, reading) = self.fill_output(attached, now);
            if closed {
                give_up = give_up.min(now + LINGER);
                if attached.connection.is_flushed() || now >= give_up {
                    return;
                }
            }
            tokio::select! {
                moved = attached.connection.transfer(reading) => if moved.is_err() { return },
                () = self.attend(give_up) => {}
            }
        }
    }

    /// `None` if the client was closed meanwhile.
    async fn reconnect(&mut self) -> Option<Attached> {
        let shared = self.shared.clone();
        let mut dial = pin!(async {
            // Without a pause, a mux that welcomes and then hangs up would be dialled in a tight loop.
            sleep(FIRST_PAUSE).await;
            shared.dial(Duration::MAX).await
        });
        while !shared.exchange().is_closed() {
            tokio::select! {
                attached = &mut dial => return attached.ok(),
                () = self.attend(Instant::NEVER) => {}
            }
        }
        None
    }

    /// Waits for a word from a handle, or for the next deadline, which it then enforces.
    async fn attend(&mut self, latest: Instant) {
        let deadline = self.shared.exchange().deadline().min(latest);
        if deadline < self.armed {
            self.armed = deadline;
            self.timer.set(sleep(deadline - self.shared.now()));
        }
        tokio::select! {
            () = self.shared.wake.notified() => {}
            () = &mut self.timer, if self.armed != Instant::NEVER => {
                self.armed = Instant::NEVER;
                self.shared.exchange().handle_timeout(self.shared.now());
            }
        }
    }

    /// Gathers a batch. Returns whether the client is closed, and whether to read.
    fn fill_output(&self, attached: &mut Attached, now: Instant) -> (bool, bool) {
        let connection = &mut attached.connection;
        if connection.has_room() && self.shared.service.version() != attached.offer_version {
            let (version, hello) = self.shared.service.further_hello();
            attached.offer_version = version;
            connection.push(hello.asking(HELLO_REFS + version));
        }
        let mut exchange = self.shared.exchange();
        // A call whose time is up must not be sent, even if the timer has not been seen to fire.
        exchange.handle_timeout(now);
        while connection.has_room()
            && let Some(message) = exchange.poll_transmit(now, connection.messages_pushed())
        {
            connection.push(message);
        }
        (exchange.is_closed(), exchange.queued_answers() < MAX_QUEUED_ANSWERS)
    }

    /// Hands out what has been read. Returns false if nothing more can be.
    fn take_input(&self, attached: &mut Attached) -> bool {
        let now = self.shared.now();
        for input in attached.connection.inbox.drain(..) {
            match input {
                Ok(message) => self.take_message(attached.number, now, message),
                Err(Fault { your_ref, my_ref, failure, fatal }) => {
                    let mut exchange = self.shared.exchange();
                    if my_ref.is_some() {
                        exchange.answer(attached.number, failure.to_message().answering(my_ref));
                    }
                    if let Some(number) = your_ref.and_then(|your_ref| your_ref.number()) {
                        exchange.fail(number, failure);
                    }
                    if fatal {
                        return false;
                    }
                }
            }
        }
        true
    }

    fn take_message(&self, link: u64, now: Instant, message: Message) {
        match (&message.kind, message.answers()) {
            (Kind::Request, _) => {
                if let Some(client) = self.client.upgrade() {
                    self.shared.service.deliver(client, link, message);
                }
            }
            (_, Some(number @ HELLO_REFS..)) => {
                self.shared.service.take_answer(number - HELLO_REFS, expect(Kind::Welcome, message).map(drop));
            }
            (kind, None) if message.my_ref.is_some() && *kind != Kind::Goodbye => {
                let answer = Failure::unexpected(kind).to_message().answering(message.my_ref);
                self.shared.exchange().answer(link, answer);
            }
            _ => self.shared.exchange().receive(now, message),
        }
    }
}

impl Drop for Driver {
    /// Also runs when the runtime is shut down under a client that other threads still hold.
    fn drop(&mut self) {
        let mut ended = Exchange::default();
        ended.close();
        *self.shared.exchange() = ended;
        self.shared.room.close();
        self.shared.service.close();
        self.shared.link.send_replace(Link::Closed);
    }
}
