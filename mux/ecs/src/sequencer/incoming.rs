//! Puts the partner's messages in order, and asks for those that are missing.

use imip_wire::Instant;

use super::ledger::{Direction, Ledger};
use super::step::{Step, Timing};
use crate::error::Result;
use crate::id::Link;
use crate::message::{Label, Part, Position, Span};
use crate::note::Note;
use crate::packet::{MAX_SPANS, Ready};

/// A message that is further ahead is not stored. Its sender offers it again.
const MAX_EARLY: u64 = 65_536;

/// Trashes duplicates, stores the rest, and accepts all that are now in order.
pub(super) fn accept(step: &mut Step<impl Ledger>, parts: &[Part]) -> Result<()> {
    let received = step.counters().received.seq;
    let mut duplicates: Option<Span> = None;
    for part in parts {
        let label = part.label;
        let progress = &mut step.counters().progress;
        progress.announced = progress.announced.max(label.seq);
        let held = step.ledger.label(Direction::In, label.seq)?;
        if label.seq <= received || held == Some(label) {
            if part.index == 0 {
                step.ledger.trash(part, "duplicate")?;
                duplicates.get_or_insert(Span::only(label.seq)).last = label.seq;
            }
        } else if label.seq <= received + MAX_EARLY {
            if let Some(other) = held {
                orphan(step, other)?;
            }
            step.ledger.keep(part)?;
        }
    }
    if let Some(span) = duplicates {
        step.notes.push(Note::event("DUPLICATE", format!("{span} from {}: trashed", step.partner)));
    }
    advance(step)?;
    if let Some(early) = parts.first().filter(|part| part.label.seq > step.counters().received.seq + 1) {
        step.notes.push(Note::event("STORED", format!("{} from {} came early", early.label.seq, step.partner)));
    }
    Ok(())
}

/// Accepts stored messages for as long as each follows the one before.
fn advance(step: &mut Step<impl Ledger>) -> Result<()> {
    let before = step.counters().received;
    let mut received = before;
    while let Some(next) = step.ledger.label(Direction::In, received.seq + 1)? {
        if next.prev.matches(received.link) { received = next.position() } else { orphan(step, next)? }
    }
    step.counters().received = received;
    if received != before {
        let span = Span { first: before.seq + 1, last: received.seq };
        step.notes.push(Note::event("RECEIVED", format!("{span} from {}", step.partner)));
    }
    Ok(())
}

/// Trashes a stored message from a history that its sender has lost.
fn orphan(step: &mut Step<impl Ledger>, label: Label) -> Result<()> {
    if let Some(part) = step.ledger.part(Direction::In, label, 0)? {
        step.ledger.trash(&part, "out of sequence after a restore")?;
    }
    step.notes.push(Note::problem(
        "ORPHAN",
        format!(
            "message {} from {} does not follow the one before it, so one of the nodes was restored; it is in trash",
            label.seq, step.partner
        ),
    ));
    step.ledger.discard(label)
}

/// Learns from a READY which messages exist, also when the last of them never came.
pub(super) fn handle_announcement(step: &mut Step<impl Ledger>, ready: &Ready) {
    step.counters().progress.announced = ready.last_sent;
    if let Some(gone) = ready.gone.filter(|gone| gone.first == step.counters().received.seq + 1) {
        let partner = step.partner;
        let text =
            format!("{partner} no longer holds its messages {gone}; to go on without them: ecs resync {partner}");
        step.notes.push(Note::problem("GONE", text));
    }
}

pub(super) fn skip(step: &mut Step<impl Ledger>, from: u64, to: Position) -> Result<()> {
    if step.counters().received.seq == from && to.seq > from {
        step.counters().received = to;
        let span = Span { first: from + 1, last: to.seq };
        step.ledger.give_up(span)?;
        step.notes.push(Note::incident("GIVEN_UP", format!("messages {span} from {} are given up", step.partner)));
    }
    advance(step)
}

/// Steps back to before a damaged message. Those after it count as early until it is here again.
pub(super) fn reject(step: &mut Step<impl Ledger>, label: Label) -> Result<bool> {
    let counters = *step.counters();
    if label.seq <= counters.processed || label.seq > counters.received.seq {
        return Ok(false);
    }
    let link = step.ledger.received_link(label.seq - 1)?.unwrap_or(Link::ANY);
    step.ledger.discard(label)?;
    step.counters().received = Position { seq: label.seq - 1, link };
    let text = format!("message {} from {} is damaged on this disk, and is asked for again", label.seq, step.partner);
    step.notes.push(Note::incident("DAMAGED", text));
    Ok(true)
}

/// Watches for messages that were sent and have not come.
#[derive(Debug, Default)]
pub(super) struct Gap {
    /// While some are missing: the last one accepted, and when to ask for them.
    waiting: Option<(u64, Instant)>,
}

impl Gap {
    /// A large message that is still coming in is not missing.
    pub(super) fn saw_parts(&mut self, step: &mut Step<impl Ledger>, parts: &[Part]) {
        if parts.iter().any(|part| part.label.seq == step.counters().received.seq + 1) {
            self.waiting = None;
        }
    }

    pub(super) fn make_due(&mut self) {
        if let Some((_, due)) = &mut self.waiting {
            *due = Instant::ZERO;
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.waiting.map(|(_, due)| due)
    }

    /// The numbers to ask for, when it is time.
    pub(super) fn poll(&mut self, step: &mut Step<impl Ledger>, timing: Timing) -> Result<Option<Vec<Span>>> {
        let (now, epoch_seconds) = (step.now.mono, step.epoch_seconds());
        let (received, announced) = (step.counters().received.seq, step.counters().progress.announced);
        match self.waiting {
            Some((at, due)) if at == received && announced > received => {
                if now < due {
                    return Ok(None);
                }
            }
            _ => {
                self.waiting = (announced > received).then(|| (received, now + timing.resend()));
                let progress = &mut step.counters().progress;
                (progress.missed_at, progress.resends) = (self.waiting.map_or(0, |_| epoch_seconds), 0);
                return Ok(None);
            }
        }
        self.waiting = Some((received, now + timing.resend()));
        advance(step)?;
        let missing = step.ledger.missing(Span { first: received + 1, last: announced }, MAX_SPANS)?;
        if missing.is_empty() {
            return Ok(None);
        }
        step.counters().progress.resends += 1;
        let text = format!("messages {} from {} are missing, and are asked for", Span::list(&missing), step.partner);
        step.notes.push(Note::incident("MISSING", text));
        Ok(Some(missing))
    }
}
