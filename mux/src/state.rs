//! What a mux keeps on disk.

use std::collections::BTreeMap;

use imip_wire::state::{self, State, StateError};
use imip_wire::{Address, Identity, Instant, Name, Pattern, ServerId};
use serde::{Deserialize, Serialize};

use crate::Mux;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MuxState {
    owner: String,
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

impl Mux {
    pub(crate) fn state(&self) -> MuxState {
        MuxState {
            owner: Identity::Mux(self.config.id.clone()).to_string(),
            hubs: self.search.learnt().addresses(),
            hub_names: self.search.learnt().names(),
            cleans: self.cleans.pending().cloned().collect(),
        }
    }

    pub(crate) fn handle_saved(&mut self, now: Instant, result: Result<(), String>) {
        self.warnings.note_save(now, &result);
        self.saver.written(now, result);
    }
}
