//! The steps of a miss, a hit and a write that need no I/O, for the fuzz target in `loadtest/fuzz`.

use std::time::SystemTime;

use bytes::Bytes;
use hyper::http::request::Parts;
use hyper::{HeaderMap, Response};
use imip_client::Response as Stored;

use crate::body::Body;
use crate::entry::{Draft, Entry};
use crate::page::Fitness;
use crate::policy::{Credentials, Directives, Timing};
use crate::target::Target;
use crate::{Config, forwarded};

/// What the proxy makes of the URL of a request from a trusted proxy.
pub struct Url {
    /// Its key in the cache.
    pub key: String,
    /// The tag that its pages have.
    pub tag: Vec<u8>,
    /// The tags of the URLs that the response names.
    pub named_tags: Vec<Vec<u8>>,
    /// Whether a `PURGE` with these headers is taken from loopback.
    pub may_purge: bool,
}

/// `None` if the request is refused.
pub fn url(config: &Config, request: &Parts, response: &HeaderMap) -> Option<Url> {
    let target = Target::of(request, config, true).ok()?;
    let (tag, named_tags) = (target.tag(request), target.named_tags(request, response, config));
    let may_purge = forwarded::comes_from(&request.headers, [127, 0, 0, 1].into(), &config.purge_from);
    Some(Url { key: target.key, tag, named_tags, may_purge })
}

/// The entry for a response, if it is stored.
pub fn store(config: &Config, request: &Parts, response: &Response<Bytes>, timing: Timing) -> Option<Stored> {
    let mut draft =
        Draft::new(config, &request.headers, response.status(), response.headers(), timing, Vec::new()).ok()?;
    draft.append(response.body());
    Some(draft.finish())
}

/// The answer to `request`, if it is a hit on this entry.
pub fn hit(config: &Config, entry: &Stored, request: &Parts, now: SystemTime) -> Option<Response<Bytes>> {
    let (entry, headers) = (Entry::of(entry, &config.rules), &request.headers);
    let page = entry.page.as_ref()?;
    let fitness = page.fitness(headers, &Directives::of(headers), Credentials::of(headers).authorization, now);
    match (fitness, page.answer(request, now).into_parts()) {
        (Fitness::Usable, (head, Body::Whole(body))) => Some(Response::from_parts(head, body)),
        _ => None,
    }
}
