//! The task that moves a client's messages, and reconnects.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use imip_wire::control::Welcome;
use imip_wire::generations::COPY_FIELD;
use imip_wire::{Failure, Fault, Instant, Kind, Message, Typed};
use tokio::time::{Sleep, sleep};

use crate::client::WeakClient;
use crate::connection::clock_lead;
use crate::response::expect;
use crate::shared::{Attached, FIRST_PAUSE, HELLO_REFS, Shared};
use crate::{Link, Response, clock};

/// With this many answers unsent, the mux is not reading, and we stop reading too.
const MAX_QUEUED_ANSWERS: usize = 1 << 16;
/// How long a client that is closing keeps trying to write what it has queued.
const LINGER: Duration = Duration::from_secs(5);
/// How often the mux is told of hits inside the process.
pub(crate) const REPORT_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Driver {
    shared: Arc<Shared>,
    client: WeakClient,
    timer: Pin<Box<Sleep>>,
    /// When `timer` fires. It is only ever moved earlier, so a call that is answered in time never touches it.
    armed: Instant,
    /// When local hits are next reported. A hit cannot wake this task, so it polls for as long as there are copies.
    next_report: Instant,
    /// When the latest change of the offer was sent.
    hello_sent: Instant,
}

impl Driver {
    pub(crate) fn new(shared: Arc<Shared>, client: WeakClient) -> Self {
        let timer = Box::pin(sleep(Duration::MAX));
        Self { shared, client, timer, armed: Instant::NEVER, next_report: Instant::NEVER, hello_sent: Instant::ZERO }
    }

    pub(crate) async fn run(mut self, first: Option<Attached>) {
        let mut next = if first.is_some() { first } else { self.connect(Duration::ZERO).await };
        while let Some(mut attached) = next {
            self.run_connection(&mut attached).await;
            self.shared.local.disconnected();
            if self.shared.exchange().is_closed() {
                return;
            }
            self.shared.link.send_replace(Link::Down);
            self.shared.exchange().disconnected(attached.connection.messages_written());
            drop(attached);
            // Without a pause, a mux that welcomes and then hangs up would be dialled in a tight loop.
            next = self.connect(FIRST_PAUSE).await;
        }
    }

    /// Returns when the connection has ended, or the client is closed and has written everything.
    async fn run_connection(&mut self, attached: &mut Attached) {
        let mut give_up = Instant::NEVER;
        while self.handle_input(attached) {
            let now = clock::now();
            let (closed, reading) = self.fill_output(attached, now);
            if closed {
                give_up = give_up.min(now + LINGER);
                if attached.connection.is_flushed() || now >= give_up {
                    return;
                }
            }
            tokio::select! {
                moved = attached.connection.transfer(reading) => if moved.is_err() { return },
                () = self.wait(give_up.min(self.next_report)) => {}
            }
        }
    }

    /// `None` if the client was closed meanwhile.
    async fn connect(&mut self, pause: Duration) -> Option<Attached> {
        let shared = self.shared.clone();
        let mut dial = pin!(async {
            if !pause.is_zero() {
                sleep(pause).await;
            }
            shared.dial(Duration::MAX).await
        });
        while !shared.exchange().is_closed() {
            tokio::select! {
                attached = &mut dial => return attached.ok(),
                () = self.wait(Instant::NEVER) => {}
            }
        }
        None
    }

    /// Waits until a handle wakes this task or the next deadline comes, which it then enforces.
    async fn wait(&mut self, latest: Instant) {
        let deadline = self.shared.exchange().deadline().min(latest);
        if deadline < self.armed {
            self.armed = deadline;
            self.timer.set(sleep(deadline - clock::now()));
        }
        tokio::select! {
            () = self.shared.wake.notified() => {}
            () = &mut self.timer, if self.armed != Instant::NEVER => {
                self.armed = Instant::NEVER;
                self.shared.exchange().handle_timeout(clock::now());
            }
        }
    }

    /// Gathers a batch. Returns whether the client is closed, and whether to read.
    fn fill_output(&mut self, attached: &mut Attached, now: Instant) -> (bool, bool) {
        let (connection, shared) = (&mut attached.connection, &self.shared);
        if now >= self.next_report && shared.local.wants_clock_reading() {
            shared.service.repeat_offer();
        }
        if connection.has_room() && shared.service.version() != attached.offer_version {
            let (version, hello) = shared.service.further_hello();
            (attached.offer_version, self.hello_sent) = (version, now);
            connection.push(hello.asking(HELLO_REFS + version));
        }
        let mut exchange = shared.exchange();
        if now >= self.next_report || exchange.is_closed() {
            shared.local.report().for_each(|hits| exchange.answer(attached.number, hits.to_message()));
            self.next_report = if shared.local.has_copies() { now + REPORT_INTERVAL } else { Instant::NEVER };
        }
        // A call whose time is up must not be sent, even if the timer has not been seen to fire.
        exchange.handle_timeout(now);
        while connection.has_room()
            && let Some(message) = exchange.poll_transmit(now, connection.messages_pushed())
        {
            connection.push(message);
        }
        (exchange.is_closed(), exchange.queued_answers() < MAX_QUEUED_ANSWERS)
    }

    /// Hands out what has been read. Returns false if the connection cannot be read any further.
    fn handle_input(&mut self, attached: &mut Attached) -> bool {
        if attached.connection.poll_sign_of_life() {
            self.shared.exchange().handle_sign_of_life();
        }
        let now = clock::now();
        while let Some(input) = attached.connection.inbox.pop_front() {
            match input {
                Ok(message) => self.handle_message(attached, now, message),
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

    fn handle_message(&mut self, attached: &Attached, now: Instant, mut message: Message) {
        match (&message.kind, message.answers()) {
            (Kind::Request, _) => {
                if let Some(client) = self.client.upgrade() {
                    self.shared.service.deliver(client, attached.number, message);
                }
            }
            (_, Some(number @ HELLO_REFS..)) => {
                let (version, answer) = (number - HELLO_REFS, expect(Kind::Welcome, message));
                if version == attached.offer_version
                    && let Ok(Ok(welcome)) = answer.as_ref().map(Welcome::from_message)
                    && let Some(lead) = clock_lead(&welcome, self.hello_sent)
                {
                    self.shared.local.handle_clock_reading(lead);
                }
                self.shared.service.handle_answer(version, answer.map(drop));
            }
            (kind, None) if message.my_ref.is_some() && *kind != Kind::Goodbye => {
                let answer = Failure::unexpected(kind).to_message().answering(message.my_ref);
                self.shared.exchange().answer(attached.number, answer);
            }
            _ => {
                self.keep_copy(now, &mut message);
                self.shared.exchange().receive(now, message);
            }
        }
    }

    /// Keeps a copy of an answer that the mux has stamped, and removes the stamp from it.
    fn keep_copy(&mut self, now: Instant, answer: &mut Message) {
        let Some(stamp) = answer.fields.get(COPY_FIELD).map(str::parse) else { return };
        answer.fields = answer.fields.without(|key| key == COPY_FIELD);
        let key = answer.answers().and_then(|number| self.shared.exchange().copy_key(number));
        if let (Ok(stamp), Some(key), Kind::Response | Kind::Error) = (stamp, key, &answer.kind) {
            self.shared.local.insert(key, stamp, Response::received(answer.clone()));
            self.next_report = self.next_report.min(now + REPORT_INTERVAL);
        }
    }
}

impl Drop for Driver {
    /// Also runs when the runtime is shut down under a client that other threads still hold.
    fn drop(&mut self) {
        let shared = &self.shared;
        let is_final = !shared.outlives_runtime || shared.exchange().is_closed();
        if is_final {
            shared.close();
        } else {
            shared.link.send_replace(Link::Down);
        }
        shared.local.disconnected();
        // From here on, another task may have taken over.
        let undelivered = shared.exchange().shut_down();
        shared.retry_cleans(undelivered);
        if is_final {
            shared.service.close();
            shared.link.send_replace(Link::Closed);
        }
    }
}
