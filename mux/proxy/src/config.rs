//! The proxy's settings.

use std::net::IpAddr;
use std::time::Duration;

use hyper::header::HeaderValue;
use ipnet::IpNet;

use crate::origin::WebUrl;
use crate::policy::Rules;

/// The settings that can change while the proxy runs.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// The web server behind the proxy.
    pub origin: WebUrl,
    /// The `Host` that the origin gets in place of the client's.
    pub origin_host: Option<HeaderValue>,
    /// One word. The proxies of a deployment that have the same share their pages.
    pub site: String,
    /// The choices that RFC 9111 leaves to a cache.
    pub rules: Rules,
    /// Whether a request's `Cache-Control` is disregarded.
    pub ignore_client_cache_control: bool,
    /// The largest page that is stored, with its headers.
    pub max_page_bytes: usize,
    /// Who may send `PURGE`.
    pub purge_from: Vec<IpNet>,
    /// Whose `Forwarded` and `X-Forwarded-*` headers are believed.
    pub trusted_proxies: Vec<IpNet>,
    /// How long a client may take over a request's head, or stall an upload or a download.
    pub client_timeout: Duration,
    /// How long a client's connection is kept between requests.
    pub keepalive_timeout: Duration,
    /// How long the origin may be silent.
    pub origin_timeout: Duration,
    /// How long a WebSocket or an event stream may be silent.
    pub stream_timeout: Duration,
    /// How long a request waits for another's fetch of the same page.
    pub coalesce_timeout: Duration,
    /// How long a write's response is held for its clean.
    pub clean_timeout: Duration,
    /// Whether each request is logged.
    pub access_log: bool,
}

/// Whether one of the `networks` has the `address`.
pub(crate) fn is_among(address: IpAddr, networks: &[IpNet]) -> bool {
    networks.iter().any(|network| network.contains(&address.to_canonical()))
}
