//! IMIP's messages, their codec and the table of per-hop references. Nothing here does I/O or reads a clock.
//!
//! Bytes become a [`Message`] in the [`Decoder`]. A node then reads it once into its typed form: a [`Request`], a
//! [`Response`], a [`Failure`], a [`Pattern`] or one of the [`control`] messages. Hub and mux are each a
//! [`machine::Machine`] that takes such messages in and gives others out.

mod address;
mod backoff;
pub mod commd;
pub mod control;
mod decode;
mod failure;
mod fields;
pub mod generations;
mod hash;
mod header;
mod key;
mod kind;
mod lookup;
pub mod machine;
mod message;
mod name;
mod pattern;
mod pending_cleans;
mod reasons;
mod reference;
mod references;
pub mod report;
mod request;
mod reserve;
mod response;
mod scan;
pub mod state;
mod table;
pub mod text;
mod time;
pub mod typed;
mod warning;

pub use address::{Address, DEFAULT_PORT, InvalidAddress};
pub use backoff::Backoff;
pub use decode::{Decoder, Fault, Limits};
pub use failure::{Code, Failure, Loss, excerpt};
pub use fields::{Fields, FieldsBuilder, InvalidField};
pub use hash::stable_hash;
pub use key::Key;
pub use kind::Kind;
pub use lookup::{Lookup, UnreadRequest};
pub use message::{Lane, Message};
pub use name::{Identity, InvalidName, Name, NodeId, ServerId};
pub use pattern::{Pattern, Subject};
pub use pending_cleans::{Mark, PendingCleans};
pub use reasons::{NotShared, NotStored, Why};
pub use reference::Ref;
pub use references::References;
pub use request::{Fill, Hop, MAX_MIDS_PER_REQUEST, MAX_TIMEOUT, READ_TYPES, Request};
pub use reserve::fits_reserve;
pub use response::{MAX_TAGS, Response, StaleWindows};
pub use table::Table;
pub use time::{Instant, MAX_CLOCK_OFFSET, Now, PeerUptime, WallTime};
pub use typed::Typed;
pub use warning::Warning;

/// The `version` that our hellos carry. Version 1 has leases and rounds. Version 2 adds tags, fills, announced cleans,
/// catching up after a lapse, and rounds that carry several cleans or leave a mux out.
pub const VERSION: u32 = 2;

/// Fields whose key starts with this belong to one hop. They never pass through, and a mid cannot set them.
pub const HOP_PREFIX: &str = "imip_";
