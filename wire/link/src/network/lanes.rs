//! The step that QUIC and TLS share after the handshake: opening the lanes.
//!
//! A link is made in two steps. First the handshake shows the dialler who is there; several may run side by side.
//! Then the one that won is given its lanes, each opened with its number as one byte, and the acceptor answers
//! [`READY`] on the control lane. A TLS 1.3 client finishes its handshake before its own certificate is judged, so only
//! that byte tells it that it was let in.

use std::io;
use std::net::SocketAddr;

use imip_wire::machine::{Peer, Transport};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::identity::Certificate;
use crate::pipe::{Established, Pipe};

pub(super) const READY: u8 = b'+';

pub(super) fn established(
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

pub(super) async fn expect_byte(stream: &mut (impl AsyncRead + Unpin), expected: u8) -> io::Result<()> {
    if stream.read_u8().await? == expected { Ok(()) } else { Err(unexpected_opening()) }
}

pub(super) fn unexpected_opening() -> io::Error {
    io::Error::other("the peer does not open its lanes as imip/1 says")
}
