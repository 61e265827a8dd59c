//! Links between daemons: QUIC, or TLS over TCP on the same port number.
//!
//! A link is made in two steps. First the handshake shows the dialler who is there; several may run side by side.
//! Then the one that won is given its lanes, each opened with its number as one byte, and the acceptor answers
//! [`READY`] on the control lane. A TLS 1.3 client finishes its handshake before its own certificate is judged, so only
//! that byte tells it that it was let in.

mod accept;
mod congestion;
mod dial;
mod handshake;
mod quic;
mod resolve;
mod tls;
mod udp;

use std::io;
use std::net::SocketAddr;

use imip_wire::machine::{Peer, Transport};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::Certificate;
use crate::pipe::{Established, Pipe};
pub use accept::NetworkListener;
pub(crate) use dial::Dialler;
pub use resolve::{Order, Resolved, Resolver};

/// Names this way of making lanes. A TLS client that offers no ALPN gets one connection of plain messages.
const ALPN: &[u8] = b"imip/1";
const READY: u8 = b'+';

/// Why a handshake gave no link.
#[derive(Clone, Debug, PartialEq, Eq)]
enum HandshakeError {
    /// The other end has our own key.
    Itself,
    /// One end does not accept the other's certificate. No other transport would fare better.
    Refused(String),
    /// Anything else.
    Failed(String),
}

impl From<io::Error> for HandshakeError {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

fn established(
    certificate: Certificate,
    mut address: SocketAddr,
    transport: Transport,
    pipes: Vec<Box<dyn Pipe>>,
) -> Established {
    // An IPv4 peer of a socket that takes both families shows as ::ffff:a.b.c.d.
    address.set_ip(address.ip().to_canonical());
    let peer = Peer::Remote { identity: certificate.identity.clone(), address, transport };
    Established { peer, certificate: Some(Box::new(certificate)), pipes }
}

async fn expect_byte(stream: &mut (impl AsyncRead + Unpin), expected: u8) -> io::Result<()> {
    if stream.read_u8().await? == expected { Ok(()) } else { Err(unexpected_opening()) }
}

fn unexpected_opening() -> io::Error {
    io::Error::other("the peer does not open its lanes as imip/1 says")
}
