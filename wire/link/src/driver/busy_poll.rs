//! Busy polling for a mid that reads from the cache one object after another.
//!
//! Most of the time of such a read goes to the kernel putting the mux to sleep and waking it. So after a batch of cache
//! hits, the mux keeps polling for input for a moment. If that finds nothing, because the mid has other work or no core
//! of its own, the mux backs off exponentially.

use std::time::{Duration, Instant};

/// Caps the backoff: with this many failures, the mux polls at only one opportunity in 256.
const MAX_FAILURES: u8 = 8;

#[derive(Debug, Default)]
pub(super) struct BusyPoll {
    until: Option<Instant>,
    failures: u8,
    opportunities_to_skip: u16,
}

impl BusyPoll {
    pub(super) fn is_active(&self) -> bool {
        self.until.is_some()
    }

    /// Starts to poll, unless it is backing off. Called when a whole batch of requests was answered at once.
    pub(super) fn start(&mut self, now: Instant, length: Duration) {
        match self.until.take() {
            Some(until) if now <= until => self.failures = self.failures.saturating_sub(1),
            Some(_) => self.fail(),
            None => {}
        }
        match self.opportunities_to_skip.checked_sub(1) {
            Some(fewer) => self.opportunities_to_skip = fewer,
            None => self.until = now.checked_add(length),
        }
    }

    /// Stops polling, and counts a failure, if the time is up and no such batch has come.
    pub(super) fn expire(&mut self, now: Instant) {
        if self.until.take_if(|until| *until < now).is_some() {
            self.fail();
        }
    }

    fn fail(&mut self) {
        self.opportunities_to_skip = (1 << self.failures) - 1;
        self.failures = (self.failures + 1).min(MAX_FAILURES);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LENGTH: Duration = Duration::from_micros(100);

    /// How many of a thousand requests, which come this far apart, start a poll.
    fn polls(busy_poll: &mut BusyPoll, now: &mut Instant, gap: Duration) -> usize {
        let mut request = || {
            busy_poll.start(*now, LENGTH);
            let is_active = busy_poll.is_active();
            *now += gap;
            busy_poll.expire(*now);
            is_active
        };
        (0..1000).filter(|_| request()).count()
    }

    #[test]
    fn the_mux_polls_for_a_quick_mid_and_seldom_for_a_slow_one() {
        let (busy_poll, now) = (&mut BusyPoll::default(), &mut Instant::now());
        assert_eq!(polls(busy_poll, now, LENGTH / 2), 1000);
        assert!(polls(busy_poll, now, LENGTH * 2) <= 12);
        assert!(polls(busy_poll, now, LENGTH / 2) >= 1000 - 256);
    }
}
