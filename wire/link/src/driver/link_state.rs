//! What the core knows of one link, and what it tells that link's task.

use std::task::Waker;

use imip_wire::Lane;
use imip_wire::machine::Peer;

use super::budget::{Claim, ClaimState};
use super::send_queue::SendQueue;
use crate::identity::Certificate;

/// What a link's task learns when it collects output.
#[derive(Clone, Copy, Debug)]
pub(super) struct LinkStatus {
    /// The machine has closed the link.
    pub(super) closing: bool,
    /// The machine would now accept the input that was held back.
    pub(super) resume: bool,
    /// The state of the link's claim on the memory budget.
    pub(super) claim_state: ClaimState,
}

/// The core's record of one link.
pub(super) struct LinkState {
    pub(super) peer: Peer,
    pub(super) certificate: Option<Box<Certificate>>,
    /// One for each pipe.
    pub(super) queues: Box<[SendQueue]>,
    /// Present while the link's task sleeps.
    pub(super) waker: Option<Waker>,
    pub(super) claim: Option<Claim>,
    pub(super) closing: bool,
}

impl LinkState {
    pub(super) fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    pub(super) fn pipe_for(&self, lane: Lane) -> usize {
        (lane as usize).min(self.queues.len() - 1)
    }
}
