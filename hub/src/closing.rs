//! What happens when one of the hub's links ends.

use imip_wire::machine::{Action, LinkId};
use imip_wire::{Code, Instant, Loss};

use crate::links::Service;
use crate::{Hub, Purpose};

impl Hub {
    pub(crate) fn close(&mut self, now: Instant, link: LinkId, reason: &str) {
        self.out.push(Action::Close(link));
        self.forget_link(now, link, reason);
    }

    /// Lets go of everything that depended on a link. Only the leases granted on it remain.
    pub(crate) fn forget_link(&mut self, now: Instant, link: LinkId, reason: &str) {
        self.links.admins.remove(&link);
        self.owed_drained.remove(&link);
        self.grantor.remove(now, link);
        if let Some(greeting) = self.greetings.remove(link) {
            self.end_greeting(now, &greeting);
        }
        let mut loss = Loss::Hub;
        if let Some(mux) = self.links.muxes.remove(&link) {
            loss = Loss::Server;
            self.withdraw_server(now, link, &mux.id);
            if mux.service == Service::Serving {
                tracing::info!(server = %mux.id, reason, "lost a mux");
            }
        }
        if let Some(hub) = self.links.hubs.remove(&link) {
            if self.drain.is_some() || self.gossip.record(&hub.name).is_some_and(|record| record.head.draining) {
                tracing::info!(hub = %hub.name, "a hub has stopped");
            } else {
                tracing::warn!(hub = %hub.name, reason, "lost the link to a hub");
            }
            self.gossip.remove_link(&mut self.out, now, link);
            self.cleans.allow_for_relinking(now);
            self.publish_head_soon(now);
        }
        self.abandon_requests(now, link);
        let announced = self.announcements.close(link);
        self.run_unattended(now, &announced);
        for purpose in self.references.close(link) {
            match purpose {
                Purpose::Request(forward) => {
                    self.requests.lost(&mut self.out, &mut self.cache, now, forward.request, loss)
                }
                Purpose::Fill(id) => {
                    let question = self.requests.lose_fill_link(&mut self.out, &mut self.cache, now, id, link);
                    self.ask_about_fill(id, question);
                }
                Purpose::Announce(id) => self.announcements.queue(id),
                Purpose::Status(reply_to) => {
                    self.out
                        .answer(reply_to, Code::LOST.because("a link closed before the node answered").to_message());
                }
                Purpose::Move(reply_to) => {
                    let cause = "a link closed before the mux answered; imipctl topology shows where it is now";
                    self.out.answer(reply_to, Code::LOST.because(cause).to_message());
                }
            }
        }
    }

    pub(crate) fn close_silent_links(&mut self, now: Instant) {
        let silence = self.timing.silence();
        for link in self.links.find_silent(now, silence) {
            self.close(now, link, &format!("nothing heard for {silence:?}"));
        }
    }
}
