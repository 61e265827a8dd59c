//! `serve --http`: answers with what a web server gives for the identifier.

use std::error::Error;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::header::{self, HeaderMap};
use hyper::{Method, StatusCode};
use imip_client::{Request, Response};
use imip_proxy::origin::{Origin, WebUrl, root_cause};
use imip_proxy::policy::{Credentials, Rules, SetCookie, Timing, groups, vary};
use imip_wire::{Code, Failure, READ_TYPES};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::too_large;
use crate::exit::Stop;

/// The web server could not be reached, or broke off.
const BAD_GATEWAY: Code = Code(502);
/// All but RFC 3986's unreserved characters.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The request's fields that are passed on, and their headers.
const PASSED: [(&str, &str); 4] =
    [("type", "imip-type"), ("requester", "imip-requester"), ("from", "imip-from"), ("traceparent", "traceparent")];
/// These headers are no part of the cache key, so a response that varies with one of them is not cached.
const UNKEYED: [&str; 2] = ["imip-from", "traceparent"];

pub(super) struct Http {
    /// The URL under which identifiers are looked up.
    base: WebUrl,
    origin: Origin<Full<Bytes>>,
    /// For responses that state no lifetime.
    cache_for: Duration,
    max_body: usize,
}

impl Http {
    pub(super) fn new(base: WebUrl, cache_for: Duration, max_body: usize) -> Result<Self, Stop> {
        Ok(Self { origin: Origin::new(&base).map_err(Stop::failed)?, base, cache_for, max_body })
    }

    pub(super) async fn answer(&self, request: &Request) -> Result<Response, Failure> {
        let (outgoing, requested) = (self.http_request(request)?, SystemTime::now());
        let url = outgoing.uri().clone();
        // A request of a type such as `order` may have an effect, although without a body it becomes a GET.
        let is_repeatable = READ_TYPES.contains(&request.kind()) || request.field("idempotent") == Some("yes");
        let outcome =
            if is_repeatable { self.origin.send(outgoing).await } else { self.origin.send_once(outgoing).await };
        let (head, body) = outcome.map_err(|error| unreachable(&error))?.into_parts();
        let timing = Timing { requested, received: SystemTime::now() };
        if !head.status.is_success() {
            let cause = format!("the web server answered {} for {}", head.status, url.path());
            return Err(Code(head.status.as_u16().into()).because(cause));
        }
        let body = Limited::new(body, self.max_body).collect().await.map_err(|error| {
            if error.is::<LengthLimitError>() { too_large(url.path(), self.max_body) } else { unreachable(&*error) }
        })?;
        let ttl = ttl(head.status, &head.headers, timing, self.cache_for);
        let ttl = ttl.saturating_sub(timing.received.elapsed().unwrap_or_default());
        let mut response = super::response(body.to_bytes(), ttl, &groups::tags(&head.headers));
        for name in [header::CONTENT_TYPE, header::CONTENT_ENCODING] {
            if let Some(value) = head.headers.get(&name).and_then(|value| value.to_str().ok()) {
                response = response.with_field(name.as_str(), value);
            }
        }
        Ok(response)
    }

    fn http_request(&self, request: &Request) -> Result<hyper::Request<Full<Bytes>>, Failure> {
        let mut outgoing = hyper::Request::builder()
            .method(if request.body().is_empty() { Method::GET } else { Method::POST })
            .uri(join(&self.base, request.identifier())?)
            .header(header::USER_AGENT, concat!("imipctl/", env!("CARGO_PKG_VERSION")));
        for (field, name) in PASSED {
            if let Some(value) = request.field(field) {
                outgoing = outgoing.header(name, value.as_bytes());
            }
        }
        outgoing
            .body(Full::new(request.body().clone()))
            .map_err(|error| Code::MALFORMED.because(format!("the request does not fit in HTTP: {error}")))
    }
}

/// The URL with one escaped segment for each word.
fn join(base: &WebUrl, identifier: &str) -> Result<String, Failure> {
    // Escaping is not enough: nginx, for one, resolves `..` after it has unescaped the path.
    if identifier.split([' ', '/', '\\']).any(|segment| [".", ".."].contains(&segment)) {
        return Err(
            Code::FORBIDDEN.because("a word of the identifier may not be . or .., nor hold one between slashes")
        );
    }
    let mut url = base.to_string();
    url.extend(identifier.split(' ').map(|word| format!("/{}", utf8_percent_encode(word, ESCAPED))));
    url.extend(base.query.iter().map(|query| format!("?{query}")));
    Ok(url)
}

/// How long from its arrival a response may be cached.
fn ttl(status: StatusCode, headers: &HeaderMap, timing: Timing, unstated: Duration) -> Duration {
    if vary::names(headers).iter().flatten().any(|name| UNKEYED.contains(&name.as_str())) {
        return Duration::ZERO;
    }
    // No cookie is passed on to the asker, so none can reach another.
    let rules = Rules { cache_for: Some(unstated), set_cookie: SetCookie::Strip, ..Rules::default() };
    let freshness = rules.judge(Credentials::default(), status, headers, timing);
    freshness.map_or(Duration::ZERO, |freshness| freshness.time_to_live(timing.received))
}

fn unreachable(error: &(dyn Error + 'static)) -> Failure {
    BAD_GATEWAY.because(format!("no whole answer from the web server: {}", root_cause(error)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_word_is_one_escaped_segment_under_the_url() {
        let join = |base: &str, identifier| join(&base.parse().unwrap(), identifier);
        assert_eq!(join("http://web", "vic a").unwrap(), "http://web/vic/a");
        assert_eq!(
            join("https://web:8/x/?k=v", "vic å?#%2e a/b").unwrap(),
            "https://web:8/x/vic/%C3%A5%3F%23%252e/a%2Fb?k=v"
        );
        for identifier in ["vic ..", "vic . a", "vic a/../../b", r"vic ..\b"] {
            assert_eq!(join("http://web/x", identifier).unwrap_err().code, Code::FORBIDDEN, "{identifier}");
        }
    }

    #[test]
    fn a_response_lives_as_long_as_a_shared_cache_may_keep_it() {
        let timing = Timing { requested: SystemTime::UNIX_EPOCH, received: SystemTime::UNIX_EPOCH };
        for (status, lines, seconds) in [
            (200, "", 7),
            (202, "", 0),
            (200, "expires: Thu, 01 Jan 1970 00:01:00 GMT", 60),
            (200, "expires: 0", 0),
            (200, "cache-control: max-age=60\nset-cookie: a=b", 60),
            (200, "cache-control: private, max-age=60", 0),
            (200, "cache-control: max-age=60\nvary: Accept, IMIP-From", 0),
            (200, "cache-control: max-age=60\nvary: IMIP-Requester", 60),
        ] {
            let pairs = lines.lines().map(|line| line.split_once(": ").unwrap());
            let headers = pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            let ttl = ttl(StatusCode::from_u16(status).unwrap(), &headers, timing, Duration::from_secs(7));
            assert_eq!(ttl.as_secs(), seconds, "{status} {lines}");
        }
    }
}
