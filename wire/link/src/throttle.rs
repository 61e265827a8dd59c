//! Rate limiting for warnings that unauthenticated peers can cause.

use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(60);
const LINES_PER_WINDOW: usize = 32;

/// Lets each warning through once a minute, and only so many different ones.
#[derive(Debug, Default)]
pub(crate) struct Throttle {
    window_start: Option<Instant>,
    said: Vec<String>,
    suppressed: u64,
}

impl Throttle {
    pub(crate) fn warn(&mut self, line: String) {
        match self.admit(Instant::now(), &line) {
            Some(0) => tracing::warn!("{line}"),
            Some(suppressed) => tracing::warn!(suppressed, "{line}"),
            None => {}
        }
    }

    /// If `line` is to be logged: how many were left out since the last one that was.
    fn admit(&mut self, now: Instant, line: &str) -> Option<u64> {
        if self.window_start.is_none_or(|start| now - start >= WINDOW) {
            self.window_start = Some(now);
            self.said.clear();
        }
        if self.said.len() == LINES_PER_WINDOW || self.said.iter().any(|said| said == line) {
            self.suppressed += 1;
            return None;
        }
        self.said.push(line.to_owned());
        Some(std::mem::take(&mut self.suppressed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_and_floods_are_counted_instead_of_logged() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        assert_eq!([(); 3].map(|()| throttle.admit(start, "a")), [Some(0), None, None]);
        assert_eq!(throttle.admit(start, "b"), Some(2));
        assert_eq!((0..100).filter_map(|line| throttle.admit(start, &line.to_string())).count(), LINES_PER_WINDOW - 2);
        assert_eq!(throttle.admit(start + WINDOW, "a"), Some(70));
    }
}
