//! The main loop: events in, one transaction, answers out.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use imip_client::{Client, Code, Failure, Request, Response, ServerId, ecs};
use imip_wire::{Instant, Now};
use tokio::runtime::Handle;

use super::peer::Peer;
use super::{Call, Event, Mailslot, Verb, backup, intake, mids, msg_proc};
use crate::clock;
use crate::error::{Error, Result};
use crate::folder::{Folder, Lock};
use crate::journal::Journal;
use crate::message::Tag;
use crate::name::NodeName;
use crate::note::Note;
use crate::openpgp::SecretKey;
use crate::sequencer::WINDOW;
use crate::store::Store;

/// How often lock files are looked at, hearsay is saved, and a failed turn is tried again.
const TICK: Duration = Duration::from_secs(1);
/// How often old messages and abandoned parts are looked for.
const HOUSEKEEPING: Duration = Duration::from_secs(60);
const ABANDONED_AFTER_SECONDS: u64 = 86_400;
const STOP_PATIENCE: Duration = Duration::from_secs(10);
const EVENTS_PER_TURN: usize = 4096;
/// With this many packets in flight to all partners together, each gets only one.
const CROWDED: usize = 16;

pub(super) type Peers = BTreeMap<NodeName, Peer>;

/// What everything in a turn works with.
pub(super) struct Turn<'a> {
    pub now: Now,
    pub folder: &'a Folder,
    pub store: &'a Store,
    /// This node's key, or why it has none.
    pub secret: &'a Result<SecretKey>,
    pub notes: Vec<Note>,
    /// To be started after the commit.
    pub jobs: Vec<Job>,
    /// When the next turn is due at the latest.
    pub deadline: Instant,
}

impl Turn<'_> {
    pub(super) fn wake_at(&mut self, time: Instant) {
        self.deadline = self.deadline.min(time);
    }
}

/// Work that waits, and so is done outside the engine. Each ends in an [`Event`].
pub(super) enum Job {
    Send(NodeName, Tag, Request),
    Process(msg_proc::Run),
    Copy(backup::Copy),
}

pub(super) struct Engine {
    folder: Folder,
    store: Store,
    journal: Journal,
    state: State,
    semaphore: PathBuf,
    _lock: Lock,
    mailslot: Mailslot,
    runtime: Handle,
    client: Option<Client>,
    tick_at: Instant,
}

/// What a transaction works on.
struct State {
    peers: Peers,
    calls: Vec<Call>,
    answers: Vec<(NodeName, Tag, Result<Response, Failure>)>,
    secret: Result<SecretKey>,
    /// This server, or why the mux is not there. `None` until the first attempt to reach it has ended.
    server: Option<Result<ServerId, String>>,
    /// The database's version when `peers` was read.
    version: Option<i64>,
    in_flight: usize,
    housekeeping_at: Instant,
    stop_at: Option<Instant>,
}

impl Engine {
    pub(super) fn new(folder: Folder, mut lock: Lock, mailslot: Mailslot, echoes: bool) -> Result<Self> {
        let mut journal = Journal::new(&folder.config, "ecs", echoes);
        journal.check()?;
        for warning in &folder.config.warnings {
            journal.warn("CONFIG", &format!("ecs.cfg: {warning}"));
        }
        let store = folder.store().and_then(|store| store.partners().map(|_| store));
        let store = store.inspect_err(|error| journal.warn("STORE", &error.to_string()))?;
        SecretKey::load(&folder.secret_key_file())?;
        let state = State {
            peers: Peers::new(),
            calls: Vec::new(),
            answers: Vec::new(),
            secret: SecretKey::require(&folder.secret_key_file()),
            server: None,
            version: None,
            in_flight: 0,
            housekeeping_at: clock::now().mono + HOUSEKEEPING,
            stop_at: None,
        };
        let (semaphore, runtime) = (lock.raise_semaphore(&folder.path)?, Handle::current());
        Ok(Self {
            folder,
            store,
            journal,
            state,
            semaphore,
            _lock: lock,
            mailslot,
            runtime,
            client: None,
            tick_at: Instant::ZERO,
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
            first.into_iter().chain(events.try_iter().take(EVENTS_PER_TURN)).for_each(|event| self.take(event));
            let now = clock::now();
            let is_tick = now.mono >= self.tick_at;
            if is_tick {
                self.tick_at = now.mono + TICK;
                self.look_at_locks();
                self.journal.tend();
            }
            let is_idle = || !self.state.peers.values().any(|peer| peer.processing.is_running());
            let is_last = self.state.stop_at.is_some_and(|stop_at| now.mono >= stop_at || is_idle());
            let outcome = self.turn(now, is_tick || is_last);
            if is_last {
                break outcome.map(drop);
            }
            deadline = outcome.unwrap_or(Instant::NEVER).min(self.tick_at);
        };
        self.state.peers.values_mut().for_each(|peer| peer.processing.kill());
        // The mux keeps these for the daemon's next start, for as long as their askers wait.
        if let Some(client) = &self.client {
            let _ = client.set_offer_now(imip_client::Offer::new(0));
        }
        let late =
            events.try_iter().filter_map(|event| if let Event::Called(call) = event { Some(call) } else { None });
        self.state.calls.drain(..).chain(late).for_each(|call| call.responder.busy());
        self.note(Note::event("STOP", "stopped"));
        (outcome, self.client.take())
    }

    fn note(&mut self, note: Note) {
        self.journal.record(&self.store, [note]);
    }

    /// Puts an event where the next transaction finds it.
    fn take(&mut self, event: Event) {
        let state = &mut self.state;
        match event {
            Event::Called(call) => state.calls.push(call),
            Event::Answered(node, nonce, answer) => {
                state.in_flight -= 1;
                state.answers.push((node, nonce, answer));
            }
            Event::Processed(node, label, outcome) => {
                state.peers.get_mut(&node).into_iter().for_each(|peer| peer.processing.end(label, outcome.clone()));
            }
            Event::Copied(node, outcome) => {
                state.peers.get_mut(&node).into_iter().for_each(|peer| peer.copying.end(outcome.clone()));
            }
            Event::Linked(Ok((client, server))) => {
                state.peers.values_mut().for_each(|peer| peer.sequencer.restart());
                (self.client, state.server) = (Some(client), Some(Ok(server.clone())));
                self.note(Note::event("MUX", format!("connected to the mux of {server}")));
            }
            Event::Linked(Err(cause)) => {
                let was_up = matches!(state.server.replace(Err(cause.clone())), Some(Ok(_)));
                self.note(if was_up { Note::incident("MUX", cause) } else { Note::problem("MUX", cause) });
            }
            Event::Touched => self.look_at_locks(),
            Event::Ping(pong) => _ = pong.send(()),
            Event::Stop => self.stop(),
        }
    }

    fn stop(&mut self) {
        self.state.stop_at.get_or_insert(clock::now().mono + STOP_PATIENCE);
    }

    fn look_at_locks(&mut self) {
        if self.folder.is_off() || matches!(self.semaphore.try_exists(), Ok(false)) {
            self.stop();
        }
    }

    /// Returns when the next turn is due.
    fn turn(&mut self, now: Now, saves_hearsay: bool) -> Result<Instant> {
        let (folder, store, state) = (&self.folder, &self.store, &mut self.state);
        let outcome = store.write(|| state.work(folder, store, now, saves_hearsay));
        state.answers.clear();
        let (notes, jobs, deadline) = match outcome {
            Ok(done) => done,
            Err(error) => {
                state.undo(&error);
                self.note(Note::problem("STORE", error.to_string()));
                return Err(error);
            }
        };
        state.peers.values_mut().for_each(Peer::committed);
        jobs.into_iter().for_each(|job| self.start(job));
        for call in self.state.calls.extract_if(.., |call| call.answer.is_some()) {
            if let Some(answer) = call.answer {
                call.responder.answer(answer.map_err(Into::into));
            }
        }
        self.journal.record(&self.store, notes);
        Ok(deadline)
    }

    fn start(&mut self, job: Job) {
        let engine = self.mailslot.clone();
        match job {
            Job::Send(node, nonce, request) => {
                let Some(client) = self.client.clone() else { return };
                self.state.in_flight += 1;
                self.runtime.spawn(async move {
                    let failure = |error| match error {
                        imip_client::Error::Failed(failure) => failure,
                        other => Code::LOST.because(other.to_string()),
                    };
                    engine.post(Event::Answered(node, nonce, client.request(request).await.map_err(failure)));
                });
            }
            Job::Process(run) => _ = self.runtime.spawn(run.perform(engine)),
            Job::Copy(copy) => _ = self.runtime.spawn_blocking(move || copy.perform(&engine)),
        }
    }
}

impl State {
    fn work(
        &mut self,
        folder: &Folder,
        store: &Store,
        now: Now,
        saves_hearsay: bool,
    ) -> Result<(Vec<Note>, Vec<Job>, Instant)> {
        let changes = store.changes();
        let version = Some(store.foreign_version()?);
        let is_stale = std::mem::replace(&mut self.version, version) != version;
        if is_stale {
            self.reload(folder, store, now)?;
        }
        let Self { peers, calls, answers, secret, server, .. } = self;
        let turn =
            &mut Turn { now, folder, store, secret, notes: Vec::new(), jobs: Vec::new(), deadline: Instant::NEVER };
        if is_stale {
            for (node, errand) in store.take_errands()? {
                peers.get_mut(&node).into_iter().for_each(|peer| peer.run_errand(turn, errand.clone()));
            }
            intake::admit_strangers(turn, peers)?;
        }
        for (node, nonce, answer) in answers.drain(..) {
            peers.get_mut(&node).map_or(Ok(()), |peer| intake::answer(turn, peer, nonce, answer))?;
        }
        for call in calls.iter_mut().filter(|call| call.verb == Verb::Packet) {
            call.answer = Some(intake::request(turn, peers, &call.request)?);
        }
        for peer in peers.values_mut() {
            backup::advance(turn, peer)?;
        }
        mids::serve(turn, peers, calls, server.as_ref().and_then(|server| server.as_ref().ok()))?;
        msg_proc::advance(turn, peers, self.stop_at.is_none())?;

        let is_housekeeping = now.mono >= self.housekeeping_at;
        if is_housekeeping {
            self.housekeeping_at = now.mono + HOUSEKEEPING;
            store.sweep_parts(now.wall.since_epoch().as_secs().saturating_sub(ABANDONED_AFTER_SECONDS))?;
        }
        for peer in peers.values_mut() {
            peer.acknowledge_and_trim(turn, is_housekeeping)?;
            let window = if self.in_flight + turn.jobs.len() < CROWDED { WINDOW } else { 1 };
            server.as_ref().map_or(Ok(()), |server| peer.transmit(turn, window, server.as_ref().err()))?;
        }
        let syncs_anyway = saves_hearsay || store.changes() != changes;
        peers.values_mut().try_for_each(|peer| peer.save(store, syncs_anyway))?;
        Ok((std::mem::take(&mut turn.notes), std::mem::take(&mut turn.jobs), turn.deadline))
    }

    /// Takes in what commands have changed.
    fn reload(&mut self, folder: &Folder, store: &Store, now: Now) -> Result<()> {
        let rows = store.partners()?;
        self.peers.retain(|name, _| rows.iter().any(|row| row.name == *name));
        let mut is_revised = false;
        for row in rows {
            match self.peers.get_mut(&row.name) {
                Some(peer) => is_revised |= peer.reload(row),
                None => {
                    is_revised = true;
                    self.peers.insert(row.name.clone(), Peer::new(row, &folder.config, now));
                }
            }
        }
        if is_revised {
            self.secret = SecretKey::require(&folder.secret_key_file());
        }
        Ok(())
    }

    /// After a rollback: forgets what the turn did, and tells every asker.
    fn undo(&mut self, error: &Error) {
        self.version = None;
        self.peers.values_mut().for_each(Peer::rolled_back);
        self.calls.drain(..).for_each(|call| call.responder.fail(ecs::STORE_FAILED.because(error.to_string())));
    }
}
