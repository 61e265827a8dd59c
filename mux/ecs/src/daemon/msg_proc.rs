//! Decides which message MSG_PROC gets next: first come first served, and each sender's in order.

use std::time::Duration;

use imip_wire::Instant;
use tokio::sync::oneshot;

use super::peer::Peer;
use super::run::{Outcome, Run, Task};
use super::turn::{Job, Peers, Turn};
use crate::error::Result;
use crate::message::Label;
use crate::note::Note;
use crate::sequencer::Direction;

/// One run at a time is the rule, but a run that has taken this long no longer holds up other senders.
const HEAD_START: Duration = Duration::from_secs(1);
/// The pause after the first failure. It doubles up to T_SCN.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// How long a stopping daemon waits for a run that it has killed.
const KILL_TIMEOUT: Duration = Duration::from_secs(1);

/// How the processing of one sender's messages stands.
#[derive(Default)]
pub(super) struct Processing {
    running: Option<Running>,
    /// Kept until it is on disk, so that a full disk does not make a message run twice.
    ended: Option<(Label, Outcome)>,
    failed: Option<Failed>,
}

struct Running {
    seq: u64,
    since: Instant,
    is_committed: bool,
    /// Dropping it kills the run.
    cancel: Option<oneshot::Sender<()>>,
    /// Closed when the run has ended.
    ending: std::sync::mpsc::Receiver<()>,
}

struct Failed {
    seq: u64,
    count: u32,
    retry_at: Instant,
    cause: String,
}

impl Processing {
    pub(super) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub(super) fn trouble(&self) -> Option<&str> {
        self.failed.as_ref().map(|failed| failed.cause.as_str())
    }

    pub(super) fn end(&mut self, label: Label, outcome: Outcome) {
        if self.running.take_if(|running| running.seq == label.seq).is_some() {
            self.ended = Some((label, outcome));
        }
    }

    pub(super) fn kill(&mut self) {
        if let Some(Running { cancel, ending, .. }) = self.running.take() {
            drop(cancel);
            let _ = ending.recv_timeout(KILL_TIMEOUT);
        }
    }

    pub(super) fn committed(&mut self) {
        self.running.iter_mut().for_each(|running| running.is_committed = true);
        self.ended = None;
    }

    pub(super) fn rolled_back(&mut self) {
        self.running.take_if(|running| !running.is_committed);
    }
}

/// Takes in the runs that have ended, and starts the next if it `may_start`.
pub(super) fn advance(turn: &mut Turn, peers: &mut Peers, may_start: bool) -> Result<()> {
    let (config, now) = (&turn.folder.config, turn.now.mono);
    let Some(command) = &config.msg_proc else { return Ok(()) };
    let (mut waiting, mut free_at) = (Vec::new(), Instant::ZERO);
    for peer in peers.values_mut() {
        conclude(turn, peer)?;
        let due = peer.due(config);
        let Processing { running, failed, .. } = &mut peer.processing;
        failed.take_if(|failed| failed.seq < due.first);
        match (running, failed) {
            (Some(running), _) => {
                free_at = free_at.max(running.since + HEAD_START);
                // It was skipped.
                running.cancel.take_if(|_| running.seq < due.first);
            }
            (None, Some(failed)) if now < failed.retry_at => turn.wake_at(failed.retry_at),
            (None, _) => {
                let head = turn.store.first_message(&peer.row.name, Direction::In, due)?;
                waiting.extend(head.map(|head| (head, peer)));
            }
        }
    }
    let others_wait = waiting.len() > 1;
    let Some((head, peer)) = waiting.into_iter().min_by_key(|(head, _)| head.arrival).filter(|_| may_start) else {
        return Ok(());
    };
    if now < free_at {
        turn.wake_at(free_at);
        return Ok(());
    }
    if others_wait {
        turn.wake_at(now + HEAD_START);
    }
    let ((cancel, cut), (_alive, ending)) = (oneshot::channel(), std::sync::mpsc::channel());
    let running = Running { seq: head.label.seq, since: now, is_committed: false, cancel: Some(cancel), ending };
    peer.processing.running = Some(running);
    let task = Task {
        folder: turn.folder.clone(),
        command: command.clone(),
        sender: peer.row.name.clone(),
        label: head.label,
    };
    turn.jobs.push(Job::Process(Run { task: Box::new(task), cut, _alive }));
    Ok(())
}

fn conclude(turn: &mut Turn, peer: &mut Peer) -> Result<()> {
    let Some((label, outcome)) = peer.processing.ended.clone() else { return Ok(()) };
    let (name, seq) = (&peer.row.name, label.seq);
    // A command may have skipped it, or changed the tables, while it ran.
    let head = turn.store.first_message(name, Direction::In, peer.due(&turn.folder.config))?;
    match outcome {
        _ if head.is_none_or(|head| head.label != label) => {}
        Ok(Ok(())) => {
            peer.row.counters.processed = seq;
            turn.notes.push(Note::event("PROCESSED", format!("{seq} from {name}")));
        }
        Ok(Err(damaged)) => peer.replace(turn, damaged)?,
        Err(error) => {
            let count = peer.processing.failed.as_ref().map_or(0, |failed| failed.count);
            let pause = (FIRST_PAUSE * (1 << count.min(24))).min(turn.folder.config.t_scn);
            let cause = format!(
                "message {seq} from {name}: {error}; it is tried again, or passed over with: ecs skip {name} {seq}"
            );
            turn.notes.push(Note::problem("MSG_PROC", &cause));
            turn.notes.push(Note::event("RETRY", format!("{seq} from {name} in {:.1} s", pause.as_secs_f64())));
            peer.processing.failed = Some(Failed { seq, count: count + 1, retry_at: turn.now.mono + pause, cause });
        }
    }
    Ok(())
}
