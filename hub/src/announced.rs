//! Announced cleans. A hub holds its muxes' announcements, and has one other hub hold each of them too, in case the
//! writer's server takes this hub with it.

use imip_cache::{AnnouncementId, Announcements};
use imip_wire::machine::LinkId;
use imip_wire::{Failure, Instant, Kind, Message, Pattern};

use crate::{Hub, Purpose};

impl Hub {
    /// Takes an `announce_clean` or `settle_clean`, from a mux or a hub.
    pub(crate) fn handle_announcement(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        let number = Announcements::number_in(message)?;
        if message.kind == Kind::SettleClean {
            let pattern = Pattern::from_fields(&message.fields)?;
            if let Some(for_backup) = self.announcements.settle(&mut self.out, link, number, &pattern) {
                for_backup.send(&mut self.out, &pattern);
            }
            return Ok(());
        }
        let id = self.announcements.add(now, link, number, message)?;
        if self.links.hubs.contains_key(&link) {
            self.confirm_announcement(id, None);
        } else {
            self.announcements.queue(id);
        }
        Ok(())
    }

    /// Passes new announcements to the hub that was heard last. With no other hub, this one holds them alone.
    pub(crate) fn back_up_announcements(&mut self, now: Instant) {
        while let Some((id, message)) = self.announcements.pop_unsent(now) {
            let fit = self.links.hubs.iter().filter(|(_, hub)| hub.connection.is_current() && !hub.is_leaving);
            match fit.max_by_key(|(_, hub)| hub.connection.heard) {
                Some((link, _)) => {
                    self.references.ask(
                        &mut self.out,
                        *link,
                        message,
                        now + self.timing.silence(),
                        Purpose::Announce(id),
                    );
                }
                None => self.confirm_announcement(id, None),
            }
        }
    }

    pub(crate) fn confirm_announcement(&mut self, id: AnnouncementId, backup: Option<LinkId>) {
        self.announcements.answer(&mut self.out, id, backup, Message::new(Kind::Announced));
    }

    pub(crate) fn expire_announcements(&mut self, now: Instant) {
        let due: Vec<Pattern> = std::iter::from_fn(|| self.announcements.pop_expired(&mut self.out, now)).collect();
        self.run_unattended(now, &due);
    }
}
