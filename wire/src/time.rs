//! Time as data: the driver reads the clocks and hands the readings in.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::Duration;

use crate::scan::short_number;

/// How far two nodes' wall clocks may differ.
pub const MAX_CLOCK_OFFSET: Duration = Duration::from_secs(5);

/// A reading of one node's monotonic clock, which keeps counting while the machine is suspended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(u64);

impl Instant {
    /// Before every reading.
    pub const ZERO: Self = Self(0);
    /// After every reading.
    pub const NEVER: Self = Self(u64::MAX);

    /// The reading `nanos` after the clock's arbitrary origin.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// The reading `duration` earlier, or [`Instant::ZERO`].
    pub fn before(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }

    /// Nanoseconds since the clock's origin.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    /// Saturates at [`Instant::NEVER`].
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// Zero when `earlier` is in fact later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A peer's monotonic clock, as far as its heartbeats have shown it. A message that is delayed, or a clock that runs
/// slow, only makes the estimate too early.
#[derive(Clone, Copy, Debug, Default)]
pub struct PeerUptime {
    /// The peer's reading, and ours when it arrived.
    sample: Option<(Instant, Instant)>,
}

impl PeerUptime {
    /// Takes in a reading of the peer's that has just arrived.
    pub fn observe(&mut self, now: Instant, theirs: Instant) {
        if self.at(now).is_none_or(|estimate| estimate < theirs) {
            self.sample = Some((theirs, now));
        }
    }

    /// The least that the peer's clock shows `now`.
    pub fn at(self, now: Instant) -> Option<Instant> {
        self.sample.map(|(theirs, ours)| theirs + ((now - ours) - (now - ours) / 32))
    }
}

/// A reading of a wall clock, which may step either way. Written as seconds since the epoch, fractions allowed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WallTime(Duration);

impl WallTime {
    /// The time that lies `since_epoch` after 1970-01-01 00:00 UTC.
    pub const fn new(since_epoch: Duration) -> Self {
        Self(since_epoch)
    }

    /// The time since 1970-01-01 00:00 UTC.
    pub const fn since_epoch(self) -> Duration {
        self.0
    }

    /// Microseconds since the epoch.
    pub fn as_micros(self) -> u64 {
        u64::try_from(self.0.as_micros()).unwrap_or(u64::MAX)
    }

    /// How many seconds this reading is ahead of `ours`; negative when behind.
    pub fn offset_from(self, ours: Self) -> f64 {
        self.0.as_secs_f64() - ours.0.as_secs_f64()
    }

    /// Whether the two readings are within [`MAX_CLOCK_OFFSET`] of each other.
    pub fn agrees_with(self, ours: Self) -> bool {
        // A peer that sends whole seconds has cut off up to one, so it is compared with whole seconds.
        let ours = if self.0.subsec_nanos() == 0 { Duration::from_secs(ours.0.as_secs()) } else { ours.0 };
        self.0.abs_diff(ours) <= MAX_CLOCK_OFFSET
    }
}

impl fmt::Display for WallTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Seconds(self.0).fmt(f)
    }
}

impl FromStr for WallTime {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(|Seconds(since_epoch)| Self(since_epoch)).map_err(|_| "expected seconds since the epoch")
    }
}

/// Both clocks, read together and after the input that they judge.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// For every lease, timeout and deadline.
    pub mono: Instant,
    /// Only for comparing clocks and for reading `cache_until`.
    pub wall: WallTime,
}

/// A duration as messages spell it: seconds, written with at most three decimals.
pub(crate) struct Seconds(pub(crate) Duration);

impl Seconds {
    /// Reads the spelling that daemons and clients write, without floating point, which is slow and inexact.
    #[inline]
    pub(crate) fn from_decimal(text: &[u8]) -> Option<Self> {
        let Some(point) = text.iter().position(|byte| *byte == b'.') else {
            return short_number(text).map(|whole| Self(Duration::from_secs(whole)));
        };
        let (whole, fraction) = (&text[..point], &text[point + 1..]);
        let nanos_per_unit = 10_u32.pow(9_usize.checked_sub(fraction.len())? as u32);
        Some(Self(Duration::new(short_number(whole)?, short_number(fraction)? as u32 * nanos_per_unit)))
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.subsec_millis() {
            0 => self.0.as_secs().fmt(f),
            millis => write!(f, "{}.{millis:03}", self.0.as_secs()),
        }
    }
}

impl FromStr for Seconds {
    type Err = &'static str;

    #[inline]
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(seconds) = Self::from_decimal(text.as_bytes()) {
            return Ok(seconds);
        }
        if let Ok(whole) = text.parse() {
            return Ok(Self(Duration::from_secs(whole)));
        }
        match text.parse::<f64>() {
            Ok(seconds) if seconds.is_finite() && seconds >= 0.0 => {
                Ok(Self(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)))
            }
            _ => Err("expected seconds, such as 10 or 0.5"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_seconds_are_not_blamed_for_their_missing_fraction() {
        let ours: WallTime = "1000.9".parse().unwrap();
        let agrees = |text: &str| text.parse::<WallTime>().unwrap().agrees_with(ours);
        assert!(agrees("995") && agrees("1005") && agrees("996.1"));
        assert!(!agrees("994") && !agrees("1006") && !agrees("995.5") && !agrees("1e300"));
    }
}
