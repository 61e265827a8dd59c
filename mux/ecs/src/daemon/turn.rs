//! One turn: all that the daemon does inside a transaction, in order.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_client::{Failure, Request, Response, ServerId, ecs};
use imip_wire::{Instant, Now};

use super::peer::Peer;
use super::run::Run;
use super::{Call, Verb, backup, inbound, mids, msg_proc};
use crate::error::{Error, Result};
use crate::folder::Folder;
use crate::message::Tag;
use crate::name::NodeName;
use crate::note::Note;
use crate::openpgp::SecretKey;
use crate::perl_ecs::{MAILDROP, MAILDROP_ADVICE};
use crate::sequencer::WINDOW;
use crate::store::Store;

/// How often old messages and abandoned parts are looked for.
const HOUSEKEEPING: Duration = Duration::from_secs(60);
const ABANDONED_AFTER_SECONDS: u64 = 86_400;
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
    /// Refuses one request's messages if the disk is nearly full. The rest of the turn, which may free space, goes on.
    pub(super) fn claim_space(&mut self, bytes: usize) -> Result<(), Failure> {
        self.store.claim_space(bytes).map_err(|error| {
            self.notes.push(Note::problem("STORE", error.to_string()));
            ecs::STORE_FAILED.because(error.to_string())
        })
    }

    pub(super) fn wake_at(&mut self, time: Instant) {
        self.deadline = self.deadline.min(time);
    }
}

/// Work that waits, and so is done outside the engine. Each ends in an [`Event`](super::Event).
pub(super) enum Job {
    Send(NodeName, Tag, Request),
    Process(Run),
    Copy(backup::Copy),
}

/// What a transaction works on.
pub(super) struct State {
    pub peers: Peers,
    pub calls: Vec<Call>,
    pub answers: Vec<(NodeName, Tag, Result<Response, Failure>)>,
    secret: Result<SecretKey>,
    /// This server, or why the mux is not there. `None` until the first attempt to reach it has ended.
    pub server: Option<Result<ServerId, String>>,
    /// The database's version when `peers` was read.
    version: Option<i64>,
    pub in_flight: usize,
    housekeeping_at: Instant,
    pub stop_at: Option<Instant>,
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
            stop_at: None,
        }
    }

    /// Returns what to log, what to start, and when the next turn is due.
    pub(super) fn work(
        &mut self,
        folder: &Folder,
        store: &Store,
        now: Now,
        saves_progress: bool,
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
            backup::advance(turn, peer)?;
        }
        mids::serve(turn, peers, calls, server.as_ref().and_then(|server| server.as_ref().ok()))?;
        msg_proc::advance(turn, peers, self.stop_at.is_none())?;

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
    pub(super) fn undo(&mut self, error: &Error) {
        self.version = None;
        self.peers.values_mut().for_each(Peer::rolled_back);
        self.calls.drain(..).for_each(|call| call.responder.fail(ecs::STORE_FAILED.because(error.to_string())));
    }
}
