//! One request to the origin and its response, with the cache left out.

use std::error::Error;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use hyper::body::{Body as _, Incoming};
use hyper::header::{
    CONNECTION, CONTENT_LENGTH, COOKIE, DATE, EXPECT, HOST, HeaderMap, HeaderValue, TRANSFER_ENCODING, UPGRADE,
};
use hyper::http::response::Parts;
use hyper::{Request, Response, StatusCode, Uri, Version};
use hyper_util::client::legacy;
use tokio::time::{Instant, sleep_until};

use crate::body::{Body, Silence, TimedBody};
use crate::origin::root_cause;
use crate::policy::{NoCacheReason, Timing, hop, is_event_stream};
use crate::proxy::{ClientRequest, Proxy};
use crate::reply::Reply;
use crate::stats::Outcome;
use crate::{forwarded, lock, target};

/// The origin's response, without what concerned only its connection.
pub(crate) struct Fetched {
    pub(crate) head: Parts,
    pub(crate) body: Body,
    pub(crate) timing: Timing,
}

/// Why there is no response from the origin.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FetchError {
    #[error("too many requests are waiting for the origin")]
    Overloaded,
    #[error("the request cannot be passed on")]
    Malformed,
    #[error("the request's body stalled")]
    UploadStalled,
    #[error("the request's body broke off")]
    UploadBroken,
    #[error("the origin cannot be reached")]
    Unreachable(#[source] legacy::Error),
    #[error("the origin gave no valid response")]
    Broken(#[source] legacy::Error),
    #[error("the origin did not answer within {0:?}")]
    TimedOut(Duration),
}

/// When the origin last took something of a request. Its time to answer counts from then.
#[derive(Clone, Debug)]
pub(crate) struct Progress(Arc<Mutex<Instant>>);

/// Passes a request on as it is, and streams the response back.
pub(crate) async fn pass(
    proxy: &Proxy,
    request: &ClientRequest,
    body: Body,
    not_stored: Option<NoCacheReason>,
) -> Reply {
    match fetch(proxy, request, headers_for(proxy, request), body).await {
        Ok(fetched) => Reply { not_stored, ..fetched.into_reply(Outcome::Pass) },
        Err(error) => error.into_reply(),
    }
}

/// The headers that the origin gets for `request`.
pub(crate) fn headers_for(proxy: &Proxy, request: &ClientRequest) -> HeaderMap {
    let mut headers = request.head.headers.clone();
    // hyper tells the client to continue as soon as the origin's connection takes the body.
    headers.remove(EXPECT);
    if let Some(host) = proxy.config.origin_host.clone().or_else(|| request.target.host.parse().ok()) {
        headers.insert(HOST, host);
    }
    // HTTP/2 sends each cookie on a line of its own, and HTTP/1.1 allows only one line.
    let cookies: Vec<&[u8]> = request.head.headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(line) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        headers.insert(COOKIE, line);
    }
    forwarded::add(&mut headers, request.address, request.is_trusted, &request.target.host, request.head.version);
    headers
}

/// Asks the origin, and gives it up after the origin timeout.
pub(crate) async fn fetch(
    proxy: &Proxy,
    request: &ClientRequest,
    headers: HeaderMap,
    body: Body,
) -> Result<Fetched, FetchError> {
    let (progress, timeout) = (Progress::new(), proxy.config.origin_timeout);
    let outcome = tokio::select! {
        outcome = send(proxy, request, headers, body, progress.clone()) => outcome,
        () = progress.stalled_for(timeout) => Err(FetchError::TimedOut(timeout)),
    };
    outcome.inspect_err(|error| error.log(request))
}

/// Asks the origin, and waits for the head of its response without a limit.
pub(crate) async fn send(
    proxy: &Proxy,
    request: &ClientRequest,
    mut headers: HeaderMap,
    body: Body,
    progress: Progress,
) -> Result<Fetched, FetchError> {
    let _permit = proxy.shared.origin_requests.try_acquire().map_err(|_| FetchError::Overloaded)?;
    let origin = &proxy.config.origin;
    let url = Uri::builder().scheme(origin.scheme.clone()).authority(origin.authority.clone());
    let url = url.path_and_query(target::path(&request.head)).build().map_err(|_| FetchError::Malformed)?;
    if body.size_hint().exact().is_none() {
        // Without this, hyper would drop a body of unknown length from a GET.
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    let mut outgoing = Request::new(body.observed(move |has_moved| progress.note(has_moved)));
    (*outgoing.method_mut(), *outgoing.uri_mut(), *outgoing.headers_mut()) =
        (request.head.method.clone(), url, headers);
    let requested = SystemTime::now();
    let response = proxy.origin.send(outgoing).await.map_err(FetchError::from)?;
    let timing = Timing { requested, received: SystemTime::now() };
    proxy.shared.stats.record_origin_latency(timing.received.duration_since(requested).unwrap_or_default());
    Ok(Fetched::new(proxy, response, timing))
}

impl Fetched {
    fn new(proxy: &Proxy, response: Response<Incoming>, timing: Timing) -> Self {
        let (mut head, body) = response.into_parts();
        let headers = &mut head.headers;
        if headers.contains_key(TRANSFER_ENCODING) {
            headers.remove(CONTENT_LENGTH);
        }
        let protocol = headers.get(UPGRADE).filter(|_| head.status == StatusCode::SWITCHING_PROTOCOLS).cloned();
        hop::strip(headers);
        if let Some(protocol) = protocol {
            ask_for_upgrade(headers, protocol);
        }
        if !headers.contains_key(DATE)
            && let Ok(date) = httpdate::fmt_http_date(timing.received).try_into()
        {
            headers.insert(DATE, date);
        }
        head.version = Version::HTTP_11;
        let body = if is_event_stream(headers) && !headers.contains_key(CONTENT_LENGTH) {
            // It would hold up every drain, and its client reconnects by itself.
            TimedBody::new(body, proxy.config.stream_timeout).until(proxy.shared.draining())
        } else {
            TimedBody::new(body, proxy.config.origin_timeout)
        };
        Self { head, body: Body::stream(body), timing }
    }

    pub(crate) fn into_reply(self, outcome: Outcome) -> Reply {
        Reply::new(outcome, Response::from_parts(self.head, self.body))
    }
}

/// Adds the two headers by which a request asks for another protocol, and a response agrees.
pub(crate) fn ask_for_upgrade(headers: &mut HeaderMap, protocol: HeaderValue) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, protocol);
}

impl FetchError {
    /// Whether the origin may have carried the request out all the same.
    pub(crate) fn may_have_arrived(&self) -> bool {
        !matches!(self, Self::Overloaded | Self::Malformed | Self::Unreachable(_))
    }

    /// The client is told what failed. The cause, which may name the origin's address, goes only to the log.
    pub(crate) fn into_reply(self) -> Reply {
        let (outcome, status) = match self {
            Self::Overloaded => (Outcome::Refused, StatusCode::SERVICE_UNAVAILABLE),
            Self::Malformed | Self::UploadBroken => (Outcome::Refused, StatusCode::BAD_REQUEST),
            Self::UploadStalled => (Outcome::Refused, StatusCode::REQUEST_TIMEOUT),
            Self::Unreachable(_) | Self::Broken(_) => (Outcome::Failed, StatusCode::BAD_GATEWAY),
            Self::TimedOut(_) => (Outcome::Failed, StatusCode::GATEWAY_TIMEOUT),
        };
        Reply::text(outcome, status, self)
    }

    pub(crate) fn log(&self, request: &ClientRequest) {
        let (method, path) = (&request.head.method, request.head.uri.path());
        match self {
            Self::Malformed | Self::UploadStalled | Self::UploadBroken => tracing::debug!(%method, path, "{self}"),
            Self::Overloaded => tracing::warn!(%method, path, "{self}; raise --max-connections"),
            Self::TimedOut(_) => tracing::warn!(%method, path, "{self}; see its log, or raise --origin-timeout"),
            _ => tracing::warn!(%method, path, cause = %root_cause(self), "{self}; check it, and --origin"),
        }
    }
}

impl From<legacy::Error> for FetchError {
    fn from(error: legacy::Error) -> Self {
        let is_ours = error.source().and_then(|cause| cause.downcast_ref()).is_some_and(hyper::Error::is_user);
        match root_cause(&error) {
            _ if error.is_connect() => Self::Unreachable(error),
            cause if cause.is::<Silence>() => Self::UploadStalled,
            _ if is_ours => Self::UploadBroken,
            _ => Self::Broken(error),
        }
    }
}

impl Progress {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    fn note(&self, has_moved: bool) {
        if has_moved {
            *lock(&self.0) = Instant::now();
        }
    }

    pub(crate) async fn stalled_for(&self, time: Duration) {
        loop {
            let deadline = *lock(&self.0) + time;
            if deadline <= Instant::now() {
                return;
            }
            sleep_until(deadline).await;
        }
    }
}
