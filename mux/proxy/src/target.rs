//! What a request asks for: its key in the cache, and the tags by which a URL is cleaned.

use hyper::header::{CONTENT_LOCATION, HOST, HeaderMap, LOCATION};
use hyper::http::request::Parts;
use hyper::{Uri, Version};
use imip_client::word;
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use crate::config::Config;
use crate::forwarded;
use crate::policy::syntax::{members, single};

/// The type of the proxy's entries in the cache.
pub(crate) const KIND: &str = "http";

/// A request's URL.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    /// In lower case, with the port if the client named one.
    pub(crate) host: String,
    /// `SITE HOST PATH FORWARDED`, each one word.
    pub(crate) key: String,
}

impl Target {
    /// Fails with the reason why the request is malformed. `is_trusted` says whether its forwarding headers count.
    pub(crate) fn of(request: &Parts, config: &Config, is_trusted: bool) -> Result<Self, &'static str> {
        let host = match (request.uri.authority(), single(&request.headers, HOST)) {
            (Some(authority), _) => authority.as_str(),
            (None, Some(host)) => str::from_utf8(host).unwrap_or_default(),
            (None, None) if request.version == Version::HTTP_10 && !request.headers.contains_key(HOST) => {
                config.origin.authority.as_str()
            }
            (None, None) => return Err("a request needs exactly one Host header"),
        };
        if host.is_empty() || !host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte)) {
            return Err("the Host is not a name or an address with an optional port");
        }
        let host = host.to_ascii_lowercase();
        let outside = if is_trusted { forwarded::outside_url(&request.headers) } else { String::new() };
        Ok(Self { key: key(&config.site, &host, path(request), &outside), host })
    }

    /// The tag that every stored variant of the request's URL has.
    pub(crate) fn tag(&self, request: &Parts) -> Vec<u8> {
        page_tag(&self.host, path(request))
    }

    /// The tags of the URLs that a response names in `Location` and `Content-Location`, if they are on the same host
    /// (RFC 9111, 4.4). Whether they are `http` or `https` does not matter, since both have the same tag.
    pub(crate) fn named_tags(&self, request: &Parts, response: &HeaderMap, config: &Config) -> Vec<Vec<u8>> {
        let Some(base) = local_url(path(request)) else { return Vec::new() };
        let aliases =
            members(&request.headers, "x-forwarded-host").chain(config.origin_host.iter().map(|it| it.as_bytes()));
        let aliases = aliases.filter_map(|alias| str::from_utf8(alias).ok());
        let hosts: Vec<String> = aliases.chain([self.host.as_str(), LOCAL_HOST]).map(canonical_host).collect();
        let is_ours = |url: &Url| is_web(url) && hosts.contains(&canonical_host(host_of(url)));
        let values = [LOCATION, CONTENT_LOCATION].into_iter().flat_map(|name| response.get_all(name));
        let urls = values.filter_map(|value| base.join(&String::from_utf8_lossy(value.as_bytes())).ok());
        urls.filter(is_ours).map(|url| page_tag(&self.host, &url[Position::BeforePath..])).collect()
    }
}

/// The key of what a browser gets for an `http` or `https` URL, if no trusted proxy stands between them.
pub fn page_key(site: &str, url: &str) -> Option<String> {
    let url: Uri = url.parse().ok()?;
    let default_port = match url.scheme_str()? {
        "http" => ":80",
        "https" => ":443",
        _ => return None,
    };
    let host = url.authority()?.as_str().rsplit('@').next()?.to_ascii_lowercase();
    let path = url.query().map_or_else(|| url.path().to_owned(), |query| format!("{}?{query}", url.path()));
    Some(key(site, host.strip_suffix(default_port).unwrap_or(&host), &path, ""))
}

fn key(site: &str, host: &str, path: &str, outside_url: &str) -> String {
    [site, &word(host), &word(path), &word(outside_url)].join(" ")
}

/// The tag of the page at an `http` or `https` URL. `None` for any other text.
pub fn url_tag(url: &str) -> Option<Vec<u8>> {
    let url = Url::parse(url).ok().filter(is_web)?;
    Some(page_tag(host_of(&url), &url[Position::BeforePath..]))
}

/// Keys are exact, but the spellings of one URL share a tag: cleaning too much is harmless, and too little is not.
fn page_tag(host: &str, path: &str) -> Vec<u8> {
    let url = local_url(path);
    let path = url.as_ref().map_or(path, |url| &url[Position::BeforePath..Position::AfterQuery]);
    let start = format!("url:{}", canonical_host(host));
    start.bytes().chain(percent_decode_str(path.trim_end_matches('?'))).collect()
}

/// Stands for the request's own host while a relative URL is resolved. It is never looked up.
const LOCAL_HOST: &str = "own.invalid";

/// The path and the query, as the client wrote them.
pub(crate) fn path(request: &Parts) -> &str {
    request.uri.path_and_query().map(|path| path.as_str()).filter(|path| !path.is_empty()).unwrap_or("/")
}

fn local_url(path: &str) -> Option<Url> {
    Url::parse(&format!("http://{LOCAL_HOST}{path}")).ok()
}

fn is_web(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
}

fn host_of(url: &Url) -> &str {
    &url[Position::BeforeHost..Position::AfterPort]
}

/// One spelling for a host and its port, without a dot at the end of the name and without either default port.
fn canonical_host(host: &str) -> String {
    let Ok(url) = Url::parse(&format!("http://{host}")) else { return host.to_ascii_lowercase() };
    let name = url.host_str().unwrap_or_default().trim_end_matches('.');
    url.port().filter(|port| *port != 443).map_or_else(|| name.to_owned(), |port| format!("{name}:{port}"))
}
