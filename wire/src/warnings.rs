//! Troubles that repeat, kept so that each is logged once and can be asked for.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Instant;

const MAX_WARNINGS: usize = 64;
/// A trouble that has not recurred for this long is over.
const KEPT_FOR: Duration = Duration::from_secs(30);

/// The latest trouble with each subject, such as a peer or an address.
#[derive(Debug, Default)]
pub struct Warnings(BTreeMap<String, (Instant, String)>);

impl Warnings {
    /// Notes a trouble. Returns whether it is news, and so should be logged.
    pub fn note(&mut self, now: Instant, subject: String, trouble: &str) -> bool {
        self.0.retain(|_, (last, _)| now < *last + KEPT_FOR);
        if self.0.len() >= MAX_WARNINGS && !self.0.contains_key(&subject) {
            return false;
        }
        self.0.insert(subject, (now, trouble.to_owned())).is_none_or(|(_, before)| before != trouble)
    }

    /// The trouble with `subject` is over.
    pub fn clear(&mut self, subject: &str) {
        self.0.remove(subject);
    }

    /// Each current trouble, as `subject: trouble`.
    pub fn current(&self, now: Instant) -> Vec<String> {
        let current = self.0.iter().filter(|(_, (last, _))| now < *last + KEPT_FOR);
        current.map(|(subject, (_, trouble))| format!("{subject}: {trouble}")).collect()
    }
}
