//! The my-refs that a node has handed out.

use foldhash::HashMap;

use crate::machine::{LinkId, Outbox};
use crate::{Instant, Message, Table};

/// The questions that a node has sent and that have not been answered, each with what its answer is for. Every question
/// gets a fresh reference, which only the link that it went out on can answer.
#[derive(Debug)]
pub struct References<T> {
    open: Table<(LinkId, T)>,
    per_link: HashMap<LinkId, usize>,
}

impl<T> Default for References<T> {
    fn default() -> Self {
        Self { open: Table::default(), per_link: HashMap::default() }
    }
}

impl<T> References<T> {
    /// Sends `message` under a fresh reference, which is remembered until `deadline`.
    pub fn ask(&mut self, out: &mut Outbox, link: LinkId, message: Message, deadline: Instant, purpose: T) {
        *self.per_link.entry(link).or_default() += 1;
        out.send(link, message.asking(self.open.insert(deadline, (link, purpose))));
    }

    /// Takes out the question with this reference. `None` for an answer that is late, repeated or made up.
    pub fn answered(&mut self, link: LinkId, reference: Option<u64>) -> Option<T> {
        let reference = reference.filter(|number| self.open.get(*number).is_some_and(|(asked, _)| *asked == link))?;
        self.remove(reference).map(|(_, purpose)| purpose)
    }

    /// Takes out a question whose deadline has come.
    pub fn pop_expired(&mut self, now: Instant) -> Option<(LinkId, T)> {
        self.remove(self.open.expired(now)?)
    }

    /// Takes out every question that was sent on a link which has closed, oldest first.
    pub fn close(&mut self, link: LinkId) -> Vec<T> {
        if self.open_on(link) == 0 {
            return Vec::new();
        }
        let lost = self.open.select(|(asked, _)| *asked == link);
        lost.into_iter().filter_map(|number| self.remove(number)).map(|(_, purpose)| purpose).collect()
    }

    /// How many questions are open on `link`.
    pub fn open_on(&self, link: LinkId) -> usize {
        self.per_link.get(&link).copied().unwrap_or(0)
    }

    /// How many are open in all.
    pub fn open(&self) -> usize {
        self.open.len()
    }

    /// The earliest deadline.
    pub fn deadline(&self) -> Instant {
        self.open.deadline()
    }

    fn remove(&mut self, number: u64) -> Option<(LinkId, T)> {
        let (link, purpose) = self.open.remove(number)?;
        match self.per_link.get_mut(&link) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.per_link.remove(&link)),
        }
        Some((link, purpose))
    }
}
