//! Which part of a stored body a request asks for (RFC 9110, 14).

use std::ops::Range;

use hyper::header::{CONTENT_RANGE, DATE, ETAG, HeaderMap, IF_RANGE, LAST_MODIFIED, RANGE};

use super::syntax::{date, number, single, split_once};

/// What to send of a body.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Selection {
    /// All of it. That is also the answer to several ranges, and to a `Range` that cannot be read.
    Whole,
    /// These bytes, with status 206.
    Part(Range<usize>),
    /// Nothing, with status 416.
    Unsatisfiable,
}

/// What `request` asks for of a response with status 200 and a body of this `length`.
pub(crate) fn select(request: &HeaderMap, response: &HeaderMap, length: usize) -> Selection {
    let range = single(request, RANGE).filter(|_| length > 0 && is_same_version(request, response));
    match range.and_then(|range| bounds(range, length as u64)) {
        None => Selection::Whole,
        Some(bounds) if bounds.is_empty() => Selection::Unsatisfiable,
        Some(bounds) => Selection::Part(bounds.start as usize..bounds.end as usize),
    }
}

/// The length of the whole resource, as a 206 states it.
pub(crate) fn complete_length(response: &HeaderMap) -> Option<u64> {
    number(split_once(single(response, CONTENT_RANGE)?, b'/').1?)
}

fn bounds(range: &[u8], length: u64) -> Option<Range<u64>> {
    let (unit, range) = split_once(range, b'=');
    let range = range.filter(|_| unit.eq_ignore_ascii_case(b"bytes"))?;
    match split_once(range.trim_ascii(), b'-') {
        (b"", Some(suffix)) => Some(length.saturating_sub(number(suffix)?)..length),
        (first, Some(b"")) => Some(number(first)?..length),
        (first, last) => {
            let (first, last) = (number(first)?, number(last?)?);
            (first <= last).then_some(first..last.saturating_add(1).min(length))
        }
    }
}

/// `If-Range` needs a strong validator, since the client joins the part to bytes that it already has.
fn is_same_version(request: &HeaderMap, response: &HeaderMap) -> bool {
    match request.get(IF_RANGE).map(|value| value.as_bytes()) {
        None => true,
        Some(tag @ [b'"', ..]) => single(response, ETAG) == Some(tag),
        Some(_) => date(response, LAST_MODIFIED).is_some_and(|modified| {
            date(request, IF_RANGE) == Some(modified) && date(response, DATE).is_some_and(|sent| sent > modified)
        }),
    }
}
