//! commd on virtual time, with a stand-in for the hubs.

mod faults;
mod hosts;
mod messages;
mod world;
