//! Stopping without failing a request.
//!
//! The hub tells every link that it is leaving, and hands back with `busy` whatever it has not sent on. Muxes move and
//! close their links; hubs route around it and say `drained`. It exits once what it had sent on has been answered.

use std::time::Duration;

use imip_wire::machine::{Action, LinkId};
use imip_wire::{Instant, Kind, Message};

use crate::{Drain, Hub};

/// A spec-only mux cannot say that it is done with us. It gets this long to act on `reconnect`.
const SPEC_ONLY_GRACE: Duration = Duration::from_secs(1);

impl Hub {
    pub(crate) fn begin_drain(&mut self, now: Instant) {
        if self.drain.is_some() {
            return;
        }
        tracing::info!("draining");
        self.drain = Some(Drain { started: now, has_exited: false });
        // The record and the topology go first, so that whoever reads `leaving` already has somewhere else to go.
        self.publish_head(now);
        self.send_topologies();
        self.membership.stop_dialling();
        self.links.hubs.keys().for_each(|link| self.out.send(*link, Message::new(Kind::Leaving)));
        for link in self.links.muxes.keys().copied().collect::<Vec<_>>() {
            self.send_mux_away(now, link);
        }
        self.hand_back_queued(now, None);
    }

    pub(crate) fn send_mux_away(&mut self, now: Instant, link: LinkId) {
        let Some(mux) = self.links.muxes.get(&link) else { return };
        if mux.boot.is_some() {
            self.out.send(link, Message::new(Kind::Leaving));
        } else if let Some(hub) = self.topology_for(&mux.id).hubs.into_iter().find(|hub| *hub != self.config.address) {
            self.send_reconnect(now, link, hub);
        }
    }

    pub(crate) fn handle_drained(&mut self, link: LinkId) {
        if let Some(hub) = self.links.hubs.get_mut(&link) {
            hub.drained = true;
        }
    }

    pub(crate) fn exit_if_drained(&mut self, now: Instant) {
        let Some(Drain { started, has_exited: false }) = self.drain else { return };
        let links_are_done = self.links.hubs.values().all(|hub| hub.drained)
            && self.links.versioned_muxes().next().is_none()
            && (self.links.muxes.is_empty() || started + SPEC_ONLY_GRACE <= now);
        let is_drained =
            links_are_done && self.requests.is_clear() && self.cleans.len() == 0 && self.saver.is_settled();
        if !is_drained {
            if now < started + self.config.drain_timeout {
                return;
            }
            tracing::warn!("stopping with work in hand: --drain-timeout has passed");
        }
        if self.grantor.has_no_mux_leases(now) {
            // Nobody relies on our lease any more, so cleans need not wait it out.
            self.links.hubs.keys().for_each(|link| self.out.send(*link, Message::new(Kind::LeaseRelease)));
        }
        self.out.push(Action::Exit);
        self.drain = Some(Drain { started, has_exited: true });
    }

    /// Whether [`Action::Exit`] has been given, after which no event may be acted on: our leases are released.
    pub(crate) fn has_exited(&self) -> bool {
        self.drain.as_ref().is_some_and(|drain| drain.has_exited)
    }
}
