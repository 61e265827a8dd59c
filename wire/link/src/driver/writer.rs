//! Encodes the messages of one send queue, and writes them to its pipe.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::task::Context;

use imip_wire::Kind;
use tokio::time::Instant;

use super::send_queue::Batch;
use crate::pipe::{Outgoing, Pipe, Written};

/// The writing side of one pipe. It takes a batch under the lock, and encodes and writes it outside.
#[derive(Default)]
pub(super) struct Writer {
    batch: Batch,
    outgoing: Outgoing,
    blocked_since: Option<Instant>,
    /// Why nothing more can be written. Batches are then thrown away.
    failure: Option<String>,
    finished: bool,
    /// The shared table, until it is passed to the mid.
    table: Option<Arc<OwnedFd>>,
}

impl Writer {
    pub(super) fn new(table: Option<Arc<OwnedFd>>) -> Self {
        Self { table, ..Self::default() }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.batch.is_empty() && self.outgoing.is_empty()
    }

    /// Whether it has taken a batch and not yet begun on it.
    pub(super) fn has_fresh_batch(&self) -> bool {
        !self.batch.is_empty()
    }

    pub(super) fn set_batch(&mut self, batch: Batch) {
        self.batch = batch;
    }

    pub(super) fn write(&mut self, cx: &mut Context, pipe: &mut dyn Pipe) -> Written {
        let Batch { encoded, messages } = std::mem::take(&mut self.batch);
        if self.failure.is_none() {
            self.outgoing.push_encoded(encoded);
            self.outgoing.reserve(messages.iter());
            for message in &messages {
                if message.kind == Kind::Welcome
                    && let Some(table) = self.table.take_if(|_| message.fields.get("table").is_some())
                {
                    self.outgoing.attach(table);
                }
                self.outgoing.push(message);
            }
        }
        let written = self.outgoing.write(cx, pipe).unwrap_or_else(|error| {
            (self.failure, self.outgoing) = (Some(error.to_string()), Outgoing::default());
            Written::All
        });
        self.blocked_since = match written {
            Written::Blocked(0) if self.blocked_since.is_some() => self.blocked_since,
            Written::Blocked(_) => Some(Instant::now()),
            Written::All | Written::Enough => None,
        };
        written
    }

    /// Ends the output. True once that is done.
    pub(super) fn finish(&mut self, cx: &mut Context, pipe: &mut dyn Pipe) -> bool {
        self.finished = self.finished || self.failure.is_some() || pipe.poll_finish(cx).is_ready();
        self.finished
    }

    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// Since when the pipe has accepted no bytes, if it is blocked.
    pub(super) fn stalled_since(&self) -> Option<Instant> {
        self.blocked_since
    }
}
