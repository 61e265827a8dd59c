//! What an operator decides about a hub.

use std::time::Duration;

use imip_cache::{LeaseTiming, Limits};
use imip_wire::{Address, MAX_TIMEOUT, Name};

/// A hub's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// The name in its certificate.
    pub name: Name,
    /// Where others should dial it.
    pub address: Address,
    /// Hubs to join through. With none, no `expect_hubs` and no state, it founds a cluster at once.
    pub peers: Vec<Address>,
    /// Without state, it founds no cluster until this many hubs have met.
    pub expect_hubs: Option<u32>,
    /// The size of its cache.
    pub cache_bytes: u64,
    /// The bounds of the tables that cleans fill.
    pub limits: Limits,
    /// The length of a lease, which must be the same on every hub.
    pub lease: Duration,
    /// Lets a server ask for requesters of other deployments.
    pub trust_requesters: bool,
    /// With more muxes than this, it sends some to hubs that have room.
    pub max_muxes: Option<u32>,
    /// How long it waits for work in hand when it is asked to stop.
    pub drain_timeout: Duration,
}

impl Config {
    /// The default settings.
    pub fn new(name: Name, address: Address) -> Self {
        Self {
            name,
            address,
            peers: Vec::new(),
            expect_hubs: None,
            cache_bytes: 256 << 20,
            limits: Limits::HUB,
            lease: LeaseTiming::default().lease,
            trust_requesters: false,
            max_muxes: None,
            drain_timeout: MAX_TIMEOUT,
        }
    }
}
