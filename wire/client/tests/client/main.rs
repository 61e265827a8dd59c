//! The client against a mock mux.
#![cfg(test)]

mod asking;
mod caching;
mod cleaning;
mod commd;
mod filling;
mod local_hits;
mod mock;
mod reconnecting;
mod serving;
