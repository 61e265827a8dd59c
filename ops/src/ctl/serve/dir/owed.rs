//! The cleans that have yet to be confirmed, and when each is to be sent. No I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::watch::Part;

/// With more changed parts than this, one clean of the whole folder takes their place.
const MAX_PARTS: usize = 1024;
const MAX_IN_FLIGHT: usize = 32;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// An unconfirmed clean still empties the caches that it reaches, so it is not repeated more often than this for long.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Owed {
    waiting: BTreeMap<Part, Attempt>,
    in_flight: usize,
}

/// One sending of a clean.
#[derive(Clone, Copy, Debug)]
pub(super) struct Attempt {
    due: Instant,
    next_pause: Duration,
}

impl Owed {
    /// A clean that is already on its way may be older than the change, so the part is owed anew.
    pub(super) fn changed(&mut self, part: Part, now: Instant) {
        self.owe(part, Attempt { due: now, next_pause: FIRST_PAUSE });
    }

    /// When [`Self::take_due`] next has something.
    pub(super) fn next_due(&self) -> Option<Instant> {
        self.waiting.values().map(|attempt| attempt.due).min().filter(|_| self.in_flight < MAX_IN_FLIGHT)
    }

    /// A clean to send now. Its outcome must be reported to [`Self::answered`].
    pub(super) fn take_due(&mut self, now: Instant) -> Option<(Part, Attempt)> {
        if self.in_flight == MAX_IN_FLIGHT {
            return None;
        }
        let due = self.waiting.extract_if(.., |_, attempt| attempt.due <= now).next()?;
        self.in_flight += 1;
        Some(due)
    }

    pub(super) fn answered(&mut self, part: Part, attempt: Attempt, confirmed: bool, now: Instant) {
        self.in_flight -= 1;
        if !confirmed {
            let next_pause = (attempt.next_pause * 2).min(LONGEST_PAUSE);
            self.owe(part, Attempt { due: now + attempt.next_pause, next_pause });
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        self.waiting.is_empty() && self.in_flight == 0
    }

    fn owe(&mut self, part: Part, mut attempt: Attempt) {
        let part = if self.waiting.len() < MAX_PARTS { part } else { Part::new() };
        for (_, covered) in self.waiting.extract_if(part.clone().., |other, _| other.starts_with(&part)) {
            attempt.due = attempt.due.min(covered.due);
        }
        self.waiting.insert(part, attempt);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn part(words: &str) -> Part {
        words.split_whitespace().map(str::to_owned).collect()
    }

    #[test]
    fn an_unconfirmed_clean_is_sent_again_ever_more_slowly_until_it_is_confirmed() {
        let (mut owed, mut now, mut pauses) = (Owed::default(), Instant::now(), Vec::new());
        owed.changed(part("c m i"), now);
        for confirmed in [false; 8].into_iter().chain([true]) {
            let (part, attempt) = owed.take_due(now).unwrap();
            owed.answered(part, attempt, confirmed, now);
            if let Some(due) = owed.next_due() {
                pauses.push((due - std::mem::replace(&mut now, due)).as_millis());
            }
        }
        assert_eq!(pauses, [250, 500, 1000, 2000, 4000, 8000, 10_000, 10_000]);
        assert!(owed.is_settled());
    }

    #[test]
    fn a_change_is_covered_neither_by_a_clean_in_flight_nor_by_one_that_waits_its_pause() {
        let (mut owed, now) = (Owed::default(), Instant::now());
        owed.changed(part(""), now);
        let (everything, attempt) = owed.take_due(now).unwrap();
        owed.changed(part("c m i"), now);
        assert_eq!(owed.take_due(now).unwrap().0, part("c m i"));
        owed.answered(everything, attempt, false, now);
        owed.changed(part("c m j"), now);
        assert_eq!(owed.take_due(now).unwrap().0, part("c m j"));
    }

    #[test]
    fn a_flood_of_changes_becomes_one_clean_of_everything() {
        let (mut owed, now) = (Owed::default(), Instant::now());
        (0..=MAX_PARTS).for_each(|number| owed.changed(part(&format!("c m {number}")), now));
        assert_eq!(owed.take_due(now).unwrap().0, part(""));
        assert!(owed.take_due(now).is_none());
    }
}
