//! One server's two clocks, as functions of true time.

use std::time::Duration;

use imip_wire::{Instant, WallTime};

/// What a correct wall clock shows when a run starts.
const EPOCH_NANOS: u64 = 1_800_000_000 * 1_000_000_000;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Clock {
    /// The true time at which the monotonic clock was last set.
    since: Instant,
    /// What it showed then.
    reading: Instant,
    /// How many thousandths faster than true time it runs.
    fast_permille: u64,
    /// How far the wall clock is ahead.
    pub(super) ahead_nanos: i64,
}

impl Clock {
    pub(super) fn mono(self, now: Instant) -> Instant {
        let elapsed = now.as_nanos() - self.since.as_nanos();
        Instant::from_nanos(self.reading.as_nanos() + elapsed * (1000 + self.fast_permille) / 1000)
    }

    pub(super) fn wall(self, now: Instant) -> WallTime {
        WallTime::new(Duration::from_nanos((EPOCH_NANOS + now.as_nanos()).saturating_add_signed(self.ahead_nanos)))
    }

    /// The first true time at which the monotonic clock shows `reading`.
    pub(super) fn when(self, reading: Instant) -> Instant {
        let scaled = reading.as_nanos().saturating_sub(self.reading.as_nanos()).checked_mul(1000);
        let elapsed = scaled.map(|scaled| scaled.div_ceil(1000 + self.fast_permille));
        elapsed.map_or(Instant::NEVER, |elapsed| Instant::from_nanos(self.since.as_nanos() + elapsed))
    }

    pub(super) fn set_rate(&mut self, now: Instant, fast_permille: u64) {
        *self = Self { since: now, reading: self.mono(now), fast_permille, ..*self };
    }

    pub(super) fn reboot(&mut self, now: Instant) {
        (self.since, self.reading) = (now, Instant::ZERO);
    }
}
