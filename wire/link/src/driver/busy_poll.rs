//! Stays awake for a mid that reads from the cache one object after another.
//!
//! Most of such a read is the kernel putting the mux to sleep and waking it. So after answering at once all that a
//! mid has asked, the mux goes on looking for input for a moment. Where that finds nothing, because the mid has other
//! work or no core of its own, it is tried ever more seldom.

use std::time::{Duration, Instant};

/// After this many vigils in vain, only one chance in 2 to the power of it is taken.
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

    /// All that the mid has asked has been answered at once.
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

    /// Nothing of the kind has come since.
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

    /// How many of a thousand requests, which come this far apart, are followed by a vigil.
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
