//! The answers that a mid keeps in its own memory, under its mux's table of generations.

use std::cell::Cell;
use std::collections::BTreeMap;

use imip_wire::Instant;
use imip_wire::generations::{CopyStamp, FIRST_SLOT_WORD, GenerationTable, LEASE_WORD};

use crate::Item;

/// The copies that belong to one table. A mid goes on serving them when its link has closed.
pub(crate) struct Copies {
    table: GenerationTable,
    entries: BTreeMap<Item, (CopyStamp, usize)>,
}

/// The check of one copy. It has three steps, and the mid can be frozen between them.
pub(super) struct Check {
    pub(super) stamp: CopyStamp,
    /// The work that made the copy.
    pub(super) work: usize,
    table: GenerationTable,
    /// The lease, the generation and the clock, as they were when the check began.
    at_first: (Option<u64>, Option<u64>, Instant),
}

impl Copies {
    pub(crate) fn new(table: GenerationTable) -> Self {
        Self { table, entries: BTreeMap::new() }
    }

    pub(super) fn keep(&mut self, item: Item, stamp: CopyStamp, work: usize) {
        self.entries.insert(item, (stamp, work));
    }

    /// Begins the check of this item's copy, if there is one. `clock` is that of the mid's server.
    pub(super) fn check(&self, item: Item, clock: Instant) -> Option<Check> {
        let ((stamp, work), table) = (*self.entries.get(&item)?, self.table.clone());
        let at_first = (table.load(LEASE_WORD), table.load(FIRST_SLOT_WORD + stamp.slot as usize), clock);
        Some(Check { stamp, work, table, at_first })
    }
}

impl Check {
    /// Whether the copy may be served. The first `early_steps` see what held when the check began.
    pub(super) fn finish(&self, early_steps: u32, clock: Instant) -> bool {
        let (steps, (lease, generation, first_clock)) = (Cell::new(0), self.at_first);
        let is_early = || steps.replace(steps.get() + 1) < early_steps;
        let load = |word| match is_early() {
            true if word == LEASE_WORD => lease,
            true => generation,
            false => self.table.load(word),
        };
        self.stamp.is_valid(load, || if is_early() { first_clock } else { clock })
    }
}
