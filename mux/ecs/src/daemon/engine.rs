//! The main loop: gathers events, runs a [turn](super::turn) on them, and after its commit starts its jobs and sends
//! its answers.

use std::sync::mpsc::Receiver;
use std::time::Duration;

use imip_client::{Client, Code};
use imip_wire::{Instant, Now};
use tokio::runtime::Handle;

use super::event::{Event, EventSender};
use super::state::State;
use super::turn::Job;
use crate::clock;
use crate::error::Result;
use crate::folder::{Folder, Lock};
use crate::journal::Journal;
use crate::note::Note;
use crate::openpgp::SecretKey;
use crate::store::Store;

/// How often the heartbeat is given, the lock files are checked, `PeerProgress` is saved, and a failed turn is retried.
const TICK: Duration = Duration::from_secs(1);
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
const EVENTS_PER_TURN: usize = 4096;

pub(super) struct Engine {
    folder: Folder,
    store: Store,
    journal: Journal,
    state: State,
    lock: Lock,
    events_tx: EventSender,
    runtime: Handle,
    client: Option<Client>,
    tick_at: Instant,
    /// Once it is asked to stop: when it no longer waits for a running MSG_PROC.
    stop_at: Option<Instant>,
}

impl Engine {
    pub(super) fn new(folder: Folder, mut lock: Lock, events_tx: EventSender, echoes: bool) -> Result<Self> {
        let mut journal = Journal::new(&folder.config, "ecs", echoes);
        journal.check()?;
        for warning in &folder.config.warnings {
            journal.warn("CONFIG", &format!("ecs.cfg: {warning}"));
        }
        let store = journal.open_store(&folder.path)?;
        store.check_index().inspect_err(|error| journal.warn("STORE", &error.to_string()))?;
        // A node may have no key, but does not start with one that cannot be read.
        SecretKey::load(&folder.secret_key_file())?;
        let state = State::new(&folder, clock::now());
        lock.raise_semaphore(&folder.path)?;
        Ok(Self {
            folder,
            store,
            journal,
            state,
            lock,
            events_tx,
            runtime: Handle::current(),
            client: None,
            tick_at: Instant::ZERO,
            stop_at: None,
        })
    }

    pub(super) fn warn(&mut self, code: &str, text: &str) {
        self.journal.warn(code, text);
    }

    /// Runs until it is stopped. Returns the last turn's outcome, and the client for closing.
    pub(super) fn run(&mut self, events: &Receiver<Event>) -> (Result<()>, Option<Client>) {
        self.note(Note::event(
            "START",
            format!("node {}, process {}", self.folder.config.this_node, std::process::id()),
        ));
        let mut deadline = Instant::ZERO;
        let outcome = loop {
            let first = events.recv_timeout(deadline - clock::now().mono).ok();
            first.into_iter().chain(events.try_iter().take(EVENTS_PER_TURN)).for_each(|event| self.handle_event(event));
            let now = clock::now();
            let is_tick = now.mono >= self.tick_at;
            if is_tick {
                self.tick_at = now.mono + TICK;
                self.lock.heartbeat();
                self.look_at_locks();
                self.journal.maintain();
            }
            let is_last = self.stop_at.is_some_and(|stop_at| now.mono >= stop_at || !self.state.is_processing());
            let outcome = self.turn(now, is_tick || is_last);
            if is_last {
                break outcome.map(drop);
            }
            deadline = outcome.unwrap_or(Instant::NEVER).min(self.tick_at);
        };
        let unanswered = self.state.shut_down();
        // After `busy`, the mux keeps a request for the daemon's next start, until the request times out.
        if let Some(client) = &self.client {
            let _ = client.set_offer_now(imip_client::Offer::new(0));
        }
        let late =
            events.try_iter().filter_map(|event| if let Event::Called(call) = event { Some(call) } else { None });
        unanswered.into_iter().chain(late).for_each(|call| call.responder.busy());
        self.note(Note::event("STOP", "stopped"));
        (outcome, self.client.take())
    }

    fn note(&mut self, note: Note) {
        self.journal.record(&self.store, [note]);
    }

    /// Puts an event where the next transaction finds it.
    fn handle_event(&mut self, event: Event) {
        let state = &mut self.state;
        match event {
            Event::Called(call) => state.push_call(call),
            Event::Answered(node, nonce, answer) => state.packet_answered(node, nonce, answer),
            Event::Processed(node, label, outcome) => state.run_ended(&node, label, outcome),
            Event::Copied(node, outcome) => state.copy_ended(&node, outcome),
            Event::Linked(Ok((client, server))) => {
                state.set_server(Ok(server.clone()));
                self.client = Some(client);
                self.note(Note::event("MUX", format!("connected to the mux of {server}")));
            }
            Event::Linked(Err(cause)) => {
                let was_up = state.set_server(Err(cause.clone()));
                self.note(if was_up { Note::incident("MUX", cause) } else { Note::problem("MUX", cause) });
            }
            Event::FolderChanged => self.look_at_locks(),
            Event::Ping(pong) => _ = pong.send(()),
            Event::Stop => self.stop(),
        }
    }

    fn stop(&mut self) {
        self.stop_at.get_or_insert(clock::now().mono + STOP_TIMEOUT);
    }

    fn look_at_locks(&mut self) {
        if self.folder.is_off() || self.lock.is_semaphore_removed() || self.store.check_in_place().is_err() {
            self.stop();
        }
    }

    /// Returns when the next turn is due.
    fn turn(&mut self, now: Now, saves_progress: bool) -> Result<Instant> {
        let (folder, store, state) = (&self.folder, &self.store, &mut self.state);
        let outcome = store.write(|| state.work(folder, store, now, saves_progress, self.stop_at.is_some()));
        let (notes, jobs, deadline) = match outcome {
            Ok(done) => done,
            Err(error) => {
                state.rolled_back(&error);
                self.note(Note::problem("STORE", error.to_string()));
                return Err(error);
            }
        };
        state.committed();
        jobs.into_iter().for_each(|job| self.start(job));
        self.journal.record(&self.store, notes);
        Ok(deadline)
    }

    fn start(&mut self, job: Job) {
        let engine = self.events_tx.clone();
        match job {
            Job::Send(node, nonce, request) => {
                let Some(client) = self.client.clone() else { return };
                self.state.packet_sent();
                self.runtime.spawn(async move {
                    let failure = |error| match error {
                        imip_client::Error::Failed(failure) => failure,
                        other => Code::LOST.because(other.to_string()),
                    };
                    engine.post(Event::Answered(node, nonce, client.request(request).await.map_err(failure)));
                });
            }
            Job::Process(run) => drop(self.runtime.spawn(async move {
                let (sender, label, outcome) = run.perform().await;
                engine.post(Event::Processed(sender, label, outcome));
            })),
            Job::Copy(copy) => drop(self.runtime.spawn_blocking(move || {
                let (sender, outcome) = copy.perform();
                engine.post(Event::Copied(sender, outcome));
            })),
        }
    }
}
