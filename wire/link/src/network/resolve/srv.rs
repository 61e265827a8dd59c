//! Finds SRV records, with the name servers and the search list in the order in which the C library uses them.
//!
//! Hickory sends the queries. Left to itself it would race the name servers and search the host's own domain first.

use std::net::SocketAddr;
use std::{env, fs, io};

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::system_conf::parse_resolv_conf;

use super::system::{self, NO_ANSWER};

/// The C library ignores further name servers and attempts.
const MAX_NAME_SERVERS: usize = 3;
const MAX_ATTEMPTS: usize = 5;

/// One SRV record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Record {
    pub(super) priority: u16,
    pub(super) weight: u16,
    /// In lower case, with a dot at the end.
    pub(super) target: String,
    pub(super) port: u16,
}

/// The records of the first name on the search list that has any. `name_server` replaces the system's settings.
pub(super) async fn query(name: &str, name_server: Option<SocketAddr>) -> Result<Vec<Record>, String> {
    let name = Name::from_ascii(name).map_err(|_| "that is not a DNS name")?;
    let mut settings = match name_server {
        Some(address) => Settings::asking(address),
        None => system::on_own_thread(Settings::read).await.map_err(|error| error.to_string())?,
    };
    let mut outcome = Ok(Vec::new());
    for name in settings.search_names(&name) {
        match settings.ask_in_turn(&name).await {
            Ok(records) if records.is_empty() => {}
            Ok(records) => return Ok(records),
            Err(NetError::Timeout) => return Err(NO_ANSWER.to_owned()),
            Err(error) => outcome = Err(error.to_string()),
        }
    }
    outcome
}

/// What `/etc/resolv.conf` says.
struct Settings {
    name_servers: Vec<NameServerConfig>,
    search: Vec<Name>,
    options: ResolverOpts,
}

impl Settings {
    fn asking(address: SocketAddr) -> Self {
        let mut name_server = NameServerConfig::udp_and_tcp(address.ip());
        name_server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        Self { name_servers: vec![name_server], search: Vec::new(), options: ResolverOpts::default() }
    }

    fn read() -> io::Result<Self> {
        let mut text = String::from_utf8_lossy(&fs::read("/etc/resolv.conf").unwrap_or_default()).into_owned();
        for (keyword, variable) in [("search", "LOCALDOMAIN"), ("options", "RES_OPTIONS")] {
            text.extend(env::var(variable).map(|value| format!("\n{keyword} {value}")));
        }
        Self::parse(&text).map_err(|error| io::Error::other(format!("/etc/resolv.conf is of no use ({error})")))
    }

    fn parse(text: &str) -> Result<Self, NetError> {
        // Without a name server in the file, the C library asks this machine.
        let (config, options) =
            parse_resolv_conf(text).or_else(|_| parse_resolv_conf(format!("{text}\nnameserver 127.0.0.1")))?;
        let name_servers = config.name_servers().iter().take(MAX_NAME_SERVERS).cloned().collect();
        let search = match config.search() {
            [] => config.domain().into_iter().cloned().collect(),
            search => search.to_vec(),
        };
        Ok(Self { name_servers, search, options })
    }

    /// The absolute names that `name` may stand for.
    fn search_names(&self, name: &Name) -> Vec<Name> {
        let domains = self.search.iter().filter(|domain| !name.is_fqdn() && domain.num_labels() > 0);
        let mut names: Vec<Name> = domains.filter_map(|domain| name.clone().append_domain(domain).ok()).collect();
        let mut as_written = name.clone();
        as_written.set_fqdn(true);
        let has_enough_dots = usize::from(name.num_labels()) > self.options.ndots;
        names.insert(if has_enough_dots { 0 } else { names.len() }, as_written);
        names
    }

    /// The first answer that a name server gives. One that is silent goes to the end of the list for the next name.
    async fn ask_in_turn(&mut self, name: &Name) -> Result<Vec<Record>, NetError> {
        let mut failure = NetError::Timeout;
        for name_server in vec![self.name_servers.clone(); self.options.attempts.clamp(1, MAX_ATTEMPTS)].concat() {
            match self.ask(name_server.clone(), name.clone()).await {
                Err(NetError::Timeout) => self.name_servers.sort_by_key(|other| other.ip == name_server.ip),
                Err(error) => failure = error,
                answer => return answer,
            }
        }
        Err(failure)
    }

    async fn ask(&self, name_server: NameServerConfig, name: Name) -> Result<Vec<Record>, NetError> {
        let mut options = self.options.clone();
        (options.attempts, options.use_hosts_file) = (0, ResolveHosts::Never);
        let config = ResolverConfig::from_name_servers(vec![name_server]);
        let client = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default()).with_options(options);
        let lookup = match client.build()?.lookup(name, RecordType::SRV).await {
            Err(error) if error.is_no_records_found() => return Ok(Vec::new()),
            lookup => lookup?,
        };
        let records = lookup.answers().iter().filter_map(|record| match &record.data {
            RData::SRV(srv) if !srv.target.is_root() => {
                let target = srv.target.to_lowercase().to_ascii();
                Some(Record { priority: srv.priority, weight: srv.weight, target, port: srv.port })
            }
            _ => None,
        });
        Ok(records.collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn search_names(resolv_conf: &str, name: &str) -> String {
        let names = Settings::parse(resolv_conf).unwrap().search_names(&Name::from_ascii(name).unwrap());
        names.iter().map(Name::to_ascii).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn names_are_searched_as_the_c_library_does() {
        assert_eq!(search_names("domain old\nsearch a b.", "_imip._udp"), "_imip._udp. _imip._udp.a. _imip._udp.b.");
        assert_eq!(search_names("search a\noptions ndots:2", "_imip._udp"), "_imip._udp.a. _imip._udp.");
        assert_eq!(search_names("search a\ndomain b", "_imip"), "_imip.b. _imip.");
        assert_eq!(search_names("search a", "_imip."), "_imip.");
        assert_eq!(search_names("search .", "_imip"), "_imip.");
    }
}
