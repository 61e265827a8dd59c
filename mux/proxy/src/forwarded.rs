//! `Forwarded` (RFC 7239) and `X-Forwarded-*`: who the client is, and which URL it used.
//!
//! Applications build links and redirects from these headers. So a client's own are dropped, and those of a trusted
//! proxy in front become part of the cache key.

use std::net::{IpAddr, SocketAddr};

use hyper::Version;
use hyper::header::{FORWARDED, HeaderMap, HeaderName, HeaderValue, VIA};
use ipnet::IpNet;

use crate::config::is_among;
use crate::policy::syntax::{members, split, split_once};
use crate::policy::vary::digest;

const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");
/// A request that has passed this many of our proxies is going in a circle.
const MAX_HOPS: usize = 8;

/// Adds this hop to a request's `headers`.
pub(crate) fn add(headers: &mut HeaderMap, client: IpAddr, is_trusted: bool, host: &str, version: Version) {
    if !is_trusted {
        for name in headers.keys().filter(|name| is_forwarding(name)).cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
    }
    let node = if client.is_ipv4() { client.to_string() } else { format!("\"[{client}]\"") };
    // A proxy in front that does not write `Forwarded` may have ended TLS, so the scheme is left out.
    let scheme = if headers.contains_key(PROTO) { "" } else { ";proto=http" };
    append(headers, FORWARDED, &format!("for={node};host=\"{host}\"{scheme}"));
    append(headers, FOR, &client.to_string());
    for (name, value) in [(HOST, host), (PROTO, "http")] {
        if !headers.contains_key(&name) {
            append(headers, name, value);
        }
    }
    let via = match version {
        Version::HTTP_10 => "1.0 imip",
        Version::HTTP_2 => "2 imip",
        _ => "1.1 imip",
    };
    append(headers, VIA, via);
}

/// Stands for all that a trusted proxy says about the request, other than the client's address. Empty if it says nothing.
///
/// It is a digest, since some proxies forward an access token in such a header, and keys are shown in traces.
pub(crate) fn outside_url(headers: &HeaderMap) -> String {
    let is_address = |name: &HeaderName| [FOR, FORWARDED, REAL_IP].contains(name);
    let named = headers.iter().filter(|(name, _)| is_forwarding(name) && !is_address(name));
    let mut facts: Vec<(&str, &[u8])> = named.map(|(name, value)| (name.as_str(), value.as_bytes())).collect();
    // An origin may find a `host` inside a quoted node, or behind a quotation mark that is never closed.
    let is_node = |pair: &[u8]| {
        node(pair, b"for").or(node(pair, b"by")).is_some_and(|node| !node.iter().any(|byte| b",;=".contains(byte)))
    };
    facts.extend(pairs(headers).filter(|pair| !is_node(pair)).map(|pair| ("forwarded", pair)));
    facts.sort_by_key(|(name, _)| *name);
    let text: Vec<&[u8]> = facts.into_iter().flat_map(|(name, value)| [name.as_bytes(), b":", value, b"\n"]).collect();
    if text.is_empty() { String::new() } else { digest(&text.concat()) }
}

/// Whether the peer, and everyone for whom it says that it forwards, is in one of the `networks`. So allowing the
/// address of a proxy in front does not allow all its clients.
///
/// All three headers count, since a proxy in front writes some of them and passes on its client's own for the rest.
pub(crate) fn comes_from(headers: &HeaderMap, peer: IpAddr, networks: &[IpNet]) -> bool {
    let nodes = pairs(headers).filter_map(|pair| node(pair, b"for"));
    let clients: Vec<&[u8]> = members(headers, FOR).chain(members(headers, REAL_IP)).chain(nodes).collect();
    let is_traceable = members(headers, FOR).next().is_some() || !headers.keys().any(is_forwarding);
    let is_allowed = |client| address(client).is_some_and(|address| is_among(address, networks));
    is_among(peer, networks) && is_traceable && clients.into_iter().all(is_allowed)
}

/// Each `name=value` in `Forwarded`.
fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    members(headers, FORWARDED).flat_map(|element| split(element, b';'))
}

/// The value of `pair`, if it has this `name`.
fn node<'a>(pair: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let (found, value) = split_once(pair, b'=');
    value.filter(|_| found.eq_ignore_ascii_case(name))
}

/// Reads an address that may have quotation marks, brackets and a port.
fn address(node: &[u8]) -> Option<IpAddr> {
    let node = str::from_utf8(node).ok()?.trim_matches('"');
    node.parse().map(|with_port: SocketAddr| with_port.ip()).or_else(|_| node.trim_matches(['[', ']']).parse()).ok()
}

pub(crate) fn is_looping(headers: &HeaderMap) -> bool {
    members(headers, VIA).filter(|hop| hop.ends_with(b" imip")).count() >= MAX_HOPS
}

/// CGI and WSGI read `_` and `-` in a name as the same.
fn is_forwarding(name: &HeaderName) -> bool {
    let name = name.as_str();
    let starts_with = |start: &str| {
        name.len() >= start.len() && name.bytes().zip(start.bytes()).all(|(a, b)| a == b || (a, b) == (b'_', b'-'))
    };
    name == "forwarded" || starts_with("x-forwarded-") || starts_with("x-real-ip")
}

/// Extends a list on one line, since many applications read only one.
fn append(headers: &mut HeaderMap, name: HeaderName, member: &str) {
    let lines = headers.get_all(&name).iter().map(HeaderValue::as_bytes).chain([member.as_bytes()]);
    if let Ok(value) = HeaderValue::from_bytes(&lines.collect::<Vec<_>>().join(&b", "[..])) {
        headers.insert(name, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::headers;

    const CLAIMS: &str = "x-forwarded-for: 127.0.0.9\nx-forwarded-proto: https\nx_forwarded_host: other";

    #[test]
    fn only_a_trusted_proxys_headers_reach_the_origin() {
        let forwarded = |is_trusted| {
            let mut request = headers(CLAIMS);
            add(&mut request, "::1".parse().unwrap(), is_trusted, "shop:81", Version::HTTP_2);
            request
        };
        let ours = "via: 2 imip\nx-forwarded-host: shop:81\nforwarded: for=\"[::1]\";host=\"shop:81\"";
        assert_eq!(
            forwarded(false),
            headers(&format!("{ours};proto=http\nx-forwarded-for: ::1\nx-forwarded-proto: http"))
        );
        assert_eq!(forwarded(true), headers(&format!("{ours}\n{}", CLAIMS.replace(".9", ".9, ::1"))));
    }

    #[test]
    fn the_outside_url_is_the_same_for_every_client() {
        let url = |lines| outside_url(&headers(lines));
        assert_eq!(url("forwarded: for=a;proto=https\nx-forwarded-for: a"), url("forwarded: For=b;proto=https"));
        assert_ne!(url("forwarded: proto=https"), url("forwarded: proto=http"));
        assert_ne!(url("x-forwarded-proto: https"), url(""));
        assert_ne!(url("forwarded: for=\"a;host=other, for=b"), url("forwarded: for=b"));
        assert!(!url("x-forwarded-access-token: secret").contains("secret"));
    }

    #[test]
    fn an_allowed_proxy_does_not_lend_its_address_to_its_clients() {
        let networks = ["127.0.0.0/30".parse().unwrap()];
        let comes_from_loopback = |lines: &str| comes_from(&headers(lines), [127, 0, 0, 1].into(), &networks);
        let requests = ["", "x-forwarded-for: 127.0.0.2", "x-forwarded-for: 127.0.0.2, 127.0.0.9", "forwarded: for=x"];
        assert_eq!(requests.map(comes_from_loopback), [true, true, false, false]);
        let forged = ["x-real-ip: 127.0.0.9", "forwarded: for=127.0.0.9", "forwarded: for=\"127.0.0.2:80\""];
        let beside_forged = |line| comes_from_loopback(&format!("x-forwarded-for: 127.0.0.1\n{line}"));
        assert_eq!(forged.map(beside_forged), [false, false, true]);
        assert!(!comes_from_loopback("x-forwarded-for:\nx-forwarded-proto: https"));
    }
}
