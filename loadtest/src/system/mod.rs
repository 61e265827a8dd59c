//! Starts the real servers on loopback, watches what they use, and leaves nothing of them behind.

pub mod bounded;
pub mod imip;
pub mod nats;
mod program;
mod server;
mod site;
pub mod stores;
pub mod web;

pub use program::{MEMCACHED, NATS, NGINX, Peer, Programs, REDIS, VARNISH, WRK};
pub use server::{CpuMeter, Server};
pub use site::{Site, TETHER, free_address, raise_file_limit, tether};
