//! Cleans that writers have announced and not yet sent.
//!
//! A mux keeps its mids' announcements and passes each to its hub, which passes it to one other hub. Each holder runs
//! the clean when the link that brought it closes, and again at its timeout, unless it has been settled by then.

use std::collections::BTreeSet;

use imip_wire::control::AnnounceClean;
use imip_wire::machine::{LinkId, Outbox, ReplyTo};
use imip_wire::typed::Value;
use imip_wire::{Code, Failure, Instant, Kind, Message, Pattern, Table, Typed};

use crate::{InFlight, Usage};

imip_wire::table_id! {
    /// Names an announcement for as long as one node has it.
    pub AnnouncementId
}

/// What one link may have announced. All links together may have four times as much.
const LINK_LIMIT: Usage = Usage { messages: 1 << 14, bytes: 8 << 20 };
const TOTAL_LIMIT: Usage = Usage { messages: 4 * LINK_LIMIT.messages, bytes: 4 * LINK_LIMIT.bytes };

/// The field in which a daemon numbers the announcements that it passes on. A `settle_clean` quotes it, so that one
/// which comes after its own announcement has timed out does not settle another writer's.
const NUMBER_FIELD: &str = "imip_announcement";

/// What tells the hub that holds an announcement that its clean has been run.
pub struct Settlement {
    hub: LinkId,
    id: AnnouncementId,
}

impl Settlement {
    /// Sends the `settle_clean`.
    pub fn send(&self, out: &mut Outbox, pattern: &Pattern) {
        let message = Message { kind: Kind::SettleClean, ..pattern.to_message() };
        out.send(self.hub, message.with(NUMBER_FIELD, u64::from(self.id)));
    }
}

struct Announcement {
    pattern: Pattern,
    link: LinkId,
    /// The number that the sender has given it, if that is a daemon.
    number: Option<u64>,
    deadline: Instant,
    /// Who waits to hear that it has been passed on.
    reply_to: Option<ReplyTo>,
    /// The hub that holds it too.
    held_by: Option<LinkId>,
}

/// The announcements that one node holds.
#[derive(Default)]
pub struct Announcements {
    table: Table<Announcement, AnnouncementId>,
    /// Those whose link is open. Of equal ones, that with the earliest deadline is settled first.
    by_link: BTreeSet<(LinkId, Pattern, Option<u64>, Instant, AnnouncementId)>,
    usage: InFlight,
    /// Those that are still to be passed on.
    unsent: BTreeSet<AnnouncementId>,
}

impl Announcements {
    /// The number in a daemon's `announce_clean` or `settle_clean`.
    pub fn number_in(message: &Message) -> Result<Option<u64>, Failure> {
        Value::read(NUMBER_FIELD, message.fields.get(NUMBER_FIELD))
    }

    /// Takes in an `announce_clean`. It must then be passed on, or answered.
    pub fn add(
        &mut self,
        now: Instant,
        link: LinkId,
        number: Option<u64>,
        message: &Message,
    ) -> Result<AnnouncementId, Failure> {
        let (AnnounceClean { pattern, timeout }, reply_to) =
            (AnnounceClean::from_message(message)?, ReplyTo::of(link, message));
        if self.usage.of(link).reaches(LINK_LIMIT) || self.usage.total().reaches(TOTAL_LIMIT) {
            return Err(
                Code::OVERLOADED.because("too many cleans are announced; send each clean once its change is made")
            );
        }
        self.usage.acquire(link, pattern.bytes());
        let deadline = now + timeout;
        let announcement = Announcement { pattern: pattern.clone(), link, number, deadline, reply_to, held_by: None };
        let id = self.table.insert(deadline, announcement);
        self.by_link.insert((link, pattern, number, deadline, id));
        Ok(id)
    }

    /// Has an announcement passed on, or passed on again.
    pub fn queue(&mut self, id: AnnouncementId) {
        self.unsent.extend(self.table.get(id).map(|_| id));
    }

    /// Whether its sender has not had an answer yet.
    pub fn is_awaited(&self, id: AnnouncementId) -> bool {
        self.table.get(id).is_some_and(|announcement| announcement.reply_to.is_some())
    }

    /// The next one to pass on, as the message for the hub.
    pub fn pop_unsent(&mut self, now: Instant) -> Option<(AnnouncementId, Message)> {
        let id = self.unsent.pop_first()?;
        let Announcement { pattern, deadline, .. } = self.table.get(id)?;
        let message = AnnounceClean { pattern: pattern.clone(), timeout: *deadline - now }.to_message();
        Some((id, message.with(NUMBER_FIELD, u64::from(id))))
    }

    /// Notes which hub holds it too, if any does, and gives its sender this answer unless it has had one.
    pub fn answer(&mut self, out: &mut Outbox, id: AnnouncementId, held_by: Option<LinkId>, answer: Message) {
        let Some(announcement) = self.table.get_mut(id) else { return };
        announcement.held_by = held_by;
        if let Some(reply_to) = announcement.reply_to.take() {
            out.answer(reply_to, answer);
        }
    }

    /// Takes out one announcement from this link that has this pattern and number.
    pub fn settle(
        &mut self,
        out: &mut Outbox,
        link: LinkId,
        number: Option<u64>,
        pattern: &Pattern,
    ) -> Option<Settlement> {
        let first = (!self.by_link.is_empty()).then(|| (link, pattern.clone(), number, Instant::ZERO, 0.into()))?;
        let found = self.by_link.range(first..).next();
        let id = found.filter(|found| found.0 == link && found.1 == *pattern && found.2 == number)?.4;
        Some(Settlement { hub: self.remove(out, id)?.held_by?, id })
    }

    /// A link has closed. Returns the cleans that it had announced, which are to be run now and stay until their
    /// timeouts. What it held for us is passed on again.
    pub fn close(&mut self, link: LinkId) -> Vec<Pattern> {
        for id in self.table.select(|announcement| announcement.held_by == Some(link)) {
            self.table.get_mut(id).into_iter().for_each(|announcement| announcement.held_by = None);
            self.queue(id);
        }
        let is_its = |(from, ..): &(LinkId, _, _, _, _)| *from == link;
        let orphans = (self.usage.of(link).messages > 0).then(|| self.by_link.extract_if(.., is_its));
        orphans.into_iter().flatten().map(|(_, pattern, ..)| pattern).collect()
    }

    /// A clean whose announcement has timed out, which is to be run now.
    pub fn pop_expired(&mut self, out: &mut Outbox, now: Instant) -> Option<Pattern> {
        self.remove(out, self.table.expired(now)?).map(|announcement| announcement.pattern)
    }

    /// Takes out every announcement, for a node that is stopping and runs them now.
    pub fn pop_any(&mut self, out: &mut Outbox) -> Option<Pattern> {
        self.pop_expired(out, Instant::NEVER)
    }

    /// When the next one times out.
    pub fn deadline(&self) -> Instant {
        self.table.deadline()
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.table.len()
    }

    fn remove(&mut self, out: &mut Outbox, id: AnnouncementId) -> Option<Announcement> {
        let mut announcement = self.table.remove(id)?;
        let Announcement { pattern, link, number, deadline, reply_to, .. } = &mut announcement;
        self.by_link.remove(&(*link, pattern.clone(), *number, *deadline, id));
        self.unsent.remove(&id);
        self.usage.release(*link, pattern.bytes());
        self.usage.pop_satisfied();
        if let Some(reply_to) = reply_to.take() {
            let cause = "the clean was run before the cluster had taken its announcement";
            out.answer(reply_to, Code::TIMED_OUT.because(cause).to_message());
        }
        Some(announcement)
    }
}
