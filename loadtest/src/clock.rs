//! The clocks that the generator and the responder read.

use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

/// The monotonic clock, which every process on this machine shares.
pub fn now() -> Duration {
    read(ClockId::Monotonic)
}

/// The CPU time that this process, and so the generator and the responders, has used.
pub fn own_cpu() -> Duration {
    read(ClockId::ProcessCPUTime)
}

/// The time since the epoch.
pub fn wall() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}
