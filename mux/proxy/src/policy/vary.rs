//! Which requests a stored response is for (RFC 9111, 4.1).

use hyper::header::{
    ACCEPT_CHARSET, ACCEPT_ENCODING, ACCEPT_LANGUAGE, AUTHORIZATION, CONTENT_LANGUAGE, COOKIE, HeaderMap, HeaderName,
    ORIGIN, REFERER, USER_AGENT, VARY,
};
use ring::digest::SHA256;

use super::syntax::{members, single, split, split_once};

/// A response that varies with one of these is for one request, or for one client's address.
const UNMATCHABLE: [&str; 4] = ["*", "forwarded", "x-forwarded-for", "x-real-ip"];
/// These are not lists, so a space in them is significant.
const VERBATIM: [HeaderName; 5] = [AUTHORIZATION, COOKIE, ORIGIN, REFERER, USER_AGENT];
/// These are lists of words in which case does not matter.
const CASELESS: [HeaderName; 3] = [ACCEPT_CHARSET, ACCEPT_ENCODING, ACCEPT_LANGUAGE];

/// The request headers that a response varies with, sorted. `None` if it matches no other request.
pub fn names(response: &HeaderMap) -> Option<Vec<HeaderName>> {
    let name = |member| HeaderName::from_bytes(member).ok().filter(|name| !UNMATCHABLE.contains(&name.as_str()));
    let mut names: Vec<HeaderName> = members(response, VARY).map(name).collect::<Option<_>>()?;
    names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
    names.dedup();
    Some(names)
}

/// Stands for what `request` has in the headers with these `names`, and is equal for requests that mean the same.
///
/// It is a digest, so that no cookie or password is written to the cache, its keys or a trace.
pub(crate) fn variant(names: &[HeaderName], request: &HeaderMap) -> String {
    if names.is_empty() {
        return String::new();
    }
    // No header value holds a line break or a NUL, so these keep the parts apart.
    let mut text = Vec::with_capacity(128);
    for name in names {
        text.extend_from_slice(name.as_str().as_bytes());
        text.push(if request.contains_key(name) { b':' } else { b'!' });
        let (start, is_verbatim) = (text.len(), VERBATIM.contains(name));
        let mut add = |piece: &[u8]| text.extend(piece.iter().chain(&[0]));
        if is_verbatim {
            request.get_all(name).iter().for_each(|line| add(line.as_bytes()));
        } else {
            members(request, name).for_each(add);
        }
        if CASELESS.contains(name) {
            text[start..].make_ascii_lowercase();
        }
        text.push(b'\n');
    }
    digest(&text)
}

/// A word that stands for `text` in a key, and does not reveal it.
pub(crate) fn digest(text: &[u8]) -> String {
    let hash = ring::digest::digest(&SHA256, text);
    let digits = hash.as_ref().iter().take(20).flat_map(|byte| [byte >> 4, byte & 15]);
    digits.filter_map(|digit| char::from_digit(digit.into(), 16)).collect()
}

/// Whether `request` has one of these headers under another spelling, such as `x_tenant` for `x-tenant`. CGI and WSGI
/// read both as the same, so the response may depend on a value that is not in its variant.
pub(crate) fn has_alias(names: &[HeaderName], request: &HeaderMap) -> bool {
    let in_cgi = |name: &HeaderName| name.as_str().replace('-', "_");
    names.iter().any(|name| request.keys().any(|other| other != name && in_cgi(other) == in_cgi(name)))
}

/// Whether `response` varies with the language alone, and is in the one language that `request` prefers to all others.
/// Then the origin has nothing better for it, whatever else the request would accept.
pub(crate) fn is_first_choice(names: &[HeaderName], response: &HeaderMap, request: &HeaderMap) -> bool {
    let Some(language) = single(response, CONTENT_LANGUAGE).filter(|_| names == [ACCEPT_LANGUAGE]) else {
        return false;
    };
    let (mut ours, mut others) = (0.0_f32, 0.0_f32);
    for member in members(request, ACCEPT_LANGUAGE) {
        let (range, parameters) = split_once(member, b';');
        let Some(weight) = weight(parameters.unwrap_or_default()) else { return false };
        let best = if range.trim_ascii().eq_ignore_ascii_case(language) { &mut ours } else { &mut others };
        *best = best.max(weight);
    }
    ours > others
}

fn weight(parameters: &[u8]) -> Option<f32> {
    match split(parameters, b';').next() {
        None => Some(1.0),
        Some([b'q' | b'Q', b'=', weight @ ..]) => str::from_utf8(weight).ok()?.parse().ok(),
        Some(_) => None,
    }
}
