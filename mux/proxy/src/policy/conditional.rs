//! Validation: a client's conditional request, ours to the origin, and what a 304 changes (RFC 9111, 4.3).

use hyper::StatusCode;
use hyper::header::{
    AGE, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, DATE, ETAG, HeaderMap,
    IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED,
};

use super::syntax::{date, members, single};

/// These describe the stored bytes, which a 304 does not replace.
const OF_THE_BODY: [&str; 8] = [
    "content-length",
    "content-encoding",
    "content-range",
    "content-md5",
    "content-digest",
    "repr-digest",
    "digest",
    "etag",
];

/// Whether the client that sent `request` already has this response.
pub(crate) fn is_not_modified(request: &HeaderMap, status: StatusCode, response: &HeaderMap) -> bool {
    if !status.is_success() {
        return false;
    }
    if request.contains_key(IF_NONE_MATCH) {
        let ours = single(response, ETAG).map(opaque);
        return members(request, IF_NONE_MATCH).any(|theirs| theirs == b"*" || Some(opaque(theirs)) == ours);
    }
    let Some(since) = date(request, IF_MODIFIED_SINCE) else { return false };
    let name = if response.contains_key(LAST_MODIFIED) { LAST_MODIFIED } else { DATE };
    date(response, name).is_some_and(|modified| modified <= since)
}

/// Turns a response's headers into those of a 304 for it.
pub(crate) fn strip_for_not_modified(headers: &mut HeaderMap) {
    for name in [CONTENT_LENGTH, CONTENT_TYPE, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_RANGE] {
        headers.remove(name);
    }
}

/// Whether the origin can be asked if a response with these headers is still current.
pub(crate) fn has_validator(response: &HeaderMap) -> bool {
    response.contains_key(ETAG) || response.contains_key(LAST_MODIFIED)
}

/// Replaces the client's validators in `request` with those of the `stored` response, or with none. A 304 is then
/// about the stored response and no other.
pub(crate) fn set_validators(request: &mut HeaderMap, stored: Option<&HeaderMap>) {
    for (condition, validator) in [(IF_NONE_MATCH, ETAG), (IF_MODIFIED_SINCE, LAST_MODIFIED)] {
        match stored.and_then(|stored| stored.get(validator)) {
            Some(value) => request.insert(condition, value.clone()),
            None => request.remove(condition),
        };
    }
}

/// The headers of a `stored` response after the origin has confirmed it with a 304.
pub(crate) fn freshened(stored: &HeaderMap, not_modified: &HeaderMap) -> HeaderMap {
    let mut headers = stored.clone();
    headers.remove(AGE);
    for name in not_modified.keys().filter(|name| !OF_THE_BODY.contains(&name.as_str())) {
        headers.remove(name);
        for value in not_modified.get_all(name) {
            headers.append(name, value.clone());
        }
    }
    headers
}

/// An entity tag without its mark of weakness.
fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}
