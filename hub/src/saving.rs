//! Writing the hub's state to disk.

use imip_wire::{Identity, Now};

use crate::Hub;
use crate::state::HubState;

impl Hub {
    pub(crate) fn state(&self) -> HubState {
        HubState {
            owner: Identity::Hub(self.config.name.clone()).to_string(),
            incarnation: self.gossip.own().head.stamp.incarnation,
            lease_ms: self.timing.lease.max(self.own_lease.inherited()).as_millis() as u64,
            hubs: self.membership.roster().members(),
            unconfirmed: self.cleans.unconfirmed().cloned().collect(),
        }
    }

    pub(crate) fn handle_saved(&mut self, now: Now, result: Result<(), String>) {
        self.warnings.note_save(now.mono, &result);
        self.saver.written(now.mono, result);
        if let Some(stored) = self.saver.stored() {
            self.membership.set_stored(&stored.hubs);
        }
        self.review_membership(now);
        self.review_lease(now);
        self.publish_head_soon(now.mono);
    }
}
