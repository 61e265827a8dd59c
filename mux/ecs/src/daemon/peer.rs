//! One partner, as the running daemon sees it.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_client::Request;
use imip_wire::{Instant, MAX_TIMEOUT, Now};

use super::backup::Copying;
use super::call::Verb;
use super::processing::Processing;
use super::turn::{Job, Turn};
use crate::config::{AckWhen, Config};
use crate::error::{Error, Result, fail};
use crate::id::Nonce;
use crate::message::Span;
use crate::name::NodeName;
use crate::note::Note;
use crate::openpgp::{self, Keys, PublicKey};
use crate::packet::{Content, MAX_PACKET_BYTES, Packet};
use crate::sequencer::{Counters, Direction, SendError, Sequencer, Step, Timing, Transmit};
use crate::store::{AdminTask, Damaged, Partner, Store, StoreLedger, StoredMessage};

/// A meta-message is small, so a partner that takes longer is better tried at its other address.
const META_TIMEOUT: Duration = Duration::from_secs(5);
/// So many old messages of a mailbox are removed in one turn.
const TRIM_STEP: u64 = 2000;

pub(super) type Peers = BTreeMap<NodeName, Peer>;

pub(super) struct Peer {
    pub row: Partner,
    pub sequencer: Sequencer,
    pub processing: Processing,
    pub copying: Copying,
    /// The row as it is on disk, and whether this turn has written it.
    saved: Partner,
    is_written: bool,
    key: Option<Result<PublicKey>>,
    /// The trimming of `in`, and of the out-mailbox.
    trims: [Trim; 2],
}

/// How far a mailbox is trimmed. Trimming lags by one housekeeping interval, so that a message's id is still known
/// if a mid repeats its request.
#[derive(Default)]
struct Trim {
    /// The messages up to here are being removed; 0 once they are gone.
    current: u64,
    next: u64,
}

impl Peer {
    pub(super) fn new(row: Partner, config: &Config, now: Now) -> Self {
        Self {
            sequencer: Sequencer::new(Timing { t_chk: config.t_chk, t_scn: config.t_scn }, rand::random(), now),
            processing: Processing::default(),
            copying: Copying::default(),
            key: row.public_key.as_deref().map(PublicKey::from_bytes),
            saved: row.clone(),
            is_written: false,
            trims: Default::default(),
            row,
        }
    }

    /// Adopts the row as a command left it. Returns whether it was revised.
    pub(super) fn reload(&mut self, mut row: Partner) -> bool {
        let is_revised = row.revision != self.row.revision;
        self.saved = row.clone();
        if is_revised {
            self.key = row.public_key.as_deref().map(PublicKey::from_bytes);
            self.trims = Default::default();
            self.sequencer.restart();
        } else {
            row.counters.progress = self.row.counters.progress;
        }
        self.row = row;
        is_revised
    }

    /// Writes the row if it has changed. Changes of `PeerProgress` alone are written only `with_progress`.
    pub(super) fn save(&mut self, store: &Store, with_progress: bool) -> Result<()> {
        debug_assert!(self.row.counters.processed <= self.row.counters.received.seq);
        let troubles = [self.sequencer.trouble(), self.copying.trouble(), self.processing.trouble()];
        self.row.trouble =
            Some(troubles.into_iter().flatten().collect::<Vec<_>>().join("; ")).filter(|it| !it.is_empty());
        let essential = |row: &Partner| (Counters { progress: Default::default(), ..row.counters }, row.copied);
        self.is_written =
            if with_progress { self.row != self.saved } else { essential(&self.row) != essential(&self.saved) };
        if self.is_written { store.save_partner(&self.row) } else { Ok(()) }
    }

    pub(super) fn committed(&mut self) {
        if std::mem::take(&mut self.is_written) {
            self.saved.clone_from(&self.row);
        }
        self.processing.committed();
        self.copying.committed();
    }

    pub(super) fn rolled_back(&mut self) {
        self.row.clone_from(&self.saved);
        self.is_written = false;
        self.sequencer.restart();
        self.processing.rolled_back();
        self.copying.rolled_back();
    }

    /// Runs the sequencer on this partner's share of the store.
    pub(super) fn step<T>(
        &mut self,
        turn: &mut Turn,
        run: impl FnOnce(&mut Sequencer, &mut Step<StoreLedger>) -> T,
    ) -> T {
        let Partner { name, counters, .. } = &mut self.row;
        let ledger = StoreLedger { store: turn.store, node: name, counters };
        run(&mut self.sequencer, &mut Step { now: turn.now, partner: name, ledger, notes: &mut turn.notes })
    }

    pub(super) fn run_admin_task(&mut self, turn: &mut Turn, admin_task: AdminTask) {
        self.step(turn, |sequencer, step| match admin_task {
            AdminTask::Check => sequencer.check(),
            AdminTask::Resync => sequencer.resync(step),
            AdminTask::ReSend(spans) => sequencer.request(spans),
        });
    }

    pub(super) fn replace(&mut self, turn: &mut Turn, Damaged(label): Damaged) -> Result<()> {
        self.step(turn, |sequencer, step| sequencer.replace_damaged(step, label))
    }

    /// The messages that the application may have now: accepted, copied if need be, and not yet processed.
    pub(super) fn due(&self, config: &Config) -> Span {
        let Counters { received, processed, .. } = self.row.counters;
        let last = if config.bck_dir.is_some() { received.seq.min(self.row.copied) } else { received.seq };
        Span { first: processed + 1, last }
    }

    /// The first message within `due`. If one before it is lost, that is asked for again, and there is none for now.
    pub(super) fn next_due(&mut self, turn: &mut Turn, due: Span) -> Result<Option<StoredMessage>> {
        turn.store.next_due(&self.row.name, due)?.or_else(|lost| self.replace(turn, lost).map(|()| None))
    }

    /// What `ecs ack_all`, `ecs archive` and `ecs clean_outboxes` do by hand, for a node that never archives.
    pub(super) fn acknowledge_and_trim(&mut self, turn: &mut Turn, is_housekeeping: bool) -> Result<()> {
        let (config, store) = (&turn.folder.config, turn.store);
        if config.ack_when != AckWhen::Processed {
            return Ok(());
        }
        let Partner { name, counters, .. } = &mut self.row;
        counters.acknowledged = counters.processed;
        let acknowledged = [(Direction::In, counters.processed), (Direction::Out, counters.progress.ack_seq)];
        for (trim, (direction, seq)) in self.trims.iter_mut().zip(acknowledged) {
            let allowed = seq.saturating_sub(config.ack_thres);
            if is_housekeeping {
                *trim = Trim { current: trim.next, next: allowed };
            }
            let target = trim.current.min(allowed);
            let oldest = if target > 0 { store.message_from(name, direction, 1)? } else { None };
            let Some(oldest) = oldest.filter(|oldest| oldest.label.seq <= target) else {
                trim.current = 0;
                continue;
            };
            store.retire(name, direction, target.min(oldest.label.seq + store.removal_step(TRIM_STEP)))?;
            turn.wake_at(Instant::ZERO);
        }
        Ok(())
    }

    /// Turns all that the sequencer wants sent into jobs. `no_mux` says why none can be sent, if none can.
    pub(super) fn transmit(&mut self, turn: &mut Turn, window: usize, no_mux: Option<&String>) -> Result<()> {
        while let Some(transmit) = self.step(turn, |sequencer, step| sequencer.poll(step, window))? {
            let nonce = transmit.nonce;
            let cause = match (no_mux, self.request(turn, transmit)) {
                (None, Ok(request)) => {
                    turn.jobs.push(Job::Send(self.row.name.clone(), nonce, request));
                    continue;
                }
                (Some(cause), Ok(_)) => cause.clone(),
                (_, Err(error)) => {
                    turn.notes.push(Note::problem("KEY", format!("nothing is sent to {}: {error}", self.row.name)));
                    error.to_string()
                }
            };
            self.step(turn, |sequencer, step| sequencer.answered(step, nonce, Err(SendError::Failed(cause))))?;
        }
        turn.wake_at(self.sequencer.deadline());
        Ok(())
    }

    fn request(&self, turn: &Turn, Transmit { nonce, to_reserve, content }: Transmit) -> Result<Request> {
        let Config { mail_mrk, this_node, .. } = &turn.folder.config;
        let (subject, timeout) = match content.span() {
            Some(span) => (format!("{mail_mrk}:{this_node}:{span}"), MAX_TIMEOUT),
            None => (format!("{mail_mrk}:{this_node}"), META_TIMEOUT),
        };
        let address = if to_reserve { &self.row.addr_r } else { &self.row.addr };
        let request =
            Request::new(&Verb::Packet.request_type(turn.folder, &self.row.name), address.deployment.as_str());
        let request = request.with_server(address.server.as_str()).with_field("subject", subject).with_timeout(timeout);
        Ok(request.with_body(self.seal(turn, nonce, content)?))
    }

    /// `None` if traffic with this partner is in clear text.
    fn keys<'a>(&'a self, turn: &Turn<'a>) -> Result<Option<Keys<'a>>> {
        let Some(theirs) = &self.key else { return Ok(None) };
        Ok(Some(Keys {
            ours: turn.secret.as_ref().map_err(Error::clone)?,
            theirs: theirs.as_ref().map_err(Error::clone)?,
        }))
    }

    /// Encodes a packet for this partner, signed and encrypted if there is a key.
    pub(super) fn seal(&self, turn: &Turn, nonce: Nonce, content: Content) -> Result<Vec<u8>> {
        let Config { mail_mrk, this_node, .. } = &turn.folder.config;
        let packet = Packet {
            mark: mail_mrk.clone(),
            sender: this_node.clone(),
            receiver: self.row.name.clone(),
            nonce,
            content,
        };
        match self.keys(turn)? {
            Some(keys) => keys.seal(&packet, turn.now.wall.since_epoch().as_secs()),
            None => Ok(packet.encode()),
        }
    }

    /// Decodes a packet that claims to be from this partner, and checks that claim.
    pub(super) fn open(&self, turn: &Turn, body: bytes::Bytes) -> Result<Packet> {
        let (Config { mail_mrk, this_node, .. }, name) = (&turn.folder.config, &self.row.name);
        let packet = match self.keys(turn)? {
            _ if body.len() > MAX_PACKET_BYTES => fail!("it is over the limit of {MAX_PACKET_BYTES} bytes"),
            Some(keys) => keys.open(&body, turn.now.wall.since_epoch().as_secs())?,
            None if openpgp::is_sealed(&body) => {
                fail!(
                    "it is signed, but {this_node} has no key for {name}; on {this_node}, run: ecs key import {name} FILE"
                )
            }
            None => Packet::decode(body)?,
        };
        if (&packet.mark, &packet.sender, &packet.receiver) != (mail_mrk, name, this_node) {
            fail!("it was written by {} for {} in the network {}", packet.sender, packet.receiver, packet.mark);
        }
        Ok(packet)
    }
}
