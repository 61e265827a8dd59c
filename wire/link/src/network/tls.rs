//! A link over TCP: one TLS connection for each lane, or a single one for a peer that offers no ALPN.
//!
//! The acceptor answers the control lane's number with a random token. The other lanes send it after their own
//! numbers, and join that link if they come with the same key.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use imip_wire::Lane;
use imip_wire::machine::Transport;
use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::handshake::{ALPN, HandshakeError, NO_CERTIFICATE, PeerVerifier};
use super::lanes::{READY, established, expect_byte, unexpected_opening};
use crate::identity::{Certificate, Credentials, random};
use crate::pipe::{Established, Pipe, write_slices};

/// Rustls asks for 4 KiB at a time, which without a buffer is a system call each.
const READ_BUFFER_BYTES: usize = 32 << 10;
/// With the three probes below, a peer that has vanished from an idle link is noticed within a minute.
const KEEP_ALIVE_IDLE: Duration = Duration::from_secs(30);
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEP_ALIVE_PROBES: u32 = 3;

type Stream = TlsStream<BufReader<TcpStream>>;
type Token = [u8; 16];

/// A connection whose handshake is done.
pub(super) struct Handshaken {
    stream: Stream,
    address: SocketAddr,
    verifier: Arc<PeerVerifier>,
    peer: Certificate,
}

pub(super) async fn connect(address: SocketAddr, credentials: &Credentials) -> Result<Handshaken, HandshakeError> {
    let socket = TcpStream::connect(address).await.map_err(|error| match error.kind() {
        ErrorKind::ConnectionRefused => {
            io::Error::other("connection refused; check the address, and that a hub runs there")
        }
        _ => error,
    })?;
    let (verifier, socket) = (PeerVerifier::new(credentials), prepare(socket)?);
    let connecting = TlsConnector::from(verifier.client_config()?).connect(address.ip().into(), socket);
    let stream = connecting.await.map_err(|error| explain(&verifier, error))?.into();
    Ok(Handshaken { stream, address, peer: verifier.other_hub()?, verifier })
}

impl Handshaken {
    /// The dialler's second step.
    pub(super) async fn open_lanes(mut self, credentials: &Credentials) -> Result<Established, HandshakeError> {
        if !has_lanes(&self.stream) {
            return Ok(self.establish(Vec::new()));
        }
        let mut token = Token::default();
        let asking = async {
            send(&mut self.stream, &[Lane::Control as u8]).await?;
            self.stream.read_exact(&mut token).await
        };
        asking.await.map_err(|error| explain(&self.verifier, error))?;
        let (address, hub) = (self.address, &self.peer);
        let open = async |lane: Lane| {
            let mut further = connect(address, credentials).await?;
            if further.peer.public_key != hub.public_key {
                return Err(HandshakeError::Failed(
                    "several hubs answer at this address; give each its own".to_owned(),
                ));
            }
            send(&mut further.stream, &[&[lane as u8], &token[..]].concat()).await?;
            Ok(further.stream)
        };
        let (small, bulk) = tokio::try_join!(open(Lane::Small), open(Lane::Bulk))?;
        expect_byte(&mut self.stream, READY).await?;
        Ok(self.establish(vec![small, bulk]))
    }

    fn establish(self, further: Vec<Stream>) -> Established {
        let pipes = [self.stream].into_iter().chain(further).map(|stream| Box::new(stream) as Box<dyn Pipe>).collect();
        established(self.peer, self.address, Transport::Tls, pipes)
    }
}

/// Which connection a link waits for: the token, the lane's number and the peer's public key.
type Awaited = (Token, u8, Vec<u8>);

/// Matches a link's second and third connections to its first. Each entry belongs to a handshake in progress.
#[derive(Default)]
pub(super) struct PendingLanes(Mutex<HashMap<Awaited, oneshot::Sender<Stream>>>);

impl PendingLanes {
    /// Runs the acceptor's side of one connection. `None` means that it has joined another's link.
    pub(super) async fn accept(
        &self,
        socket: TcpStream,
        credentials: &Credentials,
    ) -> Result<Option<Established>, HandshakeError> {
        let (address, verifier) = (socket.peer_addr()?, PeerVerifier::new(credentials));
        let stream = match TlsAcceptor::from(verifier.server_config()?).accept(prepare(socket)?).into_fallible().await {
            Ok(stream) => stream.into(),
            Err((error, socket)) => {
                linger(socket).await;
                return Err(explain(&verifier, error));
            }
        };
        let mut first = Handshaken { stream, address, peer: verifier.peer()?, verifier };
        if !has_lanes(&first.stream) {
            return Ok(Some(first.establish(Vec::new())));
        }
        let lane = first.stream.read_u8().await?;
        if lane != Lane::Control as u8 {
            let mut token = Token::default();
            first.stream.read_exact(&mut token).await?;
            let link = self.waiting().remove(&(token, lane, first.peer.public_key)).ok_or_else(unexpected_opening)?;
            let _ = link.send(first.stream);
            return Ok(None);
        }
        let token = random()?;
        let [small, bulk] = [Lane::Small, Lane::Bulk].map(|lane| self.expect(token, lane, &first.peer));
        send(&mut first.stream, &token).await?;
        let (small, bulk) = tokio::try_join!(small, bulk).map_err(|_| unexpected_opening())?;
        send(&mut first.stream, &[READY]).await?;
        Ok(Some(first.establish(vec![small, bulk])))
    }

    fn expect(&self, token: Token, lane: Lane, peer: &Certificate) -> oneshot::Receiver<Stream> {
        let ((sender, receiver), mut waiting) = (oneshot::channel(), self.waiting());
        waiting.retain(|_, link| !link.is_closed());
        waiting.insert((token, lane as u8, peer.public_key.clone()), sender);
        receiver
    }

    fn waiting(&self) -> MutexGuard<'_, HashMap<Awaited, oneshot::Sender<Stream>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn prepare(socket: TcpStream) -> io::Result<BufReader<TcpStream>> {
    socket.set_nodelay(true)?;
    sockopt::set_socket_keepalive(&socket, true)?;
    sockopt::set_tcp_keepidle(&socket, KEEP_ALIVE_IDLE)?;
    sockopt::set_tcp_keepintvl(&socket, KEEP_ALIVE_INTERVAL)?;
    sockopt::set_tcp_keepcnt(&socket, KEEP_ALIVE_PROBES)?;
    Ok(BufReader::with_capacity(READ_BUFFER_BYTES, socket))
}

/// Lets a refused peer read the alert that says why. Closing over unread input would reset the connection instead.
async fn linger(mut socket: BufReader<TcpStream>) {
    let _ = socket.shutdown().await;
    let (mut rest, mut nowhere) = (socket.take(READ_BUFFER_BYTES as u64), tokio::io::sink());
    let _ = tokio::time::timeout(Duration::from_millis(500), tokio::io::copy_buf(&mut rest, &mut nowhere)).await;
}

fn has_lanes(stream: &Stream) -> bool {
    stream.get_ref().1.alpn_protocol() == Some(ALPN)
}

async fn send(stream: &mut Stream, bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

fn explain(verifier: &PeerVerifier, error: io::Error) -> HandshakeError {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::AlertReceived(alert)) => verifier.explain(Some(*alert), &error),
        Some(rustls::Error::NoCertificatesPresented) => HandshakeError::Refused(NO_CERTIFICATE.to_owned()),
        Some(rustls::Error::PeerIncompatible(_)) => {
            HandshakeError::Refused("the peer does not speak TLS 1.3".to_owned())
        }
        Some(rustls::Error::InvalidMessage(_)) => HandshakeError::Failed("the peer does not speak TLS".to_owned()),
        _ => verifier.explain(None, error),
    }
}

impl Pipe for Stream {
    fn poll_read(&mut self, cx: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut buffer = ReadBuf::new(buffer);
        Poll::Ready(match ready!(AsyncRead::poll_read(Pin::new(self), cx, &mut buffer)) {
            // Messages carry their lengths, so a missing close_notify hides no truncation.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(0),
            result => result.map(|()| buffer.filled().len()),
        })
    }

    fn poll_write(&mut self, cx: &mut Context, chunks: &mut [Bytes]) -> Poll<io::Result<usize>> {
        write_slices(chunks, |slices| Pin::new(self).poll_write_vectored(cx, slices))
    }

    fn poll_flush(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        AsyncWrite::poll_flush(Pin::new(self), cx)
    }

    fn poll_finish(&mut self, cx: &mut Context) -> Poll<()> {
        Pin::new(self).poll_shutdown(cx).map(drop)
    }
}
