//! What the daemon keeps from one turn to the next, and the order of a turn's steps.

use std::time::Duration;

use imip_client::{Failure, Response, ServerId, ecs};
use imip_wire::{Instant, Now};

use super::call::{Call, Verb};
use super::peer::{Peer, Peers};
use super::turn::{Job, Turn};
use super::{backup, inbound, mids, run, schedule};
use crate::error::{Error, Result};
use crate::folder::Folder;
use crate::id::Nonce;
use crate::message::Label;
use crate::name::NodeName;
use crate::note::Note;
use crate::openpgp::SecretKey;
use crate::perl_ecs::{MAILDROP, MAILDROP_ADVICE};
use crate::sequencer::WINDOW;
use crate::store::Store;

/// How often old messages and abandoned parts are looked for.
const HOUSEKEEPING: Duration = Duration::from_secs(60);
const ABANDONED_AFTER_SECONDS: u64 = 86_400;
/// With this many packets in flight to all partners together, each partner's window shrinks to one.
const CROWDED: usize = 16;

pub(super) struct State {
    peers: Peers,
    /// The requests that are not answered yet.
    calls: Vec<Call>,
    /// The partners' answers that the next turn handles.
    answers: Vec<(NodeName, Nonce, Result<Response, Failure>)>,
    secret: Result<SecretKey>,
    /// This server, or why the mux is not there. `None` until the first attempt to reach it has ended.
    server: Option<Result<ServerId, String>>,
    /// The database's version when `peers` was read.
    version: Option<i64>,
    /// How many packets await their answers.
    in_flight: usize,
    housekeeping_at: Instant,
}

impl State {
    pub(super) fn new(folder: &Folder, now: Now) -> Self {
        Self {
            peers: Peers::new(),
            calls: Vec::new(),
            answers: Vec::new(),
            secret: SecretKey::require(&folder.secret_key_file()),
            server: None,
            version: None,
            in_flight: 0,
            housekeeping_at: now.mono + HOUSEKEEPING,
        }
    }

    pub(super) fn push_call(&mut self, call: Call) {
        self.calls.push(call);
    }

    pub(super) fn packet_sent(&mut self) {
        self.in_flight += 1;
    }

    pub(super) fn packet_answered(&mut self, node: NodeName, nonce: Nonce, answer: Result<Response, Failure>) {
        debug_assert!(self.in_flight > 0, "each packet is answered once");
        self.in_flight -= 1;
        self.answers.push((node, nonce, answer));
    }

    /// The partner may have been deleted while the job ran.
    pub(super) fn run_ended(&mut self, node: &NodeName, label: Label, outcome: run::Outcome) {
        if let Some(peer) = self.peers.get_mut(node) {
            peer.processing.end(label, outcome);
        }
    }

    pub(super) fn copy_ended(&mut self, node: &NodeName, outcome: backup::Outcome) {
        if let Some(peer) = self.peers.get_mut(node) {
            peer.copying.end(outcome);
        }
    }

    /// Records this server's name, or why the mux is not there. Returns whether it was there before.
    pub(super) fn set_server(&mut self, server: Result<ServerId, String>) -> bool {
        if server.is_ok() {
            self.peers.values_mut().for_each(|peer| peer.sequencer.restart());
        }
        matches!(self.server.replace(server), Some(Ok(_)))
    }

    /// Whether any MSG_PROC is running.
    pub(super) fn is_processing(&self) -> bool {
        self.peers.values().any(|peer| peer.processing.is_running())
    }

    /// Kills each running MSG_PROC, and returns the requests that were never answered.
    pub(super) fn shut_down(&mut self) -> Vec<Call> {
        self.peers.values_mut().for_each(|peer| peer.processing.kill());
        std::mem::take(&mut self.calls)
    }

    /// Runs one turn inside a transaction. Returns what to log, what to start, and when the next turn is due.
    pub(super) fn work(
        &mut self,
        folder: &Folder,
        store: &Store,
        now: Now,
        saves_progress: bool,
        is_stopping: bool,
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
            for (node, admin_task) in store.pop_admin_tasks()? {
                peers.get_mut(&node).into_iter().for_each(|peer| peer.run_admin_task(turn, admin_task.clone()));
            }
            inbound::replay_unknown_nodes(turn, peers)?;
        }
        for (node, nonce, answer) in answers.drain(..) {
            peers.get_mut(&node).map_or(Ok(()), |peer| inbound::answer(turn, peer, nonce, answer))?;
        }
        for call in calls.iter_mut().filter(|call| call.verb == Verb::Packet) {
            call.answer = Some(inbound::request(turn, peers, &call.request)?);
        }
        for peer in peers.values_mut() {
            schedule::backup(turn, peer)?;
        }
        mids::serve(turn, peers, calls, server.as_ref().and_then(|server| server.as_ref().ok()))?;
        schedule::msg_proc(turn, peers, !is_stopping)?;

        let is_housekeeping = now.mono >= self.housekeeping_at;
        if is_housekeeping {
            self.housekeeping_at = now.mono + HOUSEKEEPING;
            store.sweep_parts(now.wall.since_epoch().as_secs().saturating_sub(ABANDONED_AFTER_SECONDS))?;
            if std::fs::read_dir(folder.path.join(MAILDROP)).is_ok_and(|mut files| files.next().is_some()) {
                turn.notes.push(Note::problem("MAILDROP", format!("files lie in {MAILDROP}, but {MAILDROP_ADVICE}")));
            }
        }
        for peer in peers.values_mut() {
            peer.acknowledge_and_trim(turn, is_housekeeping)?;
            let window = if self.in_flight + turn.jobs.len() < CROWDED { WINDOW } else { 1 };
            server.as_ref().map_or(Ok(()), |server| peer.transmit(turn, window, server.as_ref().err()))?;
        }
        let syncs_anyway = saves_progress || store.changes() != changes;
        peers.values_mut().try_for_each(|peer| peer.save(store, syncs_anyway))?;
        Ok((std::mem::take(&mut turn.notes), std::mem::take(&mut turn.jobs), turn.deadline))
    }

    /// Reads the partners again, after a command has changed the database.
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

    /// Sends the answers of a turn whose changes are on disk.
    pub(super) fn committed(&mut self) {
        debug_assert!(self.answers.is_empty(), "a turn handles every partner's answer");
        self.peers.values_mut().for_each(Peer::committed);
        for call in self.calls.extract_if(.., |call| call.answer.is_some()) {
            if let Some(answer) = call.answer {
                call.responder.answer(answer.map_err(Into::into));
            }
        }
    }

    /// Forgets what a failed turn did, and fails every request.
    pub(super) fn rolled_back(&mut self, error: &Error) {
        self.answers.clear();
        self.version = None;
        self.peers.values_mut().for_each(Peer::rolled_back);
        self.calls.drain(..).for_each(|call| call.responder.fail(ecs::STORE_FAILED.because(error.to_string())));
    }
}
