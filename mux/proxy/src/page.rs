//! A response that is stored, and which requests it can answer.

use std::time::SystemTime;

use bytes::Bytes;
use hyper::header::{ACCEPT_RANGES, AGE, CONTENT_LENGTH, CONTENT_RANGE, HeaderMap, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};

use crate::body::Body;
use crate::policy::range::{self, Selection};
use crate::policy::{Directives, Freshness, conditional, vary};

/// A stored response, with what is needed of its headers already worked out.
#[derive(Debug)]
pub(crate) struct Page {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
    pub(crate) freshness: Freshness,
    /// The request headers that it varies with.
    pub(crate) vary: Vec<HeaderName>,
    /// What the request that fetched it had in those headers.
    pub(crate) variant: String,
    /// Whether it may answer a request with `Authorization`.
    pub(crate) allows_authorized: bool,
}

/// Whether a page can answer one request.
#[derive(Debug)]
pub(crate) enum Fitness {
    Usable,
    /// It is stale, and may be served while it is revalidated.
    UsableWhileRevalidating,
    NeedsRevalidation,
    /// It is for other requests. This one's copy is stored under this variant.
    OtherVariant(String),
    /// The request has `Authorization`, and the page does not say that it may answer such a request.
    Anonymous,
}

impl Page {
    pub(crate) fn fitness(
        &self,
        request: &HeaderMap,
        cache_control: &Directives,
        is_authorized: bool,
        now: SystemTime,
    ) -> Fitness {
        let variant = vary::variant(&self.vary, request);
        let age = self.freshness.age(now);
        if variant != self.variant && !vary::is_first_choice(&self.vary, &self.headers, request) {
            Fitness::OtherVariant(variant)
        } else if is_authorized && !self.allows_authorized {
            Fitness::Anonymous
        } else if self.freshness.satisfies(cache_control, age) {
            Fitness::Usable
        } else if self.freshness.serves_while_revalidating(cache_control, age) {
            Fitness::UsableWhileRevalidating
        } else {
            Fitness::NeedsRevalidation
        }
    }

    /// Answers `request` from this page.
    pub(crate) fn answer(&self, request: &Parts, now: SystemTime) -> Response<Body> {
        let mut headers = self.headers.clone();
        headers.insert(AGE, self.freshness.age(now).as_secs().into());
        respond(request, self.status, headers, self.body.clone())
    }
}

/// Completes the headers of a response whose whole body is at hand.
pub(crate) fn describe_body(status: StatusCode, headers: &mut HeaderMap, length: usize) {
    if status != StatusCode::NO_CONTENT {
        headers.insert(CONTENT_LENGTH, length.into());
    }
    if status == StatusCode::OK {
        headers.entry(ACCEPT_RANGES).or_insert(HeaderValue::from_static("bytes"));
    }
}

/// Answers with as much of a whole response as `request` asks for: all, a range, the head, or a 304.
pub(crate) fn respond(
    request: &Parts,
    mut status: StatusCode,
    mut headers: HeaderMap,
    mut body: Bytes,
) -> Response<Body> {
    if conditional::is_not_modified(&request.headers, status, &headers) {
        conditional::strip_for_not_modified(&mut headers);
        (status, body) = (StatusCode::NOT_MODIFIED, Bytes::new());
    } else if request.method == Method::HEAD {
        body = Bytes::new();
    } else if status == StatusCode::OK {
        let length = body.len();
        let range = match range::select(&request.headers, &headers, length) {
            Selection::Whole => None,
            Selection::Part(part) => {
                (status, body) = (StatusCode::PARTIAL_CONTENT, body.slice(part.clone()));
                Some(format!("bytes {}-{}/{length}", part.start, part.end - 1))
            }
            Selection::Unsatisfiable => {
                // The page's headers would have a cache further out keep this error in its place.
                (status, body, headers) = (StatusCode::RANGE_NOT_SATISFIABLE, Bytes::new(), HeaderMap::new());
                Some(format!("bytes */{length}"))
            }
        };
        if let Some(range) = range.and_then(|range| HeaderValue::try_from(range).ok()) {
            headers.insert(CONTENT_RANGE, range);
            headers.insert(CONTENT_LENGTH, body.len().into());
        }
    }
    let mut response = Response::new(Body::Whole(body));
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}
