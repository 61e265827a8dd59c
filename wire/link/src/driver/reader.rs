//! From a pipe to the machine.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use imip_wire::{Decoder, Failure, Fault, Limits, Message};
use tokio::time::Instant;

use super::budget::Claim;
use crate::pipe::{CLOSED_BY_PEER, Pipe};

/// The most that a pipe gives in one turn.
const BUFFER_BYTES: usize = 128 << 10;
/// The most messages that the machine gets before what it has sent is written. A burst that was passed on whole would
/// keep one process busy at a time, while the next on its path stood idle.
const BATCH_MESSAGES: usize = 64;
/// A message that grows by this much is still on its way, however long it takes.
const PROGRESS_BYTES: usize = 64 << 10;

/// What a decoder gives.
pub(super) type Input = Result<Message, Fault>;

thread_local! {
    /// Shared by all links of a thread, so that an idle one holds no buffer.
    static SCRATCH: RefCell<(Vec<u8>, VecDeque<Input>)> = RefCell::new((vec![0; BUFFER_BYTES], VecDeque::new()));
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
    /// The pipe is left alone, since there is no room for the body that is arriving.
    is_paused: bool,
}

impl Reader {
    pub(super) fn new(limits: Limits) -> Self {
        Self { decoder: Decoder::new(limits), held: None, ending: None, unfinished: None, batches: 0, is_paused: false }
    }

    /// Reads all that is there, up to one buffer, and passes a batch to `deliver`, which leaves what must be held back.
    /// True if there may be more; otherwise the pipe or the switchboard will wake the task.
    pub(super) fn read(
        &mut self,
        cx: &mut Context,
        pipe: &mut dyn Pipe,
        mut deliver: impl FnMut(&mut VecDeque<Input>),
    ) -> bool {
        if let Some(mut held) = self.held.take() {
            let (inputs, bytes) = &mut *held;
            bytes.advance(self.feed(bytes, inputs, &mut deliver));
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
            let mut progress = length;
            let taken = self.feed(&buffer[..length], inputs, &mut |inputs| {
                progress = PROGRESS_BYTES;
                deliver(inputs);
            });
            let was_taken = inputs.is_empty();
            if was_taken && taken == length {
                self.note_progress(progress);
                return length == buffer.len();
            }
            // The scratch queue keeps its room for the next link.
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

    /// Delivers what is in `inputs`, or else one batch from `bytes`. Returns how much was decoded.
    fn feed(
        &mut self,
        bytes: &[u8],
        inputs: &mut VecDeque<Input>,
        deliver: &mut impl FnMut(&mut VecDeque<Input>),
    ) -> usize {
        let mut rest = bytes;
        if inputs.is_empty() {
            inputs.extend(std::iter::from_fn(|| self.decoder.decode(&mut rest)).take(BATCH_MESSAGES));
            self.batches += u64::from(!inputs.is_empty());
        }
        if !inputs.is_empty() {
            deliver(inputs);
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

    /// The room that the next message needs, whether it is arriving or is held. A large body takes more than one read,
    /// so it is always the first of its batch.
    pub(super) fn claim(&self) -> Option<Claim> {
        match &self.held {
            None => self.decoder.arriving().and_then(|(header, bytes)| Claim::of(self.batches + 1, header, bytes)),
            Some(held) => held.0.front()?.as_ref().ok().and_then(|it| Claim::of(self.batches, it, it.body.len())),
        }
    }

    /// Puts a fault in the place of the message that has the claim.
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

    /// Returns whether this ends a pause, whose length is not held against the peer.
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

    /// Since when the peer has owed us the rest of a message.
    pub(super) fn stalled_since(&self) -> Option<Instant> {
        self.unfinished.filter(|_| self.ending.is_none() && !self.is_paused).map(|(since, _)| since)
    }
}
