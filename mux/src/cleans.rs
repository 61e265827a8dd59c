//! The mids' cleans and announcements, on their way to a hub and back.

use std::time::Duration;

use imip_cache::AnnouncementId;
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::typed::Value;
use imip_wire::{Code, Failure, Instant, Kind, MAX_TIMEOUT, Message, Pattern};

use crate::clean_queue::{Clean, Finished};
use crate::{Mux, Purpose};

/// How long a writer waits to hear that the cluster has its announcement.
const ANNOUNCE_WITHIN: Duration = Duration::from_secs(3);

impl Mux {
    pub(crate) fn handle_clean(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        let pattern = Pattern::from_fields(&message.fields)?;
        let timeout = Option::<Duration>::read("timeout", message.fields.get("timeout"))?;
        let timeout = timeout.map_or(MAX_TIMEOUT, |asked| asked.min(MAX_TIMEOUT));
        let reply_to = match ReplyTo::of(link, message).map(|reply_to| self.admit(reply_to)) {
            Some(None) => return Ok(()),
            reply_to => reply_to.flatten(),
        };
        self.requests.in_flight.acquire(link, pattern.bytes());
        // From here on the clean is ours to see through. The hub keeps the announcement until it has been run.
        let settlement = self.announcements.settle(&mut self.out, link, None, &pattern);
        self.cleans.add(Clean { pattern, mid: Some(link), reply_to, settlement, asked: now, timeout });
        Ok(())
    }

    pub(crate) fn handle_announcement(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        if self.admit(ReplyTo::required(link, message)?).is_some() {
            let id = self.announcements.add(now, link, None, message)?;
            self.announcements.queue(id);
            self.announce_timers.insert(now + ANNOUNCE_WITHIN, id);
        }
        Ok(())
    }

    pub(crate) fn handle_announcement_answer(&mut self, link: LinkId, id: AnnouncementId, answer: Message) {
        let (held_by, answer) = match answer.kind {
            Kind::Announced => (Some(link), Message::new(Kind::Announced)),
            _ => (None, Failure::from_message(&answer).to_message()),
        };
        self.announcements.answer(&mut self.out, id, held_by, answer);
    }

    /// Sends what can be sent to the hub, keeps the rest on disk, and gives the answers that are due.
    pub(crate) fn settle_cleans(&mut self, now: Instant) {
        if self.drain.is_some() {
            while let Some(pattern) = self.announcements.pop_any(&mut self.out) {
                self.cleans.add_unattended(pattern);
            }
        }
        match self.uplinks.current {
            Some(hub) => self.send_cleans(now, hub),
            None => self.cleans.keep_unsent(),
        }
        self.answer_cleans(now);
    }

    pub(crate) fn expire_cleans(&mut self, now: Instant) {
        self.give_up_on_cleans(now, now);
        while let Some(pattern) = self.announcements.pop_expired(&mut self.out, now) {
            self.cleans.add_unattended(pattern);
        }
        while let Some(id) = self.announce_timers.pop_expired(now) {
            if self.announcements.is_awaited(id) {
                let failure = self.no_hub(now, "no hub has taken the announcement, so only this mux has it");
                self.announcements.answer(&mut self.out, id, None, failure.to_message());
            }
        }
    }

    /// Keeps for later the cleans whose deadlines are no later than `until`.
    pub(crate) fn give_up_on_cleans(&mut self, now: Instant, until: Instant) {
        while let Some((id, timeout)) = self.cleans.expired(until) {
            let failure = match self.uplinks.current {
                Some(_) => Failure::timed_out(timeout, "the hubs; the clean is kept and will be sent again"),
                None => {
                    self.no_hub(now, "no hub could be reached; the clean is kept and will be sent when there is one")
                }
            };
            self.cleans.give_up(id, failure.to_message());
        }
        self.answer_cleans(now);
    }

    fn send_cleans(&mut self, now: Instant, hub: LinkId) {
        if self.drain.is_none() {
            self.cleans.replay_if_due(now);
        }
        while let Some((id, clean)) = self.cleans.pop_to_send(now) {
            self.references.ask(&mut self.out, hub, clean, now + MAX_TIMEOUT, Purpose::Clean(id));
        }
        while let Some((id, announcement)) = self.announcements.pop_unsent(now) {
            self.references.ask(&mut self.out, hub, announcement, now + MAX_TIMEOUT, Purpose::Announce(id));
        }
    }

    fn answer_cleans(&mut self, now: Instant) {
        self.cleans.save_changes(|| self.saver.touch());
        while let Some(finished) = self.cleans.pop_finished() {
            self.finish_clean(now, finished);
        }
        while let Some((change, Finished(clean, answer))) =
            self.cleans.pop_kept(|change| self.saver.has_stored(change) || self.saver.failure().is_some())
        {
            let refusal = self.saver.failure().filter(|_| !self.saver.has_stored(change)).map(|cause| {
                Code::OVERLOADED
                    .because(format!("no hub has run the clean, and the mux cannot keep it on disk: {cause}"))
            });
            self.finish_clean(now, Finished(clean, refusal.map(|it| it.to_message()).or(answer)));
        }
    }

    fn finish_clean(&mut self, now: Instant, Finished(clean, answer): Finished) {
        let Some(mid) = clean.mid else { return };
        self.requests.in_flight.release(mid, clean.pattern.bytes());
        let Some(answer) = answer else { return };
        if let Some(settlement) = clean.settlement.filter(|_| answer.kind == Kind::Cleaned) {
            settlement.send(&mut self.out, &clean.pattern);
        }
        let is_confirmed = answer.kind == Kind::Cleaned && answer.fields.get("unreached").is_none();
        self.requests.stats.count_clean(is_confirmed, now - clean.asked);
        if let Some(reply_to) = clean.reply_to {
            self.out.answer(reply_to, answer);
        }
    }
}
