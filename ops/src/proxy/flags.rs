//! `mi_proxy`'s settings.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, ValueEnum};
use hyper::header::HeaderValue;
use hyper::http::uri::Authority;
use imip_proxy::Config;
use imip_proxy::origin::WebUrl;
use imip_proxy::policy::{Rules, SetCookie};
use imip_wire::Name;
use ipnet::IpNet;

use crate::daemon::DaemonFlags;
use crate::settings::value;

/// A caching HTTP reverse proxy. Once a write has been answered, no proxy on any server serves the old page
#[derive(Parser)]
#[command(name = "mi_proxy", version, after_help = EXAMPLES)]
pub(crate) struct ProxyFlags {
    /// The web server behind the proxy, such as http://127.0.0.1:8000
    #[arg(long, value_name = "URL", value_parser = origin)]
    origin: WebUrl,
    #[command(flatten)]
    pub(super) fixed: FixedFlags,
    /// Send the origin this Host in place of the client's
    #[arg(long, value_name = "HOST", value_parser = host)]
    origin_host: Option<HeaderValue>,
    /// The proxies of a deployment that have the same name share their pages; give each application its own
    #[arg(long, value_name = "NAME", default_value = "default")]
    site: Name,
    /// Take PURGE from this address or network; may be repeated [default: from nobody]
    #[arg(long, value_name = "CIDR", value_parser = network, value_delimiter = ',')]
    purge_from: Vec<IpNet>,
    /// Believe the Forwarded and X-Forwarded-* headers of this address or network, which ends TLS; may be repeated
    #[arg(long, value_name = "CIDR", value_parser = network, value_delimiter = ',')]
    trusted_proxy: Vec<IpNet>,

    /// The lifetime of a response that states none [default: a tenth of the time since its Last-Modified]
    #[arg(long, value_name = "TIME", value_parser = value::duration, help_heading = "Caching")]
    cache_for: Option<Duration>,
    /// The stale-if-error of a response that states none
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = value::duration, help_heading = "Caching")]
    stale_if_error: Duration,
    /// What becomes of a cacheable response that has Set-Cookie
    #[arg(long, value_name = "WHAT", default_value = "bypass", help_heading = "Caching")]
    set_cookie: SetCookieFlag,
    /// Disregard a request's Cache-Control, so that a browser's reload does not reach the origin
    #[arg(long, help_heading = "Caching")]
    ignore_client_cache_control: bool,
    /// The largest page that is cached; at most the daemons' --max-body. Larger ones are streamed through
    #[arg(long, value_name = "SIZE", default_value = "8MiB", value_parser = page_size, help_heading = "Caching")]
    max_page: usize,

    /// How long a client may take over a request's headers, or stall an upload or a download
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = value::timeout, help_heading = "Timeouts")]
    client_timeout: Duration,
    /// How long a client's connection is kept between requests
    #[arg(long, value_name = "TIME", default_value = "75s", value_parser = value::timeout, help_heading = "Timeouts")]
    keepalive_timeout: Duration,
    /// How long the origin may be silent
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = value::timeout, help_heading = "Timeouts")]
    origin_timeout: Duration,
    /// How long a WebSocket or an event stream may be silent
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = value::timeout, help_heading = "Timeouts")]
    stream_timeout: Duration,
    /// How long a request waits for another's fetch of the same page, before it asks the origin itself
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = value::timeout, help_heading = "Timeouts")]
    coalesce_timeout: Duration,
    /// How long a write's response is held for its clean, before it is sent as unconfirmed
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = value::timeout, help_heading = "Timeouts")]
    clean_timeout: Duration,

    /// Log each request
    #[arg(long)]
    access_log: bool,
    #[command(flatten)]
    pub(super) daemon: DaemonFlags,
}

/// The settings that only a restart changes.
#[derive(Args, Clone, Debug, PartialEq)]
pub(super) struct FixedFlags {
    /// The mux's Unix socket. Without a mux there, requests go to the origin
    #[arg(long, value_name = "PATH")]
    pub(super) socket: PathBuf,
    /// Where clients connect, with HTTP/1.1 or cleartext HTTP/2; a bare port is on loopback
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS, value_parser = listen_address)]
    pub(super) listen: SocketAddr,
    /// Where the proxy notes that it may owe cleans, so that it makes up for them after a crash; created if need be
    #[arg(long, value_name = "DIR")]
    pub(super) state_dir: Option<PathBuf>,
    /// How much of the mux's cache is also kept in this process; 0 for none
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = value::size)]
    pub(super) local_cache_bytes: u64,
    /// The most connections from clients; further ones wait
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub(super) max_connections: u32,
    /// Threads for connections; one is fastest until it fills a core
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub(super) threads: u16,
    /// How long SIGTERM waits for requests in flight
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = value::duration)]
    pub(super) drain_timeout: Duration,
    /// Serve /metrics for Prometheus, /healthz and /readyz over HTTP here; a bare port is on loopback
    #[arg(long, value_name = "ADDR", value_parser = value::listen_address)]
    pub(super) metrics: Option<SocketAddr>,
}

#[derive(Clone, Copy, ValueEnum)]
enum SetCookieFlag {
    /// It is not cached
    Bypass,
    /// It is cached without the cookie
    Strip,
    /// It is cached with the cookie, which every client then gets
    Share,
}

pub(crate) const DEFAULT_ADDRESS: &str = "127.0.0.1:8080";
const EXAMPLES: &str = "\
Example:
  mi_proxy --socket /run/imip/mux.sock --listen 127.0.0.1:8080 --origin http://127.0.0.1:8000";

impl ProxyFlags {
    pub(super) fn config(&self) -> Config {
        let set_cookie = match self.set_cookie {
            SetCookieFlag::Bypass => SetCookie::Bypass,
            SetCookieFlag::Strip => SetCookie::Strip,
            SetCookieFlag::Share => SetCookie::Share,
        };
        Config {
            origin: self.origin.clone(),
            origin_host: self.origin_host.clone(),
            site: self.site.to_string(),
            rules: Rules { cache_for: self.cache_for, stale_if_error: self.stale_if_error, set_cookie },
            ignore_client_cache_control: self.ignore_client_cache_control,
            max_page_bytes: self.max_page,
            purge_from: self.purge_from.clone(),
            trusted_proxies: self.trusted_proxy.clone(),
            client_timeout: self.client_timeout,
            keepalive_timeout: self.keepalive_timeout,
            origin_timeout: self.origin_timeout,
            stream_timeout: self.stream_timeout,
            coalesce_timeout: self.coalesce_timeout,
            clean_timeout: self.clean_timeout,
            access_log: self.access_log,
        }
    }
}

pub(crate) fn origin(text: &str) -> Result<WebUrl, &'static str> {
    let url: WebUrl = text.parse()?;
    let is_bare = url.path.is_empty() && url.query.is_none();
    if is_bare { Ok(url) } else { Err("requests keep their own paths, so end the URL after its host and port") }
}

/// Unlike a hub's address, this one has no usual port.
pub(crate) fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    let has_port = text.rsplit(':').next().is_some_and(|port| port.parse::<u16>().is_ok());
    let address = value::listen_address(text).ok().filter(|_| has_port && text.parse::<IpAddr>().is_err());
    address.ok_or("write an IP address of this machine and a port, such as 127.0.0.1:8080 or [::]:8080")
}

fn host(text: &str) -> Result<HeaderValue, &'static str> {
    let host = text.parse::<Authority>().ok().and_then(|_| text.parse().ok());
    host.ok_or("write a host's name, such as www.example.org")
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    let address = || text.trim().parse::<IpAddr>().map(IpNet::from);
    text.trim()
        .parse()
        .or_else(|_| address())
        .map_err(|_| "write an address or a network, such as 127.0.0.1 or 10.0.0.0/8")
}

/// Half of the memory for collecting bodies is the most that one of them can use.
fn page_size(text: &str) -> Result<usize, &'static str> {
    value::limit(text).ok().filter(|bytes| *bytes <= 64 << 20).ok_or("write a size from 1KiB to 64MiB")
}
