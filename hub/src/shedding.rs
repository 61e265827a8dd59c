//! Sends muxes to other hubs when this one has too much to do.
//!
//! A mux is moved only if that leaves both hubs better off than this one is now, and no second one until the loads
//! have had time to show the first. So no move can make the other hub send it back.

use imip_wire::Instant;
use imip_wire::control::HubRecord;
use imip_wire::machine::LinkId;

use crate::Hub;
use crate::overload::{OVERLOADED_PERCENT, Verdict};

/// A move must leave the other hub at least this far below overload.
const MARGIN_PERCENT: u32 = 20;

impl Hub {
    /// How many more muxes we want.
    pub(crate) fn room(&self) -> Option<u32> {
        self.config.max_muxes.map(|most| most.saturating_sub(self.links.servers.len() as u32))
    }

    /// Whether a mux that has a working hub would be as well off here, and would not soon be sent away again.
    pub(crate) fn welcomes_returning_muxes(&self) -> bool {
        self.gossip.own().head.not_caching.is_none()
            && self.room() != Some(0)
            && self.overload.cpu_percent() < OVERLOADED_PERCENT - MARGIN_PERCENT
    }

    pub(crate) fn handle_cpu_load(&mut self, now: Instant, percent: u32) {
        let verdict = self.overload.observe(now, percent);
        if self.drain.is_some() {
            return;
        }
        if self.config.max_muxes.is_some_and(|most| self.links.servers.len() > most as usize) {
            let newest = self.links.servers.values().copied().max();
            self.shed(now, newest, OVERLOADED_PERCENT, "there are more than --max-muxes");
        }
        if verdict == Verdict::Shed {
            self.shed_busiest(now);
        }
        if verdict != Verdict::Wait {
            self.links.muxes.values_mut().for_each(|mux| mux.requests = 0);
        }
    }

    /// Moves the busiest mux that the idlest hub can take.
    fn shed_busiest(&mut self, now: Instant) {
        let ceiling = OVERLOADED_PERCENT - MARGIN_PERCENT;
        let spare = self.idlest_hub(ceiling).map_or(0, |hub| ceiling - hub.cpu_percent);
        let total: u64 = self.links.muxes.values().map(|mux| mux.requests).sum();
        let movable =
            self.links.servers.values().filter_map(|link| Some((self.links.muxes.get(link)?.requests, *link)));
        let busiest = movable.filter(|(requests, _)| *requests > 0 && requests * 100 <= total * u64::from(spare)).max();
        self.shed(now, busiest.map(|(_, link)| link), ceiling, "this hub is overloaded");
    }

    fn shed(&mut self, now: Instant, mux: Option<LinkId>, below_percent: u32, reason: &str) {
        let Some((link, target)) = mux.zip(self.idlest_hub(below_percent)) else { return };
        if let Some(mux) = self.links.muxes.get(&link) {
            tracing::info!(server = %mux.id, to = %target.hub, "moving a mux: {reason}");
        }
        self.send_reconnect(now, link, target.address.clone());
    }

    fn idlest_hub(&self, below_percent: u32) -> Option<&HubRecord> {
        let others = self.gossip.records().filter(|record| {
            let head = &record.head;
            let is_fit = !head.draining && head.not_caching.is_none() && head.room != Some(0);
            head.hub != self.config.name && is_fit && head.cpu_percent < below_percent
        });
        others.min_by_key(|record| (record.head.cpu_percent, record.servers.len())).map(|record| &record.head)
    }
}
