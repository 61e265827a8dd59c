//! The turns that the mux has given on the current connection.

use foldhash::HashMap;
use imip_wire::{Message, Ref};

use super::AnswerSender;
use crate::Error;
use crate::local::CopyKey;

#[derive(Debug)]
struct Entry {
    /// The reference of the mux's `fill`, until that is answered.
    your_ref: Option<Ref>,
    /// Who awaits the mux's answer to the `get_or_fill`.
    answer: Option<AnswerSender>,
    copy_key: Option<CopyKey>,
}

/// Turns, each under the number of its `get_or_fill`. The mux bounds how many there are, and ends each within 30 s.
#[derive(Debug, Default)]
pub(super) struct Turns {
    entries: HashMap<u64, Entry>,
    unanswered: usize,
}

impl Turns {
    pub(super) fn insert(&mut self, number: u64, your_ref: Ref, copy_key: Option<CopyKey>) {
        self.entries.insert(number, Entry { your_ref: Some(your_ref), answer: None, copy_key });
        self.unanswered += 1;
    }

    /// Records that a turn is answered, and returns the reference to answer under. `None` if the turn is over.
    pub(super) fn answer(&mut self, number: u64, answer: Option<AnswerSender>) -> Option<Ref> {
        let entry = self.entries.get_mut(&number)?;
        let your_ref = entry.your_ref.take()?;
        entry.answer = answer;
        self.unanswered -= 1;
        Some(your_ref)
    }

    pub(super) fn copy_key(&self, number: u64) -> Option<&CopyKey> {
        self.entries.get(&number)?.copy_key.as_ref()
    }

    /// Ends a turn with the mux's answer to its `get_or_fill`.
    pub(super) fn finish(&mut self, number: u64, outcome: Result<Message, Error>) {
        let Some(entry) = self.entries.remove(&number) else { return };
        self.unanswered -= usize::from(entry.your_ref.is_some());
        if let Some(answer) = entry.answer {
            // The caller need not wait for it.
            let _ = answer.send(outcome);
        }
    }

    /// Tells those who wait for the mux's answer that it will not come in time.
    pub(super) fn release_waiters(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.answer = None);
    }

    /// How many `get_or_fill`s the mux counts as outstanding for these turns.
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether the application is working on any.
    pub(super) fn has_unanswered(&self) -> bool {
        self.unanswered > 0
    }

    /// Whether the mux has yet to acknowledge the answer to any.
    pub(super) fn has_answered(&self) -> bool {
        self.entries.len() > self.unanswered
    }
}
