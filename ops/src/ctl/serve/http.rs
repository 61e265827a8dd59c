//! `serve --http`: answers with what a web server gives for the identifier.

use std::error::Error;
use std::str::FromStr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::header::{self, HeaderMap};
use hyper::http::uri::Scheme;
use hyper::{Method, Uri};
use hyper_rustls::{ConfigBuilderExt, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use imip_client::{Request, Response};
use imip_wire::{Code, Failure};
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
/// What a response may vary with that is no part of the cache key, so that one asker's would reach another.
const UNKEYED: [&str; 3] = ["*", "imip-from", "traceparent"];
/// What RFC 9111 takes any longer life for.
const LONGEST_LIFE_SECONDS: u64 = 1 << 31;

/// The URL under which identifiers are looked up.
#[derive(Clone, Debug)]
pub(super) struct BaseUrl(Uri);

pub(super) struct Http {
    base: BaseUrl,
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    /// For responses that state no life.
    cache_for: Duration,
    max_body: usize,
}

impl Http {
    pub(super) fn new(base: BaseUrl, cache_for: Duration, max_body: usize) -> Result<Self, Stop> {
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is the one provider that we build")]
        let tls = rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let tls = tls.with_safe_default_protocol_versions().map_err(Stop::failed)?;
        let tls = if base.0.scheme() == Some(&Scheme::HTTPS) {
            tls.with_native_roots().map_err(|error| {
                Stop::Failed(format!("no certificate authority is trusted: {error}; name one in SSL_CERT_FILE"))
            })?
        } else {
            tls.with_root_certificates(rustls::RootCertStore::empty())
        };
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls.with_no_client_auth());
        let connector = connector.https_or_http().enable_http1().wrap_connector(tcp);
        let client = Client::builder(TokioExecutor::new()).pool_timer(TokioTimer::new()).build(connector);
        Ok(Self { base, client, cache_for, max_body })
    }

    pub(super) async fn answer(&self, request: &Request) -> Result<Response, Failure> {
        let (call, asked) = (self.call_for(request)?, Instant::now());
        let answer = match self.client.request(call.clone()).await {
            // The server may have closed an idle connection just as it was used.
            Err(error) if !error.is_connect() && call.method() == Method::GET => {
                self.client.request(call.clone()).await
            }
            answer => answer,
        };
        let (head, body) = answer.map_err(|error| unreachable(&error))?.into_parts();
        if !head.status.is_success() {
            let cause = format!("the web server answered {} for {}", head.status, call.uri().path());
            return Err(Code(head.status.as_u16().into()).because(cause));
        }
        let body = Limited::new(body, self.max_body).collect().await.map_err(|error| {
            if error.is::<LengthLimitError>() {
                too_large(call.uri().path(), self.max_body)
            } else {
                unreachable(&*error)
            }
        })?;
        let life = life(&head.headers, self.cache_for).saturating_sub(asked.elapsed());
        let mut response = super::response(body.to_bytes(), life);
        for name in [header::CONTENT_TYPE, header::CONTENT_ENCODING] {
            if let Some(value) = head.headers.get(&name).and_then(|value| value.to_str().ok()) {
                response = response.with_field(name.as_str(), value);
            }
        }
        Ok(response)
    }

    fn call_for(&self, request: &Request) -> Result<hyper::Request<Full<Bytes>>, Failure> {
        let mut call = hyper::Request::builder()
            .method(if request.body().is_empty() { Method::GET } else { Method::POST })
            .uri(self.base.join(request.identifier())?)
            .header(header::USER_AGENT, concat!("imipctl/", env!("CARGO_PKG_VERSION")));
        for (field, name) in PASSED {
            if let Some(value) = request.field(field) {
                call = call.header(name, value.as_bytes());
            }
        }
        call.body(Full::new(request.body().clone()))
            .map_err(|error| Code::MALFORMED.because(format!("the request does not fit in HTTP: {error}")))
    }
}

impl BaseUrl {
    /// One escaped segment for each word.
    fn join(&self, identifier: &str) -> Result<String, Failure> {
        // Escaping is not enough: nginx, for one, resolves `..` after it has unescaped the path.
        if identifier.split([' ', '/', '\\']).any(|segment| [".", ".."].contains(&segment)) {
            return Err(
                Code::FORBIDDEN.because("a word of the identifier may not be . or .., nor hold one between slashes")
            );
        }
        let whole = self.0.to_string();
        let mut url = whole.split('?').next().unwrap_or_default().trim_end_matches('/').to_owned();
        url.extend(identifier.split(' ').map(|word| format!("/{}", utf8_percent_encode(word, ESCAPED))));
        url.extend(self.0.query().map(|query| format!("?{query}")));
        Ok(url)
    }
}

impl FromStr for BaseUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FIX: &str = "write a URL such as http://127.0.0.1:8080/objects";
        let url: Uri = text.parse().map_err(|_| FIX)?;
        let authority = url.authority().filter(|authority| !authority.host().is_empty()).ok_or(FIX)?;
        if authority.as_str().contains('@') {
            return Err("a user and password in the URL are not sent; leave them out");
        }
        let has_bad_port = authority.port().is_none() && authority.as_str() != authority.host();
        let is_web = [Some(&Scheme::HTTP), Some(&Scheme::HTTPS)].contains(&url.scheme());
        if is_web && !has_bad_port { Ok(Self(url)) } else { Err(FIX) }
    }
}

/// How long a shared cache may keep a response, by RFC 9111. Whatever is unclear means not at all.
fn life(headers: &HeaderMap, unstated: Duration) -> Duration {
    let seconds = |text: &str| text.trim().trim_matches('"').parse::<u64>().ok().map(|n| n.min(LONGEST_LIFE_SECONDS));
    let words = |name| headers.get_all(name).iter().flat_map(|value| value.to_str().unwrap_or("no-store").split(','));
    let (mut max_age, mut shared_max_age) = (None, None);
    for directive in words(header::CACHE_CONTROL) {
        let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
        let slot = match name.trim().to_ascii_lowercase().as_str() {
            "no-store" | "no-cache" | "private" => return Duration::ZERO,
            "max-age" => &mut max_age,
            "s-maxage" => &mut shared_max_age,
            _ => continue,
        };
        *slot = Some(seconds(value).unwrap_or(0).min(slot.unwrap_or(u64::MAX)));
    }
    if words(header::VARY).any(|word| UNKEYED.iter().any(|name| name.eq_ignore_ascii_case(word.trim()))) {
        return Duration::ZERO;
    }
    let age = Duration::from_secs(words(header::AGE).next().and_then(seconds).unwrap_or(0));
    shared_max_age.or(max_age).map_or(unstated, Duration::from_secs).saturating_sub(age)
}

fn unreachable(error: &(dyn Error + 'static)) -> Failure {
    let cause = std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error);
    BAD_GATEWAY.because(format!("no whole answer from the web server: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_word_is_one_escaped_segment_under_the_url() {
        let join = |base: &str, identifier| base.parse::<BaseUrl>().unwrap().join(identifier);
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
    fn what_is_not_a_web_url_is_refused() {
        for text in ["web:80", "/x", "ftp://web", "http://", "http://u:p@web", "http://web:99999", "http://a b"] {
            assert!(text.parse::<BaseUrl>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_response_lives_as_long_as_a_shared_cache_may_keep_it() {
        for (lines, seconds) in [
            ("", 7),
            ("cache-control: public", 7),
            ("cache-control: public, Max-Age=\"60\"", 60),
            ("cache-control: s-maxage=90, max-age=60", 90),
            ("cache-control: max-age=60\nage: 45", 15),
            ("cache-control: max-age=60\ncache-control: max-age=5", 5),
            ("cache-control: max-age=60\ncache-control: no-store", 0),
            ("cache-control: private, max-age=60", 0),
            ("cache-control: no-cache", 0),
            ("cache-control: max-age=soon", 0),
            ("cache-control: max-age=60\nvary: *", 0),
            ("cache-control: max-age=60\nvary: Accept, IMIP-From", 0),
            ("cache-control: max-age=60\nvary: IMIP-Requester", 60),
        ] {
            let pairs = lines.lines().map(|line| line.split_once(": ").unwrap());
            let headers = pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            assert_eq!(life(&headers, Duration::from_secs(7)).as_secs(), seconds, "{lines}");
        }
    }
}
