//! `imipctl flush` and `inspect`, and cleans as people really spell them.

use std::time::Duration;

use imip_client::blocking::Cache;
use imip_client::{Options, cache};
use imip_wire::{Kind, Message};

use crate::harness::{Cluster, FORUM, LONG_LEASE, Mid, Node, Origin, code, response, run, until};

/// A hub and a mux whose origin tags each object with its last word, and does not let `Live` objects be cached.
struct Site {
    _origin: Origin,
    mid: Mid,
    mux: Node,
    hub: Node,
    cluster: Cluster,
}

impl Site {
    fn start() -> Self {
        let cluster = Cluster::new();
        let [hub] = cluster.hubs(LONG_LEASE);
        let mux = cluster.mux("vic/adm1", &hub, "");
        let origin = Mid::serving(&mux, "", 8).answer_with(|request| {
            let identifier = request.fields.get("identifier").unwrap();
            let tags = format!("all item%20{}", identifier.rsplit(' ').next().unwrap());
            response("page", if identifier.contains("Live") { 0 } else { 600 }).with("tags", tags)
        });
        Self { _origin: origin, mid: Mid::new(&mux), mux, hub, cluster }
    }

    fn warm(&mut self, identifier: &str) {
        until("the mux has it", || self.mid.ask(identifier).fields.get("cache_hit") == Some("vic/adm1"));
    }

    fn is_cached(&mut self, identifier: &str) -> bool {
        self.mid.ask(identifier).fields.get("cache_hit").is_some()
    }

    fn flush(&self, arguments: &[&str]) -> String {
        run(self.cluster.command("imipctl", "flush --socket").arg(&self.mux.address).args(arguments)).ok()
    }
}

#[test]
fn a_flush_that_is_spelt_another_sensible_way_still_cleans_and_spares_the_rest() {
    let (mut site, other) = (Site::start(), "vic moeps Calendar 1004");
    site.warm(other);
    for (words, identifier) in [
        (FORUM, FORUM),
        ("object vic moeps MiniForum 1004", FORUM),
        ("--type OBJECT vic moeps MiniForum", FORUM),
        ("MiniForum 1004 .", FORUM),
        ("MiniForum 10*", FORUM),
        ("Wiki Main Page", "vic moeps Wiki Main Page"),
    ] {
        site.warm(identifier);
        let said = site.flush(&words.split(' ').collect::<Vec<_>>());
        assert!(said.contains("dropped 2 copies") && said.contains("also read as"), "{words}: {said}");
        assert!(!site.is_cached(identifier) && site.is_cached(other), "{words}");
    }
}

#[test]
fn a_star_that_the_shell_has_expanded_is_cleaned_as_a_star() {
    let mut site = Site::start();
    let folder = site.cluster.path("here");
    std::fs::create_dir_all(folder.join("src")).unwrap();
    std::fs::write(folder.join("notes.txt"), "").unwrap();
    let flush = |site: &Site, words: &str| {
        let mut flush = site.cluster.command("imipctl", &format!("flush {words} --socket"));
        run(flush.arg(&site.mux.address).current_dir(&folder)).ok()
    };
    for words in ["MiniForum notes.txt src", "--type notes.txt src vic", "--type object vic --requester notes.txt src"]
    {
        site.warm(FORUM);
        let said = flush(&site, words);
        assert!(said.contains("the shell may have expanded a star") && !site.is_cached(FORUM), "{said}");
    }
    assert!(flush(&site, "MiniForum notes.txt").contains("notes.txt is also a file here"));
}

#[test]
fn pasted_words_a_path_and_a_list_of_types_still_clean() {
    let mut site = Site::start();
    for words in [&["“MiniForum\u{A0}1004”"][..], &["vic/moeps/MiniForum/1004"], &["--type", "user,object", "vic"]]
    {
        site.warm(FORUM);
        let said = site.flush(words);
        assert!(!site.is_cached(FORUM), "{said}");
    }
}

#[test]
fn a_flush_by_tag_counts_its_copies_and_hints_when_there_are_none() {
    let mut site = Site::start();
    ["vic a Page 1", "vic a Page 2", "vic a Page 3"].into_iter().for_each(|page| site.warm(page));
    let said = site.flush(&["--tag", "item 1", "--tag", "item%202"]);
    assert!(said.contains("dropped 4 copies") && !said.contains("No cache"), "{said}");
    assert!(site.is_cached("vic a Page 3"));
    assert!(site.flush(&["Wiki", "--tag", "all"]).contains("dropped 0 copies\nNo cache had a match"));
    site.cluster.control(&site.hub, "flush --tag item*").fails(2, "tags have no wildcards");
}

#[test]
fn a_flush_takes_a_key_as_inspect_does_and_a_url_or_a_tag_without_its_flag() {
    let site = Site::start();
    let shop = Cache::with_options("my shop", Options::new(&site.mux.address));
    let is_cached = |key: &str, tag: &str| {
        let mut is_hit = true;
        shop.get_or_set(key, Duration::from_secs(600), || {
            is_hit = false;
            cache::tag(tag);
        });
        is_hit
    };
    until("the bystander is cached", || is_cached("price socks", "item:socks"));
    for (tag, words) in [
        ("", &["cache", "vic", "my shop", "price boots"][..]),
        ("", &["--type", "cache", "vic", "my shop", "price", "boots"]),
        ("item:boots", &["item:boots"]),
        ("url:shop.test/a b?c", &["https://Shop.test:443/a%20b?c#top"]),
    ] {
        until("it is cached", || is_cached("price boots", tag));
        let said = site.flush(words);
        assert!(!said.contains("dropped 0") && is_cached("price socks", ""), "{said}");
    }
    assert!(!is_cached("price boots", ""));
    until("inspect takes a key in several words too", || {
        shop.get_or_set("one digit", Duration::from_secs(600), || 7);
        let mut inspect = site.cluster.command("imipctl", "inspect --socket");
        let said = run(inspect.arg(&site.mux.address).args(["cache", "vic", "my shop", "one", "digit"])).ok();
        said.contains("  cached: 1 byte,")
    });
}

#[test]
fn a_flush_that_is_not_confirmed_still_keeps_the_tag_that_its_words_stand_for() {
    let mut site = Site::start();
    site.hub.kill();
    site.cluster.control(&site.mux, "flush --timeout 1 https://shop.test/page").fails(1, "");
    let state = site.cluster.path("vic-adm1-state/state.json");
    until("the mux has it on disk", || {
        std::fs::read_to_string(&state).is_ok_and(|saved| saved.contains("url:shop.test/page"))
    });
}

#[test]
fn a_misspelt_field_is_refused_and_cleans_nothing() {
    let mut site = Site::start();
    site.warm(FORUM);
    let answer =
        site.mid.call(Message::new(Kind::CacheClean).with("type", "object").with("identifer", "shop a Item 1"));
    assert!(code(&answer) == 2 && answer.fields.get("message").unwrap().contains("did you mean identifier"));
    assert!(site.is_cached(FORUM));
}

#[test]
fn inspect_says_where_a_key_is_cached_with_its_tags_or_why_it_is_not() {
    let mut site = Site::start();
    site.warm(FORUM);
    let inspect = |site: &Site, node, key| site.cluster.control(node, &format!("inspect object {key}")).ok();
    let said = inspect(&site, &site.hub, FORUM);
    assert_eq!(
        said.lines()
            .filter(|line| line.contains("  cached: 4 bytes") && line.ends_with("tags all item%201004"))
            .count(),
        2,
        "{said}"
    );
    site.mid.clean("MiniForum");
    assert!(inspect(&site, &site.mux, FORUM).contains("s ago, as object * * MiniForum"));
    site.mid.get("vic moeps Live 1");
    assert!(inspect(&site, &site.mux, "vic moeps Live 1").contains("the response has no cache_until"));
}

#[test]
fn a_server_that_keeps_cleaning_everything_is_named_in_the_log_and_by_the_doctor() {
    let site = Site::start();
    let shop = site.cluster.mux("shop/db1", &site.hub, "");
    let mut writer = Mid::new(&shop);
    until("the hub has noticed", || {
        assert_eq!(writer.call(Message::new(Kind::CacheClean).with("type", "*")).kind, Kind::Cleaned);
        site.hub.log().contains("shop/db1 sends cleans that cost others their hits")
    });
    let examined = site.cluster.control(&site.hub, "doctor");
    assert!(examined.status == Some(1) && examined.stdout.contains("shop/db1"), "{}", examined.stdout);
}

#[test]
fn two_words_that_match_no_object_are_tried_as_an_acl() {
    let mut site = Site::start();
    let is_cached = || site.mid.call(crate::harness::request("ACL", "vic moeps")).fields.get("cache_hit").is_some();
    until("it is cached", is_cached);
    assert!(!site.flush(&["vic", "other"]).contains("ACL"));
    let said = site.flush(&["vic", "moeps"]);
    assert!(said.contains("dropped 2 copies\n  also ACL vic moeps"), "{said}");
}
