//! IMIP's connections: Unix sockets, QUIC, TLS, identities and names.
//!
//! A daemon loads its [`Credentials`], opens its [`StateFolder`], binds a [`NetworkListener`] or a [`LocalListener`],
//! and hands them to a [`Driver`] together with its [`imip_wire::machine::Machine`]. A tool that only talks to a hub
//! opens a [`Connection`]. Identities come from the [`ca`].
//!
//! To follow a message from socket to socket, read `driver/link.rs`, `driver/reader.rs`, `driver/core.rs` and
//! `driver/writer.rs`.

pub mod ca;
mod clock;
mod connection;
mod descriptors;
mod driver;
mod durable;
mod error;
mod identity;
mod local;
mod network;
mod pipe;
mod state;
mod throttle;

pub use clock::now;
pub use connection::Connection;
pub use driver::{Driver, DriverConfig, Handle, QueueLimits};
pub use error::SetupError;
pub use identity::{Certificate, Credentials, Date, IdentityError, Role};
pub use local::{DEFAULT_SOCKET_MODE, LocalListener};
pub use network::{NetworkListener, Order, Resolved, Resolver};
pub use state::StateFolder;
