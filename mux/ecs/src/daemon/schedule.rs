//! Decides which jobs start: copies to `in_bck`, and runs of MSG_PROC.

use std::time::Duration;

use imip_wire::Instant;

use super::backup::BackupCopy;
use super::peer::{Peer, Peers};
use super::processing::Status;
use super::run::Task;
use super::turn::{Job, Turn};
use crate::error::Result;
use crate::message::Span;
use crate::note::Note;
use crate::sequencer::Direction;

/// MSG_PROC runs once at a time, but a run that has taken this long no longer holds up other senders.
const HEAD_START: Duration = Duration::from_secs(1);

/// Handles a partner's copy that has ended, and starts the next.
pub(super) fn backup(turn: &mut Turn, peer: &mut Peer) -> Result<()> {
    let Some(file) = turn.folder.backup_file() else { return Ok(()) };
    match peer.copying.outcome() {
        None => {}
        Some(Ok(Ok(last))) => {
            peer.row.copied = last;
            peer.copying.succeeded();
        }
        Some(Ok(Err(damaged))) => peer.replace(turn, damaged)?,
        Some(Err(error)) => {
            let text = format!("messages from {} wait for BCK_DIR: {error}", peer.row.name);
            turn.notes.push(Note::problem("BACKUP", &text));
            peer.copying.failed(text, turn.now.mono + turn.folder.config.t_scn);
        }
    }
    let first = peer.row.copied.max(peer.row.counters.processed) + 1;
    let span = Span { first, last: peer.row.counters.received.seq };
    match peer.copying.next_start() {
        _ if span.first > span.last => {}
        at if turn.now.mono < at => turn.wake_at(at),
        _ => {
            peer.copying.start();
            let (folder, mark) = (turn.folder.path.clone(), turn.folder.config.mail_mrk.clone());
            turn.jobs.push(Job::Copy(BackupCopy { folder, file, mark, sender: peer.row.name.clone(), span }));
        }
    }
    Ok(())
}

/// Handles the runs of MSG_PROC that have ended. If it `may_start`, it starts one on the message that came first.
pub(super) fn msg_proc(turn: &mut Turn, peers: &mut Peers, may_start: bool) -> Result<()> {
    let (config, now) = (&turn.folder.config, turn.now.mono);
    let Some(command) = &config.msg_proc else { return Ok(()) };
    let (mut waiting, mut free_at) = (Vec::new(), Instant::ZERO);
    for peer in peers.values_mut() {
        handle_ended_run(turn, peer)?;
        let due = peer.due(config);
        peer.processing.skip_to(due.first);
        match peer.processing.status(now) {
            Status::Running { since } => free_at = free_at.max(since + HEAD_START),
            Status::Paused { until } => turn.wake_at(until),
            Status::Idle => {
                let head = peer.next_due(turn, due)?;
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
    let (folder, sender) = (turn.folder.clone(), peer.row.name.clone());
    let task = Task { folder, command: command.clone(), sender, label: head.label };
    turn.jobs.push(Job::Process(peer.processing.start(task, now)));
    Ok(())
}

fn handle_ended_run(turn: &mut Turn, peer: &mut Peer) -> Result<()> {
    let Some((label, outcome)) = peer.processing.outcome() else { return Ok(()) };
    let (name, seq) = (&peer.row.name, label.seq);
    // A command may have skipped the message, or changed the tables, while MSG_PROC ran.
    let head = turn.store.first_message(name, Direction::In, peer.due(&turn.folder.config))?;
    match outcome {
        _ if head.is_none_or(|head| head.label != label) => {}
        Ok(Ok(())) => {
            peer.row.counters.processed = seq;
            turn.notes.push(Note::event("PROCESSED", format!("{seq} from {name}")));
        }
        Ok(Err(damaged)) => peer.replace(turn, damaged)?,
        Err(error) => {
            let cause = format!(
                "message {seq} from {name}: {error}; it is tried again, or passed over with: ecs skip {name} {seq}"
            );
            turn.notes.push(Note::problem("MSG_PROC", &cause));
            let pause = peer.processing.failed(seq, cause, turn.now.mono, turn.folder.config.t_scn);
            turn.notes.push(Note::event("RETRY", format!("{seq} from {name} in {:.1} s", pause.as_secs_f64())));
        }
    }
    Ok(())
}
