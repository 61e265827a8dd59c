//! Dials a hub, and uses the first of its addresses and transports that answers.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use foldhash::HashMap;
use imip_wire::Address;
use imip_wire::machine::{DialError, Transport};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::handshake::HandshakeError;
use super::resolve::{Order, Resolved, Resolver, Rotation};
use super::{quic, tls};
use crate::identity::{Credentials, Role};
use crate::pipe::Established;

/// Counts from when the name is resolved, so that a slow name server takes no time from the handshakes.
const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_CANDIDATES: usize = 32;
/// How long after one address the next is tried as well. With many addresses it is shorter, so that all start within
/// `ALL_STARTED_WITHIN`.
const STAGGER: Duration = Duration::from_millis(250);
const ALL_STARTED_WITHIN: Duration = Duration::from_millis(1500);
const QUIC_HEAD_START: Duration = Duration::from_millis(300);
/// How much later than TLS a QUIC handshake may finish and still win.
const QUIC_PREFERENCE: Duration = Duration::from_millis(50);
/// How long QUIC goes on after TCP was refused, which nearly always means that no hub is there.
const QUIC_AFTER_REFUSAL: Duration = Duration::from_millis(500);
/// How many of a name's failed addresses an error lists.
const ERRORS_LISTED: usize = 3;

/// Makes a node's outgoing links.
pub(crate) struct Dialler {
    /// `None` races both.
    transport: Option<Transport>,
    resolver: Resolver,
    rotation: Mutex<Rotation>,
    /// By local address, each made when first needed.
    endpoints: Mutex<HashMap<IpAddr, quinn::Endpoint>>,
}

enum Handshaken {
    Quic(quic::Handshaken),
    Tls(Box<tls::Handshaken>),
}

impl Dialler {
    pub(crate) fn new(transport: Option<Transport>, resolver: Resolver) -> Arc<Self> {
        Arc::new(Self { transport, resolver, rotation: Mutex::default(), endpoints: Mutex::default() })
    }

    pub(crate) async fn dial(
        self: &Arc<Self>,
        address: &Address,
        credentials: &Credentials,
    ) -> Result<Established, DialError> {
        let Resolved { sockets: candidates, missing } = self.candidates(address, credentials).await?;
        let deadline = Instant::now() + DIAL_TIMEOUT;
        let stagger = STAGGER.min(ALL_STARTED_WITHIN / candidates.len().max(1) as u32);
        let mut errors = vec![HandshakeError::Failed(self.silence()); candidates.len()];
        let (mut untried, mut attempts) = (candidates.iter().copied().enumerate(), JoinSet::new());
        let race = async {
            loop {
                if let Some((index, candidate)) = untried.next() {
                    let (dialler, credentials) = (self.clone(), credentials.clone());
                    attempts.spawn(async move { (index, dialler.handshake(candidate, &credentials).await) });
                }
                let (index, handshaken) = tokio::select! {
                    ended = attempts.join_next() => ended?.ok()?,
                    () = sleep(stagger), if untried.len() > 0 => continue,
                };
                let outcome = match handshaken {
                    Ok(Handshaken::Quic(connection)) => connection.open_lanes().await,
                    Ok(Handshaken::Tls(connection)) => connection.open_lanes(credentials).await,
                    Err(error) => Err(error),
                };
                match outcome {
                    Ok(link) => {
                        self.rotation().record(candidates[index], std::time::Instant::now());
                        return Some(link);
                    }
                    Err(error) => errors[index] = error,
                }
            }
        };
        tokio::select! {
            biased;
            link = race => link,
            () = sleep_until(deadline) => None,
        }
        .ok_or_else(|| dial_error(address, &candidates, &errors, missing))
    }

    async fn candidates(&self, address: &Address, credentials: &Credentials) -> Result<Resolved, DialError> {
        let order = if Role::of(credentials.identity()) == Role::Hub { Order::Fixed } else { Order::Random };
        let mut resolved = self.resolver.resolve(address, order).await?;
        self.rotation().arrange(&mut resolved.sockets, order, std::time::Instant::now());
        if resolved.sockets.len() > MAX_CANDIDATES {
            resolved.sockets.truncate(MAX_CANDIDATES);
            resolved.missing = Some(format!("only {MAX_CANDIDATES} of its addresses are tried"));
        }
        Ok(resolved)
    }

    fn rotation(&self) -> MutexGuard<'_, Rotation> {
        self.rotation.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn handshake(&self, address: SocketAddr, credentials: &Credentials) -> Result<Handshaken, HandshakeError> {
        let quic = async || quic::connect(&self.endpoint(address)?, address, credentials).await.map(Handshaken::Quic);
        let tls = async || tls::connect(address, credentials).await.map(|done| Handshaken::Tls(Box::new(done)));
        match self.transport {
            Some(Transport::Quic) => return quic().await,
            Some(Transport::Tls) => return tls().await,
            None => {}
        }
        // A second QUIC attempt starts beside TLS. If the hub has only just come up, the first is waiting to send its
        // packet again, and TLS would win although UDP passes.
        let mut over_quic = Box::pin(async {
            let second = async {
                sleep(QUIC_HEAD_START).await;
                quic().await
            };
            tokio::select! { biased; first = quic() => first, second = second => second }
        });
        let mut over_tls = Box::pin(async {
            sleep(QUIC_HEAD_START).await;
            tls().await
        });
        let by_tls = tokio::select! {
            biased;
            by_quic = &mut over_quic => return match by_quic {
                Err(HandshakeError::Failed(_)) => over_tls.await,
                decided => decided,
            },
            by_tls = &mut over_tls => by_tls,
        };
        let grace = match by_tls {
            Ok(_) => QUIC_PREFERENCE,
            Err(HandshakeError::Failed(_)) => QUIC_AFTER_REFUSAL,
            Err(HandshakeError::Itself | HandshakeError::Refused(_)) => return by_tls,
        };
        match timeout(grace, over_quic).await {
            Ok(Err(HandshakeError::Failed(_))) | Err(_) => by_tls,
            Ok(decided) => decided,
        }
    }

    /// A cluster that stays on loopback opens no port to the network.
    fn endpoint(&self, remote: SocketAddr) -> io::Result<quinn::Endpoint> {
        let local: IpAddr = match (remote, remote.ip().is_loopback()) {
            (SocketAddr::V4(_), true) => Ipv4Addr::LOCALHOST.into(),
            (SocketAddr::V4(_), false) => Ipv4Addr::UNSPECIFIED.into(),
            (SocketAddr::V6(_), true) => Ipv6Addr::LOCALHOST.into(),
            (SocketAddr::V6(_), false) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let mut endpoints = self.endpoints.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(endpoint) = endpoints.get(&local) {
            return Ok(endpoint.clone());
        }
        let endpoint = quic::client_endpoint(UdpSocket::bind((local, 0))?)?;
        Ok(endpoints.entry(local).or_insert(endpoint).clone())
    }

    fn silence(&self) -> String {
        let (transports, protocols) = match self.transport {
            Some(Transport::Quic) => ("QUIC", "UDP"),
            Some(Transport::Tls) => ("TLS", "TCP"),
            None => ("QUIC or TLS", "UDP or TCP"),
        };
        format!("no answer over {transports}; check that a hub runs there and that {protocols} reaches it")
    }
}

/// The error of a dial in which no candidate gave a link. It is `Itself` only if nothing is `missing` and every
/// candidate was this hub.
fn dial_error(
    address: &Address,
    candidates: &[SocketAddr],
    errors: &[HandshakeError],
    missing: Option<String>,
) -> DialError {
    let tried = || candidates.iter().zip(errors);
    // `localhost` has two addresses. If this hub answers on one, silence on the other does not suggest that another hub
    // is down.
    let is_own_port = |candidate: &SocketAddr| {
        let same_port = |own: &SocketAddr| own.port() == candidate.port() && own.is_ipv4() != candidate.is_ipv4();
        candidate.ip().is_loopback()
            && tried().any(|(own, error)| *error == HandshakeError::Itself && own.ip().is_loopback() && same_port(own))
    };
    let mut reasons: Vec<_> = tried()
        .filter_map(|(candidate, error)| match error {
            HandshakeError::Refused(why) => Some((0, candidate, why)),
            HandshakeError::Failed(why) if !is_own_port(candidate) => Some((1, candidate, why)),
            _ => None,
        })
        .collect();
    reasons.sort_by_key(|(rank, ..)| *rank);
    match (address, &reasons[..]) {
        (_, []) => missing.map_or(DialError::Itself, DialError::Failed),
        (Address::Ip(_), [(_, _, why)]) => DialError::Failed((*why).clone()),
        _ => {
            let listed = reasons.iter().take(ERRORS_LISTED).map(|(_, candidate, why)| format!("at {candidate}: {why}"));
            DialError::Failed(listed.chain(missing).collect::<Vec<_>>().join("; "))
        }
    }
}
