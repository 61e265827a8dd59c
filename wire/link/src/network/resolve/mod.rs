//! Turns an [`Address`] into the sockets to try.

mod order;
mod srv;
mod system;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use imip_wire::machine::DialError;
use imip_wire::{Address, DEFAULT_PORT};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

pub use order::Order;
pub(super) use order::Rotation;
use system::NO_ANSWER;

/// Long enough for the system's resolver to give up on two silent name servers, at 5 s each, and ask the third.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(30);
/// Some name servers drop the queries that they do not understand. So once one lookup has found addresses, the others
/// get only this much more time, or twice what that one took if that is longer.
const STRAGGLER_TIMEOUT: Duration = Duration::from_millis(1500);
const MAX_SRV_TARGETS: usize = 32;

const NO_RECORDS: &str = "it has no address; check the spelling and its A, AAAA or SRV records";

/// Finds a host's sockets for a port, and may block. An unknown host has none.
type HostLookup = dyn Fn(&str, u16) -> io::Result<Vec<SocketAddr>> + Send + Sync;

/// Looks names up afresh each time: no answer, `/etc/hosts` or `/etc/resolv.conf` is remembered.
///
/// Addresses come from the system's resolver, so a name means what it means to every other program. That resolver
/// cannot find SRV records, which are asked of the name servers in `/etc/resolv.conf`.
#[derive(Clone)]
pub struct Resolver {
    name_server: Option<SocketAddr>,
    hosts: Arc<HostLookup>,
}

/// What an address stands for at this moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Resolved {
    /// The sockets, in the order in which to try them.
    pub sockets: Vec<SocketAddr>,
    /// Why these may not be all, for example because an SRV target has no address yet.
    pub missing: Option<String>,
}

impl Default for Resolver {
    fn default() -> Self {
        Self { name_server: None, hosts: Arc::new(system::getaddrinfo) }
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resolver").field("name_server", &self.name_server).finish_non_exhaustive()
    }
}

impl Resolver {
    /// A resolver that asks this name server for SRV records, and `hosts` for the sockets of a host and port.
    pub fn with_sources(
        name_server: SocketAddr,
        hosts: impl Fn(&str, u16) -> io::Result<Vec<SocketAddr>> + Send + Sync + 'static,
    ) -> Self {
        Self { name_server: Some(name_server), hosts: Arc::new(hosts) }
    }

    /// Finds at least one socket, within 30 seconds.
    ///
    /// A name without a port stands for the SRV records of `_imip._udp.NAME` or, if there are none, for its addresses
    /// with the default port. A name that starts with `_` is itself that of SRV records. IP addresses, `localhost` and
    /// names in `/etc/hosts` need no name server.
    pub async fn resolve(&self, address: &Address, order: Order) -> Result<Resolved, DialError> {
        let (host, port) = match address {
            Address::Ip(socket) => return Ok(vec![reachable(*socket)].into()),
            Address::Name { host, port } => (host, *port),
        };
        let lookup = Lookup { resolver: self.clone(), order, started: Instant::now() };
        let found = timeout_at(lookup.started + RESOLVE_TIMEOUT, lookup.name(host, port)).await;
        let found = found.unwrap_or_else(|_| Err(NO_ANSWER.to_owned()));
        found.map_err(|why| DialError::Failed(format!("cannot resolve {host}: {why}")))
    }
}

impl From<Vec<SocketAddr>> for Resolved {
    fn from(sockets: Vec<SocketAddr>) -> Self {
        Self { sockets, missing: None }
    }
}

/// The lookups for one dial. Each finds at least one socket, or says why not.
#[derive(Clone)]
struct Lookup {
    resolver: Resolver,
    order: Order,
    started: Instant,
}

impl Lookup {
    async fn name(&self, host: &str, port: Option<u16>) -> Result<Resolved, String> {
        let addresses = self.addresses(host, port.unwrap_or(DEFAULT_PORT));
        if port.is_some() || is_localhost(host) || system::is_in_hosts_file(host).await {
            return addresses.await.map(Resolved::from);
        }
        if host.starts_with('_') {
            return self.targets(srv::query(host, self.resolver.name_server).await?).await;
        }
        // Both are asked at once, so that a name without SRV records costs no second round trip.
        let service = format!("_imip._udp.{host}");
        let (mut records, mut addresses) =
            (Box::pin(srv::query(&service, self.resolver.name_server)), Box::pin(addresses));
        let (records, early_addresses) = tokio::select! {
            records = &mut records => (records, None),
            found = &mut addresses => match found {
                Ok(_) => (timeout_at(self.straggler_deadline(), records).await.unwrap_or(Ok(Vec::new())), Some(found)),
                Err(_) => (records.await, Some(found)),
            },
        };
        let missing = match records {
            Ok(records) if !records.is_empty() => match self.targets(records).await {
                Ok(resolved) => return Ok(resolved),
                Err(why) => Some(why),
            },
            // Many small name servers fail every query for SRV records, so a failure counts as there being none.
            Ok(_) | Err(_) => None,
        };
        let addresses = match early_addresses {
            Some(found) => found,
            None => addresses.await,
        };
        match addresses {
            Ok(sockets) => Ok(Resolved { sockets, missing }),
            Err(why) => Err(missing.unwrap_or(why)),
        }
    }

    /// Looks up the targets of SRV records side by side.
    async fn targets(&self, mut records: Vec<srv::Record>) -> Result<Resolved, String> {
        let mut resolved = Resolved::default();
        self.order.arrange_records(&mut records, &mut fastrand::Rng::new());
        if records.len() > MAX_SRV_TARGETS {
            records.truncate(MAX_SRV_TARGETS);
            resolved.missing = Some(format!("only {MAX_SRV_TARGETS} of its SRV targets are tried"));
        }
        let mut lookups = JoinSet::new();
        for (index, record) in records.iter().cloned().enumerate() {
            let lookup = self.clone();
            lookups.spawn(async move { (index, lookup.addresses(&record.target, record.port).await) });
        }
        let mut outcomes = vec![Err(NO_ANSWER.to_owned()); records.len()];
        let mut deadline = self.started + RESOLVE_TIMEOUT;
        while let Ok(Some(Ok((index, outcome)))) = timeout_at(deadline, lookups.join_next()).await {
            if outcome.is_ok() {
                deadline = deadline.min(self.straggler_deadline());
            }
            outcomes[index] = outcome;
        }
        for (record, outcome) in records.iter().zip(outcomes) {
            match outcome {
                Ok(mut sockets) => {
                    sockets.retain(|socket| !resolved.sockets.contains(socket));
                    resolved.sockets.extend(sockets);
                }
                Err(why) => resolved.missing = Some(format!("the SRV target {} is unknown: {why}", record.target)),
            }
        }
        if resolved.sockets.is_empty() {
            return Err(resolved.missing.unwrap_or_else(|| NO_RECORDS.to_owned()));
        }
        Ok(resolved)
    }

    async fn addresses(&self, host: &str, port: u16) -> Result<Vec<SocketAddr>, String> {
        let found = if is_localhost(host) {
            vec![(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()]
        } else {
            let (hosts, host) = (self.resolver.hosts.clone(), host.to_owned());
            system::on_own_thread(move || hosts(&host, port)).await.map_err(|error| error.to_string())?
        };
        let mut sockets = found.into_iter().map(reachable).collect();
        self.order.arrange_sockets(&mut sockets, &mut fastrand::Rng::new());
        if sockets.is_empty() { Err(NO_RECORDS.to_owned()) } else { Ok(sockets) }
    }

    fn straggler_deadline(&self) -> Instant {
        (Instant::now() + STRAGGLER_TIMEOUT.max(2 * self.started.elapsed())).min(self.started + RESOLVE_TIMEOUT)
    }
}

fn is_localhost(host: &str) -> bool {
    host.trim_end_matches('.') == "localhost"
}

/// TCP takes a wildcard address for this machine and `::ffff:a.b.c.d` for IPv4. This makes QUIC do the same.
fn reachable(mut socket: SocketAddr) -> SocketAddr {
    socket.set_ip(match socket.ip().to_canonical() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    });
    socket
}
