//! The simulator's tests: random seeds, and scenarios that stage one order of events each.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test's helpers fail as the test itself does")]

mod checkers;
mod clocks;
mod failover;
mod founding;
mod leases;
mod links;
mod load;
mod placement;
mod quorums;
mod roster;
mod rounds;
mod routing;
mod scale;
mod seeds;
mod stage;
mod state;
