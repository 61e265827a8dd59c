//! Tests that start the real programs. Each module is one topic, and `harness` is what they share.

#![expect(clippy::unwrap_used, clippy::panic, reason = "in a test's helpers too, a panic is how it fails")]

mod harness;

mod certificates;
mod cleans;
mod client;
mod client_cache;
mod command_line;
mod commd;
mod contract;
mod ecs;
mod fills;
mod hits;
mod its;
mod local;
mod monitoring;
mod overload;
mod partitions;
mod proxy;
mod reload;
mod restarts;
mod serve;
mod soak;
mod state;
mod systemd;
