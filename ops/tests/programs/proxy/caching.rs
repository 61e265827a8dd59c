//! What is shared, and who waits for whom.

use super::{PAGE, Site};
use crate::harness::{eventually, until};

#[test]
fn the_proxies_of_a_deployment_make_one_fetch_although_its_browser_goes_away() {
    let site = Site::<2>::new("");
    let (first, fetch) = (site.proxies[0].begin("GET /list"), site.web.next());
    let others = [0, 1, 0, 1].map(|proxy| site.proxies[proxy].begin("GET /list"));
    drop(first);
    fetch.answer(PAGE, "page");
    assert_eq!(others.map(|mut browser| browser.receive().body), ["page"; 4]);
    assert!(site.web.poll().is_none());
}

#[test]
fn what_is_private_reaches_no_waiter_and_makes_nobody_wait_again() {
    let site = Site::<2>::new("");
    let privately = [
        ("", "200\ncache-control: private, max-age=600"),
        ("", "200\ncache-control: max-age=600\nset-cookie: session=1"),
        ("", "200\ncache-control: max-age=600\nvary: cookie"),
        ("", "200\ncache-control: no-cache\netag: \"a\""),
        ("", "200"),
        ("", "500"),
        ("\nauthorization: a", "200\ncache-control: max-age=600"),
    ];
    for (number, (credentials, response)) in privately.into_iter().enumerate() {
        let ask = |user: usize| site.proxies[user % 2].begin(&format!("GET /{number}\ncookie: {user}{credentials}"));
        let (mut first, fetch) = (ask(0), site.web.next());
        let mut others = [1, 2, 3].map(ask);
        fetch.answer(response, "0");
        assert_eq!(first.receive().body, "0");
        // The origin has all three at once, so none of them waits for another. After an error they may.
        let answer = |asked: super::http::Asked| {
            let user = asked.request.header("cookie").to_owned();
            asked.answer(response, &user);
        };
        match response {
            "500" => (0..3).for_each(|_| answer(site.web.next())),
            _ => [(); 3].map(|()| site.web.next()).into_iter().for_each(answer),
        }
        assert_eq!(others.each_mut().map(|browser| browser.receive().body), ["1", "2", "3"], "{response}");
    }
}

#[test]
fn a_page_for_everyone_is_not_given_to_a_user_who_may_see_more() {
    let site = Site::<1>::new("");
    site.warm("GET /list", PAGE, "public");
    let (_, private) = site.through(0, "GET /list\nauthorization: a", PAGE, "private");
    assert_eq!((&*private.body, private.cache_status()), ("private", "fwd=request; detail=authorization"));
    assert_eq!(site.proxies[0].get("GET /list").body, "public");
}

#[test]
fn a_body_that_trickles_is_streamed_holds_up_nobody_and_is_stored_in_the_end() {
    let site = Site::<2>::new("");
    let (mut first, mut slow) = (site.proxies[0].begin("GET /report"), site.web.next());
    slow.begin(&format!("{PAGE}\ntransfer-encoding: chunked")).send_chunk("begun");
    first.head();
    assert_eq!(first.chunk(), "begun");
    assert_eq!(site.through(1, "GET /report", "503", "own").1.body, "own");
    slow.connection.send("0\r\n\r\n");
    assert_eq!(first.chunk(), "");
    until("it is stored", || site.either_way(1, "GET /report", "503", "own").body == "begun");
}

#[test]
fn a_body_that_is_too_large_or_breaks_off_is_not_stored() {
    let site = Site::<1>::new("--max-page 4KiB");
    let large = "x".repeat(100_000);
    assert_eq!(site.through(0, "GET /a", PAGE, &large).1.cache_status(), "fwd=uri-miss; detail=too-large");

    let (mut browser, mut asked) = (site.proxies[0].begin("GET /b"), site.web.next());
    asked.begin(&format!("{PAGE}\ntransfer-encoding: chunked")).send_chunk(&large);
    asked.connection.send_chunk("");
    assert_eq!(browser.receive().body, large);

    let (mut browser, mut asked) = (site.proxies[0].begin("GET /c"), site.web.next());
    asked.begin(&format!("{PAGE}\ncontent-length: 9")).send("half");
    browser.head();
    drop(asked);
    assert!(browser.end() < 9);
    ["GET /a", "GET /b", "GET /c"]
        .iter()
        .for_each(|path| assert_eq!(site.through(0, path, PAGE, "next").1.body, "next"));
}

#[test]
fn a_stale_page_is_served_during_one_revalidation_and_renewed_by_its_304() {
    let site = Site::<2>::new("");
    let stale = "200\ncache-control: max-age=600, stale-while-revalidate=600\nage: 700\netag: \"a\"\nnote: old";
    site.through(0, "GET /list", stale, "page");
    assert_eq!(site.proxies[0].get("GET /list").cache_status(), "hit; detail=stale-while-revalidate");
    let revalidation = site.web.next();
    assert_eq!([0, 1, 0, 1].map(|proxy| site.proxies[proxy].get("GET /list").body), ["page"; 4]);
    assert_eq!(revalidation.answer("304\nnote: new", "").header("if-none-match"), "\"a\"");
    for proxy in &site.proxies {
        let renewed =
            eventually("it is fresh", || Some(proxy.get("GET /list")).filter(|it| it.cache_status() == "hit"));
        assert_eq!((renewed.header("note"), &*renewed.body), ("new", "page"));
    }
    assert!(site.web.poll().is_none());
}

#[test]
fn a_stale_page_stands_in_for_an_origin_that_fails_but_not_for_a_page_that_is_gone() {
    let site = Site::<1>::new("--stale-if-error 10m");
    site.through(0, "GET /list", "200\ncache-control: max-age=60\nage: 70", "page");
    for _ in 0..3 {
        let (_, stood_in) = site.through(0, "GET /list", "503", "down");
        assert_eq!(stood_in.body, "page");
        assert_eq!(stood_in.cache_status(), "fwd=stale; fwd-status=503; detail=stale-if-error");
    }
    assert_eq!(site.through(0, "GET /list", "404", "gone").1.status(), 404);
    until("the stale page has gone too", || site.through(0, "GET /list", "503", "down").1.body == "down");
}

#[test]
fn ranges_heads_and_conditions_are_answered_from_a_page_that_a_range_brought_in() {
    let site = Site::<1>::new("");
    let part = "206\ncache-control: max-age=600\ncontent-range: bytes 0-1/10";
    assert_eq!(site.through(0, "GET /film\nrange: bytes=0-1", part, "01").1.status(), 206);
    let whole = &format!("{PAGE}\netag: \"a\"");
    assert_eq!(site.web.next().answer(whole, "0123456789").header("range"), "");
    site.warm("GET /film", whole, "not asked");

    let tail = site.proxies[0].get("GET /film\nrange: bytes=-3");
    assert_eq!((tail.status(), tail.header("content-range"), &*tail.body), (206, "bytes 7-9/10", "789"));
    assert_eq!(site.proxies[0].get("GET /film\nrange: bytes=10-").status(), 416);
    let mut browser = site.proxies[0].begin("HEAD /film");
    assert_eq!(browser.head().header("content-length"), "10");
    browser.ask("GET /film\nif-none-match: \"a\"");
    assert_eq!(browser.receive().status(), 304);

    let (asked, answered) = site.through(0, "GET /cold\nif-none-match: \"a\"", whole, "whole");
    assert_eq!((asked.header("if-none-match"), answered.status()), ("", 304));
    assert_eq!(site.proxies[0].get("GET /cold").body, "whole");
}

#[test]
fn the_host_the_outside_scheme_and_only_the_headers_that_the_origin_sees_choose_a_page() {
    let site = Site::<1>::new("--trusted-proxy 127.0.0.0/8");
    let page = &format!("{PAGE}\nvary: a");
    let (asked, _) = site.through(0, "GET /\na: 1\nconnection: a", page, "GET /");
    assert_eq!(asked.header("a"), "");
    for request in ["GET /", "GET /\na: 1", "GET /\nhost: other.test", "GET /\nx-forwarded-proto: https", "GET /?"] {
        assert_eq!(site.warm(request, page, request).body, request);
    }
    assert_eq!(site.proxies[0].get("GET /\nx-forwarded-for: ::2").body, "GET /");
}

#[test]
fn a_range_brings_a_page_in_from_an_origin_that_ignores_ranges() {
    let site = Site::<1>::new("");
    assert_eq!(site.through(0, "GET /film\nrange: bytes=0-1", PAGE, "0123").1.body, "0123");
    assert_eq!(site.web.next().answer(PAGE, "0123").header("range"), "");
    assert_eq!(site.warm("GET /film\nrange: bytes=0-1", PAGE, "0123").body, "01");
}

#[test]
fn a_header_that_the_origin_may_read_as_a_varied_one_gives_nobody_else_its_page() {
    let site = Site::<1>::new("");
    let page = &format!("{PAGE}\nvary: x-tenant");
    assert_eq!(site.through(0, "GET /\nx_tenant: b", page, "b").1.cache_status(), "fwd=uri-miss; detail=vary");
    assert_eq!(site.warm("GET /", page, "nobody's").body, "nobody's");
}
