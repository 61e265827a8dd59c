//! The crate as its users meet it: real folders, real loopback sockets, and a toy machine in the driver.
#![cfg(test)]

mod backpressure;
mod certificates;
mod chains;
mod driver;
mod identities;
mod local;
mod names;
mod rig;
mod table;
mod trace;
mod transports;
