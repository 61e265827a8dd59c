//! Reads and writes the time.

use std::time::SystemTime;

use chrono::{DateTime, Local};
use imip_wire::{Instant, Now, WallTime};
use rustix::time::{ClockId, clock_gettime};

/// The timestamp of EMDIS ECS's logs, in which the day does come before the month.
pub(crate) const LOG_FORMAT: &str = "%Y/%d/%m, %H:%M:%S";
/// For tables on the screen.
pub(crate) const SCREEN_FORMAT: &str = "%Y-%m-%d %H:%M:%S";

pub(crate) fn now() -> Now {
    let mono = clock_gettime(ClockId::Monotonic);
    Now {
        mono: Instant::from_nanos(mono.tv_sec.cast_unsigned() * 1_000_000_000 + mono.tv_nsec as u64),
        wall: WallTime::new(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()),
    }
}

pub(crate) fn epoch_seconds() -> u64 {
    now().wall.since_epoch().as_secs()
}

/// `epoch_seconds` in the local time zone.
pub(crate) fn format(epoch_seconds: u64, format: &str) -> String {
    let time = DateTime::from_timestamp(epoch_seconds.cast_signed(), 0).unwrap_or_default();
    time.with_timezone(&Local).format(format).to_string()
}
