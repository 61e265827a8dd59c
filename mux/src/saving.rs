//! Writing the mux's state to disk.

use imip_wire::{Identity, Instant};

use crate::Mux;
use crate::state::MuxState;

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
