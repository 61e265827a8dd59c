//! A response with the account of how it came about, which becomes `Cache-Status` (RFC 9211), a count and a log line.

use std::fmt::{Display, Write};

use hyper::header::{CACHE_CONTROL, CACHE_STATUS, CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};

use crate::body::Body;
use crate::policy::NoCacheReason;
use crate::stats::Outcome;

/// Why the origin was asked, as RFC 9211 tells the cases apart.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Forwarded {
    UriMiss,
    VaryMiss,
    Stale,
    /// The cache had a fresh copy, which the request's own headers ruled out.
    Request,
    Method,
    Bypass,
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) response: Response<Body>,
    pub(crate) outcome: Outcome,
    pub(crate) forwarded: Option<Forwarded>,
    /// The origin's status, if the client gets another.
    pub(crate) origin_status: Option<StatusCode>,
    pub(crate) not_stored: Option<NoCacheReason>,
    pub(crate) detail: Option<&'static str>,
}

impl Reply {
    pub(crate) fn new(outcome: Outcome, response: Response<Body>) -> Self {
        Self { response, outcome, forwarded: None, origin_status: None, not_stored: None, detail: None }
    }

    /// A response of the proxy's own, with one line of text.
    pub(crate) fn text(outcome: Outcome, status: StatusCode, line: impl Display) -> Self {
        let mut response = Response::new(Body::Whole(format!("{line}\n").into()));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Self::new(outcome, response)
    }

    pub(crate) fn refusal(status: StatusCode, line: impl Display) -> Self {
        Self::text(Outcome::Refused, status, line)
    }

    /// For a request whose task was ended with the process's event loop.
    pub(crate) fn stopping() -> Self {
        Self::refusal(StatusCode::SERVICE_UNAVAILABLE, "the proxy is stopping")
    }

    pub(crate) fn forwarded(self, why: Forwarded) -> Self {
        Self { forwarded: Some(why), ..self }
    }

    pub(crate) fn with_detail(self, detail: &'static str) -> Self {
        Self { detail: Some(detail), ..self }
    }

    /// The response, with this cache's member of `Cache-Status` after those of caches nearer the origin.
    pub(crate) fn into_response(mut self) -> Response<Body> {
        let status = match (self.outcome, self.forwarded) {
            (Outcome::Hit, None) => Ok(HeaderValue::from_static("imip; hit")),
            _ => HeaderValue::try_from(self.cache_status()),
        };
        if let Ok(status) = status {
            self.response.headers_mut().append(CACHE_STATUS, status);
        }
        self.response
    }

    pub(crate) fn cache_status(&self) -> String {
        let mut text = String::from("imip");
        text += match self.forwarded {
            None if matches!(self.outcome, Outcome::Hit | Outcome::Stale) => "; hit",
            None => "",
            Some(Forwarded::UriMiss) => "; fwd=uri-miss",
            Some(Forwarded::VaryMiss) => "; fwd=vary-miss",
            Some(Forwarded::Stale) => "; fwd=stale",
            Some(Forwarded::Request) => "; fwd=request",
            Some(Forwarded::Method) => "; fwd=method",
            Some(Forwarded::Bypass) => "; fwd=bypass",
        };
        if let Some(status) = self.origin_status {
            let _ = write!(text, "; fwd-status={}", status.as_str());
        }
        text += match self.outcome {
            Outcome::Hit if self.forwarded.is_some() => "; collapsed",
            Outcome::Miss => "; stored",
            _ => "",
        };
        if let Some(detail) = self.detail.or(self.not_stored.map(NoCacheReason::as_str)) {
            let _ = write!(text, "; detail={detail}");
        }
        text
    }
}
