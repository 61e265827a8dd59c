//! `Cache-Control`, of requests and of responses.

use std::time::Duration;

use hyper::header::{CACHE_CONTROL, HeaderMap, HeaderName};

use super::syntax::{members, seconds, split, split_once, unquote};

/// The directives that a shared cache acts on. A time that is given twice counts with the smaller value, and one that
/// cannot be read as zero.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Directives {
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
    /// Reads every line of `Cache-Control`.
    pub fn of(headers: &HeaderMap) -> Self {
        let mut directives = Self::default();
        for member in members(headers, CACHE_CONTROL) {
            // A quotation mark that is never closed would hide the directives after it, which may be `private`.
            if member.iter().filter(|byte| **byte == b'"').count() % 2 == 1 {
                directives.no_store = true;
            }
            // Some applications write a semicolon for a comma, and mean the same.
            for directive in split(member, b';') {
                let (name, argument) = split_once(directive, b'=');
                directives.add(&name.trim_ascii().to_ascii_lowercase(), argument.map(unquote).as_deref());
            }
        }
        directives
    }

    /// Whether a response says that it may be shared although its request had `Authorization`.
    pub(crate) fn allows_authorized(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }

    fn add(&mut self, name: &[u8], argument: Option<&[u8]>) {
        let lower = |slot: &mut Option<Duration>| {
            let time = argument.and_then(seconds).unwrap_or_default();
            *slot = Some(slot.map_or(time, |earlier| earlier.min(time)));
        };
        match name {
            b"no-store" => self.no_store = true,
            b"no-cache" => self.no_cache |= !self.unshare(argument),
            b"private" => self.private |= !self.unshare(argument),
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

    /// Notes the header names in `list`. Returns false if it has none, so that the directive covers the whole response.
    fn unshare(&mut self, list: Option<&[u8]>) -> bool {
        let names = split(list.unwrap_or_default(), b',').map(HeaderName::from_bytes);
        let names = names.collect::<Result<Vec<_>, _>>().unwrap_or_default();
        self.unshared_headers.extend_from_slice(&names);
        !names.is_empty()
    }
}
