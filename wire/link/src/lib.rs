//! IMIP's connections: Unix sockets, QUIC, TLS, identities and names.

pub mod ca;
mod durable;
mod identity;

pub use identity::{Certificate, Credentials, Date, IdentityError, Role};
