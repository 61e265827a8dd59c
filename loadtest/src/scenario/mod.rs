//! The rows of the comparison. To add one, write a function that returns its findings and list it in [`ALL`].

mod bulk;
mod clean;
mod durable;
mod faults;
mod links;
mod memory;
mod python;
mod replay;
mod rounds;
mod rust_cache;
mod services;
mod speed;
mod web;

use std::time::Duration;

use anyhow::Result;
pub use replay::Replay;
pub use rounds::{Contender, Metric};

use crate::report::Finding;
use crate::system::{MEMCACHED, NATS, NGINX, Peer, Programs, REDIS, VARNISH, WRK};

/// One part of the comparison, which starts its own servers and stops them again.
#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    /// What selects it.
    pub name: &'static str,
    /// What it measures.
    pub about: &'static str,
    /// The other servers that it needs.
    pub peers: &'static [Peer],
    /// Measures it.
    pub run: fn(&Bench) -> Result<Vec<Finding>>,
}

/// Every scenario, in the order in which they run.
pub const ALL: &[Scenario] = &[
    Scenario {
        name: "uncached",
        about: "Uncached over two hubs, 411 B, 128 in flight",
        peers: &[NATS],
        run: speed::uncached,
    },
    Scenario {
        name: "uncached-serial",
        about: "Uncached over two hubs, 411 B, one at a time",
        peers: &[NATS],
        run: speed::uncached_serial,
    },
    Scenario {
        name: "uncached-64k",
        about: "Uncached over two hubs, 64 KiB, 16 in flight",
        peers: &[NATS],
        run: speed::uncached_64k,
    },
    Scenario {
        name: "python",
        about: "Hits from Python, 411 B, one call at a time",
        peers: &[REDIS, python::PYTHON],
        run: python::clients,
    },
    Scenario {
        name: "hit-100k",
        about: "Hit at the mux, 411 B, 100,000 keys, 128 in flight",
        peers: &[REDIS, MEMCACHED],
        run: speed::hit_100k,
    },
    Scenario {
        name: "hit",
        about: "Hit at the mux, 411 B, 1,000 keys, 128 in flight",
        peers: &[REDIS, MEMCACHED],
        run: speed::hit,
    },
    Scenario {
        name: "hit-serial",
        about: "Hit at the mux, 411 B, 1,000 keys, one at a time",
        peers: &[REDIS, MEMCACHED],
        run: speed::hit_serial,
    },
    Scenario {
        name: "proxy-hit",
        about: "Hit at mi_proxy, 4 KiB, wrk -t1 -c32",
        peers: &[NGINX, VARNISH, WRK],
        run: web::hit,
    },
    Scenario {
        name: "proxy-stale",
        about: "Reads after racing writes, three proxies",
        peers: &[VARNISH],
        run: web::stale,
    },
    Scenario {
        name: "rust-cache",
        about: "Hit inside the process through Rust's Cache, 411 B, 1,000 keys, one thread",
        peers: &[REDIS],
        run: rust_cache::local_hits,
    },
    Scenario { name: "clean", about: "Confirmed clean, 3 hubs, 10 muxes", peers: &[], run: clean::confirmed },
    Scenario {
        name: "clean-index",
        about: "Clean that matches 10 of 1,000,000 entries",
        peers: &[],
        run: clean::index,
    },
    Scenario {
        name: "clean-tags",
        about: "Clean by a tag on 10 of 1,000,000 entries with 20 tags each",
        peers: &[],
        run: clean::by_tag,
    },
    Scenario {
        name: "clean-muxes",
        about: "Cleans while muxes hold other objects",
        peers: &[],
        run: clean::many_muxes,
    },
    Scenario { name: "sick-mux", about: "A hot key beside a sick, idle mux", peers: &[], run: faults::idle_mux },
    Scenario {
        name: "sick-holder",
        about: "A hot key beside a sick mux that reads it",
        peers: &[],
        run: faults::holding_mux,
    },
    Scenario { name: "replay", about: "Fetches for a trace, same memory", peers: &[REDIS], run: replay::misses },
    Scenario { name: "bulk", about: "Small requests while 16 MiB bodies stream", peers: &[], run: bulk::tail },
    Scenario {
        name: "commd",
        about: "A synchronous commd message over two hubs, 411 B",
        peers: &[],
        run: services::commd,
    },
    Scenario {
        name: "its",
        about: "An ITS message and its answer over two hubs, 411 B",
        peers: &[],
        run: services::its,
    },
    Scenario { name: "idle-mux", about: "An idle mux", peers: &[], run: memory::idle_mux },
    Scenario {
        name: "entry-size",
        about: "Resident memory an entry, 100 B bodies",
        peers: &[REDIS],
        run: memory::entry,
    },
    Scenario { name: "resize", about: "Objects change size in a 64 MiB cache", peers: &[], run: memory::resize },
    Scenario { name: "churn", about: "Churn at ten times the cache, 4 KiB objects", peers: &[], run: memory::churn },
    Scenario {
        name: "churn-small",
        about: "Churn at ten times the cache, 64 B objects",
        peers: &[],
        run: memory::churn_small,
    },
    Scenario { name: "idle-mids", about: "10,000 idle mids on one mux", peers: &[], run: memory::idle_mids },
    Scenario { name: "links", about: "500 idle muxes on one hub", peers: &[], run: links::crowded_hub },
    Scenario {
        name: "ecs",
        about: "ECS, 1 KiB, synced at both ends, 128 in flight",
        peers: &[NATS],
        run: durable::ecs,
    },
];

/// What every scenario is given.
#[derive(Clone, Debug)]
pub struct Bench {
    /// IMIP's programs.
    pub programs: Programs,
    /// How many samples are taken of each side.
    pub rounds: usize,
    /// How long one sample lasts.
    pub round: Duration,
    /// The run only shows that the scenarios work: sizes are cut, and nothing is judged.
    pub quick: bool,
    /// The settings of the scenario `replay`.
    pub replay: Replay,
}

impl Bench {
    /// A count or size, or a hundredth of it in a quick run.
    pub fn scaled(&self, full: u64) -> u64 {
        if self.quick { full.div_ceil(100) } else { full }
    }
}
