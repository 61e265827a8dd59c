//! `Forwarded` (RFC 7239) and `X-Forwarded-*`: who the client is, and which URL it used.
//!
//! Applications build links and redirects from these headers. So a client's own are dropped, and those of a trusted
//! proxy in front become part of the cache key.

use std::net::IpAddr;

use hyper::Version;
use hyper::header::{FORWARDED, HeaderMap, HeaderName, HeaderValue, VIA};
use ipnet::IpNet;

use crate::config::is_among;
use crate::policy::syntax::{members, split};

const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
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
    // A proxy in front that does not write `Forwarded` has not vouched for the scheme there, and neither do we.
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

/// All that a trusted proxy says about the URL that the client used, and nothing about who the client is.
pub(crate) fn outside_url(headers: &HeaderMap) -> Vec<u8> {
    let is_personal = |name: &HeaderName| [FOR.as_str(), FORWARDED.as_str(), "x-real-ip"].contains(&name.as_str());
    let named = headers.iter().filter(|(name, _)| is_forwarding(name) && !is_personal(name));
    let mut facts: Vec<(&str, &[u8])> = named.map(|(name, value)| (name.as_str(), value.as_bytes())).collect();
    let pairs = members(headers, FORWARDED).flat_map(|element| split(element, b';'));
    let is_node =
        |pair: &[u8]| matches!(&pair.to_ascii_lowercase()[..], [b'f', b'o', b'r', b'=', ..] | [b'b', b'y', b'=', ..]);
    facts.extend(pairs.filter(|pair| !is_node(pair)).map(|pair| ("forwarded", pair)));
    facts.sort_by_key(|(name, _)| *name);
    facts.into_iter().flat_map(|(name, value)| [name.as_bytes(), b":", value, b"\n"]).flatten().copied().collect()
}

/// Whether the peer, and everyone for whom it says that it forwards, is in one of the `networks`. So allowing the
/// address of a proxy in front does not allow all its clients.
pub(crate) fn comes_from(headers: &HeaderMap, peer: IpAddr, networks: &[IpNet]) -> bool {
    let address = |text: &[u8]| str::from_utf8(text).ok()?.parse().ok();
    let is_allowed = |text| address(text).is_some_and(|address| is_among(address, networks));
    let is_traceable = headers.contains_key(FOR) || !headers.keys().any(is_forwarding);
    is_among(peer, networks) && is_traceable && members(headers, FOR).all(is_allowed)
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
    }

    #[test]
    fn an_allowed_proxy_does_not_lend_its_address_to_its_clients() {
        let allowed = |lines| comes_from(&headers(lines), [127, 0, 0, 1].into(), &["127.0.0.0/30".parse().unwrap()]);
        let requests = ["", "x-forwarded-for: 127.0.0.2", "x-forwarded-for: 127.0.0.2, 127.0.0.9", "forwarded: for=x"];
        assert_eq!(requests.map(allowed), [true, true, false, false]);
    }
}
