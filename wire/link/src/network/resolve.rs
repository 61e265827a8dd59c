//! Turns an [`Address`] into the sockets to try.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::{Hosts, TokioResolver};
use imip_wire::machine::DialError;
use imip_wire::{Address, DEFAULT_PORT};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

/// Leaves a third of a dial's time for the handshake.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(2);
const QUERY_TIMEOUT: Duration = Duration::from_millis(900);
/// Some name servers drop the queries that they do not understand. So once one kind of record is known, another kind
/// is waited for only this long.
const STRAGGLER_TIMEOUT: Duration = Duration::from_millis(400);
const MAX_CANDIDATES: usize = 32;

/// Looks names up, afresh each time: no answer, `/etc/hosts` or `/etc/resolv.conf` is remembered.
#[derive(Clone, Copy, Debug, Default)]
pub struct Resolver {
    name_server: Option<SocketAddr>,
}

impl Resolver {
    /// A resolver that asks this name server instead of the system's.
    pub fn asking(name_server: SocketAddr) -> Self {
        Self { name_server: Some(name_server) }
    }

    /// At least one socket, in an order that is the same on every node.
    ///
    /// A name without a port stands for the SRV records of `_imip._udp.NAME` or, if there are none, for its addresses
    /// with the default port. A name that starts with `_` is itself that of SRV records. IP addresses, `localhost` and
    /// names in `/etc/hosts` need no name server.
    pub async fn resolve(&self, address: &Address) -> Result<Vec<SocketAddr>, DialError> {
        let (host, port) = match address {
            Address::Ip(socket) => return Ok(vec![reachable(*socket)]),
            Address::Name { host, port } => (host, *port),
        };
        let failed = |why: String| DialError::Failed(format!("cannot resolve {host}: {why}"));
        let found = match host.trim_end_matches('.') {
            "localhost" => with_port(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()], port),
            _ => self.look_up(host, port).await.map_err(failed)?,
        };
        let mut candidates = Vec::new();
        for candidate in found.into_iter().map(reachable) {
            if candidates.len() < MAX_CANDIDATES && !candidates.contains(&candidate) {
                candidates.push(candidate);
            }
        }
        if candidates.is_empty() { Err(failed(NO_RECORDS.to_owned())) } else { Ok(candidates) }
    }

    async fn look_up(self, host: &str, port: Option<u16>) -> Result<Vec<SocketAddr>, String> {
        let deadline = Instant::now() + RESOLVE_TIMEOUT;
        let name = Name::from_ascii(host).map_err(|_| "that is not a DNS name")?;
        let sources = tokio::task::spawn_blocking(move || Sources::read(self.name_server, deadline));
        let sources = Arc::new(sources.await.map_err(|error| error.to_string())?);
        if port.is_some() || !sources.listed(&name).is_empty() {
            return Ok(with_port(sources.addresses(name).await?, port));
        }
        if host.starts_with('_') {
            return sources.services(name).await;
        }
        let service = Name::from_ascii(format!("_imip._udp.{host}")).map_err(|_| "the name is too long")?;
        let plain = async { Ok(with_port(sources.addresses(name).await?, None)) };
        match both(sources.services(service), plain).await {
            (Ok(services), _) if !services.is_empty() => Ok(services),
            (Err(why), Ok(plain)) if plain.is_empty() => Err(why),
            (_, plain) => plain,
        }
    }
}

const NO_RECORDS: &str = "it has no address; check the spelling and its A, AAAA or SRV records";
const NO_ANSWER: &str = "the name server does not answer";

fn with_port(addresses: Vec<IpAddr>, port: Option<u16>) -> Vec<SocketAddr> {
    addresses.into_iter().map(|ip| (ip, port.unwrap_or(DEFAULT_PORT)).into()).collect()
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

type Found<T> = Result<Vec<T>, String>;

/// Runs two look-ups side by side. Once one has found something, the other has little time left.
async fn both<T>(
    first: impl Future<Output = Found<T>>,
    second: impl Future<Output = Found<T>>,
) -> (Found<T>, Found<T>) {
    async fn after<T>(done: &Found<T>, other: impl Future<Output = Found<T>>) -> Found<T> {
        match done {
            Ok(found) if !found.is_empty() => timeout(STRAGGLER_TIMEOUT, other).await.unwrap_or(Ok(Vec::new())),
            _ => other.await,
        }
    }
    let (mut first, mut second) = (Box::pin(first), Box::pin(second));
    tokio::select! {
        first = &mut first => { let second = after(&first, second).await; (first, second) }
        second = &mut second => (after(&second, first).await, second),
    }
}

/// The hosts file and the name servers, for one look-up.
struct Sources {
    hosts: Hosts,
    /// A machine without name servers can still use its hosts file.
    dns: Result<TokioResolver, String>,
    deadline: Instant,
}

impl Sources {
    fn read(name_server: Option<SocketAddr>, deadline: Instant) -> Self {
        let settings = match name_server {
            None => hickory_resolver::system_conf::read_system_conf(),
            Some(address) => {
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                server.connections.iter_mut().for_each(|connection| connection.port = address.port());
                Ok((ResolverConfig::from_name_servers(vec![server]), ResolverOpts::default()))
            }
        };
        let dns = settings.and_then(|(config, mut options)| {
            options.use_hosts_file = ResolveHosts::Never;
            options.timeout = options.timeout.min(QUERY_TIMEOUT);
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default()).with_options(options).build()
        });
        let dns = dns.map_err(|error| format!("it is not in /etc/hosts, and /etc/resolv.conf is of no use ({error})"));
        Self { hosts: Hosts::from_system().unwrap_or_default(), dns, deadline }
    }

    fn listed(&self, name: &Name) -> Vec<IpAddr> {
        let queries = [RecordType::A, RecordType::AAAA].map(|kind| Query::query(name.clone(), kind));
        sorted_addresses(queries.iter().filter_map(|query| self.hosts.lookup_static_host(query)).flat_map(data))
    }

    async fn addresses(&self, name: Name) -> Found<IpAddr> {
        let listed = self.listed(&name);
        if !listed.is_empty() {
            return Ok(listed);
        }
        match both(self.query(name.clone(), RecordType::A), self.query(name, RecordType::AAAA)).await {
            (Ok(v4), Ok(v6)) => Ok(sorted_addresses(v4.into_iter().chain(v6))),
            (Ok(some), Err(_)) | (Err(_), Ok(some)) if !some.is_empty() => Ok(sorted_addresses(some.into_iter())),
            (Err(why), _) | (_, Err(why)) => Err(why),
        }
    }

    /// The targets' sockets by priority, then by weight. Hubs spread the load themselves, so no lots are drawn.
    async fn services(self: &Arc<Self>, name: Name) -> Found<SocketAddr> {
        let records = self.query(name, RecordType::SRV).await?.into_iter().filter_map(|record| match record {
            RData::SRV(srv) if !srv.target.is_root() => Some((srv.priority, Reverse(srv.weight), srv.target, srv.port)),
            _ => None,
        });
        let mut records: Vec<_> = records.collect();
        records.sort();
        let mut lookups = JoinSet::new();
        for (rank, (.., target, port)) in records.into_iter().take(MAX_CANDIDATES).enumerate() {
            let sources = self.clone();
            lookups.spawn(async move { (rank, sources.addresses(target).await.map(|ips| with_port(ips, Some(port)))) });
        }
        let mut targets = lookups.join_all().await;
        targets.sort();
        let sockets: Vec<_> = targets.iter().filter_map(|(_, found)| found.as_ref().ok()).flatten().copied().collect();
        match targets.into_iter().find_map(|(_, found)| found.err()) {
            Some(why) if sockets.is_empty() => Err(why),
            _ => Ok(sockets),
        }
    }

    async fn query(&self, name: Name, kind: RecordType) -> Found<RData> {
        match timeout_at(self.deadline, self.dns.as_ref()?.lookup(name, kind)).await {
            Ok(Ok(lookup)) => Ok(data(lookup)),
            Ok(Err(error)) if error.is_no_records_found() => Ok(Vec::new()),
            Ok(Err(hickory_resolver::net::NetError::Timeout)) | Err(_) => Err(NO_ANSWER.to_owned()),
            Ok(Err(error)) => Err(error.to_string()),
        }
    }
}

fn data(lookup: Lookup) -> Vec<RData> {
    lookup.answers().iter().map(|record| record.data.clone()).collect()
}

fn sorted_addresses(records: impl Iterator<Item = RData>) -> Vec<IpAddr> {
    let mut addresses: Vec<_> = records.filter_map(|record| record.ip_addr()).collect();
    addresses.sort();
    addresses
}
