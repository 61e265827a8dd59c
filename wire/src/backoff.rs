//! The pause between dials.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(1);

/// Pauses that double up to a second.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff(Duration);

impl Backoff {
    /// Whether there has been no pause yet.
    pub fn is_fresh(self) -> bool {
        self.0.is_zero()
    }

    /// The next pause. `jitter`, from 0 to 1, shortens it by up to half, so that nodes which lost a hub together do not
    /// come back together.
    pub fn next(&mut self, jitter: f64) -> Duration {
        self.0 = (self.0 * 2).clamp(FIRST, LONGEST);
        self.0.mul_f64(1.0 - jitter.clamp(0.0, 1.0) / 2.0)
    }
}
