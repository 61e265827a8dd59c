//! The memory budget for large bodies that mids are in the middle of sending.
//!
//! Without a budget, each connection could hold a body of the largest size, and a mid can open many connections. A mid
//! whose body does not fit is not read until it does. A message that waits too long, or holds memory too long while
//! others wait, is skipped and answered with code 7.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_wire::machine::LinkId;
use imip_wire::{Code, Failure, Kind, MAX_TIMEOUT, Message, fits_reserve};

/// Smaller bodies are outside the budget: they take no more memory than the kernel's buffer for their connection.
const LARGE_BODY_BYTES: usize = 256 << 10;
/// How long a body may hold memory while others wait, for each `HOLD_TIME_BYTES` of its size.
const HOLD_TIME: Duration = Duration::from_secs(5);
const HOLD_TIME_BYTES: usize = 16 << 20;

/// A link's request for the memory of one body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Claim {
    /// Distinguishes this body from the link's next one.
    serial: u64,
    pub(super) bytes: usize,
    pub(super) is_request: bool,
}

impl Claim {
    /// The claim of a message with this header and a body of this size, if that is large.
    pub(super) fn of(serial: u64, header: &Message, bytes: usize) -> Option<Self> {
        (bytes > LARGE_BODY_BYTES).then_some(Self { serial, bytes, is_request: header.kind == Kind::Request })
    }

    /// How long the claim may stay in this state before its message is refused.
    pub(super) fn time_limit(self, claim_state: ClaimState) -> Option<Duration> {
        match claim_state {
            ClaimState::Granted => None,
            ClaimState::Contended => Some(HOLD_TIME.saturating_mul(self.bytes.div_ceil(HOLD_TIME_BYTES) as u32)),
            ClaimState::Waiting => Some(MAX_TIMEOUT),
        }
    }
}

/// The answer to a message whose claim has run out of time.
pub(super) fn refusal() -> Failure {
    Code::OVERLOADED.because("the mux has no memory to spare for this large body; send it again, and all at once")
}

/// The state of a link's claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ClaimState {
    /// The link has its memory, or needs none.
    Granted,
    /// The link has memory that others are waiting for.
    Contended,
    /// The link has no memory yet, and must not be read.
    Waiting,
}

#[derive(Debug)]
pub(super) struct MemoryBudget {
    limit_bytes: usize,
    taken_bytes: usize,
    holders: BTreeMap<LinkId, usize>,
    /// Ordered by size and then by arrival, so that many large bodies never hold up a smaller one.
    waiting: BTreeMap<(usize, u64), (LinkId, Claim)>,
    last_arrival: u64,
    is_exhausted: bool,
}

impl MemoryBudget {
    pub(super) fn new(limit_bytes: usize) -> Self {
        let (holders, waiting) = Default::default();
        Self { limit_bytes, taken_bytes: 0, holders, waiting, last_arrival: 0, is_exhausted: false }
    }

    pub(super) fn request(&mut self, link: LinkId, claim: Claim) {
        self.last_arrival += 1;
        self.waiting.insert((claim.bytes, self.last_arrival), (link, claim));
    }

    pub(super) fn release(&mut self, link: LinkId) {
        match self.holders.remove(&link) {
            Some(bytes) => self.taken_bytes -= bytes,
            None => self.waiting.retain(|_, (waiter, _)| *waiter != link),
        }
    }

    /// Grants the waiting claims that fit and that `is_accepted` allows. Returns the links that must be woken, because
    /// their claim was granted or is now contended.
    pub(super) fn admit(&mut self, is_accepted: impl Fn(LinkId, Claim) -> bool) -> Vec<LinkId> {
        let (was_exhausted, mut admitted) = (std::mem::take(&mut self.is_exhausted), Vec::new());
        for (&(bytes, arrival), &(link, _)) in
            self.waiting.iter().filter(|(_, (link, claim))| is_accepted(*link, *claim))
        {
            if !self.fits(bytes) {
                self.is_exhausted = true;
                break;
            }
            self.taken_bytes += bytes;
            self.holders.insert(link, bytes);
            admitted.push((bytes, arrival));
        }
        let admitted = admitted.iter().filter_map(|place| self.waiting.remove(place)).map(|(link, _)| link).collect();
        if self.is_exhausted && !was_exhausted { self.holders.keys().copied().collect() } else { admitted }
    }

    /// A body that is larger than the whole budget is let in when no other holds any of it.
    fn fits(&self, bytes: usize) -> bool {
        self.taken_bytes == 0
            || self.taken_bytes + bytes <= self.limit_bytes
            || fits_reserve(bytes, self.taken_bytes, self.limit_bytes)
    }

    /// The state of a link that has made a claim.
    pub(super) fn claim_state(&self, link: LinkId) -> ClaimState {
        match (self.holders.contains_key(&link), self.is_exhausted) {
            (true, false) => ClaimState::Granted,
            (true, true) => ClaimState::Contended,
            (false, _) => ClaimState::Waiting,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::ClaimState::{Contended, Granted, Waiting};
    use super::*;

    fn claim(bytes: usize) -> Claim {
        Claim { serial: 0, bytes, is_request: true }
    }

    #[test]
    fn a_small_body_passes_the_large_ones_that_fill_the_budget() {
        let (mut budget, [holder, large, small]) = (MemoryBudget::new(1000), [1, 2, 3].map(LinkId));
        for (link, bytes) in [(holder, 1000), (large, 32), (small, 30)] {
            budget.request(link, claim(bytes));
            budget.admit(|_, _| true);
        }
        assert_eq!([holder, large, small].map(|link| budget.claim_state(link)), [Contended, Waiting, Contended]);
    }

    #[test]
    fn the_smallest_accepted_body_goes_first_and_one_too_large_goes_alone() {
        let (mut budget, [huge, large, small, refused]) = (MemoryBudget::new(10), [1, 2, 3, 4].map(LinkId));
        [(huge, 99), (large, 8), (small, 3), (refused, 1)]
            .into_iter()
            .for_each(|(link, size)| budget.request(link, claim(size)));
        for (next, claim_state) in [(small, Contended), (large, Contended), (huge, Granted)] {
            assert_eq!(budget.admit(|link, _| link != refused), [next]);
            assert_eq!([budget.claim_state(next), budget.claim_state(refused)], [claim_state, Waiting]);
            budget.release(next);
        }
        budget.release(refused);
        assert!(budget.admit(|_, _| true).is_empty() && budget.taken_bytes == 0);
    }
}
