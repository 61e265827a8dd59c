//! Fills packets from the out-mailbox.

use std::collections::VecDeque;

use crate::error::Result;
use crate::message::{PART_BYTES, Part, Span};
use crate::note::Note;
use crate::packet::MAX_SPANS;
use crate::sequencer::ledger::{Direction, Ledger};
use crate::sequencer::step::Step;

/// A batch is closed once it has this many bytes or parts, so it stays under twice the bytes.
const BATCH_BYTES: usize = PART_BYTES;
const BATCH_PARTS: usize = 1024;

/// The next part to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cursor {
    pub seq: u64,
    pub index: u32,
}

impl Cursor {
    pub(super) fn at(seq: u64) -> Self {
        Self { seq, index: 0 }
    }
}

/// Parts from `start` on, up to message `last` or the first that cannot be read, and where the next batch starts.
pub(super) fn batch(step: &Step<impl Ledger>, start: Cursor, last: u64) -> Result<(Vec<Part>, Cursor)> {
    let (mut parts, mut bytes, mut next) = (Vec::new(), 0, start);
    while next.seq <= last && bytes < BATCH_BYTES && parts.len() < BATCH_PARTS {
        let Some(label) = step.ledger.label(Direction::Out, next.seq)? else { break };
        let Some(part) = step.ledger.part(Direction::Out, label, next.index)? else { break };
        next = if next.index + 1 < label.parts() {
            Cursor { index: next.index + 1, ..next }
        } else {
            Cursor::at(next.seq + 1)
        };
        bytes += part.data.len();
        parts.push(part);
    }
    Ok((parts, next))
}

/// What RE_SENDs have asked for: the next part and the last number of each range.
#[derive(Debug, Default)]
pub(super) struct Wanted(VecDeque<(Cursor, u64)>);

impl Wanted {
    pub(super) fn add(&mut self, spans: Vec<Span>) {
        let room = MAX_SPANS.saturating_sub(self.0.len());
        self.0.extend(spans.into_iter().take(room).map(|span| (Cursor::at(span.first), span.last)));
    }

    /// Drops the ranges that the partner lacks, since those go out unasked.
    pub(super) fn forget_after(&mut self, delivered: u64) {
        self.0.retain(|(start, _)| start.seq <= delivered);
    }

    /// The next parts to send again. It logs each requested range that is no longer in the out-mailbox.
    pub(super) fn next_batch(&mut self, step: &mut Step<impl Ledger>) -> Result<Option<Vec<Part>>> {
        while let Some((start, last)) = self.0.pop_front() {
            let (parts, next) = batch(step, start, last)?;
            let held = step.ledger.label_from(Direction::Out, next.seq + u64::from(parts.is_empty()))?;
            let resume = if parts.is_empty() { Cursor::at(held.map_or(last + 1, |label| label.seq)) } else { next };
            if resume.seq <= last {
                self.0.push_front((resume, last));
            }
            if !parts.is_empty() {
                return Ok(Some(parts));
            }
            let (partner, span) = (step.partner, Span { first: start.seq, last: last.min(resume.seq - 1) });
            let text = format!("{partner} asks for messages {span}, which out_{partner} does not hold");
            step.notes.push(Note::incident("NOT_HELD", text));
        }
        Ok(None)
    }
}
