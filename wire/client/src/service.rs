//! A client's serving side: its offer, what the mux has said to it, and how many requests are in progress.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use imip_wire::control::HelloMid;
use imip_wire::{Failure, Message, Typed, WallTime};
use tokio::sync::{Notify, mpsc, watch};

use crate::clock::wall_time;
use crate::{Client, Error, Incoming, Offer, Requests};

#[derive(Debug)]
pub(crate) struct Service {
    state: Mutex<State>,
    /// The latest version of the offer that the mux has answered, and its answer.
    answered: watch::Sender<(u64, Result<(), Failure>)>,
    became_idle: Notify,
}

#[derive(Debug, Default)]
struct State {
    offer: Offer,
    /// Counts the times that `offer` was set.
    version: u64,
    /// The offers on their way over the present connection, by version.
    unanswered: VecDeque<(u64, Offer)>,
    /// The latest offer that a mux accepted.
    accepted: Offer,
    in_progress: u32,
    queue: Option<mpsc::UnboundedSender<Incoming>>,
}

impl State {
    fn hello(&mut self, time: Option<WallTime>, table: bool) -> (u64, Message) {
        self.unanswered.push_back((self.version, self.offer.clone()));
        let (capacity, serves) = (Some(self.offer.capacity.into()), self.offer.types.clone());
        (self.version, HelloMid { time, capacity, serves, table }.to_message())
    }
}

impl Service {
    pub(crate) fn new() -> Self {
        Self { state: Mutex::default(), answered: watch::Sender::new((0, Ok(()))), became_idle: Notify::new() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn open(&self, client: Client) -> Result<Requests, Error> {
        let mut state = self.state();
        if state.queue.is_some() {
            return Err(Error::AlreadyServing);
        }
        let (sender, queue) = mpsc::unbounded_channel();
        state.queue = Some(sender);
        Ok(Requests { client, queue })
    }

    pub(crate) fn close(&self) {
        let queue = self.state().queue.take();
        drop(queue);
    }

    /// Returns the offer's version.
    pub(crate) fn set_offer(&self, offer: Offer) -> u64 {
        let mut state = self.state();
        state.version += 1;
        state.offer = offer;
        state.version
    }

    /// Has the offer sent again, so that the mux answers with another welcome.
    pub(crate) fn repeat_offer(&self) {
        self.state().version += 1;
    }

    pub(crate) fn version(&self) -> u64 {
        self.state().version
    }

    /// The offer's version, and the hello that makes it on a new connection.
    pub(crate) fn first_hello(&self, wants_table: bool) -> (u64, Message) {
        let mut state = self.state();
        state.unanswered.clear();
        state.hello(Some(wall_time()), wants_table)
    }

    /// The same for a change of the offer. It has no `time`, since a mux that read it late would refuse it for that.
    pub(crate) fn further_hello(&self) -> (u64, Message) {
        self.state().hello(None, false)
    }

    /// Handles the mux's answer to the hello with this version. A refused offer is replaced by the last one that was
    /// accepted, since the mux would otherwise refuse every later connection too.
    pub(crate) fn handle_answer(&self, version: u64, answer: Result<(), Failure>) {
        let mut state = self.state();
        let Some((_, offer)) = state.unanswered.pop_front_if(|(sent, _)| *sent == version) else { return };
        match answer {
            Ok(()) => state.accepted = offer,
            Err(_) if version == state.version => state.offer = state.accepted.clone(),
            Err(_) => {}
        }
        drop(state);
        self.answered.send_modify(|answered| *answered = (version, answer));
    }

    /// Waits for the mux's answer to this version of the offer, or to a later one.
    pub(crate) async fn answer_to(&self, version: u64) -> Result<(), Error> {
        let mut answered = self.answered.subscribe();
        let answer = answered.wait_for(|(answered, _)| *answered >= version).await.map_err(|_| Error::Closed)?;
        Ok(answer.1.clone()?)
    }

    /// Hands a request to the application, or back to the mux. The mux counts only what it still waits for, so after a
    /// timeout or a reconnect it may send more than the mid has room for.
    pub(crate) fn deliver(&self, client: Client, link: u64, mut request: Message) {
        let Some(your_ref) = request.my_ref.take() else { return };
        let incoming = Incoming::new(client, link, your_ref, request);
        let mut state = self.state();
        state.in_progress += 1;
        let queue = state.queue.clone().filter(|_| state.in_progress <= state.offer.capacity);
        drop(state);
        match queue {
            Some(queue) => queue.send(incoming).unwrap_or_else(|unwanted| unwanted.0.busy()),
            None => incoming.busy(),
        }
    }

    /// Frees the capacity of a request that has been answered.
    pub(crate) fn release(&self) {
        let mut state = self.state();
        state.in_progress -= 1;
        if state.in_progress == 0 {
            self.became_idle.notify_waiters();
        }
    }

    /// Waits until no request is in progress.
    pub(crate) async fn idle(&self) {
        let became_idle = self.became_idle.notified();
        if self.state().in_progress > 0 {
            became_idle.await;
        }
    }
}
