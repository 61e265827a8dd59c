//! The simulator's tests: random seeds, and scenarios that stage one order of events each.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test's helpers fail as the test itself does")]

mod announcements;
mod catching_up;
mod checkers;
mod cleans;
mod clocks;
mod copies;
mod expired;
mod failover;
mod fills;
mod filters;
mod founding;
mod leases;
mod links;
mod load;
mod permits;
mod placement;
mod probation;
mod quorums;
mod roster;
mod rounds;
mod routing;
mod scale;
mod seeds;
mod sharing;
mod stage;
mod state;
mod timeouts;
