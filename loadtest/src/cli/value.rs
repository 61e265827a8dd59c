//! Reads the values of flags.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::object::MAX_BODY_BYTES;

/// A number within `range`.
pub(super) fn within<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: std::str::FromStr + std::fmt::Display + PartialOrd + Clone,
{
    move |text| {
        let number = text.trim().parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
    }
}

/// A body's size.
pub(super) fn body_size(text: &str) -> Result<usize, String> {
    let bytes = quantity(text, &[("", 1.0), ("b", 1.0), ("kib", 1024.0), ("mib", 1024.0 * 1024.0)]);
    let bytes = bytes.filter(|bytes| *bytes <= MAX_BODY_BYTES as f64 && bytes.fract() == 0.0);
    bytes.map(|bytes| bytes as usize).ok_or_else(|| "give a size from 0 to 16MiB, such as 411 or 64KiB".into())
}

/// A cache's size.
pub(super) fn cache_size(text: &str) -> Result<u64, String> {
    let bytes = quantity(text, &[("kib", 1024.0), ("mib", 1024.0 * 1024.0), ("gib", 1024.0 * 1024.0 * 1024.0)]);
    let bytes = bytes.map(|bytes| bytes as u64).filter(|bytes| (64 << 10..=1 << 40).contains(bytes));
    bytes.ok_or_else(|| "give a size from 64KiB to 1024GiB, such as 2MiB".into())
}

/// How long something runs.
pub(super) fn duration(text: &str) -> Result<Duration, String> {
    let seconds = quantity(text, &[("", 1.0), ("ms", 0.001), ("s", 1.0), ("m", 60.0), ("h", 3600.0)]);
    let seconds = seconds.filter(|seconds| (0.001..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "give a time from 1ms to 24h, such as 500ms, 10s or 2m".into())
}

fn quantity(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (_, factor) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    Some(number.parse::<f64>().ok()? * factor)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_are_read_with_or_without_a_unit() {
        assert_eq!(["0", "411", "64KiB", "0.5 mib"].map(body_size), [0, 411, 64 << 10, 512 << 10].map(Ok));
        assert_eq!(["2", "250ms", "1.5m"].map(duration), [2000, 250, 90_000].map(Duration::from_millis).map(Ok));
    }

    #[test]
    fn values_out_of_range_are_refused() {
        for text in ["", "-1", "17MiB", "1.5", "1e3", "4 furlongs"] {
            assert!(body_size(text).is_err(), "{text:?}");
        }
        assert!(duration("0").is_err() && duration("25h").is_err());
        assert_eq!(within(0.0..=1.0)("NaN"), Err("give a number from 0 to 1".into()));
    }
}
