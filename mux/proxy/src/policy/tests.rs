use std::time::{Duration, SystemTime};

use hyper::StatusCode;

use super::range::Selection;
use super::*;

const NOW: &str = "Sun, 06 Nov 1994 08:00:00 GMT";
const MINUTE_AGO: &str = "Sun, 06 Nov 1994 07:59:00 GMT";
const HOUR_AGO: &str = "Sun, 06 Nov 1994 07:00:00 GMT";
const IN_AN_HOUR: &str = "Sun, 06 Nov 1994 09:00:00 GMT";

fn now() -> SystemTime {
    httpdate::parse_http_date(NOW).unwrap()
}

fn judge(rules: &Rules, request: &str, status: u16, response: &str) -> Result<Freshness, NoCacheReason> {
    let (status, timing) = (StatusCode::from_u16(status).unwrap(), Timing { requested: now(), received: now() });
    rules.judge(Credentials::of(&headers(request)), status, &headers(response), timing)
}

fn fresh(response: &str) -> Freshness {
    judge(&Rules::default(), "", 200, response).unwrap()
}

#[test]
fn a_response_is_fresh_for_what_it_states_less_its_age() {
    for (response, seconds) in [
        ("", 0),
        ("cache-control: public, Max-Age=\"60\"", 60),
        ("cache-control: s-maxage=90, max-age=60", 90),
        ("cache-control: max-age=60\nage: 45", 15),
        ("cache-control: max-age=60\nage: 1, 2", 0),
        ("cache-control: max-age=60\ncache-control: max-age=5", 5),
        ("cache-control: note=\"max-age=99, private\", max-age=5", 5),
        ("cache-control: max-age=99999999999999999999999", 1 << 31),
        ("cache-control: max-age=60, no-cache", 0),
        ("cache-control: max-age=60, no-cache=1", 0),
        ("cache-control: max-age=60, no-cache=\"Age\"", 0),
        ("cache-control: max-age=soon", 0),
        (&format!("cache-control: max-age=100\ndate: {MINUTE_AGO}"), 40),
        (&format!("expires: {IN_AN_HOUR}"), 3600),
        (&format!("expires: {IN_AN_HOUR}\ndate: {MINUTE_AGO}"), 3600),
        (&format!("expires: {HOUR_AGO}\ndate: {NOW}"), 0),
        (&format!("expires: 0\nlast-modified: {HOUR_AGO}"), 0),
        (&format!("last-modified: {HOUR_AGO}"), 360),
    ] {
        assert_eq!(fresh(response).time_to_live(now()).as_secs(), seconds, "{response}");
    }
}

#[test]
fn the_operators_lifetime_applies_only_where_a_guess_is_allowed() {
    let rules = Rules { cache_for: Some(Duration::from_secs(7)), ..Rules::default() };
    let life = |status, response| judge(&rules, "", status, response).map(|it| it.time_to_live(now()).as_secs());
    assert_eq!([life(200, ""), life(404, ""), life(200, "expires: 0")], [Ok(7), Ok(7), Ok(0)]);
    assert_eq!([life(202, ""), life(302, ""), life(500, "")], [Err(NoCacheReason::Status); 3]);
}

#[test]
fn what_may_be_private_is_not_shared() {
    use NoCacheReason::*;
    for (request, response, reason) in [
        ("", "cache-control: max-age=60, PRIVATE", Some(Private)),
        ("", "cache-control: max-age=60; private", Some(Private)),
        ("", "cache-control: max-age=60, private=\"\"", Some(Private)),
        ("", "cache-control: max-age=60, a=\"b, private", Some(NoStore)),
        ("", "cache-control: max-age=60, a=\"\\\", private", Some(NoStore)),
        ("", "cache-control: max-age=60, must-understand, a=b\", private, c=d\"", Some(NoStore)),
        ("", "cache-control: max-age=60, no-cache no-store", Some(NoStore)),
        ("", "cache-control: max-age=60, a=\"\\\"\"", None),
        ("", "cache-control: max-age=60, private=true", Some(Private)),
        ("", "cache-control: max-age=60, private=\"A, Cache-Groups\"", Some(Private)),
        ("", "cache-control: public, max-age=60\nset-cookie: a=b", Some(SetCookie)),
        ("", "cache-control: max-age=60, no-cache=\"Set-Cookie\"\nset-cookie: a=b", None),
        ("", "cache-control: max-age=60\nvary: Accept\nvary: , *", Some(Vary)),
        ("", "cache-control: max-age=60\nvary: X-Forwarded-For", Some(Vary)),
        ("", "cache-control: max-age=60\ncontent-type: Text/Event-Stream; charset=utf-8", Some(Stream)),
        ("authorization: x", "cache-control: max-age=60", Some(Authorization)),
        ("authorization: x", "cache-control: s-maxage=60", None),
        ("cookie: a=b", &format!("last-modified: {HOUR_AGO}"), Some(Cookie)),
        ("cookie: a=b", "cache-control: max-age=60", None),
    ] {
        assert_eq!(judge(&Rules::default(), request, 200, response).err(), reason, "{request} {response}");
    }
    let response = headers("cache-control: private=\"A, b\"\na: 1\nb: 2\nc: 3\nset-cookie: a=b");
    let shared = |set_cookie| Rules { set_cookie, ..Rules::default() }.shared_headers(&response).len();
    assert_eq!([shared(super::SetCookie::Strip), shared(super::SetCookie::Share)], [2, 3]);
}

#[test]
fn a_stale_response_is_used_only_as_far_as_origin_and_client_allow() {
    let (age, plain) = (Duration::from_secs(70), Directives::default());
    let asking = |text: &str| Directives::of(&headers(&format!("cache-control: {text}")));
    let uses = |text: &str| {
        let it = fresh(&format!("cache-control: {text}"));
        [it.satisfies(&asking("max-stale"), age), it.serves_while_revalidating(&plain, age), it.serves_on_error(age)]
    };
    assert_eq!(uses("max-age=60"), [true, false, false]);
    assert_eq!(uses("max-age=60, stale-while-revalidate=11, stale-if-error=10"), [true, true, false]);
    assert_eq!(uses("s-maxage=60, stale-while-revalidate=10, stale-if-error=11"), [false, false, true]);
    assert_eq!(uses("max-age=60, must-revalidate, stale-while-revalidate=99, stale-if-error=99"), [false; 3]);
    let long = fresh("cache-control: max-age=100");
    let cache_control = ["max-age=71", "min-fresh=29", "max-age=0", "min-fresh=31", "no-cache"];
    assert_eq!(cache_control.map(|wish| long.satisfies(&asking(wish), age)), [true, true, false, false, false]);
}

#[test]
fn requests_share_a_variant_only_if_they_mean_the_same() {
    let names = vary::names(&headers("vary: Cookie, accept-encoding\nvary: Foo, cookie")).unwrap();
    let variant = |request| vary::variant(&names, &headers(request));
    assert_eq!(variant("accept-encoding: GZIP,br\nother: 1"), variant("accept-encoding: gzip\naccept-encoding: br"));
    let requests =
        ["", "foo:", "foo: a", "foo: A", "cookie: a", "cookie: a,b", "cookie: a, b", "foo: \"a,b\"", "foo: \"a, b\""];
    assert_eq!(std::collections::BTreeSet::from(requests.map(variant)).len(), requests.len());

    let german = headers("vary: accept-language\ncontent-language: de");
    let names = vary::names(&german).unwrap();
    let suits = |wish| vary::is_first_choice(&names, &german, &headers(&format!("accept-language: {wish}")));
    assert_eq!(["DE, en;q=0.9", "de, en", "de;q=0", "de-CH, de;q=0.9"].map(suits), [true, false, false, false]);
}

#[test]
fn an_entity_tag_decides_before_a_date() {
    let response = headers(&format!("etag: W/\"a,b\"\nlast-modified: {MINUTE_AGO}"));
    for (request, has_it) in [
        ("if-none-match: \"x\", \"a,b\"", true),
        ("if-none-match: *", true),
        (&format!("if-none-match: \"x\"\nif-modified-since: {NOW}"), false),
        (&format!("if-modified-since: {MINUTE_AGO}"), true),
        (&format!("if-modified-since: {HOUR_AGO}"), false),
        ("if-modified-since: lately", false),
    ] {
        assert_eq!(conditional::is_not_modified(&headers(request), StatusCode::OK, &response), has_it, "{request}");
    }
    assert!(!conditional::is_not_modified(&headers("if-none-match: *"), StatusCode::NOT_FOUND, &response));
}

#[test]
fn a_304_replaces_headers_but_not_what_describes_the_body() {
    let stored = headers("age: 9\nlink: a\nlink: b\ncontent-length: 5\nkept: 1");
    let freshened = conditional::freshened(&stored, &headers("link: c\nlink: d\ncontent-length: 0\nnew: 2"));
    assert_eq!(freshened, headers("link: c\nlink: d\ncontent-length: 5\nkept: 1\nnew: 2"));
}

#[test]
fn one_range_of_the_same_version_is_a_part() {
    let response = headers(&format!("etag: \"a\"\nlast-modified: {HOUR_AGO}\ndate: {NOW}"));
    for (request, selection) in [
        ("bytes=2-4", Selection::Part(2..5)),
        ("bytes=2-99999999999999999999999", Selection::Part(2..10)),
        ("bytes=-3", Selection::Part(7..10)),
        ("bytes=-30", Selection::Part(0..10)),
        ("bytes=9-\nif-range: \"a\"", Selection::Part(9..10)),
        (&format!("bytes=9-\nif-range: {HOUR_AGO}"), Selection::Part(9..10)),
        ("bytes=9-\nif-range: W/\"a\"", Selection::Whole),
        ("bytes=10-", Selection::Unsatisfiable),
        ("bytes=-0", Selection::Unsatisfiable),
        ("bytes=4-2", Selection::Whole),
        ("bytes=0-1,3-4", Selection::Whole),
        ("pages=1-2", Selection::Whole),
    ] {
        assert_eq!(range::select(&headers(&format!("range: {request}")), &response, 10), selection, "{request}");
    }
}

#[test]
fn tags_are_read_however_they_are_written() {
    let read = |lines| {
        groups::tags(&headers(lines)).into_iter().map(|tag| String::from_utf8(tag).unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(read("cache-groups: \"a, b\";x=1, \"c\\\"*\"\ncache-groups: \"d\""), ["a, b", "c\"*", "d"]);
    for lines in [
        "cache-groups: a, b:7",
        "cache-groups: \"a\" \"b:7\"",
        "cache-groups: \"a, b:7",
        "cache-groups: \"a, \"b:7\"",
        "cache-groups: \"a\"\t\"b:7\"",
        "surrogate-key: b:7  a a",
    ] {
        assert_eq!(read(lines), ["a", "b:7"], "{lines}");
    }
}

#[test]
fn what_concerns_one_connection_is_removed() {
    let mut request = headers("connection: Upgrade, A\nupgrade: websocket\na: 1\nb: 2\nte: trailers");
    assert!(hop::upgrade(&request).is_some() && hop::upgrade(&headers("connection: upgrade\nupgrade: h2c")).is_none());
    hop::strip(&mut request);
    assert_eq!(request, headers("b: 2"));
}
