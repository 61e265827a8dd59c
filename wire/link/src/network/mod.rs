//! Links between daemons: QUIC, or TLS over TCP on the same port number.

mod accept;
mod congestion;
mod dial;
mod handshake;
mod lanes;
mod quic;
mod resolve;
mod tls;
mod udp;

pub use accept::NetworkListener;
pub(crate) use dial::Dialler;
pub use resolve::{Order, Resolved, Resolver};
