//! Troubles that repeat, kept so that each is logged once and `imipctl doctor` can ask for it.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_wire::{Instant, Warning};

const MAX_WARNINGS: usize = 64;
/// A trouble that has not recurred for this long is over.
const KEPT_FOR: Duration = Duration::from_secs(30);

/// The latest trouble with each subject, such as a peer or an address.
#[derive(Debug, Default)]
pub struct Warnings(BTreeMap<String, (Instant, String)>);

impl Warnings {
    /// Notes a trouble, and logs it unless it is the same as last time.
    pub fn raise(&mut self, now: Instant, subject: impl ToString, trouble: &str) {
        let about = subject.to_string();
        self.0.retain(|_, (last, _)| now < *last + KEPT_FOR);
        if self.0.len() >= MAX_WARNINGS && !self.0.contains_key(&about) {
            return;
        }
        if self.0.insert(about.clone(), (now, trouble.to_owned())).is_none_or(|(_, before)| before != trouble) {
            tracing::warn!(about, "{trouble}");
        }
    }

    /// The trouble with `subject` is over.
    pub fn clear(&mut self, subject: impl ToString) {
        self.0.remove(&subject.to_string());
    }

    /// Notes how a write of the state file has ended.
    pub fn note_save(&mut self, now: Instant, result: &Result<(), String>) {
        match result {
            Ok(()) => self.clear("state"),
            Err(cause) => self.raise(now, "state", &format!("cannot be saved, will try again: {cause}")),
        }
    }

    /// The troubles that are not over.
    pub fn current(&self, now: Instant) -> Vec<Warning> {
        let current = self.0.iter().filter(|(_, (last, _))| now < *last + KEPT_FOR);
        current.map(|(subject, (_, trouble))| Warning { about: subject.clone(), message: trouble.clone() }).collect()
    }
}
