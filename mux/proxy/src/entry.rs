//! How a page is kept in the cache.
//!
//! An entry's body is the page's headers, one `name:value` on each line, and then the page's body. Its fields say the
//! rest. An entry without a page is a *pass marker*: it says that the last response under this key could not be shared,
//! so that no request waits for another's fetch.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{Bytes, BytesMut};
use hyper::StatusCode;
use hyper::header::{ETAG, HeaderMap, HeaderName, HeaderValue};
use imip_client::Response;
use imip_wire::MAX_TAGS;

use crate::cleans::Checkpoint;
use crate::config::Config;
use crate::page::{Page, describe_body};
use crate::policy::syntax::split_once;
use crate::policy::{Credentials, Directives, Freshness, NoCacheReason, Rules, Timing, conditional, groups, vary};

/// An entry in any other format counts as a pass marker, and is replaced.
const FORMAT: &str = "1";
const PASS_MARKER_TTL: Duration = Duration::from_secs(120);
/// How long a page that has a validator is kept once it is stale, so that a 304 can renew it.
const KEPT_FOR_REVALIDATION: Duration = Duration::from_secs(3600);
/// Each 304 can add headers to a page, and a `HeaderMap` panics when it is full. A page with more is fetched anew.
const MAX_HEADERS: usize = 4096;

/// An entry as it was read from the cache.
#[derive(Debug)]
pub(crate) struct Entry {
    /// Differs for each fill. Naming it in `replaces` asks for a turn to replace this entry.
    pub(crate) version: String,
    /// Its tags, encoded as words.
    pub(crate) tags: Vec<String>,
    pub(crate) checkpoint: Option<Checkpoint>,
    pub(crate) page: Option<Page>,
    expires: Option<SystemTime>,
    /// Set while this process revalidates it in the background.
    pub(crate) is_refreshing: AtomicBool,
}

/// A page on its way into the cache. Its body is appended as it arrives.
#[derive(Debug)]
pub(crate) struct Draft {
    fields: Vec<(&'static str, String)>,
    tags: Vec<Vec<u8>>,
    expires: SystemTime,
    /// It is stale on arrival, and may not be served as a stale copy either.
    pub(crate) is_only_for_revalidation: bool,
    bytes: BytesMut,
}

impl Entry {
    /// Reads a response of the cache. One that is kept in this process is read only once.
    pub(crate) fn of(response: &Response, rules: &Rules) -> Arc<Self> {
        response.parsed(|response| Self {
            version: response.field("version").unwrap_or_default().to_owned(),
            tags: response.tags().map(str::to_owned).collect(),
            checkpoint: read_checkpoint(response),
            page: read_page(response, rules),
            expires: response.expires(),
            is_refreshing: AtomicBool::new(false),
        })
    }

    /// Whether this is a pass marker that need not be renewed yet.
    pub(crate) fn is_recent_pass_marker(&self, now: SystemTime) -> bool {
        self.page.is_none() && self.expires.is_some_and(|expires| expires > now + PASS_MARKER_TTL / 2)
    }
}

/// A pass marker. It has its URL's tag, so that a write or a purge removes it.
pub(crate) fn pass_marker(url_tag: Vec<u8>) -> Response {
    Response::default().with_field("version", new_version()).with_tags([url_tag]).cache_for(PASS_MARKER_TTL)
}

impl Draft {
    /// Begins the entry for the response to `request`, or says why it is not to be stored. It gets `tags` beside those
    /// in its headers.
    pub(crate) fn new(
        config: &Config,
        request: &HeaderMap,
        status: StatusCode,
        headers: &HeaderMap,
        timing: Timing,
        mut tags: Vec<Vec<u8>>,
    ) -> Result<Self, NoCacheReason> {
        let time_of_use =
            config.rules.judge(Credentials::of(request), status, headers, timing)?.time_of_use(timing.received);
        // A date does not tell one user's page from another's, so it takes an entity tag to keep what is never fresh.
        if time_of_use.is_zero() && !headers.contains_key(ETAG) {
            return Err(NoCacheReason::NoLifetime);
        }
        tags.extend(groups::tags(headers));
        tags.sort();
        tags.dedup();
        if tags.len() > MAX_TAGS {
            return Err(NoCacheReason::TooManyTags);
        }
        let names = vary::names(headers).filter(|names| !vary::has_alias(names, request)).ok_or(NoCacheReason::Vary)?;
        let mut bytes = BytesMut::new();
        for (name, value) in &config.rules.shared_headers(headers) {
            [name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"].iter().for_each(|it| bytes.extend_from_slice(it));
        }
        let millis = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        let kept = if conditional::has_validator(headers) { KEPT_FOR_REVALIDATION } else { Duration::ZERO };
        let mut fields = vec![
            ("format", FORMAT.to_owned()),
            ("version", new_version()),
            ("status", status.as_str().to_owned()),
            ("requested_ms", millis(timing.requested).to_string()),
            ("received_ms", millis(timing.received).to_string()),
            ("head_length", bytes.len().to_string()),
        ];
        fields.extend((!names.is_empty()).then(|| ("variant", vary::variant(&names, request))));
        let expires = timing.received + time_of_use + kept;
        Ok(Self { fields, tags, expires, is_only_for_revalidation: time_of_use.is_zero(), bytes })
    }

    pub(crate) fn with_checkpoint(mut self, checkpoint: Option<Checkpoint>) -> Self {
        self.fields.extend(checkpoint.map(|it| ("checkpoint", format!("{} {}", it.process, it.last_number))));
        self
    }

    /// The size of the headers and of the body so far.
    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn append(&mut self, body: &[u8]) {
        self.bytes.extend_from_slice(body);
    }

    /// The entry without its body, to see whether the cache will take its fields.
    pub(crate) fn preview(&self) -> Response {
        self.describe(Bytes::new())
    }

    pub(crate) fn finish(mut self) -> Response {
        let bytes = self.bytes.split().freeze();
        self.describe(bytes)
    }

    fn describe(&self, bytes: Bytes) -> Response {
        let response = self.fields.iter().fold(Response::new(bytes), |it, (key, value)| it.with_field(key, value));
        response.with_tags(&self.tags).cache_until(self.expires)
    }
}

fn new_version() -> String {
    format!("{:016x}", fastrand::u64(..))
}

fn read_checkpoint(response: &Response) -> Option<Checkpoint> {
    let (process, last_number) = response.field("checkpoint")?.split_once(' ')?;
    Some(Checkpoint { process: process.parse().ok()?, last_number: last_number.parse().ok()? })
}

fn read_page(response: &Response, rules: &Rules) -> Option<Page> {
    response.field("format").filter(|format| *format == FORMAT)?;
    let time = |key| UNIX_EPOCH.checked_add(Duration::from_millis(response.field(key)?.parse().ok()?));
    let timing = Timing { requested: time("requested_ms")?, received: time("received_ms")? };
    let status: StatusCode = response.field("status")?.parse().ok()?;
    let bytes = response.body();
    let (head, body) = bytes.split_at_checked(response.field("head_length")?.parse().ok()?)?;
    let mut headers = HeaderMap::new();
    for line in head.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()) {
        let (name, value) = split_once(line, b':');
        let value = HeaderValue::from_maybe_shared(bytes.slice_ref(value?)).ok()?;
        headers.try_append(HeaderName::from_bytes(name).ok()?, value).ok()?;
        if headers.len() > MAX_HEADERS {
            return None;
        }
    }
    describe_body(status, &mut headers, body.len());
    let directives = Directives::of(&headers);
    Some(Page {
        status,
        body: bytes.slice_ref(body),
        freshness: Freshness::of(status, &headers, &directives, timing, rules),
        vary: vary::names(&headers)?,
        variant: response.field("variant").unwrap_or_default().to_owned(),
        allows_authorized: directives.allows_authorized(),
        headers,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_whose_headers_have_piled_up_counts_as_a_pass_marker() {
        let is_page = |count: usize| {
            let head: String = (0..count).map(|number| format!("h{number}:\n")).collect();
            let fields = [("format", 1), ("status", 200), ("requested_ms", 0), ("received_ms", 0)];
            let entry = Response::new(head.clone()).with_field("head_length", head.len());
            let entry = fields.into_iter().fold(entry, |entry, (key, value)| entry.with_field(key, value));
            Entry::of(&entry, &Rules::default()).page.is_some()
        };
        // At 24,576, one more header does not fit in a `HeaderMap`.
        assert_eq!([MAX_HEADERS, MAX_HEADERS + 1, 24_576].map(is_page), [true, false, false]);
    }
}
