//! Compares the partner's history of this node's messages with this node's own.
//!
//! | the partner stands | because | so |
//! |---|---|---|
//! | at one of our positions | all is well, or it was restored | sending goes on from there |
//! | beyond our last number, or at another link | this node was restored | our newer messages move behind its last |
//! | before the oldest message that we hold | it lost what it had acknowledged | an administrator must decide |

use super::state::{Fork, State};
use crate::error::Result;
use crate::message::{Position, Span};
use crate::note::Note;
use crate::packet::Ready;
use crate::sequencer::ledger::{Direction, Ledger};
use crate::sequencer::step::Step;

pub(super) enum Comparison {
    /// Our next message for the partner follows its last.
    Agreed,
    Forked(Fork),
}

/// Whether `theirs` is a position in our history; `None` if we no longer know.
pub(super) fn agrees(step: &mut Step<impl Ledger>, theirs: Position) -> Result<Option<bool>> {
    let sent = step.counters().sent;
    if theirs.seq >= sent.seq {
        return Ok(Some(theirs.seq == sent.seq && theirs.link.matches(sent.link)));
    }
    let ours = match step.ledger.label(Direction::Out, theirs.seq + 1)? {
        Some(next) => Some(next.base()),
        None => step.ledger.label(Direction::Out, theirs.seq)?.map(|label| label.position()),
    };
    Ok(ours.map(|ours| ours.link.matches(theirs.link)))
}

/// Takes one step towards agreement. `ready` answers a question that was asked in the state `previous`.
pub(super) fn reconcile(step: &mut Step<impl Ledger>, ready: &Ready, previous: &State) -> Result<Comparison> {
    let (partner, theirs) = (step.partner, ready.received);
    let (last, delivered) = (step.counters().sent.seq, step.counters().progress.delivered);
    let agreement = agrees(step, theirs)?;
    // A partner that stands where we hold nothing may still lack older messages that we do hold.
    let is_doubtful = agreement.is_none() && !matches!(previous, State::Stuck { from, .. } if *from == theirs.seq);
    let mut to_renumber = None;
    if agreement == Some(false) || is_doubtful {
        let fork = match previous {
            State::Forked(fork) if fork.theirs == theirs => narrow(step, *fork, ready)?,
            _ => Fork { theirs, shared: 0, differing: theirs.seq.min(last + 1), probe: 0 },
        };
        let fork = aim(step, fork)?;
        if fork.differing > fork.shared + 1 {
            return Ok(Comparison::Forked(fork));
        }
        let lacked = step.ledger.label_from(Direction::Out, fork.shared + 1)?.filter(|label| label.seq <= theirs.seq);
        to_renumber = Some(fork).filter(|_| !is_doubtful || lacked.is_some());
    }
    if let Some(fork) = to_renumber {
        renumber(step, fork)?;
    } else if theirs.seq < delivered {
        let text = format!(
            "{partner} went back from message {delivered} to {}, after a restore or damage; the rest is sent again",
            theirs.seq
        );
        step.notes.push(Note::incident("WENT_BACK", text));
    } else if theirs.seq > delivered {
        note_delivery(step, theirs.seq);
    }
    let progress = &mut step.counters().progress;
    (progress.delivered, progress.ack_seq) = (theirs.seq, ready.acknowledged.min(theirs.seq));
    Ok(Comparison::Agreed)
}

/// Picks the next number to compare, among those for which this node still knows its own link.
fn aim(step: &mut Step<impl Ledger>, mut fork: Fork) -> Result<Fork> {
    while fork.differing > fork.shared + 1 {
        let middle = fork.shared.midpoint(fork.differing);
        let held = step.ledger.label_from(Direction::Out, middle)?;
        fork.probe = held.map_or(step.counters().sent.seq, |label| middle.max(label.base().seq));
        if fork.probe < fork.differing {
            break;
        }
        fork.differing = middle;
    }
    Ok(fork)
}

fn narrow(step: &mut Step<impl Ledger>, fork: Fork, ready: &Ready) -> Result<Fork> {
    let seq = fork.probe;
    // If the partner no longer knows its link, risk sending a message twice rather than losing it.
    let is_shared = match ready.link {
        Some(link) => agrees(step, Position { seq, link })? == Some(true),
        None => seq <= step.counters().progress.delivered,
    };
    Ok(if is_shared { Fork { shared: seq, ..fork } } else { Fork { differing: seq, ..fork } })
}

fn renumber(step: &mut Step<impl Ledger>, Fork { theirs, shared, .. }: Fork) -> Result<()> {
    let (partner, last) = (step.partner, step.counters().sent.seq);
    let sent = step.ledger.renumber(shared, theirs)?;
    step.counters().sent = sent;
    let outcome = if sent == theirs {
        format!("numbering goes on at {}", theirs.seq + 1)
    } else {
        let (old, new) = (Span { first: shared + 1, last }, Span { first: theirs.seq + 1, last: sent.seq });
        format!("the messages numbered {old} here are sent as {new}")
    };
    let unknown = Span { first: shared + 1, last: theirs.seq };
    let text = format!("{partner} has messages {unknown} that this node does not know, so it was restored; {outcome}");
    step.notes.push(Note::incident("RESTORED", text));
    Ok(())
}

pub(super) fn note_delivery(step: &mut Step<impl Ledger>, last: u64) {
    let first = std::mem::replace(&mut step.counters().progress.delivered, last) + 1;
    step.notes.push(Note::event("DELIVERED", format!("{} to {}", Span { first, last }, step.partner)));
}

/// The next part to send of the message after `delivered`, of which the partner has `held` parts. If that message is
/// gone or damaged, the error is the position to which the partner would have to skip.
pub(super) fn next_part(step: &mut Step<impl Ledger>, delivered: u64, held: u32) -> Result<Result<u32, Position>> {
    let sent = step.counters().sent;
    Ok(match step.ledger.label_from(Direction::Out, delivered + 1)? {
        _ if delivered == sent.seq => Ok(0),
        None => Err(sent),
        Some(label) if label.seq > delivered + 1 => Err(label.base()),
        Some(label) => {
            let index = held.min(label.parts() - 1);
            step.ledger.part(Direction::Out, label, index)?.map(|_| index).ok_or(label.position())
        }
    })
}
