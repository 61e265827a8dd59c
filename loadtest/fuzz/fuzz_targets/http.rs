//! The proxy gives a stored response only to those who may have it, for as long as they may, and unchanged. The spellings
//! of a URL share a tag.
//!
//! The input has four parts with an empty line between them: the request that fetches, the head of its response, a
//! later request, and the response's body. If it starts with `format:`, it is the fields and the body of a stored entry.
#![no_main]

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hyper::body::Bytes;
use hyper::header::{
    AGE, AUTHORIZATION, CACHE_CONTROL, HeaderMap, HeaderName, HeaderValue, LOCATION, SET_COOKIE, VARY,
};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use imip_proxy::fuzzing::{hit, store, url};
use imip_proxy::policy::{Credentials, Rules, Timing, groups};
use imip_proxy::{Config, url_tag};

/// Sun, 06 Nov 1994 08:00:00 GMT, which the dates in the seeds are near.
const NOW: Duration = Duration::from_secs(784_108_800);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (first, rest) = part(input);
    if first.starts_with(b"format:") {
        return check_any_entry(first, rest);
    }
    let (head, rest) = part(rest);
    let (second, body) = part(rest);
    let (config, first, second, response) = (config(), request(first), request(second), response(head, body));
    check_urls(&config, &first, &second, response.headers());
    check_tags(response.headers());

    let Some(entry) = store(&config, &first, &response, timing()) else { return };
    check_may_be_stored(&config, &first, &response);
    check_lifetime(&config, &entry, &first, &response);
    if let Some(answer) = hit(&config, &entry, &second, now()) {
        check_recipient(&first, &second, response.headers());
        check_answer(&second, &answer, &response);
    }
});

/// The spellings of a URL that `imipctl flush` and a `Location` have get the tag of its page, and no two URLs one key.
fn check_urls(config: &Config, first: &Parts, second: &Parts, response: &HeaderMap) {
    let Some(ours) = url(config, first, response) else { return };
    let (host, path) = (text(&first.headers, "host"), first.uri.to_string());
    assert_eq!(ours.key.split(' ').count(), 4, "{}", ours.key);
    if url(config, second, response).is_some_and(|other| other.key == ours.key) {
        assert_eq!((&host, &first.uri), (&text(&second.headers, "host"), &second.uri));
        assert_eq!(text(&first.headers, "x-forwarded-host"), text(&second.headers, "x-forwarded-host"));
    }
    let whole = format!("http://{host}{path}");
    if let Some((tag, location)) = url_tag(&whole).zip(HeaderValue::try_from(&whole).ok()) {
        assert_eq!(tag, ours.tag, "{whole}");
        let named = url(config, first, &HeaderMap::from_iter([(LOCATION, location)])).unwrap().named_tags;
        assert_eq!(named, [tag], "{whole}");
    }
    let mut relayed = first.clone();
    relayed.headers.append("x-real-ip", HeaderValue::from_static("::2"));
    assert!(!url(config, &relayed, response).unwrap().may_purge);
}

/// A page's tags, written as the RFC says, are the tags that a write invalidates.
fn check_tags(response: &HeaderMap) {
    let (tags, mut line) = (groups::tags(response), Vec::new());
    for tag in &tags {
        let escaped = tag.iter().flat_map(|byte| b"\\\"".contains(byte).then_some(b'\\').into_iter().chain([*byte]));
        line.extend([b'"'].into_iter().chain(escaped).chain(*b"\", "));
    }
    let name = HeaderName::from_static("cache-group-invalidation");
    assert_eq!(groups::invalidated(&HeaderMap::from_iter([(name, line.try_into().unwrap())])), tags);
}

/// Nothing that stands before or after `private` hides it.
fn check_may_be_stored(config: &Config, request: &Parts, response: &Response<Bytes>) {
    let lines: Vec<&[u8]> = response.headers().get_all(CACHE_CONTROL).iter().map(HeaderValue::as_bytes).collect();
    let line = lines.join(&b", "[..]);
    for line in [[&line, &b", private"[..]], [b"private, ", &line], [&line, b" private x"]] {
        let mut private = response.clone();
        private.headers_mut().insert(CACHE_CONTROL, line.concat().try_into().unwrap());
        assert!(store(config, request, &private, timing()).is_none(), "{private:?}");
    }
    assert!(!request.headers.contains_key(AUTHORIZATION) || may_allow_authorized(response.headers()));
}

/// The stored form is fresh for exactly as long as the response was, and has the tags that a 304 must keep.
fn check_lifetime(config: &Config, entry: &imip_client::Response, request: &Parts, response: &Response<Bytes>) {
    let judged = config.rules.judge(Credentials::default(), response.status(), response.headers(), timing());
    let (ttl, mut again) = (judged.unwrap().time_to_live(now()), request.clone());
    let varied = text(response.headers(), VARY.as_str());
    if again.headers.remove(CACHE_CONTROL).is_some() && varied.contains("cache-control") {
        return;
    }
    assert!(hit(config, entry, &again, now() + ttl).is_none(), "it is served after {ttl:?}");
    if let Some(last_moment) = ttl.checked_sub(Duration::from_millis(1)) {
        let answer = hit(config, entry, &again, now() + last_moment).unwrap();
        assert!(answer.status() == 416 || groups::tags(answer.headers()) == groups::tags(response.headers()));
    }
}

/// The later request is like the first in all that the response varies with.
fn check_recipient(first: &Parts, second: &Parts, response: &HeaderMap) {
    assert!(!second.headers.contains_key(AUTHORIZATION) || may_allow_authorized(response));
    // A page may also suit a request that prefers its language.
    let is_exact = |name: &&str| *name != "accept-language" || !response.contains_key("content-language");
    for name in text(response, VARY.as_str()).split(',').map(str::trim_ascii).filter(is_exact) {
        assert_ne!(name, "*");
        let value = |request: &Parts| text(&request.headers, name).replace([' ', '\t', ','], "");
        assert_eq!(value(first), value(second), "{name}");
    }
}

/// The answer is the stored response or the part of it that it claims to be, without the first client's cookie.
fn check_answer(request: &Parts, answer: &Response<Bytes>, stored: &Response<Bytes>) {
    let (headers, whole) = (answer.headers(), stored.body());
    assert!(!headers.contains_key(SET_COOKIE));
    let asks = |name| request.headers.contains_key(name);
    match answer.status().as_u16() {
        304 => assert!(answer.body().is_empty() && (asks("if-none-match") || asks("if-modified-since"))),
        416 => assert!(asks("range") && text(headers, "content-range") == format!("bytes */{}", whole.len())),
        206 => {
            let range = text(headers, "content-range");
            let numbers: Vec<usize> = range["bytes ".len()..].split(['-', '/']).map(|it| it.parse().unwrap()).collect();
            assert_eq!((&answer.body()[..], numbers[2]), (&whole[numbers[0]..=numbers[1]], whole.len()));
            assert!(asks("range") && text(headers, "content-length") == answer.body().len().to_string());
        }
        status => {
            assert_eq!(status, stored.status());
            assert_eq!(answer.body(), if request.method == Method::HEAD { &[][..] } else { whole });
            assert!(status == 204 || text(headers, "content-length") == whole.len().to_string());
            assert!(headers.contains_key(AGE));
        }
    }
}

/// Any mid of the deployment can store an entry, and so can another release of the proxy.
fn check_any_entry(fields: &[u8], body: &[u8]) {
    let fields = String::from_utf8_lossy(fields);
    let fields = fields.lines().filter_map(|line| line.split_once(':'));
    let entry = fields.fold(imip_client::Response::new(body.to_vec()), |it, (key, value)| it.with_field(key, value));
    if let Some(answer) = hit(&config(), &entry, &request(b"GET /"), now()) {
        assert!(body.ends_with(answer.body()));
        assert!(answer.status() == 204 || text(answer.headers(), "content-length") == answer.body().len().to_string());
    }
}

fn may_allow_authorized(response: &HeaderMap) -> bool {
    ["public", "s-maxage", "must-revalidate"].iter().any(|word| text(response, "cache-control").contains(word))
}

/// All lines of a header, in lower case.
fn text(headers: &HeaderMap, name: &str) -> String {
    let lines = headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes()).to_ascii_lowercase());
    lines.collect::<Vec<_>>().join(",")
}

fn part(input: &[u8]) -> (&[u8], &[u8]) {
    input.windows(2).position(|pair| pair == b"\n\n").map_or((input, &[]), |at| (&input[..at], &input[at + 2..]))
}

/// A first line, and the headers after it that hyper would take.
fn head(lines: &[u8]) -> (&[u8], HeaderMap) {
    let mut lines = lines.split(|byte| *byte == b'\n');
    let header = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(value[1..].trim_ascii()).ok())
    };
    (lines.next().unwrap_or_default(), lines.filter_map(header).collect())
}

fn request(lines: &[u8]) -> Parts {
    let ((line, headers), mut request) = (head(lines), Request::new(()).into_parts().0);
    let path = &line[line.iter().position(|byte| *byte == b'/').unwrap_or(line.len())..];
    (request.uri, request.headers) = (path.try_into().unwrap_or_default(), headers);
    request.method = if line.starts_with(b"HEAD") { Method::HEAD } else { Method::GET };
    request
}

fn response(lines: &[u8], body: &[u8]) -> Response<Bytes> {
    let ((line, headers), mut response) = (head(lines), Response::new(Bytes::copy_from_slice(body)));
    (*response.status_mut(), *response.headers_mut()) = (StatusCode::from_bytes(line).unwrap_or_default(), headers);
    response
}

fn now() -> SystemTime {
    UNIX_EPOCH + NOW
}

fn timing() -> Timing {
    Timing { requested: now() - Duration::from_millis(20), received: now() }
}

fn config() -> Config {
    Config {
        origin: "http://origin.test".parse().unwrap(),
        origin_host: None,
        site: "default".into(),
        rules: Rules::default(),
        ignore_client_cache_control: false,
        max_page_bytes: usize::MAX,
        purge_from: vec!["127.0.0.0/8".parse().unwrap()],
        trusted_proxies: Vec::new(),
        client_timeout: Duration::ZERO,
        keepalive_timeout: Duration::ZERO,
        origin_timeout: Duration::ZERO,
        stream_timeout: Duration::ZERO,
        coalesce_timeout: Duration::ZERO,
        clean_timeout: Duration::ZERO,
        access_log: false,
    }
}
