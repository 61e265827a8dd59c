//! Once a write has been answered, no proxy serves the old page.

use super::{PAGE, Site, WRITTEN};
use crate::harness::until;

/// It arrives stale, so that no test waits for it to become so.
const STALE: &str =
    "200\ncache-control: max-age=60, stale-if-error=600\nage: 70\netag: \"a\"\ncache-groups: \"item 7\"";

#[test]
fn a_write_cleans_its_tags_on_every_proxy_and_no_other_page() {
    let site = Site::<3>::new("");
    site.warm("GET /list", PAGE, "old");
    site.warm("GET /keyed", "200\ncache-control: max-age=600\nsurrogate-key: a b", "old");
    site.warm("GET /other", "200\ncache-control: max-age=600\ncache-groups: \"item 8\"", "other");
    let (_, written) = site.through(0, "POST /items/7", &format!("{WRITTEN}, b"), "saved");
    assert_eq!((&*written.body, written.cache_status()), ("saved", "fwd=method; detail=invalidated"));
    for path in ["GET /list", "GET /keyed"] {
        site.through(2, path, PAGE, "new");
        assert!(site.proxies.iter().all(|proxy| proxy.get(path).body == "new"));
    }
    assert!(site.proxies.iter().all(|proxy| proxy.get("GET /other").cache_status() == "hit"));
}

#[test]
fn a_write_cleans_every_variant_and_spelling_of_its_urls_and_takes_no_star_for_a_pattern() {
    let site = Site::<1>::new("");
    let page = "200\ncache-control: max-age=600\nvary: a";
    let cleaned = ["GET /a/~b\na: 1", "GET /a/~b\na: 2", "GET /a/%7eb\nhost: Shop.test:80", "GET /a/c?d", "GET /*"];
    let cleaned = [&cleaned[..], &["GET /a/~b\nhost: shop.test.", "GET /a/~b\nhost: shop.test:"]].concat();
    let kept = ["GET /a/~b\nhost: other.test", "GET /a/~b?x", "GET /e", "GET /a/c"];
    cleaned.iter().chain(&kept).for_each(|request| _ = site.warm(request, page, "old"));
    site.through(0, "PUT /a/%7Eb", "303\nlocation: c?d#top\ncontent-location: https://other.test/e", "");
    site.through(0, "DELETE /*", "204", "");
    site.through(0, "DELETE /e", "403", "");
    cleaned.iter().for_each(|request| assert_eq!(site.either_way(0, request, page, "new").body, "new", "{request}"));
    kept.iter().for_each(|request| assert_eq!(site.proxies[0].get(request).body, "old", "{request}"));
}

#[test]
fn a_fetch_that_a_write_overtakes_is_neither_stored_nor_given_to_a_later_request() {
    let site = Site::<2>::new("");
    let varied = &format!("{PAGE}\nvary: a");
    site.warm("GET /varied\na: 1", "200\ncache-control: max-age=600\nvary: a", "first");
    for request in ["GET /plain", "GET /varied\na: 2"] {
        let mut early = site.proxies[1].begin(request);
        let overtaken = site.web.next();
        site.through(0, "POST /items/7", WRITTEN, "");
        let mut late = site.proxies[0].begin(request);
        overtaken.answer(varied, "old");
        assert_eq!(early.receive().body, "old");
        site.web.next().answer(varied, "new");
        assert_eq!([late.receive().body, site.either_way(1, request, varied, "new").body], ["new", "new"]);
    }
}

#[test]
fn a_cleaned_page_is_not_revived_by_a_304_nor_by_an_error() {
    let site = Site::<2>::new("");
    for (path, response) in [("GET /a", "304\ncache-control: max-age=600\ncache-groups: \"moved\""), ("GET /b", "503")]
    {
        // A request that finds the page before it is stored would revalidate it alone, with nobody waiting.
        site.warm(&format!("{path}\ncache-control: max-stale"), STALE, "old");
        let (mut first, revalidation) = (site.proxies[1].begin(path), site.web.next());
        assert_eq!(revalidation.request.header("if-none-match"), "\"a\"");
        // This one has read the stale page before the write, and gets its turn after it.
        let mut waiter = site.proxies[1].begin(path);
        site.through(0, "POST /items/7", WRITTEN, "");
        revalidation.answer(response, "");
        assert_eq!(first.receive().status(), if response == "503" { 503 } else { 200 });
        until("the waiter is answered", || {
            let asked = site.web.poll().map(|asked| asked.answer("200", "new"));
            assert!(asked.is_none_or(|request| request.header("if-none-match").is_empty()), "it would revive the page");
            waiter.has_input()
        });
        assert_eq!(site.through(0, path, PAGE, "new").0.header("if-none-match"), "");
    }
}

#[test]
fn a_writes_response_is_held_until_its_clean_is_confirmed() {
    let mut site = Site::<2>::new("");
    site.warm("GET /list", PAGE, "old");
    site.muxes[1].pause();
    let mut writer = site.proxies[0].begin("POST /items/7");
    site.web.next().answer(WRITTEN, "");
    until("the clean has begun", || site.either_way(0, "GET /list", PAGE, "new").body == "new");
    assert!(!writer.has_input(), "the other proxy can still serve the old page");
    site.muxes[1].resume();
    assert_eq!(writer.receive().cache_status(), "fwd=method; detail=invalidated");
    assert_eq!(site.either_way(1, "GET /list", PAGE, "new").body, "new");
}

#[test]
fn a_write_is_cleaned_although_its_browser_has_gone_or_been_told_of_a_timeout() {
    let site = Site::<1>::new("--origin-timeout 2");
    for waits in [false, true] {
        let page = format!("before {waits}");
        site.through(0, "POST /items/7", WRITTEN, "");
        site.warm("GET /list", PAGE, &page);
        let (mut writer, write) = (site.proxies[0].begin("POST /items/7"), site.web.next());
        if waits {
            assert_eq!(writer.receive().status(), 504);
        }
        writer.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
        writer.end();
        write.answer(WRITTEN, "");
        until("the page is cleaned", || site.either_way(0, "GET /list", PAGE, "new").body == "new");
    }
}

#[test]
fn a_clean_without_a_mux_is_kept_and_what_it_covers_is_not_served_meanwhile() {
    let mut site = Site::<2>::new("--clean-timeout 0.2");
    site.warm("GET /list", PAGE, "old");
    // The proxy's own copy is good for as long as the paused mux's lease runs.
    site.muxes[0].pause();
    let (_, written) = site.through(0, "POST /items/7", WRITTEN, "saved");
    assert_eq!((&*written.body, written.cache_status()), ("saved", "fwd=method; detail=invalidation-unconfirmed"));
    assert_eq!(site.through(0, "GET /list", PAGE, "new").1.body, "new");
    site.muxes[0].restart();
    site.proxies[0].process.await_log("the cleans that were owed are confirmed");
    assert_eq!(site.either_way(1, "GET /list", PAGE, "new").body, "new");
}

#[test]
fn a_page_whose_clean_is_owed_while_the_hub_is_away_is_still_fetched_once_for_many() {
    let mut site = Site::<1>::new("--clean-timeout 0.2");
    site.warm("GET /list", PAGE, "old");
    site.hub.terminate();
    let (_, written) = site.through(0, "POST /items/7", WRITTEN, "");
    assert_eq!(written.cache_status(), "fwd=method; detail=invalidation-unconfirmed");
    until("a request shares another's fetch", || {
        let mut browsers = [(); 8].map(|()| site.proxies[0].begin("GET /list"));
        until("all are answered", || {
            site.web.poll().map(|asked| asked.answer(PAGE, "new"));
            browsers.iter_mut().all(|browser| browser.has_input())
        });
        let responses = browsers.map(|mut browser| browser.receive());
        assert!(responses.iter().all(|response| response.body == "new"));
        responses.iter().any(|response| response.cache_status().ends_with("collapsed"))
    });
}

#[test]
fn cleans_that_a_killed_proxy_owed_are_made_up_for_but_a_planned_restart_keeps_the_cache() {
    let mut site = Site::<1>::new("--state-dir proxy-state");
    let starts = |site: &Site<1>, count| {
        until("it is back", || site.proxies[0].process.log().matches("connected to").count() == count)
    };
    site.warm("GET /list", PAGE, "old");
    site.proxies[0].process.terminate();
    site.proxies[0].process.restart();
    starts(&site, 2);
    assert_eq!(site.proxies[0].get("GET /list").body, "old");

    let (_writer, _write) = (site.proxies[0].begin("POST /items/7"), site.web.next());
    site.proxies[0].process.restart();
    starts(&site, 3);
    assert_eq!(site.either_way(0, "GET /list", PAGE, "new").body, "new");
    assert_eq!(site.warm("GET /list", PAGE, "new").body, "new");
}

#[test]
fn purge_is_for_the_allowed_addresses_and_flush_cleans_a_pages_tag() {
    let site = Site::<2>::new("--purge-from 127.0.0.0/8");
    site.warm("GET /list", PAGE, "first");
    assert_eq!(site.proxies[0].get("PURGE /list\nx-forwarded-for: ::2").status(), 403);
    assert_eq!(site.proxies[1].get("GET /list").body, "first");
    assert_eq!(site.proxies[0].get("PURGE /list").status(), 200);
    assert_eq!(site.warm("GET /list", PAGE, "second").body, "second");
    assert_eq!(site.proxies[0].get("PURGE /\ncache-group-invalidation: lists").status(), 200);
    assert_eq!(site.warm("GET /list", PAGE, "third").body, "third");
    site.cluster.control(&site.hub, "flush --tag url:shop.test/list").ok();
    assert_eq!(site.warm("GET /list", PAGE, "fourth").body, "fourth");
}
