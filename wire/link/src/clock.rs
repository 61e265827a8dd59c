//! The clocks whose readings are passed to a machine.

use std::time::{Duration, UNIX_EPOCH};

use imip_wire::{Instant, Now, WallTime};
use rustix::time::{ClockId, clock_gettime};

/// Reads both clocks. The monotonic one counts through a suspend, so that no lease outlives one.
pub fn now() -> Now {
    // The wall clock is read through libc, as for certificates, so that libfaketime can skew one process.
    Now { mono: Instant::ZERO + read(ClockId::Boottime), wall: WallTime::new(UNIX_EPOCH.elapsed().unwrap_or_default()) }
}

/// The processor time that this process has used.
pub(crate) fn cpu_time() -> Duration {
    read(ClockId::ProcessCPUTime)
}

fn read(clock: ClockId) -> Duration {
    Duration::try_from(clock_gettime(clock)).unwrap_or_default()
}
