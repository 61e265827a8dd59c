//! How far away a peer is, measured from the heartbeats.

use std::collections::VecDeque;
use std::time::Duration;

/// A path that is longer than another by no more than this counts as equally near.
pub const DISTANCE_MARGIN: Duration = Duration::from_millis(20);

/// How many heartbeats are looked at. The shortest of them is the path itself, without queues and late answers.
const SAMPLES: usize = 8;
/// The first heartbeat of a link is often answered late, so one sample alone says nothing.
const MIN_SAMPLES: usize = 2;
/// A round trip below this counts as none, and a change below this is not passed on.
const RESOLUTION: Duration = Duration::from_millis(10);

/// A steady estimate of one link's round trip. On a local network it is zero and never changes.
#[derive(Clone, Debug, Default)]
pub struct RoundTrip {
    samples: VecDeque<Duration>,
    estimate: Duration,
}

impl RoundTrip {
    /// Takes in how long a heartbeat's answer took. Returns whether the estimate has changed.
    pub fn observe(&mut self, sample: Duration) -> bool {
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
        let shortest = self.samples.iter().copied().min().unwrap_or_default();
        let has_changed =
            self.samples.len() >= MIN_SAMPLES && shortest.abs_diff(self.estimate) >= RESOLUTION.max(self.estimate / 8);
        if has_changed {
            self.estimate = if shortest < RESOLUTION { Duration::ZERO } else { shortest };
        }
        has_changed
    }

    /// The estimate, or `None` if the peer is near or has not been measured yet.
    pub fn get(&self) -> Option<Duration> {
        Some(self.estimate).filter(|estimate| !estimate.is_zero())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changes(millis: impl IntoIterator<Item = u64>) -> Vec<u128> {
        let (mut round_trip, mut estimates) = (RoundTrip::default(), Vec::new());
        for sample in millis {
            if round_trip.observe(Duration::from_millis(sample)) {
                estimates.push(round_trip.get().unwrap_or_default().as_millis());
            }
        }
        estimates
    }

    #[test]
    fn late_answers_on_a_local_network_change_nothing() {
        assert!(changes([480, 1, 90, 300, 40, 25, 700, 33, 60, 2, 9]).is_empty());
    }

    #[test]
    fn the_estimate_follows_a_route_that_changes_and_ignores_its_jitter() {
        assert_eq!(changes([201, 200, 215, 190, 1].into_iter().chain([80; 8])), [200, 0, 80]);
    }
}
