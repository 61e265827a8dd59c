//! What a hub keeps on disk.

use imip_wire::control::Member;
use imip_wire::state::{self, State, StateError};
use imip_wire::{Identity, Name, Now, Pattern};
use serde::{Deserialize, Serialize};

use crate::Hub;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HubState {
    owner: String,
    pub(crate) incarnation: u64,
    /// The longest lease that we may have granted, which a restart with a shorter `--lease` must still wait out.
    pub(crate) lease_ms: u64,
    pub(crate) hubs: Vec<Member>,
    /// Cleans that were answered with `unreached`, to be run again.
    pub(crate) unconfirmed: Vec<Pattern>,
}

impl State for HubState {
    const VERSION: u32 = 1;
}

impl HubState {
    pub(crate) fn load(bytes: &[u8], hub: &Name) -> Result<Self, StateError> {
        let state: Self = state::load(bytes, &Identity::Hub(hub.clone()).to_string())?;
        // With a roster that has been emptied, the hub would found a cluster of its own.
        if !state.hubs.iter().any(|member| member.name == *hub) {
            return Err(StateError::Damaged(format!("its list of hubs lacks {hub} itself")));
        }
        Ok(state)
    }
}

impl Hub {
    pub(crate) fn state(&self) -> HubState {
        HubState {
            owner: Identity::Hub(self.config.name.clone()).to_string(),
            incarnation: self.gossip.own().head.stamp.incarnation,
            lease_ms: self.timing.lease.max(self.lease_state.inherited_lease()).as_millis() as u64,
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
        self.announce_soon(now.mono);
    }
}
