//! Brings the partner up to date with this node's messages.
//!
//! After a start, a failure or an answer that does not add up, one READY finds out where the partner stands, and
//! [`reconcile`] decides what follows from that. Only then do messages flow, a window of batches at a time.

mod batch;
mod reconcile;
mod state;

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

use imip_wire::Instant;

use self::batch::{Cursor, Wanted, batch};
use self::reconcile::Comparison;
use self::state::State;
use super::ledger::{Direction, Ledger};
use super::step::{Step, Timing};
use crate::error::Result;
use crate::id::Nonce;
use crate::message::Span;
use crate::note::Note;
use crate::packet::{Content, Ready};

/// The most packets in flight to one partner.
pub(crate) const WINDOW: usize = 4;
/// The first pause after a failure. It doubles with each further one.
const FIRST_PAUSE: Duration = Duration::from_millis(100);

/// Something to send.
#[derive(Clone, Debug)]
pub(crate) struct Transmit {
    pub nonce: Nonce,
    /// Whether it goes to `addr_r`.
    pub to_reserve: bool,
    pub content: Content,
}

/// Why a [`Transmit`] got no READY.
#[derive(Clone, Debug)]
pub(crate) enum SendError {
    /// The partner has not added this node yet. It has kept the messages, if there were any.
    Unknown,
    /// Anything else, in words for the administrator.
    Failed(String),
}

/// A packet that awaits its answer.
#[derive(Debug)]
struct Exchange {
    nonce: Nonce,
    /// `delivered` when this packet was sent. An answer below it cannot be merely late: the partner has lost messages.
    delivered: u64,
    /// Where the new messages in it start.
    start: Option<Cursor>,
    /// A meta-message that must be sent again if this fails.
    meta: Option<Content>,
}

#[derive(Debug)]
pub(super) struct Outgoing {
    timing: Timing,
    random: fastrand::Rng,
    state: State,
    in_flight: Vec<Exchange>,
    /// When the next READY goes out.
    ready_at: Instant,
    sent_at: Instant,
    /// Failures since messages last got through.
    failures: u32,
    to_reserve: bool,
    offered: Cursor,
    wanted: Wanted,
    /// A requested resync. It applies only if the partner's position is in this range, so a replayed RE_SYNC does nothing.
    resync: Option<RangeInclusive<u64>>,
    /// During a resync: what is gone may be given up, until the partner has come this far.
    skips_until: u64,
    trouble: Option<String>,
}

impl Outgoing {
    pub(super) fn new(timing: Timing, seed: u64) -> Self {
        Self {
            timing,
            random: fastrand::Rng::with_seed(seed),
            state: State::Asking,
            in_flight: Vec::new(),
            ready_at: Instant::ZERO,
            sent_at: Instant::ZERO,
            failures: 0,
            to_reserve: false,
            offered: Cursor::default(),
            wanted: Wanted::default(),
            resync: None,
            skips_until: 0,
            trouble: None,
        }
    }

    pub(super) fn trouble(&self) -> Option<&str> {
        self.trouble.as_deref()
    }

    pub(super) fn deadline(&self) -> Instant {
        if self.in_flight.is_empty() { self.ready_at } else { Instant::NEVER }
    }

    pub(super) fn restart(&mut self, metas: &mut VecDeque<Content>) {
        metas.extend(self.in_flight.drain(..).filter_map(|exchange| exchange.meta));
        (self.state, self.ready_at) = (State::Asking, Instant::ZERO);
    }

    pub(super) fn send_ready_now(&mut self) {
        self.ready_at = Instant::ZERO;
    }

    /// A READY that the partner sent by itself may be old, so it is not believed, but prompts a READY of ours.
    pub(super) fn handle_unasked_ready(&mut self, step: &mut Step<impl Ledger>, ready: &Ready) {
        let is_settled = matches!(self.state, State::Flowing(_) | State::Stuck { .. });
        if !is_settled || ready.received.seq != step.counters().progress.delivered {
            self.ready_at = self.ready_at.min(self.sent_at + FIRST_PAUSE);
        }
    }

    pub(super) fn handle_ack(&mut self, step: &mut Step<impl Ledger>, seq: u64) {
        // Beyond `delivered`, the partner may mean other messages than those that have these numbers here.
        let progress = &mut step.counters().progress;
        progress.ack_seq = progress.ack_seq.max(seq.min(progress.delivered));
    }

    pub(super) fn send_again(&mut self, spans: Vec<Span>) {
        self.wanted.add(spans);
        self.send_ready_now();
    }

    pub(super) fn give_up(&mut self, at: RangeInclusive<u64>, metas: &mut VecDeque<Content>) {
        self.resync = Some(at);
        self.restart(metas);
    }

    pub(super) fn poll(
        &mut self,
        step: &mut Step<impl Ledger>,
        window: usize,
        metas: &mut VecDeque<Content>,
    ) -> Result<Option<Transmit>> {
        let is_flowing = matches!(self.state, State::Flowing(_));
        if self.in_flight.len() >= if is_flowing { window } else { 1 } {
            return Ok(None);
        }
        if matches!(self.state, State::Flowing(_) | State::Stuck { .. })
            && let Some(meta) = metas.pop_front()
        {
            return Ok(Some(self.transmit(step, meta, None)));
        }
        let last = step.counters().sent.seq;
        match self.state {
            State::Flowing(start) if start.seq <= last => {
                let (parts, next) = batch(step, start, last)?;
                if !parts.is_empty() {
                    self.state = State::Flowing(next);
                    return Ok(Some(self.transmit(step, Content::Messages(parts), Some(start))));
                }
                if self.in_flight.is_empty() {
                    // The next message is gone or damaged, so ask again where the partner stands, which reports that.
                    self.restart(metas);
                }
            }
            State::Offering => {
                let start = self.offered.max(Cursor::at(step.counters().progress.delivered + 1));
                let (parts, next) = batch(step, start, last)?;
                if !parts.is_empty() {
                    self.offered = next;
                    return Ok(Some(self.transmit(step, Content::Messages(parts), Some(start))));
                }
            }
            _ => {}
        }
        if !self.in_flight.is_empty() {
            return Ok(None);
        }
        if step.now.mono >= self.ready_at {
            let question = self.question(step)?;
            return Ok(Some(self.transmit(step, question, None)));
        }
        let wanted = if is_flowing { self.wanted.next_batch(step)? } else { None };
        Ok(wanted.map(|parts| self.transmit(step, Content::Messages(parts), None)))
    }

    fn question(&mut self, step: &mut Step<impl Ledger>) -> Result<Content> {
        let mut ready = step.ready();
        match &self.state {
            State::Flowing(_) => return Ok(Content::Ready(ready)),
            State::Asking | State::Offering => {}
            State::Forked(fork) => ready.ask_link = Some(fork.probe),
            &State::Stuck { from, to } if from < self.skips_until => {
                let (partner, span) = (step.partner, Span { first: from + 1, last: to.seq });
                step.notes.push(Note::incident("GIVEN_UP", format!("messages {span} for {partner} are given up")));
                return Ok(Content::Skip { from, to });
            }
            State::Stuck { from, to } => ready.gone = Some(Span { first: from + 1, last: to.seq }),
        }
        let next = step.counters().progress.delivered + 1;
        ready.ask_parts =
            step.ledger.label(Direction::Out, next)?.filter(|label| label.parts() > 1).map(|label| label.id);
        Ok(Content::Ready(ready))
    }

    fn transmit(&mut self, step: &mut Step<impl Ledger>, content: Content, start: Option<Cursor>) -> Transmit {
        let nonce = Nonce(self.random.u64(..));
        let detail = match &content {
            Content::ReSend(spans) => Some(Span::list(spans)),
            Content::MsgAck(seq) | Content::ReSync(seq) => Some(seq.to_string()),
            _ => None,
        };
        let meta = detail.map(|detail| {
            step.notes.push(Note::event(content.kind(), format!("to {}: {detail}", step.partner)));
            content.clone()
        });
        self.sent_at = step.now.mono;
        // Any packet shows that this node is alive. But a READY that is already due may carry a question, so it stays due.
        if meta.is_none() || self.ready_at > self.sent_at {
            self.ready_at = self.sent_at + self.timing.ready();
        }
        self.in_flight.push(Exchange { nonce, delivered: step.counters().progress.delivered, start, meta });
        step.counters().progress.last_out = step.epoch_seconds();
        Transmit { nonce, to_reserve: self.to_reserve, content }
    }

    pub(super) fn answered(
        &mut self,
        step: &mut Step<impl Ledger>,
        nonce: Nonce,
        answer: Result<Ready, SendError>,
        metas: &mut VecDeque<Content>,
    ) -> Result<()> {
        let Some(at) = self.in_flight.iter().position(|exchange| exchange.nonce == nonce) else { return Ok(()) };
        let exchange = self.in_flight.swap_remove(at);
        match (answer, &self.state) {
            (Ok(ready), &State::Flowing(next)) => self.advance(step, &exchange, &ready, next, metas)?,
            (Ok(ready), _) => self.settle(step, &ready)?,
            (Err(error), _) => {
                if let (State::Offering, SendError::Failed(_), Some(start)) = (&self.state, &error, exchange.start) {
                    self.offered = start;
                }
                metas.extend(exchange.meta);
                self.missed(step, error, metas);
            }
        }
        if step.counters().progress.delivered >= self.skips_until {
            self.skips_until = 0;
        }
        Ok(())
    }

    /// Handles an answer while messages flow. Answers may come in any order.
    fn advance(
        &mut self,
        step: &mut Step<impl Ledger>,
        exchange: &Exchange,
        ready: &Ready,
        next: Cursor,
        metas: &mut VecDeque<Content>,
    ) -> Result<()> {
        let theirs = ready.received;
        if theirs.seq >= exchange.delivered && reconcile::agrees(step, theirs)? == Some(true) {
            if theirs.seq > step.counters().progress.delivered {
                reconcile::note_delivery(step, theirs.seq);
                self.failures = 0;
            }
            self.handle_ack(step, ready.acknowledged);
            let delivered = step.counters().progress.delivered;
            let unanswered = self.in_flight.iter().filter_map(|exchange| exchange.start).fold(next, Cursor::min);
            if unanswered.seq <= delivered + 1 {
                self.state = State::Flowing(next.max(Cursor::at(delivered + 1)));
                return Ok(());
            }
        }
        self.restart(metas);
        self.pause(step);
        Ok(())
    }

    /// Handles the answer to the only packet in flight.
    fn settle(&mut self, step: &mut Step<impl Ledger>, ready: &Ready) -> Result<()> {
        let (partner, theirs) = (step.partner, ready.received);
        let asked_about = step.counters().progress.delivered;
        let previous = std::mem::replace(&mut self.state, State::Asking);
        match reconcile::reconcile(step, ready, &previous)? {
            Comparison::Forked(fork) => (self.state, self.ready_at) = (State::Forked(fork), Instant::ZERO),
            Comparison::Agreed => {
                if self.resync.take().is_some_and(|at| at.contains(&theirs.seq)) {
                    self.skips_until = step.counters().sent.seq;
                }
                let held = ready.parts.filter(|_| theirs.seq == asked_about).unwrap_or(0);
                match reconcile::next_part(step, theirs.seq, held)? {
                    Ok(index) => {
                        self.wanted.forget_after(theirs.seq);
                        if self.trouble.take().is_some() {
                            step.notes.push(Note::event("REACHED", format!("messages for {partner} flow again")));
                        }
                        if theirs.seq == step.counters().sent.seq {
                            self.failures = 0;
                        }
                        self.state = State::Flowing(Cursor { seq: theirs.seq + 1, index });
                    }
                    Err(to) => {
                        let span = Span { first: theirs.seq + 1, last: to.seq };
                        let text = format!(
                            "{partner} waits for messages {span}, which are damaged or no longer in out_{partner}; \
                             to go on without them: ecs resync {partner}"
                        );
                        if !matches!(previous, State::Stuck { from, .. } if from == theirs.seq) {
                            step.notes.push(Note::problem("GONE", &text));
                            self.send_ready_now();
                        }
                        (self.state, self.trouble) = (State::Stuck { from: theirs.seq, to }, Some(text));
                    }
                }
            }
        }
        Ok(())
    }

    fn missed(&mut self, step: &mut Step<impl Ledger>, error: SendError, metas: &mut VecDeque<Content>) {
        self.restart(metas);
        self.pause(step);
        let partner = step.partner;
        let text = match error {
            SendError::Unknown => {
                self.state = State::Offering;
                format!("{partner} does not know this node yet; its administrator adds it with ecstool -a")
            }
            SendError::Failed(cause) => {
                self.to_reserve = !self.to_reserve;
                format!("cannot reach {partner}: {cause}")
            }
        };
        // Attempts alternate between two addresses, whose errors would fill the log, so only the first is logged.
        if self.trouble.is_none() {
            step.notes.push(Note::event("UNREACHED", &text));
        }
        self.trouble = Some(text);
    }

    /// Delays the next READY with exponential backoff. The first failure is retried at once.
    fn pause(&mut self, step: &Step<impl Ledger>) {
        let longest = self.timing.t_scn.min(self.timing.ready());
        let pause = (FIRST_PAUSE * ((1 << self.failures.min(24)) / 2)).min(longest);
        self.ready_at = step.now.mono + pause.mul_f64(0.5 + self.random.f64() / 2.0);
        self.failures = self.failures.saturating_add(1);
    }
}
