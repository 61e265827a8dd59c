//! Gives the switch its sockets, its mux and its clock.

mod connection;
mod receive;

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use foldhash::HashMap;
use imip_client::its::RECEIVE_TYPE;
use imip_client::{Client, Code, Error, Incoming, Offer, Options, Requests, Responder};
use imip_wire::{Instant, Now, ServerId, WallTime};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;

use self::connection::{Connection, Order};
use self::receive::Receiver;
use crate::config::{Config, Desired};
use crate::frame::Frame;
use crate::hosts::Hosts;
use crate::pathway;
use crate::protocol::{Answer, Instance, Question, function_type};
use crate::switch::{Action, Event, QuestionTag, RequestId, SocketId, Switch};

/// How many requests each connection to the mux takes at once. The switch enforces its own, lower limits.
const CAPACITY: u32 = 4096;
/// The timeout of a question to another `its`. It is also how long a function code that has just lost its last server
/// is waited for.
const QUESTION_TIMEOUT: Duration = Duration::from_secs(3);
/// How many sockets beyond the limit may be open, while they are told 6200 or are being closed.
const SPARE_SOCKETS: usize = 256;
/// How long stopping may take.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(crate) struct Driver {
    switch: Switch,
    config: Config,
    us: Instance,
    origin: std::time::Instant,
    /// `None` once it is stopping.
    listener: Option<TcpListener>,
    connections: HashMap<SocketId, mpsc::UnboundedSender<Order>>,
    open_sockets: usize,
    /// The mux connection for finding servers and calling Pathway classes. These may take long, and be answered `busy`.
    searches: (Client, Requests),
    /// The mux connection for sessions and `$receive` requests, which must not queue behind those.
    sessions: (Client, Requests),
    receiver: Receiver,
    responders: HashMap<RequestId, Responder>,
    /// Numbers sockets and responders alike.
    last_number: u64,
    events: (mpsc::Sender<Event>, mpsc::Receiver<Event>),
}

impl Driver {
    /// Connects to the mux, and offers to take `$receive` requests if there are `hosts`.
    pub(crate) async fn connect(
        mux: Options,
        listener: TcpListener,
        config: Config,
        hosts: Option<Hosts>,
    ) -> Result<Self, Error> {
        let connect = async || {
            let client = mux.clone().connect().await?;
            client.incoming(Offer::new(0)).await.map(|requests| (client, requests))
        };
        let (searches, sessions) = (connect().await?, connect().await?);
        let us = Instance { server: sessions.0.server().server.clone(), boot: fastrand::u64(..) };
        let origin = std::time::Instant::now();
        let driver = Self {
            switch: Switch::new(config.clone(), us.clone(), now(origin)),
            receiver: Receiver::new(hosts, listener.local_addr().map_err(Error::System)?, &config),
            config,
            us,
            origin,
            listener: Some(listener),
            connections: HashMap::default(),
            open_sockets: 0,
            searches,
            sessions,
            responders: HashMap::default(),
            last_number: 0,
            events: mpsc::channel(256),
        };
        driver.sessions.0.set_offer_now(driver.session_offer())?;
        Ok(driver)
    }

    pub(crate) fn server(&self) -> &ServerId {
        self.sessions.0.server()
    }

    /// Switches messages until it has been told to stop, and has drained.
    pub(crate) async fn run(mut self, mut desired: watch::Receiver<Desired>) {
        let (mut timer, mut armed) = (pin!(sleep(Duration::MAX)), Instant::NEVER);
        let (mut accept_at, mut stop_at) = (Instant::ZERO, Instant::NEVER);
        loop {
            self.act();
            let now = now(self.origin).mono;
            if self.listener.is_none() && (self.switch.is_empty() || now >= stop_at) {
                let time_left = stop_at - now;
                tokio::join!(self.searches.0.close(), self.sessions.0.drain(time_left));
                return;
            }
            let deadline =
                self.switch.deadline().min(stop_at).min(if accept_at > now { accept_at } else { Instant::NEVER });
            if deadline < armed {
                armed = deadline;
                timer.set(sleep(deadline - now));
            }
            let has_room = self.open_sockets < self.config.max_connections.saturating_add(SPARE_SOCKETS);
            tokio::select! {
                Some(event) = self.events.1.recv() => self.handle(event),
                Some(incoming) = self.sessions.1.next() => self.handle_request(incoming),
                Some(incoming) = self.searches.1.next() => self.handle_request(incoming),
                Some(accepted) = accept(self.listener.as_ref()), if has_room && now >= accept_at => match accepted {
                    Ok((stream, peer)) => self.add_socket(stream, peer),
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        accept_at = now + ACCEPT_PAUSE;
                    }
                },
                () = &mut timer, if armed != Instant::NEVER => {
                    armed = Instant::NEVER;
                    self.handle(Event::Timer);
                }
                Ok(()) = desired.changed(), if self.listener.is_some() => {
                    let Desired { hosts, stop } = desired.borrow_and_update().clone();
                    self.receiver.hosts = hosts.filter(|_| !stop);
                    if stop {
                        (self.listener, stop_at) = (None, self::now(self.origin).mono + DRAIN_TIMEOUT);
                        self.handle(Event::Terminate);
                    }
                    offer(&self.sessions.0, self.session_offer());
                }
            }
        }
    }

    fn session_offer(&self) -> Offer {
        let receive = self.receiver.hosts.as_ref().map(|_| RECEIVE_TYPE.to_owned());
        let capacity = CAPACITY.saturating_add(self.config.max_receives.try_into().unwrap_or(u32::MAX));
        Offer::new(capacity).with_types(receive.into_iter().chain([self.us.request_type()]))
    }

    fn handle(&mut self, event: Event) {
        self.open_sockets -= usize::from(matches!(event, Event::Closed(_)));
        self.switch.handle(now(self.origin), event);
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn add_socket(&mut self, stream: TcpStream, peer: SocketAddr) {
        let (id, (sender, orders)) = (SocketId(self.next_number()), mpsc::unbounded_channel());
        tracing::debug!(socket = id.0, %peer, "accepted a connection");
        tokio::spawn(Connection::new(id, stream, self.events.0.clone()).run(orders));
        self.connections.insert(id, sender);
        self.open_sockets += 1;
        self.handle(Event::Connected(id));
    }

    fn handle_request(&mut self, incoming: Incoming) {
        let deployment = incoming.from().and_then(|from| from.split('/').next()).unwrap_or("");
        let is_receive = incoming.kind() == RECEIVE_TYPE;
        let is_guest = is_receive && self.config.receive_from.iter().any(|guest| guest.as_str() == deployment);
        if deployment != self.server().deployment.as_str() && !is_guest {
            let remedy = if is_receive { "; its --receive-from lets others in" } else { "" };
            let cause = format!("this ITS serves only the deployment {}{remedy}", self.server().deployment);
            return incoming.fail(Code::FORBIDDEN.because(cause));
        }
        if is_receive {
            return self.receiver.handle(incoming);
        }
        match Question::from_request(&incoming, &self.us) {
            Ok(question) => {
                let number = RequestId(self.next_number());
                self.responders.insert(number, incoming.into_parts().1);
                self.handle(Event::Asked(number, question));
            }
            Err(failure) => incoming.fail(failure),
        }
    }

    fn act(&mut self) {
        while let Some(action) = self.switch.poll_action() {
            match action {
                Action::Write(id, bytes) => self.order(id, Order::Write(bytes)),
                Action::SetReading(id, reading) => self.order(id, Order::SetReading(reading)),
                Action::Close(id) => drop(self.connections.remove(&id)),
                Action::CallPathway(id, frame) => self.call_pathway(id, frame),
                Action::Ask(tag, question) => self.ask(tag, question),
                Action::Answer(number, answer) => {
                    if let Some(responder) = self.responders.remove(&number) {
                        responder.answer(answer.into_outcome());
                    }
                }
                Action::Offer(functions) => {
                    offer(&self.searches.0, Offer::new(CAPACITY).with_types(functions.into_iter().map(function_type)));
                }
            }
        }
    }

    fn order(&self, id: SocketId, order: Order) {
        // If the connection has ended, its `Closed` is on the way.
        let _ = self.connections.get(&id).map(|connection| connection.send(order));
    }

    fn ask(&self, tag: QuestionTag, question: Question) {
        let client =
            if matches!(tag, QuestionTag::Segment { .. }) { &self.sessions.0 } else { &self.searches.0 }.clone();
        let request = question.into_request(self.server().deployment.as_str()).with_timeout(QUESTION_TIMEOUT);
        self.spawn(async move {
            let outcome = client.request(request).await.map_err(|error| match error {
                Error::Failed(failure) => failure,
                other => Code::LOST.because(other.to_string()),
            });
            let answer = Answer::from_outcome(outcome).map_err(|failure| {
                tracing::debug!(?tag, %failure, "a question to another its failed");
                failure.code
            });
            Event::Answered(tag, answer)
        });
    }

    fn call_pathway(&self, id: SocketId, frame: Frame) {
        let client = self.searches.0.clone();
        self.spawn(async move {
            let outcome =
                async { client.request(pathway::request(&frame, client.server().deployment.as_str())?).await };
            Event::PathwayReplied(id, pathway::reply(&frame, outcome.await))
        });
    }

    fn spawn(&self, call: impl Future<Output = Event> + Send + 'static) {
        let events = self.events.0.clone();
        tokio::spawn(async move { events.send(call.await).await.is_ok() });
    }
}

fn offer(client: &Client, offer: Offer) {
    if let Err(error) = client.set_offer_now(offer) {
        tracing::error!(%error, "cannot tell the mux what this its serves");
    }
}

async fn accept(listener: Option<&TcpListener>) -> Option<io::Result<(TcpStream, SocketAddr)>> {
    Some(listener?.accept().await)
}

fn now(origin: std::time::Instant) -> Now {
    let wall = WallTime::new(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default());
    Now { mono: Instant::ZERO + origin.elapsed(), wall }
}
