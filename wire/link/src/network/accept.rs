//! A hub's port.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::net::{AddressFamily, SocketFlags, SocketType, sockopt};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;

use super::handshake::HandshakeError;
use super::{quic, tls};
use crate::descriptors;
use crate::error::SetupError;
use crate::identity::Credentials;
use crate::pipe::Established;
use crate::throttle::Throttle;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The limit is for each transport, so that a flood on one leaves the other open.
const MAX_HANDSHAKES: usize = 256;
/// When the limit is reached, a handshake this old is dropped for a new one, so that silent connections cannot lock
/// peers out.
const HANDSHAKE_GRACE: Duration = Duration::from_millis(500);
/// With this many in progress, a QUIC dialler must first prove that its address is its own.
const UNPROVEN_HANDSHAKES: usize = 64;
const TCP_BACKLOG: i32 = 4096;
const FREE_PORT_ATTEMPTS: usize = 32;

/// A UDP and a TCP socket with the same address. Peers are served once a [`crate::Driver`] runs.
#[derive(Debug)]
pub struct NetworkListener {
    address: SocketAddr,
    udp: UdpSocket,
    tcp: TcpListener,
}

impl NetworkListener {
    /// Binds both. Port 0 picks one that is free for both, and `[::]` takes IPv4 as well.
    pub fn bind(address: SocketAddr) -> Result<Self, SetupError> {
        let mut attempts_left = if address.port() == 0 { FREE_PORT_ATTEMPTS } else { 0 };
        loop {
            match Self::bind_both(address) {
                Err(error) if error.kind() == ErrorKind::AddrInUse && attempts_left > 0 => attempts_left -= 1,
                result => return result.map_err(|error| SetupError::Listen(address, error)),
            }
        }
    }

    /// The address that was bound, with its port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    fn bind_both(address: SocketAddr) -> io::Result<Self> {
        let tcp = TcpListener::from(bound_socket(address, SocketType::STREAM)?);
        let address = tcp.local_addr()?;
        let udp = bound_socket(address, SocketType::DGRAM)?.into();
        rustix::net::listen(&tcp, TCP_BACKLOG)?;
        Ok(Self { address, udp, tcp })
    }

    /// Registers the sockets with the current runtime. The future hands each link to `opened`, and never ends.
    pub(crate) fn serve<C: Fn() -> Credentials, F: Fn(Established)>(
        self,
        credentials: C,
        opened: F,
    ) -> io::Result<impl Future<Output = ()> + use<C, F>> {
        let endpoint = quic::server_endpoint(self.udp, &credentials())?;
        let listener = tokio::net::TcpListener::from_std(self.tcp)?;
        Ok(async move {
            tokio::join!(serve_quic(endpoint, &credentials, &opened), serve_tls(listener, &credentials, &opened));
        })
    }
}

fn bound_socket(address: SocketAddr, kind: SocketType) -> io::Result<OwnedFd> {
    let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let socket = rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK, None)?;
    if address.is_ipv6() {
        sockopt::set_ipv6_v6only(&socket, false)?;
    }
    // For TCP this lets a restart pass the old connections' TIME_WAIT. For UDP it would let two hubs share a port.
    sockopt::set_socket_reuseaddr(&socket, kind == SocketType::STREAM)?;
    rustix::net::bind(&socket, &address)?;
    Ok(socket)
}

async fn serve_quic(endpoint: quinn::Endpoint, credentials: impl Fn() -> Credentials, opened: impl Fn(Established)) {
    let mut handshakes = Handshakes::default();
    while let Some(incoming) = handshakes.until(endpoint.accept(), &opened).await {
        if handshakes.tasks.len() >= UNPROVEN_HANDSHAKES && !incoming.remote_address_validated() {
            let _ = incoming.retry();
            continue;
        }
        let (from, credentials) = (incoming.remote_address(), credentials());
        handshakes.start(from, async move { quic::accept(incoming, &credentials).await.map(Some) });
    }
}

async fn serve_tls(
    listener: tokio::net::TcpListener,
    credentials: impl Fn() -> Credentials,
    opened: impl Fn(Established),
) {
    let (mut handshakes, pending_lanes) = (Handshakes::default(), Arc::new(tls::PendingLanes::default()));
    loop {
        match handshakes.until(listener.accept(), &opened).await {
            Ok((socket, _)) if descriptors::is_reserved(&socket) => {
                handshakes.log.warn(format!("turned a TLS connection away: {}", descriptors::EXHAUSTED));
            }
            Ok((socket, from)) => {
                let (pending_lanes, credentials) = (pending_lanes.clone(), credentials());
                handshakes.start(from, async move { pending_lanes.accept(socket, &credentials).await });
            }
            Err(error) => descriptors::pause_after(error, &mut handshakes.log).await,
        }
    }
}

type Outcome = Result<Option<Established>, HandshakeError>;

/// The handshakes in progress on one transport.
#[derive(Default)]
struct Handshakes {
    tasks: JoinSet<(SocketAddr, Outcome)>,
    /// When each began, oldest first.
    begun: VecDeque<(Instant, AbortHandle)>,
    log: Throttle,
}

impl Handshakes {
    fn start(&mut self, from: SocketAddr, handshake: impl Future<Output = Outcome> + Send + 'static) {
        if self.begun.len() >= MAX_HANDSHAKES
            && let Some((_, oldest)) = self.begun.pop_front()
        {
            oldest.abort();
        }
        let task = self.tasks.spawn(async move {
            let outcome = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await;
            (from, outcome.unwrap_or_else(|_| Err(HandshakeError::Failed("it took too long".to_owned()))))
        });
        self.begun.push_back((Instant::now(), task));
    }

    /// Completes handshakes until there is space for another and `arrival` has produced one.
    async fn until<T>(&mut self, arrival: impl Future<Output = T>, opened: impl Fn(Established)) -> T {
        let mut arrival = std::pin::pin!(arrival);
        loop {
            let oldest = self.begun.front().filter(|_| self.begun.len() >= MAX_HANDSHAKES);
            let place_at = oldest.map(|(begun, _)| *begun + HANDSHAKE_GRACE);
            let admission = async {
                if let Some(place_at) = place_at {
                    tokio::time::sleep_until(place_at).await;
                }
                arrival.as_mut().await
            };
            let ended = tokio::select! {
                biased;
                Some(ended) = self.tasks.join_next() => ended,
                arrived = admission => return arrived,
            };
            self.begun.retain(|(_, task)| !task.is_finished());
            match ended {
                Ok((_, Ok(Some(link)))) => opened(link),
                Ok((from, Err(HandshakeError::Refused(why)))) => {
                    self.log.warn(format!("no link with {}: {why}", from.ip().to_canonical()));
                }
                // Health checks, port scans and the losers of a dialler's race all end here.
                Ok((from, Err(HandshakeError::Failed(why)))) => {
                    tracing::debug!("a handshake with {from} failed: {why}")
                }
                Ok((_, Ok(None) | Err(HandshakeError::Itself))) | Err(_) => {}
            }
        }
    }
}
