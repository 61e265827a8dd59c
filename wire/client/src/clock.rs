//! The client's clocks.

use std::time::{SystemTime, UNIX_EPOCH};

use imip_wire::{Instant, WallTime};
use rustix::time::{ClockId, clock_gettime};

/// Reads `CLOCK_BOOTTIME`, which is the mux's clock too. The vDSO answers without a system call.
#[inline]
pub(crate) fn now() -> Instant {
    let time = clock_gettime(ClockId::Boottime);
    Instant::from_nanos(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

pub(crate) fn wall_time() -> WallTime {
    WallTime::new(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}
