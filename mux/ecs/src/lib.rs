//! ECS: durable, ordered, encrypted messages between nodes, carried by IMIP requests.
//!
//! To follow one message, read in this order:
//!
//! | module | what it does to the message |
//! |---|---|
//! | `store` | gives it a number and syncs it to disk |
//! | `sequencer` | decides when it is sent, and on the other node when it is accepted; no I/O |
//! | `packet`, `openpgp` | write it down, sign and encrypt it |
//! | `daemon` | carries it through the mux, and gives it to `MSG_PROC` or a mid |
//!
//! [`cli`] holds the programs `ecs` and `ecstool`. Applications use `imip_client::ecs`, not this crate.

pub mod cli;
mod clock;
mod config;
mod daemon;
mod error;
mod folder;
mod id;
mod journal;
mod mbox;
mod message;
mod name;
mod note;
mod openpgp;
mod packet;
mod perl_ecs;
mod sequencer;
mod store;

pub use config::{AckWhen, Config};
pub use daemon::{Daemon, Launch};
pub use error::Error;
pub use name::{Mark, NodeName};
pub use packet::packet_round_trips;
