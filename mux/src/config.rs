//! What an operator decides about a mux.

use std::time::Duration;

use imip_cache::{LeasedCache, Limits};
use imip_wire::generations::GenerationTable;
use imip_wire::{Address, MAX_TIMEOUT, ServerId};

use crate::programs::ProgramNamer;

/// A mux's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// The deployment and server in its certificate.
    pub id: ServerId,
    /// The hubs to try first, in order. It learns of the others from them.
    pub hubs: Vec<Address>,
    /// The customers that this server has; none means any.
    pub customers: Vec<String>,
    /// The size of its cache.
    pub cache_bytes: u64,
    /// The bounds of the tables that cleans fill.
    pub limits: Limits,
    /// The table that lets mids serve hits from their own memory. The driver must pass them its descriptor.
    pub generations: Option<GenerationTable>,
    /// How long it waits for work in hand when it is asked to stop.
    pub drain_timeout: Duration,
    /// Asked at most once for each mid, when a status is made and another process serves one of the mid's types.
    pub program_namer: ProgramNamer,
    /// The settings of its commd.
    pub commd: crate::commd::Config,
}

impl Config {
    /// How many words the table of generations needs for a cache of this size.
    pub fn generation_words(cache_bytes: u64) -> usize {
        LeasedCache::generation_words(cache_bytes)
    }

    /// The default settings.
    pub fn new(id: ServerId, hubs: Vec<Address>) -> Self {
        Self {
            id,
            hubs,
            customers: Vec::new(),
            cache_bytes: 64 << 20,
            limits: Limits::MUX,
            generations: None,
            drain_timeout: MAX_TIMEOUT,
            program_namer: |_| None,
            commd: Default::default(),
        }
    }
}
