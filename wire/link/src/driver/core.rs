//! The machine and its links' send queues: everything that the driver keeps behind its one lock. Nothing here does I/O.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::task::Waker;

use foldhash::HashMap;
use imip_wire::machine::{Action, DialError, DialId, Event, LinkId, Machine, Peer};
use imip_wire::{Address, Code, Decoder, Fault, Instant, Kind, Lane, Message, Now, UnreadRequest};
use tokio::sync::{Notify, mpsc};

use super::budget::{Claim, ClaimState, MemoryBudget};
use super::config::QueueLimits;
use super::link_state::{LinkState, LinkStatus};
use super::reader::Input;
use super::send_queue::{Class, Footprint, SendQueue};
use super::trace::{Direction, Tracers};
use super::writer::Writer;
use crate::clock;
use crate::error::SetupError;
use crate::identity::{Certificate, Credentials};

/// Each queue's limits are divided by this while all queues together exceed `total_bytes`.
const PRESSURE_DIVISOR: usize = 16;
/// A batch of input ends once it has produced this many bytes of answers for its own link, so that the peer can read
/// those while we handle the rest.
const ANSWER_BYTES: usize = 24 << 10;
/// A guess at how many times larger a hit is than its request, to size their buffer.
const GROWTH: usize = 16;
/// A trace subscriber misses messages while this much is queued for it.
const TRACER_BYTES: usize = 1 << 20;
pub(super) const HOW_TO_FINISH: &str = "end a header with an empty line, and send body_length bytes after it";
const REVOKED: &str = "the peer's certificate has been revoked";

/// Work for the driver's main loop.
pub(super) enum IoTask {
    Dial(DialId, Address),
    Save(Vec<u8>),
    /// The machine has exited, and the links are closing.
    Exit,
    /// The last link has closed.
    Stop,
}

pub(super) struct Core<M> {
    machine: M,
    credentials: Credentials,
    links: HashMap<LinkId, LinkState>,
    last_link: u64,
    /// Links whose input the machine does not accept at present.
    held: BTreeSet<LinkId>,
    limits: QueueLimits,
    queued: Footprint,
    budget: MemoryBudget,
    tracers: Tracers,
    /// Events that arose while actions were carried out.
    pending_events: VecDeque<Event>,
    /// The deadline that the timer is set for, and how to tell it of an earlier one.
    armed: Instant,
    rearm: Arc<Notify>,
    io_tasks: mpsc::UnboundedSender<IoTask>,
    exited: bool,
}

impl<M: Machine> Core<M> {
    pub(super) fn new(
        machine: M,
        credentials: Credentials,
        limits: QueueLimits,
        budget: MemoryBudget,
        rearm: Arc<Notify>,
        io_tasks: mpsc::UnboundedSender<IoTask>,
    ) -> Self {
        Self {
            machine,
            credentials,
            links: HashMap::default(),
            last_link: 0,
            held: BTreeSet::new(),
            limits,
            queued: Footprint::default(),
            budget,
            tracers: Tracers::default(),
            pending_events: VecDeque::new(),
            armed: Instant::NEVER,
            rearm,
            io_tasks,
            exited: false,
        }
    }

    /// Runs `work` on the machine, and carries out what it then wants.
    pub(super) fn with<R>(&mut self, work: impl FnOnce(&mut M, Now) -> R) -> R {
        let now = clock::now();
        let result = work(&mut self.machine, now);
        self.finish_batch(now);
        result
    }

    pub(super) fn tell(&mut self, event: Event) {
        if !self.exited {
            self.with(|machine, now| machine.handle(now, event));
        }
    }

    /// Sends `Timer` if it is due, and returns when it next is.
    pub(super) fn on_timer(&mut self) -> Instant {
        // Until this call ends, no deadline counts as earlier than the armed one, so the timer task is not woken by its
        // own work.
        self.armed = Instant::ZERO;
        self.with(|_, _| ());
        if self.machine.deadline() <= clock::now().mono {
            self.tell(Event::Timer);
        }
        self.armed = if self.exited { Instant::NEVER } else { self.machine.deadline() };
        self.armed
    }

    pub(super) fn credentials(&self) -> Credentials {
        self.credentials.clone()
    }

    pub(super) fn set_credentials(&mut self, credentials: Credentials) -> Result<(), SetupError> {
        let (old, new) = (self.credentials.identity(), credentials.identity());
        if old != new {
            return Err(SetupError::IdentityChanged { old: old.clone(), new: new.clone() });
        }
        self.credentials = credentials;
        let revoked = self.links.iter().filter(|(_, state)| self.is_revoked(state.certificate.as_deref()));
        for link in revoked.map(|(link, _)| *link).collect::<Vec<_>>() {
            self.cut(link, REVOKED.to_owned());
        }
        self.finish_batch(clock::now());
        Ok(())
    }

    fn is_revoked(&self, certificate: Option<&Certificate>) -> bool {
        certificate.is_some_and(|certificate| self.credentials.trust.revoked.since(certificate).is_some())
    }

    /// Introduces a link with this many pipes to the machine, unless it is no longer wanted.
    pub(super) fn open(
        &mut self,
        peer: Peer,
        certificate: Option<Box<Certificate>>,
        pipes: usize,
        dial: Option<DialId>,
    ) -> Option<LinkId> {
        // The revocation list may have changed during the handshake.
        if self.exited || self.is_revoked(certificate.as_deref()) {
            if let Some(dial) = dial {
                self.tell(Event::DialFailed(dial, DialError::Failed(REVOKED.to_owned())));
            }
            return None;
        }
        self.last_link += 1;
        let link = LinkId(self.last_link);
        let queues = (0..pipes).map(|_| SendQueue::default()).collect();
        let state = LinkState { peer: peer.clone(), certificate, queues, waker: None, claim: None, closing: false };
        self.links.insert(link, state);
        self.tell(Event::Opened { link, peer, dial });
        Some(link)
    }

    /// Has the machine answer the hits that `input` starts with, and takes them off it. Returns true if that has made
    /// enough answers for one batch.
    pub(super) fn answer_hits(&mut self, link: LinkId, decoder: &Decoder, input: &mut &[u8]) -> bool {
        // A tracer is shown messages, and none are made here.
        if !self.tracers.is_empty() || !self.is_open(link) || !self.admits(link) {
            return false;
        }
        let Some(queue) = self.links.get_mut(&link).map(|state| &mut state.queues[0]).filter(|it| it.is_collected())
        else {
            return false;
        };
        let (now, mut answers) = (clock::now().mono, Vec::with_capacity((input.len() * GROWTH).min(2 * ANSWER_BYTES)));
        let mut requests = Vec::with_capacity(UnreadRequest::BATCH);
        // A short rest of the input goes with the others, since it is not worth a write of its own.
        let short_rest = input.len() / 4;
        let limit = |input: &[u8]| if input.len() < short_rest { 2 * ANSWER_BYTES } else { ANSWER_BYTES };
        while answers.len() < limit(input) {
            requests.clear();
            requests.extend(decoder.peek_requests(input).take(UnreadRequest::BATCH));
            let hits = self.machine.encode_hits(now, link, &requests, &mut answers);
            *input = &input[requests.iter().take(hits).map(|request| request.length).sum()..];
            if hits < UnreadRequest::BATCH {
                break;
            }
        }
        let is_enough = answers.len() >= limit(input);
        if !answers.is_empty() {
            queue.push_encoded(answers, &mut self.queued);
        }
        is_enough
    }

    /// Gives the machine what has arrived on one of a link's pipes. Messages that must wait stay in `inputs`. Returns
    /// true if every message was a request and was answered at once, as cache hits are.
    pub(super) fn deliver(&mut self, link: LinkId, pipe: usize, inputs: &mut VecDeque<Input>) -> bool {
        let Some(state) = self.links.get_mut(&link) else {
            inputs.clear();
            return false;
        };
        // The link's task is running, and collects its output next.
        state.waker = None;
        let single = state.queues.len() == 1;
        let before = state.queues[0].bytes();
        if single {
            state.queues[0].reserve(inputs.len());
        }
        let (mut queued, mut all_answered) = (before, single);
        let now = clock::now();
        while !inputs.is_empty() {
            if !self.is_open(link) {
                inputs.clear();
            } else if (single || pipe != Lane::Control as usize) && !self.admits(link) {
                all_answered = false;
                break;
            }
            all_answered &= matches!(inputs.front(), Some(Ok(Message { kind: Kind::Request | Kind::GetOrFill, .. })));
            match inputs.pop_front() {
                Some(Ok(message)) => self.receive(now, link, message),
                Some(Err(fault)) => self.machine.handle(now, Event::Malformed(link, fault)),
                None => {}
            }
            // A cache hit is answered at once, and that answer may be the one that fills the send queue.
            if single {
                self.drain(now);
                let earlier =
                    std::mem::replace(&mut queued, self.links.get(&link).map_or(0, |it| it.queues[0].bytes()));
                all_answered &= queued > earlier;
                if queued >= before + ANSWER_BYTES {
                    break;
                }
            }
        }
        self.finish_batch(now);
        all_answered
    }

    /// Gives each idle writer its next batch. `None` if the link is gone.
    pub(super) fn collect<'a>(
        &mut self,
        link: LinkId,
        writers: impl Iterator<Item = &'a mut Writer>,
        holds_input: bool,
        claim: Option<Claim>,
        waker: &Waker,
    ) -> Option<LinkStatus> {
        let state = self.links.get_mut(&link)?;
        for (queue, writer) in state.queues.iter_mut().zip(writers).filter(|(_, writer)| writer.is_idle()) {
            writer.set_batch(queue.next_batch(&mut self.queued));
        }
        state.waker.get_or_insert_with(|| waker.clone());
        let closing = state.closing;
        if !closing && state.claim != claim {
            let earlier = std::mem::replace(&mut state.claim, claim);
            self.change_claim(link, earlier, claim);
        }
        let claim_state = claim.map_or(ClaimState::Granted, |_| self.budget.claim_state(link));
        Some(LinkStatus { closing, resume: holds_input && (closing || self.admits(link)), claim_state })
    }

    fn change_claim(&mut self, link: LinkId, old: Option<Claim>, new: Option<Claim>) {
        if old.is_some() {
            self.budget.release(link);
        }
        if let Some(claim) = new {
            self.budget.request(link, claim);
        }
        self.grant_claims();
    }

    fn grant_claims(&mut self) {
        let is_accepted = |link, Claim { bytes, is_request, .. }| {
            if is_request { self.machine.accepts_large_request(link, bytes) } else { self.machine.accepts_input(link) }
        };
        for link in self.budget.admit(is_accepted) {
            self.links.get_mut(&link).into_iter().for_each(LinkState::wake);
        }
    }

    /// Tells the machine that a mid has shut down its writing side, perhaps in the middle of a message.
    pub(super) fn input_ended(&mut self, link: LinkId, mid_message: bool) {
        if mid_message && self.is_open(link) {
            let failure = Code::MALFORMED.because(format!("the input ended inside a message; {HOW_TO_FINISH}"));
            self.tell(Event::Malformed(link, Fault { your_ref: None, my_ref: None, failure, fatal: false }));
        }
        if self.is_open(link) {
            self.tell(Event::InputEnded(link));
        }
    }

    /// Closes a link whose peer has stalled in the middle of a message, and tells both the peer and the machine why.
    pub(super) fn give_up_on(&mut self, link: LinkId, reason: String) {
        self.enqueue(link, Code::TIMED_OUT.because(reason.clone()).to_message());
        if self.is_open(link) {
            self.close(link);
            self.pending_events.push_back(Event::Closed(link, reason));
        }
        self.finish_batch(clock::now());
    }

    /// Removes a link whose task has ended.
    pub(super) fn ended(&mut self, link: LinkId, reason: String) {
        self.cut(link, reason);
        self.finish_batch(clock::now());
    }

    fn is_open(&self, link: LinkId) -> bool {
        self.links.get(&link).is_some_and(|state| !state.closing)
    }

    /// Whether a link's next message may go to the machine. If the machine says no, it is asked again after each batch.
    fn admits(&mut self, link: LinkId) -> bool {
        if !self.machine.accepts_input(link) {
            self.held.insert(link);
            return false;
        }
        match self.links.get(&link).map(|state| &state.queues[..]) {
            // Queued requests do not count, because a mid may need to finish writing a response before it reads the
            // next request. Pausing it for those would deadlock.
            Some([only]) => only.bytes() - only.bytes_of(Class::Request) < self.under_pressure(self.limits.pause_bytes),
            _ => true,
        }
    }

    fn under_pressure(&self, limit: usize) -> usize {
        if self.queued.bytes() < self.limits.total_bytes { limit } else { limit.div_ceil(PRESSURE_DIVISOR) }
    }

    fn receive(&mut self, now: Now, link: LinkId, message: Message) {
        if message.kind != Kind::Trace {
            self.trace(now, Direction::In, link, &message);
            return self.machine.handle(now, Event::Received(link, message));
        }
        // The machine's answers to earlier messages must be queued before this one's.
        self.drain(now);
        if let Some(state) = self.links.get(&link) {
            let answer = self.tracers.subscribe(link, &state.peer, &message);
            self.enqueue(link, answer);
        }
    }

    /// Carries out the machine's actions, resumes the links that it accepts again, and moves the timer forward if need
    /// be.
    fn finish_batch(&mut self, now: Now) {
        self.drain(now);
        if self.exited {
            return;
        }
        self.held.retain(|link| match self.links.get_mut(link).filter(|state| !state.closing) {
            Some(state) if self.machine.accepts_input(*link) => {
                state.wake();
                false
            }
            state => state.is_some(),
        });
        self.grant_claims();
        let deadline = self.machine.deadline();
        if deadline < self.armed {
            self.armed = deadline;
            self.rearm.notify_one();
        }
    }

    fn drain(&mut self, now: Now) {
        while !self.exited {
            if let Some(action) = self.machine.poll_action() {
                self.carry_out(now, action);
                continue;
            }
            match self.pending_events.pop_front() {
                Some(Event::Received(link, _)) if !self.is_open(link) => {}
                Some(event) => self.machine.handle(now, event),
                None => break,
            }
        }
    }

    fn carry_out(&mut self, now: Now, action: Action) {
        match action {
            Action::Send(link, message) => {
                self.trace(now, Direction::Out, link, &message);
                self.tracers.explain(None);
                self.enqueue(link, message);
            }
            Action::Explain(why) => self.tracers.explain(Some(why)),
            Action::Close(link) => self.close(link),
            Action::Dial(dial, address) => self.schedule(IoTask::Dial(dial, address)),
            Action::Save(contents) => self.schedule(IoTask::Save(contents)),
            Action::Exit => {
                self.exited = true;
                self.schedule(IoTask::Exit);
                self.links.keys().copied().collect::<Vec<_>>().into_iter().for_each(|link| self.close(link));
                self.stop_if_done();
            }
        }
    }

    fn enqueue(&mut self, link: LinkId, message: Message) {
        let (mid_limit, daemon_limit) =
            (self.under_pressure(self.limits.mid_bytes), self.under_pressure(self.limits.daemon_bytes));
        let Some(state) = self.links.get_mut(&link).filter(|state| !state.closing) else { return };
        let limit = if matches!(state.peer, Peer::Local { .. }) { mid_limit } else { daemon_limit };
        let queue = &mut state.queues[state.pipe_for(message.lane())];
        match Class::of(&message) {
            class @ (Class::Request | Class::Response) if queue.bytes() >= limit => {
                // A response can ask for an answer too, as a fill does. Its sender must not be left waiting.
                let busy = message.my_ref.map(|my_ref| Message::new(Kind::Busy).answering(my_ref));
                self.pending_events.extend(busy.map(|busy| Event::Received(link, busy)));
                if class == Class::Response {
                    let cause = "the response was dropped because too many wait to be read; ask for fewer at once";
                    self.enqueue(link, Code::OVERLOADED.because(cause).to_message().answering(message.your_ref));
                }
            }
            Class::Essential if queue.bytes_of(Class::Essential) >= self.limits.mid_bytes => {
                self.cut(link, "the peer does not read its messages".to_owned());
            }
            _ => {
                queue.push(message, &mut self.queued);
                state.wake();
            }
        }
    }

    #[inline]
    fn trace(&mut self, now: Now, direction: Direction, link: LinkId, message: &Message) {
        if self.tracers.is_empty() {
            return;
        }
        let Some(state) = self.links.get(&link).filter(|state| !state.closing) else { return };
        let has_space = |tracer| {
            let state = self.links.get(&tracer);
            state.is_some_and(|state| state.queues[state.pipe_for(Lane::Small)].bytes() < TRACER_BYTES)
        };
        for (tracer, traced) in self.tracers.report(now, direction, &state.peer, message, has_space) {
            self.enqueue(tracer, traced);
        }
    }

    fn close(&mut self, link: LinkId) {
        // An earlier action of this batch may have cut the link. The machine has now closed it itself, so it must not
        // be told.
        self.pending_events.retain(|event| !matches!(event, Event::Closed(closed, _) if *closed == link));
        self.tracers.remove(link);
        if let Some(state) = self.links.get_mut(&link) {
            state.closing = true;
            state.wake();
            if state.claim.take().is_some() {
                self.budget.release(link);
            }
        }
    }

    /// Drops a link with all that is queued for it.
    fn cut(&mut self, link: LinkId, reason: String) {
        let Some(mut state) = self.links.remove(&link) else { return };
        state.wake();
        self.tracers.remove(link);
        if state.claim.is_some() {
            self.budget.release(link);
        }
        if !state.closing {
            self.pending_events.push_back(Event::Closed(link, reason));
        }
        state.queues.into_iter().for_each(|queue| queue.discard(&mut self.queued));
        self.stop_if_done();
    }

    fn stop_if_done(&self) {
        if self.exited && self.links.is_empty() {
            self.schedule(IoTask::Stop);
        }
    }

    fn schedule(&self, io_task: IoTask) {
        // Fails only once the driver has stopped.
        let _ = self.io_tasks.send(io_task);
    }
}
