//! Reads and decodes one pipe's input, and passes it to the machine.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use imip_wire::{Decoder, Failure, Fault, Limits, Message};
use tokio::time::Instant;

use super::budget::Claim;
use crate::pipe::{CLOSED_BY_PEER, Pipe};

/// The most that is read from a pipe in one turn.
const BUFFER_BYTES: usize = 128 << 10;
/// The most messages that the machine gets before its output is written. Passing a burst on in parts lets the next
/// process on the path start work while this one handles the rest.
const BATCH_MESSAGES: usize = 64;
/// An unfinished message counts as making progress, and not as stalled, each time this much more of it arrives.
const PROGRESS_BYTES: usize = 64 << 10;

/// What a decoder gives.
pub(super) type Input = Result<Message, Fault>;

thread_local! {
    /// Shared by all links of a thread, so that an idle one holds no buffer.
    static SCRATCH: RefCell<(Vec<u8>, VecDeque<Input>)> = RefCell::new((vec![0; BUFFER_BYTES], VecDeque::new()));
}

/// Where a reader's input goes.
pub(super) trait Sink {
    /// Answers the cache hits that `input` starts with, and takes them off it. Returns true if those answers should be
    /// written before more is handled.
    fn answer_hits(&mut self, decoder: &Decoder, input: &mut &[u8]) -> bool;

    /// Takes messages from the front of `inputs`, and leaves those that must be held back.
    fn deliver(&mut self, inputs: &mut VecDeque<Input>);
}

/// The reading side of one pipe.
pub(super) struct Reader {
    decoder: Decoder,
    /// Input that the machine has not had yet: first as messages, then as bytes.
    held: Option<Box<(VecDeque<Input>, Bytes)>>,
    /// Why there is nothing more to read.
    ending: Option<String>,
    /// When an unfinished message last made progress, and how much has come since.
    unfinished: Option<(Instant, usize)>,
    /// Counts the batches that have been decoded.
    batches: u64,
    /// The pipe is not read, because the body that is arriving does not fit the memory budget yet.
    is_paused: bool,
}

impl Reader {
    pub(super) fn new(limits: Limits) -> Self {
        Self { decoder: Decoder::new(limits), held: None, ending: None, unfinished: None, batches: 0, is_paused: false }
    }

    /// Reads what has arrived, up to one buffer, and passes a batch to `sink`. Returns true if there may be more.
    /// Otherwise the pipe or the core will wake the task.
    pub(super) fn read(&mut self, cx: &mut Context, pipe: &mut dyn Pipe, sink: &mut impl Sink) -> bool {
        if let Some(mut held) = self.held.take() {
            let (inputs, bytes) = &mut *held;
            bytes.advance(self.feed(bytes, inputs, sink));
            let was_taken = inputs.is_empty();
            if was_taken && bytes.is_empty() {
                self.note_progress(PROGRESS_BYTES);
            } else {
                self.held = Some(held);
            }
            return was_taken;
        }
        if self.ending.is_some() || self.is_paused {
            return false;
        }
        SCRATCH.with_borrow_mut(|(buffer, inputs)| {
            let length = self.fill(cx, pipe, buffer);
            if length == 0 {
                return false;
            }
            let earlier_batches = self.batches;
            let taken = self.feed(&buffer[..length], inputs, sink);
            let was_taken = inputs.is_empty();
            if was_taken && taken == length {
                self.note_progress(if self.batches > earlier_batches { PROGRESS_BYTES } else { length });
                return length == buffer.len();
            }
            // `split_off` leaves the scratch queue its capacity for the next link.
            let refused = inputs.split_off(0);
            self.held = Some(Box::new((refused, Bytes::copy_from_slice(&buffer[taken..length]))));
            self.unfinished = None;
            was_taken
        })
    }

    fn fill(&mut self, cx: &mut Context, pipe: &mut dyn Pipe, buffer: &mut [u8]) -> usize {
        let mut length = 0;
        while length < buffer.len() && self.ending.is_none() {
            match pipe.poll_read(cx, &mut buffer[length..]) {
                Poll::Ready(Ok(0)) => self.ending = Some(CLOSED_BY_PEER.to_owned()),
                Poll::Ready(Ok(read)) => length += read,
                Poll::Ready(Err(error)) => self.ending = Some(error.to_string()),
                Poll::Pending => break,
            }
        }
        length
    }

    /// Delivers what is in `inputs`, or else one batch from `bytes`. Returns how many bytes it has used.
    fn feed(&mut self, bytes: &[u8], inputs: &mut VecDeque<Input>, sink: &mut impl Sink) -> usize {
        let mut rest = bytes;
        if inputs.is_empty() && !sink.answer_hits(&self.decoder, &mut rest) {
            inputs.extend(std::iter::from_fn(|| self.decoder.decode(&mut rest)).take(BATCH_MESSAGES));
            self.batches += u64::from(!inputs.is_empty());
        }
        if !inputs.is_empty() {
            sink.deliver(inputs);
        }
        bytes.len() - rest.len()
    }

    fn note_progress(&mut self, bytes: usize) {
        self.unfinished = match self.unfinished {
            _ if self.decoder.is_idle() => None,
            Some((since, earlier)) if earlier + bytes < PROGRESS_BYTES => Some((since, earlier + bytes)),
            _ => Some((Instant::now(), 0)),
        };
    }

    /// The next message's claim on the memory budget, whether it is still arriving or is held back. A large body takes
    /// more than one read, so it is always the first of its batch.
    pub(super) fn claim(&self) -> Option<Claim> {
        match &self.held {
            None => self.decoder.arriving().and_then(|(header, bytes)| Claim::of(self.batches + 1, header, bytes)),
            Some(held) => held.0.front()?.as_ref().ok().and_then(|it| Claim::of(self.batches, it, it.body.len())),
        }
    }

    /// Replaces the message that has the claim with a fault, and skips its body.
    pub(super) fn refuse_claim(&mut self, failure: Failure) {
        let (inputs, _) = &mut **self.held.get_or_insert_default();
        if let Some(message) = inputs.pop_front().map_or_else(|| self.decoder.skip_body(), Result::ok) {
            inputs.push_front(Err(Fault { your_ref: message.your_ref, my_ref: message.my_ref, failure, fatal: false }));
        }
        self.unfinished = None;
    }

    /// Frees a large body that will never be finished. Returns whether there was one.
    pub(super) fn drop_claim(&mut self) -> bool {
        self.held.is_none() && self.claim().is_some() && self.decoder.skip_body().is_some()
    }

    /// Returns whether this ends a pause. The time spent paused does not count towards the stall timeout.
    pub(super) fn set_paused(&mut self, is_paused: bool) -> bool {
        let resumes = std::mem::replace(&mut self.is_paused, is_paused) && !is_paused;
        if resumes && self.held.is_none() {
            self.note_progress(PROGRESS_BYTES);
        }
        resumes
    }

    pub(super) fn holds_input(&self) -> bool {
        self.held.is_some()
    }

    /// Why the input has ended, once all of it has been delivered.
    pub(super) fn ending(&self) -> Option<&str> {
        self.ending.as_deref().filter(|_| self.held.is_none())
    }

    pub(super) fn is_mid_message(&self) -> bool {
        !self.decoder.is_idle()
    }

    /// When an unfinished message last made progress, unless the input has ended or is paused.
    pub(super) fn stalled_since(&self) -> Option<Instant> {
        self.unfinished.filter(|_| self.ending.is_none() && !self.is_paused).map(|(since, _)| since)
    }
}
