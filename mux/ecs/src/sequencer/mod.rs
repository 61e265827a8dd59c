//! The protocol between two nodes. It does no I/O and reads no clock: content and the time go in, content and the
//! next deadline come out, and what must last goes to a [`Ledger`].
//!
//! Everything that a node sends is answered with a READY that says where the partner stands. [`outgoing`] compares
//! that with its own history and sends what is lacking; [`incoming`] puts what arrives in order. This file holds
//! the connection check, and joins the two.

mod incoming;
mod ledger;
mod outgoing;
mod step;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use imip_wire::{Instant, Now};

use self::incoming::Gap;
pub(crate) use self::ledger::{Counters, Direction, Ledger, PeerProgress};
use self::outgoing::Outgoing;
pub(crate) use self::outgoing::{SendError, Transmit, WINDOW};
pub(crate) use self::step::{Step, Timing};
use crate::error::Result;
use crate::id::Nonce;
use crate::message::{Label, Span};
use crate::note::Note;
use crate::packet::{Content, MAX_SPANS, Ready};

/// A node that acknowledges on processing would otherwise send a MSG_ACK for every batch.
const ACK_INTERVAL: Duration = Duration::from_millis(500);

/// This node's side of the protocol with one partner. Nothing in it needs to survive a crash.
#[derive(Debug)]
pub(crate) struct Sequencer {
    timing: Timing,
    outgoing: Outgoing,
    gap: Gap,
    heard_at: Instant,
    is_silent: bool,
    /// The last MSG_ACK that was queued, and when.
    last_ack: (u64, Instant),
    ack_is_due: bool,
    metas: VecDeque<Content>,
}

impl Sequencer {
    /// `seed` must be random: nonces are drawn from it.
    pub(crate) fn new(timing: Timing, seed: u64, now: Now) -> Self {
        Self {
            timing,
            outgoing: Outgoing::new(timing, seed),
            gap: Gap::default(),
            heard_at: now.mono,
            is_silent: false,
            last_ack: (0, Instant::ZERO),
            ack_is_due: false,
            metas: VecDeque::new(),
        }
    }

    /// Handles what the partner sent, and returns the answer.
    pub(crate) fn receive(&mut self, step: &mut Step<impl Ledger>, content: Content) -> Result<Ready> {
        self.hear(step);
        let (partner, kind) = (step.partner, content.kind());
        let mut log = |text: String| step.notes.push(Note::event(kind, format!("from {partner}: {text}")));
        let (mut link, mut parts) = (None, None);
        match content {
            Content::Messages(parts) => {
                incoming::accept(step, &parts)?;
                self.gap.saw_parts(step, &parts);
            }
            Content::Ready(ready) => {
                log(format!("last_rcv_num={} last_sent_num={}", ready.received.seq, ready.last_sent));
                incoming::handle_announcement(step, &ready);
                self.outgoing.handle_unasked_ready(step, &ready);
                link = ready.ask_link.map_or(Ok(None), |seq| step.ledger.received_link(seq))?;
                parts = ready.ask_parts.map(|id| step.ledger.parts_held(id)).transpose()?;
            }
            Content::ReSend(spans) => {
                log(Span::list(&spans[..spans.len().min(MAX_SPANS)]));
                self.outgoing.send_again(spans);
            }
            Content::MsgAck(seq) => {
                log(seq.to_string());
                self.outgoing.handle_ack(step, seq);
            }
            Content::ReSync(seq) => {
                log(format!("last_rcv_num={seq}"));
                self.outgoing.give_up(seq..=seq, &mut self.metas);
            }
            Content::Skip { from, to } => incoming::skip(step, from, to)?,
        }
        Ok(Ready { link, parts, ..step.ready() })
    }

    /// Handles the outcome of a [`Transmit`]. Each has exactly one.
    pub(crate) fn answered(
        &mut self,
        step: &mut Step<impl Ledger>,
        nonce: Nonce,
        answer: Result<Ready, SendError>,
    ) -> Result<()> {
        if let Ok(ready) = &answer {
            self.hear(step);
            incoming::handle_announcement(step, ready);
        }
        self.outgoing.answered(step, nonce, answer, &mut self.metas)
    }

    /// Runs the timers and returns the next thing to send, while fewer than `window` are in flight.
    pub(crate) fn poll(&mut self, step: &mut Step<impl Ledger>, window: usize) -> Result<Option<Transmit>> {
        let now = step.now.mono;
        if !self.is_silent && now >= self.heard_at + self.timing.silence() {
            self.is_silent = true;
            let (partner, seconds) = (step.partner, (now - self.heard_at).as_secs_f64());
            step.notes.push(Note::incident("SILENT", format!("{partner} is silent: nothing heard for {seconds:.0} s")));
        }
        if let Some(spans) = self.gap.poll(step, self.timing)? {
            self.queue(Content::ReSend(spans));
        }
        let acknowledged = step.counters().acknowledged;
        self.ack_is_due = acknowledged > self.last_ack.0;
        if self.ack_is_due && now >= self.last_ack.1 + ACK_INTERVAL {
            (self.last_ack, self.ack_is_due) = ((acknowledged, now), false);
            self.metas.retain(|meta| !matches!(meta, Content::MsgAck(_)));
            self.queue(Content::MsgAck(acknowledged));
        }
        self.outgoing.poll(step, window, &mut self.metas)
    }

    /// When [`poll`](Self::poll) is next due, unless something happens first. Valid once it has returned `None`.
    pub(crate) fn deadline(&self) -> Instant {
        let silence = (!self.is_silent).then(|| self.heard_at + self.timing.silence());
        let ack = self.ack_is_due.then(|| self.last_ack.1 + ACK_INTERVAL);
        [silence, ack, self.gap.deadline()].into_iter().flatten().fold(self.outgoing.deadline(), Instant::min)
    }

    /// Forgets what is in flight and asks the partner where it stands. Call it when the ledger or an address changed.
    pub(crate) fn restart(&mut self) {
        self.outgoing.restart(&mut self.metas);
    }

    /// Runs the connection check now: sends READY, and asks for whatever is missing.
    pub(crate) fn check(&mut self) {
        self.outgoing.send_ready_now();
        self.gap.make_due();
    }

    /// Asks the partner for messages, whether or not they are missing.
    pub(crate) fn request(&mut self, spans: Vec<Span>) {
        self.queue(Content::ReSend(spans));
    }

    /// Gives up, in both directions, the messages that one side waits for and the other no longer holds.
    pub(crate) fn resync(&mut self, step: &mut Step<impl Ledger>) {
        self.outgoing.give_up(0..=u64::MAX, &mut self.metas);
        self.queue(Content::ReSync(step.counters().received.seq));
    }

    /// Drops an accepted message that no longer matches its checksum, and asks for it again.
    pub(crate) fn replace_damaged(&mut self, step: &mut Step<impl Ledger>, label: Label) -> Result<()> {
        if incoming::reject(step, label)? {
            self.request(vec![Span::only(label.seq)]);
        }
        Ok(())
    }

    /// Why messages for the partner do not flow, if they do not.
    pub(crate) fn trouble(&self) -> Option<&str> {
        self.outgoing.trouble()
    }

    fn hear(&mut self, step: &mut Step<impl Ledger>) {
        if std::mem::take(&mut self.is_silent) {
            step.notes.push(Note::event("ALIVE", format!("{} is heard again", step.partner)));
        }
        self.heard_at = step.now.mono;
        step.counters().progress.last_in = step.epoch_seconds();
    }

    fn queue(&mut self, meta: Content) {
        if !self.metas.contains(&meta) {
            // The oldest is the likeliest to be out of date.
            self.metas.drain(..self.metas.len().saturating_sub(MAX_SPANS));
            self.metas.push_back(meta);
        }
    }
}
