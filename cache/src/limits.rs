//! The bounds of the tables that cleans fill. Past each of them, a node caches less or cleans more.

use imip_wire::PendingCleans;

/// How many patterns, or words, each table holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The patterns of open rounds, with each of which every answer is compared. Past it, everything is fenced.
    pub open_patterns: usize,
    /// The patterns of rounds that are over. Past it, a slow fetch is not stored and a returning holder empties.
    pub logged_patterns: usize,
    /// The cleans that are kept on disk. Past it, they are widened.
    pub pending_cleans: usize,
    /// The terms that a hub remembers having handed to one mux. Past it, that mux is sent every round.
    pub filter_terms: usize,
}

impl Limits {
    /// A hub's log reaches back for two minutes at a thousand cleans a second.
    pub const HUB: Self = Self { logged_patterns: 1 << 17, ..Self::MUX };
    /// A mux's log only has to outlast its fetches.
    pub const MUX: Self = Self {
        open_patterns: 8192,
        logged_patterns: 8192,
        pending_cleans: PendingCleans::DEFAULT_LIMIT,
        filter_terms: 1 << 18,
    };
}
