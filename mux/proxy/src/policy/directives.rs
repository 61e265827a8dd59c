//! `Cache-Control`, of requests and of responses.

use std::time::Duration;

use hyper::header::{CACHE_CONTROL, HeaderMap, HeaderName};

use super::syntax::{members, seconds, split, split_once, unquote};

/// A stored page is judged, cleaned and decoded by these headers, so it cannot be stored without one of them.
const ESSENTIAL: [&str; 10] = [
    "age",
    "cache-control",
    "cache-groups",
    "content-encoding",
    "date",
    "etag",
    "expires",
    "last-modified",
    "surrogate-key",
    "vary",
];

/// The directives that a shared cache acts on. A time that is given twice counts with the smaller value, and one that
/// cannot be read as zero.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Directives {
    pub(crate) no_store: bool,
    pub(crate) no_cache: bool,
    pub(crate) private: bool,
    pub(crate) public: bool,
    pub(crate) must_revalidate: bool,
    pub(crate) proxy_revalidate: bool,
    pub(crate) must_understand: bool,
    pub(crate) only_if_cached: bool,
    pub(crate) max_age: Option<Duration>,
    pub(crate) s_maxage: Option<Duration>,
    pub(crate) min_fresh: Option<Duration>,
    pub(crate) max_stale: Option<Duration>,
    pub(crate) stale_while_revalidate: Option<Duration>,
    pub(crate) stale_if_error: Option<Duration>,
    /// The headers that `private="..."` or `no-cache="..."` keep out of the stored copy.
    pub(crate) unshared_headers: Vec<HeaderName>,
}

impl Directives {
    /// Reads every line of `Cache-Control`. A malformed directive counts as `no-store`, since a missing comma or
    /// quotation mark may be hiding `private`.
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let (mut directives, mut is_malformed) = (Self::default(), false);
        // Some applications write a semicolon for a comma, and mean the same.
        for directive in members(headers, CACHE_CONTROL).flat_map(|member| split(member, b';')) {
            let (name, argument) = split_once(directive, b'=');
            let (name, quoted) = (name.trim_ascii(), argument.and_then(unquote));
            is_malformed |= !is_word(name) || (quoted.is_none() && !is_word(argument.unwrap_or_default().trim_ascii()));
            directives.add(&name.to_ascii_lowercase(), quoted.as_deref().or(argument), quoted.is_some());
        }
        // `must-understand` would cancel `no-store`.
        directives.must_understand &= !is_malformed;
        directives.no_store |= is_malformed;
        directives
    }

    /// Whether a response says that it may be shared although its request had `Authorization`.
    pub(crate) fn allows_authorized(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }

    fn add(&mut self, name: &[u8], argument: Option<&[u8]>, is_quoted: bool) {
        // In `private=true` or `no-cache=1`, the argument is not meant as the name of a header.
        let header_list = argument.filter(|_| is_quoted);
        let lower = |slot: &mut Option<Duration>| {
            let time = argument.and_then(seconds).unwrap_or_default();
            *slot = Some(slot.map_or(time, |earlier| earlier.min(time)));
        };
        match name {
            b"no-store" => self.no_store = true,
            b"no-cache" => self.no_cache |= !self.unshare(header_list),
            b"private" => self.private |= !self.unshare(header_list),
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"only-if-cached" => self.only_if_cached = true,
            b"max-age" => lower(&mut self.max_age),
            b"s-maxage" => lower(&mut self.s_maxage),
            b"min-fresh" => lower(&mut self.min_fresh),
            b"max-stale" if argument.is_none() => self.max_stale = Some(Duration::MAX),
            b"max-stale" => lower(&mut self.max_stale),
            b"stale-while-revalidate" => lower(&mut self.stale_while_revalidate),
            b"stale-if-error" => lower(&mut self.stale_if_error),
            _ => {}
        }
    }

    /// Notes the header names in `list`. Returns false if the directive has to cover the whole response instead.
    fn unshare(&mut self, list: Option<&[u8]>) -> bool {
        let name = |text| HeaderName::from_bytes(text).ok().filter(|name| !ESSENTIAL.contains(&name.as_str()));
        let names = split(list.unwrap_or_default(), b',').map(name).collect::<Option<Vec<_>>>().unwrap_or_default();
        self.unshared_headers.extend_from_slice(&names);
        !names.is_empty()
    }
}

fn is_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| byte.is_ascii_whitespace() || *byte == b'"')
}
