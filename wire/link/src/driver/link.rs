//! The task that serves one link, in turns: read and deliver, collect and write, see whether the link is over.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use imip_wire::Decoder;
use imip_wire::machine::{DialId, LinkId, Machine, Peer};
use tokio::time::{Instant, Sleep};

use super::budget::{self, Claim, ClaimState};
use super::busy_poll::BusyPoll;
use super::core::HOW_TO_FINISH;
use super::link_state::LinkStatus;
use super::reader::{Input, Reader, Sink};
use super::shared::Shared;
use super::writer::Writer;
use crate::pipe::{Established, Pipe, Written};

/// How long a link that is ending waits for a peer that neither reads nor closes.
const LINGER: Duration = Duration::from_secs(2);
/// How long a closed link goes on writing its queued output to a peer that is still reading.
const MAX_CLOSING: Duration = Duration::from_secs(10);

/// Introduces a link to the machine, and starts its task.
pub(super) fn start<M: Machine + Send + 'static>(shared: &Arc<Shared<M>>, link: Established, dial: Option<DialId>) {
    let Established { peer, certificate, pipes } = link;
    let (limits, is_local) = (shared.rules.limits_for(&peer), matches!(peer, Peer::Local { .. }));
    let Some(id) = shared.lock().open(peer, certificate, pipes.len(), dial) else { return };
    let writer = || Writer::new(shared.table.clone().filter(|_| is_local));
    let lanes = pipes.into_iter().map(|pipe| Lane { pipe, reader: Reader::new(limits), writer: writer() });
    let (shared, lanes) = (shared.clone(), lanes.collect());
    let mut link = Link {
        shared,
        id,
        is_local,
        lanes,
        phase: Phase::Open,
        timer: None,
        timed_claim: None,
        busy_poll: BusyPoll::default(),
    };
    tokio::spawn(async move {
        let reason = loop {
            match poll_fn(|cx| link.turn(cx)).await {
                // Unlike waking ourselves, this lets the runtime look for other links' input first.
                Continue(()) => tokio::task::yield_now().await,
                Break(reason) => break reason,
            }
        };
        link.shared.lock().ended(id, reason);
    });
}

struct Lane {
    pipe: Box<dyn Pipe>,
    reader: Reader,
    writer: Writer,
}

/// Passes one pipe's input to the core.
struct ToCore<'a, M> {
    shared: &'a Shared<M>,
    link: LinkId,
    pipe: usize,
    is_local: bool,
    /// The latest input was nothing but requests, and all were answered at once.
    answered: bool,
}

impl<M: Machine> Sink for ToCore<'_, M> {
    fn answer_hits(&mut self, decoder: &Decoder, input: &mut &[u8]) -> bool {
        let length = input.len();
        let may_hit = self.is_local && decoder.peek_requests(input).next().is_some();
        let is_enough = may_hit && self.shared.lock().answer_hits(self.link, decoder, input);
        self.answered = input.len() < length;
        is_enough
    }

    fn deliver(&mut self, inputs: &mut VecDeque<Input>) {
        self.answered = self.shared.lock().deliver(self.link, self.pipe, inputs);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Open,
    /// A mid has shut down its writing side, and the machine has been told.
    InputEnded,
    /// A lane has ended at this time. The others may still bring what the peer sent before.
    Ending(Instant),
    /// The machine closed the link at this time.
    Closing(Instant),
    /// All that the machine sent was written at this time.
    Written(Instant),
}

struct Link<M> {
    shared: Arc<Shared<M>>,
    id: LinkId,
    is_local: bool,
    lanes: Box<[Lane]>,
    phase: Phase,
    /// Created when first needed. It is allowed to fire early, which is cheaper than resetting it for every message.
    timer: Option<Pin<Box<Sleep>>>,
    /// The link's claim on the memory budget while that has a time limit, with its state and its deadline.
    timed_claim: Option<(Claim, ClaimState, Instant)>,
    busy_poll: BusyPoll,
}

impl<M: Machine> Link<M> {
    /// Ready with `Continue` if there is more to do at once, or with `Break` and the reason why the link has ended. The
    /// reason is empty if the machine closed the link or the core cut it, since nobody reads it then.
    fn turn(&mut self, cx: &mut Context) -> Poll<ControlFlow<String>> {
        let (mut more, mut answered) = (false, false);
        for (pipe, lane) in self.lanes.iter_mut().enumerate() {
            let mut sink =
                ToCore { shared: &self.shared, link: self.id, pipe, is_local: self.is_local, answered: false };
            more |= lane.reader.read(cx, &mut *lane.pipe, &mut sink);
            answered |= sink.answered;
        }
        let Some(status) = self.write(cx, &mut more) else { return Poll::Ready(Break(String::new())) };
        more |= self.is_local && self.follow_claim(status);
        let keeps_polling = self.keeps_polling(answered);
        let ending = if status.closing { self.close(cx, more).then(String::new) } else { self.peer_ending(cx) };
        match ending.or_else(|| self.timed_out(cx)) {
            Some(reason) => Poll::Ready(Break(reason)),
            None if more || status.resume || keeps_polling => Poll::Ready(Continue(())),
            None => Poll::Pending,
        }
    }

    /// Pauses a mid whose body does not fit the memory budget, and sets the deadline of its claim. Returns true if the
    /// link needs another turn, to resume reading or to release its claim.
    fn follow_claim(&mut self, LinkStatus { closing, claim_state, .. }: LinkStatus) -> bool {
        let reader = &mut self.lanes[0].reader;
        let is_dropped = (closing || reader.ending().is_some()) && reader.drop_claim();
        self.timed_claim = reader.claim().and_then(|claim| match self.timed_claim {
            Some((timed, earlier, _)) if (timed, earlier) == (claim, claim_state) => self.timed_claim,
            _ => claim.time_limit(claim_state).map(|limit| (claim, claim_state, Instant::now() + limit)),
        });
        reader.set_paused(claim_state == ClaimState::Waiting) || is_dropped
    }

    fn keeps_polling(&mut self, answered: bool) -> bool {
        let length = self.shared.rules.busy_poll;
        if answered && self.is_local && !length.is_zero() {
            self.busy_poll.start(std::time::Instant::now(), length);
        } else if self.busy_poll.is_active() {
            self.busy_poll.expire(std::time::Instant::now());
        }
        self.busy_poll.is_active()
    }

    /// Writes one batch on each lane.
    fn write(&mut self, cx: &mut Context, more: &mut bool) -> Option<LinkStatus> {
        let status = self.collect(cx)?;
        let mut batch_done = false;
        for lane in self.lanes.iter_mut().filter(|lane| !lane.writer.is_idle()) {
            match lane.writer.write(cx, &mut *lane.pipe) {
                Written::All => batch_done = true,
                Written::Enough => *more = true,
                Written::Blocked(_) => {}
            }
        }
        if !batch_done {
            return Some(status);
        }
        let status = self.collect(cx);
        *more |= self.lanes.iter().any(|lane| lane.writer.has_fresh_batch());
        status
    }

    fn collect(&mut self, cx: &Context) -> Option<LinkStatus> {
        let holds_input = self.lanes.iter().any(|lane| lane.reader.holds_input());
        let claim = self.lanes[0].reader.claim().filter(|_| self.is_local);
        let writers = self.lanes.iter_mut().map(|lane| &mut lane.writer);
        self.shared.lock().collect(self.id, writers, holds_input, claim, cx.waker())
    }

    /// Continues to close a link that the machine has closed. Returns true once it can be dropped.
    fn close(&mut self, cx: &mut Context, more: bool) -> bool {
        if !matches!(self.phase, Phase::Closing(_) | Phase::Written(_)) {
            self.phase = Phase::Closing(Instant::now());
        }
        if !self.lanes.iter().all(|lane| lane.writer.is_idle()) {
            return false;
        }
        if let Phase::Closing(_) = self.phase {
            self.phase = Phase::Written(Instant::now());
        }
        // Dropping a network connection discards data in flight, so the peer must close first. A Unix socket has none
        // in flight, but a mid that is still writing should get to read why it was closed.
        let mut done = true;
        for Lane { pipe, reader, writer } in &mut self.lanes {
            done &= writer.finish(cx, &mut **pipe);
            done &= reader.ending().is_some() || (self.is_local && !more && !reader.is_mid_message());
        }
        done
    }

    /// Why the peer is gone, once the machine has had all that it sent.
    fn peer_ending(&mut self, cx: &mut Context) -> Option<String> {
        if self.lanes.iter().all(|lane| lane.reader.ending().is_some()) {
            let first = &mut self.lanes[0];
            if first.pipe.poll_hangup(cx).is_ready() {
                return first.reader.ending().map(str::to_owned);
            }
            if self.phase == Phase::Open {
                self.phase = Phase::InputEnded;
                self.shared.lock().input_ended(self.id, first.reader.is_mid_message());
            }
        } else if !self.is_local && self.phase == Phase::Open && self.first_trouble().is_some() {
            self.phase = Phase::Ending(Instant::now());
        }
        None
    }

    fn first_trouble(&self) -> Option<&str> {
        self.lanes.iter().find_map(|lane| lane.reader.ending().or(lane.writer.failure()))
    }

    /// Returns the reason if the link has timed out. Otherwise sets the timer for its next deadline.
    fn timed_out(&mut self, cx: &mut Context) -> Option<String> {
        let stall_timeout = self.shared.rules.stall_timeout;
        let unread = self.lanes.iter().filter_map(|lane| lane.writer.stalled_since()).min();
        let unfinished = self.lanes.iter().filter_map(|lane| lane.reader.stalled_since()).min();
        let finish_by = unfinished.and_then(|since| since.checked_add(stall_timeout));
        let claim_ends = self.timed_claim.map(|(.., ends)| ends);
        let deadline = match self.phase {
            Phase::Open | Phase::InputEnded => unread
                .and_then(|since| since.checked_add(stall_timeout))
                .into_iter()
                .chain(finish_by)
                .chain(claim_ends)
                .min()?,
            Phase::Ending(since) | Phase::Written(since) => since + LINGER,
            Phase::Closing(since) => {
                unread.map_or(since + MAX_CLOSING, |unread| (since + MAX_CLOSING).min(unread.max(since) + LINGER))
            }
        };
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(deadline)));
        if deadline < timer.deadline() {
            timer.as_mut().reset(deadline);
        }
        while timer.as_mut().poll(cx).is_ready() {
            if timer.deadline() < deadline {
                timer.as_mut().reset(deadline);
                continue;
            }
            return Some(match self.phase {
                Phase::Ending(_) => self.first_trouble().unwrap_or_default().to_owned(),
                Phase::Open if claim_ends == Some(deadline) => {
                    self.lanes[0].reader.refuse_claim(budget::refusal());
                    cx.waker().wake_by_ref();
                    return None;
                }
                _ if finish_by != Some(deadline) => format!("the peer has read nothing for {stall_timeout:?}"),
                Phase::Open | Phase::InputEnded => {
                    let reason = format!("a message was left unfinished for {stall_timeout:?}; {HOW_TO_FINISH}");
                    self.shared.lock().give_up_on(self.id, reason);
                    return None;
                }
                Phase::Closing(_) | Phase::Written(_) => String::new(),
            });
        }
        None
    }
}
