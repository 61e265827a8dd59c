//! What a mux keeps on disk.

use std::collections::BTreeMap;

use imip_wire::state::{self, State, StateError};
use imip_wire::{Address, Identity, Name, Pattern, ServerId};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MuxState {
    pub(crate) owner: String,
    /// The hubs that we were last told of, in our order of preference.
    pub(crate) hubs: Vec<Address>,
    /// Which hub each of those addresses belongs to, as far as we have been told.
    #[serde(default)]
    pub(crate) hub_names: BTreeMap<Name, Address>,
    /// Cleans that found no hub.
    pub(crate) cleans: Vec<Pattern>,
}

impl State for MuxState {
    const VERSION: u32 = 1;
}

impl MuxState {
    pub(crate) fn load(bytes: &[u8], id: &ServerId) -> Result<Self, StateError> {
        state::load(bytes, &Identity::Mux(id.clone()).to_string())
    }
}
