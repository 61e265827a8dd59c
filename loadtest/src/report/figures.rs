//! Numbers: their median and range, their units, and how they are written.

use serde::Serialize;

/// A figure that was measured in each round.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Spread {
    /// The middle one, or the mean of the middle two.
    pub median: f64,
    /// The least.
    pub min: f64,
    /// The greatest.
    pub max: f64,
    /// All of them, in the order of the rounds.
    pub rounds: Vec<f64>,
}

impl Spread {
    /// Summarizes the rounds. With none, nothing in it is a number.
    pub fn of(rounds: Vec<f64>) -> Self {
        let mut sorted = rounds.clone();
        sorted.sort_by(f64::total_cmp);
        let (at, last) =
            (|index: usize| sorted.get(index).copied().unwrap_or(f64::NAN), rounds.len().saturating_sub(1));
        Self { median: at(last / 2).midpoint(at(rounds.len() / 2)), min: at(0), max: at(last), rounds }
    }

    /// The ratio of each round to the same round of `other`.
    pub fn over(&self, other: &Self) -> Self {
        Self::of(self.rounds.iter().zip(&other.rounds).map(|(ours, theirs)| ours / theirs).collect())
    }

    /// The range in words; empty if all rounds gave the same.
    pub(super) fn range(&self) -> String {
        if self.min < self.max { format!("{}–{}", figure(self.min), figure(self.max)) } else { String::new() }
    }
}

/// What a figure counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// One side's figure over the other's.
    Ratio,
    /// Answers per second.
    PerSecond,
    /// The median latency in microseconds.
    MedianMicros,
    /// The 99th percentile of the latency in microseconds.
    P99Micros,
    /// A share, in percent.
    Percent,
    /// Bytes.
    Bytes,
    /// KiB.
    Kibibytes,
    /// MiB.
    Mebibytes,
    /// CPU time, in percent of the time that passed.
    PercentOfCore,
    /// How many times something happened.
    Count,
}

impl Unit {
    /// A measured figure with its unit.
    pub fn show(self, value: f64) -> String {
        if matches!(self, Self::Count) { format!("{value:.0}") } else { figure(value) + self.suffix() }
    }

    /// A goal with its unit, without the zeros that would make it look measured.
    pub(super) fn show_goal(self, value: f64) -> String {
        format!("{}{}", (value * 100.0).round() / 100.0, self.suffix())
    }

    fn suffix(self) -> &'static str {
        match self {
            Self::Ratio => "×",
            Self::PerSecond => "/s",
            Self::MedianMicros | Self::P99Micros => " µs",
            Self::Percent => "%",
            Self::Bytes => " B",
            Self::Kibibytes => " KiB",
            Self::Mebibytes => " MiB",
            Self::PercentOfCore => "%",
            Self::Count => "",
        }
    }
}

/// A number with about three digits, or whole and with commas if it is larger.
pub fn figure(value: f64) -> String {
    if value < 99.95 || !value.is_finite() {
        return format!("{value:.*}", if value < 9.995 { 2 } else { 1 });
    }
    let mut digits = format!("{value:.0}");
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_ignores_an_outlier_and_the_range_shows_it() {
        let odd = Spread::of(vec![3.0, 90.0, 1.0]);
        assert_eq!((odd.median, odd.min, odd.max), (3.0, 1.0, 90.0));
        assert_eq!(Spread::of(vec![4.0, 1.0, 2.0, 90.0]).median, 3.0);
        assert!(Spread::of(Vec::new()).median.is_nan());
    }

    #[test]
    fn ratios_are_taken_within_a_round_so_that_drift_cancels() {
        let ratio = Spread::of(vec![20.0, 200.0, 90.0]).over(&Spread::of(vec![10.0, 100.0, 10.0]));
        assert_eq!((ratio.median, ratio.rounds), (2.0, vec![2.0, 2.0, 9.0]));
    }

    #[test]
    fn figures_keep_three_digits_and_large_ones_get_commas() {
        let shown = [0.034, 1.0, 9.999, 12.34, 99.99, 999.4, 999.6, 123_456.0, 1_234_567.0].map(figure);
        assert_eq!(shown, ["0.03", "1.00", "10.0", "12.3", "100", "999", "1,000", "123,456", "1,234,567"]);
    }
}
