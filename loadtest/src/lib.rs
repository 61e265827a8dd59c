//! A load generator that measures IMIP beside NATS, Redis and memcached.
//!
//! A [`system`] starts real servers on loopback and offers them as a [`load::Target`]. The one generator in [`load`]
//! drives any target through its [`protocol`], checks every body, and returns a [`load::Sample`]. A [`scenario`] takes
//! samples in alternating rounds and judges them, and [`report`] prints and draws what it found.

pub mod cli;
pub mod clock;
pub mod connection;
pub mod interrupt;
pub mod load;
pub mod object;
pub mod progress;
pub mod protocol;
pub mod report;
pub mod responder;
pub mod scenario;
pub mod system;
