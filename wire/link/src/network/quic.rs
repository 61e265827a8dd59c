//! A link as one QUIC connection, with a long-lived stream for each lane.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use imip_wire::Lane;
use imip_wire::machine::Transport;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    ConnectionError, Endpoint, EndpointConfig, MtuDiscoveryConfig, ReadError, RecvStream, SendStream, TransportConfig,
    VarInt, WriteError,
};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;

use super::congestion::CappedCubicFactory;
use super::handshake::{HandshakeError, PeerVerifier};
use super::lanes::{READY, established, expect_byte};
use super::udp::{MAX_PACKET_BYTES, Socket};
use crate::identity::{Certificate, Credentials};
use crate::pipe::{CLOSED_BY_PEER, Established, Pipe};

/// What one lane may have unread at the peer: 80 MB/s across 50 ms.
const LANE_WINDOW_BYTES: u32 = 4 << 20;
/// More than all lanes can use together, so that a stuck one takes nothing from the others.
const LINK_WINDOW_BYTES: u32 = 4 * LANE_WINDOW_BYTES;
/// This only decides how soon a lost first packet is sent again.
const INITIAL_RTT: Duration = Duration::from_millis(25);
/// Daemons notice a silent peer far sooner by their heartbeats. This timeout is for links without heartbeats, such as
/// an admin's.
const IDLE_TIMEOUT_MILLIS: u32 = 30_000;
const KEEP_ALIVE: Duration = Duration::from_secs(8);

/// An endpoint that only dials.
pub(super) fn client_endpoint(socket: UdpSocket) -> io::Result<Endpoint> {
    endpoint(socket, EndpointConfig::default(), None)
}

/// An endpoint that accepts. Its keys are the same after a restart, so it can tell peers at once that their
/// connections are gone.
pub(super) fn server_endpoint(socket: UdpSocket, credentials: &Credentials) -> io::Result<Endpoint> {
    let derive = |purpose: &str| hmac::sign(&credentials.secret, purpose.as_bytes());
    let reset_key = hmac::Key::new(hmac::HMAC_SHA256, derive("imip stateless reset").as_ref());
    let id_key = derive("imip connection id").as_ref().first_chunk().copied().map_or(0, u64::from_le_bytes);
    let mut config = EndpointConfig::new(Arc::new(reset_key));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    // After a restart every mux needs a reset of its own.
    config.min_reset_interval(Duration::from_micros(100));
    endpoint(socket, config, Some(server_config(&PeerVerifier::new(credentials))?))
}

fn endpoint(
    socket: UdpSocket,
    mut config: EndpointConfig,
    server: Option<quinn::ServerConfig>,
) -> io::Result<Endpoint> {
    config.max_udp_payload_size(MAX_PACKET_BYTES).map_err(io::Error::other)?;
    Endpoint::new_with_abstract_socket(config, server, Arc::new(Socket::new(socket)?), Arc::new(quinn::TokioRuntime))
}

fn server_config(verifier: &Arc<PeerVerifier>) -> io::Result<quinn::ServerConfig> {
    let crypto = QuicServerConfig::try_from(verifier.server_config()?).map_err(io::Error::other)?;
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(crypto));
    config.transport_config(transport_config(Lane::ALL.len() as u32));
    config.max_incoming(4096).incoming_buffer_size(64 << 10).incoming_buffer_size_total(4 << 20);
    Ok(config)
}

fn transport_config(streams_from_peer: u32) -> Arc<TransportConfig> {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(MAX_PACKET_BYTES);
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(streams_from_peer.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(LANE_WINDOW_BYTES.into())
        .receive_window(VarInt::MAX)
        .send_window(LINK_WINDOW_BYTES.into())
        .initial_rtt(INITIAL_RTT)
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MILLIS).into()))
        .keep_alive_interval(Some(KEEP_ALIVE))
        .mtu_discovery_config(Some(discovery))
        .congestion_controller_factory(Arc::new(CappedCubicFactory));
    Arc::new(config)
}

/// A connection whose handshake is done.
pub(super) struct Handshaken {
    connection: quinn::Connection,
    verifier: Arc<PeerVerifier>,
    peer: Certificate,
}

pub(super) async fn connect(
    endpoint: &Endpoint,
    address: SocketAddr,
    credentials: &Credentials,
) -> Result<Handshaken, HandshakeError> {
    let verifier = PeerVerifier::new(credentials);
    let crypto = QuicClientConfig::try_from(verifier.client_config()?).map_err(io::Error::other)?;
    let mut config = quinn::ClientConfig::new(Arc::new(crypto));
    config.transport_config(transport_config(0));
    let connecting = endpoint.connect_with(config, address, &address.ip().to_string()).map_err(io::Error::other)?;
    let connection = connecting.await.map_err(|error| explain(&verifier, &error))?;
    Ok(Handshaken { connection, peer: verifier.other_hub()?, verifier })
}

pub(super) async fn accept(
    incoming: quinn::Incoming,
    credentials: &Credentials,
) -> Result<Established, HandshakeError> {
    let verifier = PeerVerifier::new(credentials);
    let connecting =
        incoming.accept_with(Arc::new(server_config(&verifier)?)).map_err(|error| explain(&verifier, &error))?;
    let connection = connecting.await.map_err(|error| explain(&verifier, &error))?;
    let handshaken = Handshaken { connection, peer: verifier.peer()?, verifier };
    let lanes = accept_lanes(&handshaken.connection).await;
    handshaken.establish(lanes)
}

impl Handshaken {
    /// The dialler's second step.
    pub(super) async fn open_lanes(self) -> Result<Established, HandshakeError> {
        let lanes = open_lanes(&self.connection).await;
        self.establish(lanes)
    }

    fn establish(self, lanes: io::Result<Vec<QuicPipe>>) -> Result<Established, HandshakeError> {
        let lanes = lanes.map_err(|error| match self.connection.close_reason() {
            Some(reason) => explain(&self.verifier, &reason),
            None => error.into(),
        })?;
        let pipes = lanes.into_iter().map(|lane| Box::new(lane) as Box<dyn Pipe>).collect();
        Ok(established(self.peer, self.connection.remote_address(), Transport::Quic, pipes))
    }
}

async fn open_lanes(connection: &quinn::Connection) -> io::Result<Vec<QuicPipe>> {
    let mut pipes = Vec::new();
    for lane in Lane::ALL {
        let mut pipe = QuicPipe::new(lane, connection.open_bi().await?)?;
        pipe.send.write_all(&[lane as u8]).await?;
        pipes.push(pipe);
    }
    expect_byte(&mut pipes[Lane::Control as usize].receive, READY).await?;
    Ok(pipes)
}

async fn accept_lanes(connection: &quinn::Connection) -> io::Result<Vec<QuicPipe>> {
    let mut pipes = Vec::new();
    for lane in Lane::ALL {
        let mut pipe = QuicPipe::new(lane, connection.accept_bi().await?)?;
        expect_byte(&mut pipe.receive, lane as u8).await?;
        pipes.push(pipe);
    }
    pipes[Lane::Control as usize].send.write_all(&[READY]).await?;
    Ok(pipes)
}

fn explain(verifier: &PeerVerifier, error: &ConnectionError) -> HandshakeError {
    // QUIC carries a TLS alert as 0x100 plus its number.
    let alert = match error {
        ConnectionError::ConnectionClosed(close) => u64::from(close.error_code).checked_sub(0x100),
        _ => None,
    };
    verifier.explain(alert.and_then(|alert| u8::try_from(alert).ok()).map(Into::into), describe(error))
}

fn describe(error: &ConnectionError) -> io::Error {
    match error {
        ConnectionError::ApplicationClosed(_) => io::Error::other(CLOSED_BY_PEER),
        ConnectionError::Reset => io::Error::other("the peer has restarted, or has given the connection up"),
        ConnectionError::TimedOut => io::Error::other("the peer has fallen silent"),
        other => io::Error::other(other.to_string()),
    }
}

/// One lane. The connection closes when the last is dropped.
struct QuicPipe {
    send: SendStream,
    receive: RecvStream,
}

impl QuicPipe {
    fn new(lane: Lane, (send, receive): (SendStream, RecvStream)) -> io::Result<Self> {
        send.set_priority(-(lane as i32))?;
        Ok(Self { send, receive })
    }
}

impl Pipe for QuicPipe {
    fn poll_read(&mut self, cx: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        self.receive.poll_read(cx, buffer).map_err(|error| match error {
            ReadError::ConnectionLost(reason) => describe(&reason),
            other => other.into(),
        })
    }

    fn poll_write(&mut self, cx: &mut Context, chunks: &mut [Bytes]) -> Poll<io::Result<usize>> {
        // This future keeps no state of its own, so it can be made anew for each poll.
        pin!(self.send.write_chunks(chunks)).poll(cx).map_ok(|written| written.bytes).map_err(|error| match error {
            WriteError::ConnectionLost(reason) => describe(&reason),
            WriteError::Stopped(_) => io::Error::other(CLOSED_BY_PEER),
            other => other.into(),
        })
    }

    fn poll_finish(&mut self, _: &mut Context) -> Poll<()> {
        let _ = self.send.finish();
        Poll::Ready(())
    }
}
