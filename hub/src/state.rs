//! What a hub keeps on disk.

use imip_wire::control::Member;
use imip_wire::state::{self, State, StateError};
use imip_wire::{Identity, Name, Pattern};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HubState {
    pub(crate) owner: String,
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
