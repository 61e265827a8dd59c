//! The headers that concern one connection, and are neither passed on nor stored (RFC 9110, 7.6.1).

use hyper::header::{CONNECTION, HeaderMap, HeaderName, HeaderValue, UPGRADE};

use super::syntax::members;

/// Removes them, with those that `Connection` names.
pub(crate) fn strip(headers: &mut HeaderMap) {
    // Most requests have none, and one look at each name is cheaper than a search for each of these.
    if !headers.keys().any(is_hop_by_hop) {
        return;
    }
    let named = members(headers, CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok());
    let names: Vec<HeaderName> = named.chain(headers.keys().filter(|name| is_hop_by_hop(name)).cloned()).collect();
    for name in names {
        headers.remove(name);
    }
}

/// The protocol that a request asks to switch to. HTTP/2 is left out: the requests in such a tunnel would reach the
/// origin unseen, and their writes would clean nothing.
pub(crate) fn upgrade(headers: &HeaderMap) -> Option<HeaderValue> {
    let protocol = headers.get(UPGRADE)?;
    let is_meant = members(headers, CONNECTION).any(|option| option.eq_ignore_ascii_case(b"upgrade"));
    let is_http = |name: &[u8]| [&b"h2"[..], b"http/"].iter().any(|start| name.to_ascii_lowercase().starts_with(start));
    (is_meant && !members(headers, UPGRADE).any(is_http)).then(|| protocol.clone())
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "http2-settings"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authentication-info"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}
