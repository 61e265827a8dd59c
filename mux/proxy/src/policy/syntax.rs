//! The pieces that header values are made of: lists, quoted strings, seconds and dates.

use std::time::{Duration, SystemTime};

use hyper::header::{AsHeaderName, HeaderMap};

/// A longer time counts as this many seconds (RFC 9111, 1.2.2).
const MAX_SECONDS: u64 = 1 << 31;

/// Splits at each `separator` that is not inside a quoted string. The pieces are trimmed, and empty ones left out.
pub(crate) fn split(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    let is_boundary = move |byte: &u8| {
        match *byte {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' => quoted = !quoted,
            byte => return byte == separator && !quoted,
        }
        false
    };
    text.split(is_boundary).map(<[u8]>::trim_ascii).filter(|piece| !piece.is_empty())
}

/// The members of a comma-separated header, over all its lines.
pub(crate) fn members(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(|line| split(line.as_bytes(), b','))
}

/// What stands before the first `separator`, and what stands after it, if there is one.
pub(crate) fn split_once(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    match text.iter().position(|byte| *byte == separator) {
        Some(at) => (&text[..at], Some(&text[at + 1..])),
        None => (text, None),
    }
}

/// The contents of `text`, if it is exactly one quoted string.
pub(crate) fn unquote(text: &[u8]) -> Option<Vec<u8>> {
    let [b'"', inner @ .., b'"'] = text else { return None };
    let (mut bytes, mut contents) = (inner.iter().copied(), Vec::new());
    while let Some(byte) = bytes.next() {
        contents.push(match byte {
            b'\\' => bytes.next()?,
            b'"' => return None,
            byte => byte,
        });
    }
    Some(contents)
}

/// A number that is written with digits alone. One that is too large saturates.
pub(crate) fn number(text: &[u8]) -> Option<u64> {
    let add = |sum: u64, byte: &u8| Some(sum.saturating_mul(10).saturating_add(char::from(*byte).to_digit(10)?.into()));
    text.iter().try_fold(0, add).filter(|_| !text.is_empty())
}

/// A number of seconds.
pub(crate) fn seconds(text: &[u8]) -> Option<Duration> {
    number(text).map(|seconds| Duration::from_secs(seconds.min(MAX_SECONDS)))
}

/// The value of a header that is there exactly once.
pub(crate) fn single(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&[u8]> {
    let mut lines = headers.get_all(name).into_iter();
    lines.next().filter(|_| lines.next().is_none()).map(|line| line.as_bytes())
}

/// The date in a header that is there exactly once.
pub(crate) fn date(headers: &HeaderMap, name: impl AsHeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(str::from_utf8(single(headers, name)?).ok()?).ok()
}
