//! The rounds that are open at one node. A fetch that starts while one of them matches it is barred.

use std::collections::BTreeMap;

use imip_wire::control::RoundId;
use imip_wire::{Instant, Key, Pattern};

/// Each fetch is compared with every bar. With more than this many, it is cheaper to bar everything for a while.
const MAX_BARS: usize = 8192;

#[derive(Default)]
pub(crate) struct Bars {
    open: BTreeMap<RoundId, (Pattern, Instant)>,
    everything_until: Instant,
    /// No bar lapses before this.
    first_lapse: Option<Instant>,
}

impl Bars {
    pub(crate) fn raise(&mut self, round: RoundId, pattern: &Pattern, until: Instant) {
        if let Some((_, earlier)) = self.open.get_mut(&round) {
            *earlier = until.max(*earlier);
        } else if self.open.len() < MAX_BARS {
            self.open.insert(round, (pattern.clone(), until));
            self.first_lapse = Some(self.deadline().min(until));
        } else {
            self.everything_until = self.everything_until.max(until);
        }
    }

    pub(crate) fn lift(&mut self, round: RoundId) {
        self.open.remove(&round);
    }

    pub(crate) fn covers(&self, now: Instant, key: &Key) -> bool {
        now < self.everything_until || self.open.values().any(|(pattern, until)| now < *until && pattern.matches(key))
    }

    pub(crate) fn drop_lapsed(&mut self, now: Instant) {
        if self.deadline() <= now {
            self.open.retain(|_, (_, until)| now < *until);
            self.first_lapse = self.open.values().map(|(_, until)| *until).min();
        }
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.first_lapse.unwrap_or(Instant::NEVER)
    }

    pub(crate) fn len(&self) -> usize {
        self.open.len()
    }
}
