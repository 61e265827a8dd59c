//! What the typed cache sends. The tests of the programs run it against real daemons.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use imip_client::cache::{self, Policy};
use imip_client::{Cache, Code, Error, Options, blocking};
use imip_wire::{Kind, Message};

use crate::mock::{Line, MINUTE, Mux, response};

async fn shop() -> (Mux, Cache, Line) {
    let (mux, client, line) = Mux::with_client().await;
    (mux, Cache::with_client("shop", client), line)
}

async fn fill(line: &mut Line) -> Message {
    line.give_turn().await;
    line.expect(Kind::Response).await
}

#[tokio::test]
async fn an_entry_is_spelled_as_in_every_language() {
    let (_mux, shop, mut line) = shop().await;
    let value = shop.get_or_set("a b", Policy::new(MINUTE).with_tags(["x*"]), async || {
        cache::tag("é");
        vec![1, 2]
    });
    let (_, (question, fill)) =
        tokio::join!(value, async { (line.give_turn().await, line.expect(Kind::Response).await) });
    assert!(question.fields.as_str().starts_with("type: cache\nidentifier: vic shop a%20b\n"));
    assert_eq!(fill.fields.get("tags"), Some("%C3%A9 %k:shop%:a%20b %n:shop x%2A"));
    assert_eq!((fill.fields.get("encoding"), &fill.body[..]), (Some("json"), &b"[1,2]"[..]));
}

#[tokio::test]
async fn a_page_has_the_tags_of_its_parts_and_expires_no_later() {
    let (_mux, shop, mut line) = shop().await;
    let soon = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 600;
    let page = shop.get_or_set("page", Duration::MAX, async || {
        let hit: String = shop.get_or_set("hit", MINUTE, async || panic!("it is cached")).await;
        let failed = shop.try_get_or_set("failed", MINUTE, async || {
            cache::tag("of-failed");
            Err::<String, ()>(())
        });
        assert!(failed.await.is_err());
        tokio::spawn(cache::carry(async { cache::tag("of-task") })).await.unwrap();
        std::thread::spawn(cache::carry_blocking(|| cache::tag("of-thread"))).join().unwrap();
        hit
    });
    let (page, fill) = tokio::join!(page, async {
        line.give_turn().await;
        let hit =
            Message::new(Kind::Response).with("encoding", "text").with("tags", "of-hit").with("cache_until", soon);
        line.reply(Kind::GetOrFill, hit.with_body("part")).await;
        line.give_turn().await;
        line.expect(Kind::Busy).await;
        line.expect(Kind::Response).await
    });
    assert_eq!((&*page, fill.fields.get("cache_until")), ("part", Some(&*soon.to_string())));
    assert_eq!(
        fill.fields.get("tags"),
        Some("%k:shop%:failed %k:shop%:page %n:shop of-failed of-hit of-task of-thread")
    );
}

#[tokio::test]
async fn what_cannot_be_stored_or_read_is_returned_uncached() {
    let (_mux, shop, mut line) = shop().await;
    let is_uncached = |fill: Message| fill.fields.get("cache_until").is_none();
    let (value, sent) = tokio::join!(shop.get_or_set("a", MINUTE, async || f64::NAN), fill(&mut line));
    assert!(value.is_nan() && is_uncached(sent));
    let (value, sent) = tokio::join!(shop.get_or_set("a", MINUTE, async || vec![0u8; 17 << 20]), fill(&mut line));
    assert!(value.len() == 17 << 20 && is_uncached(sent));
    let many_tags = async || (0..2000).for_each(|tag| cache::tag(tag.to_string()));
    assert!(is_uncached(tokio::join!(shop.get_or_set("a", MINUTE, many_tags), fill(&mut line)).1));
    assert!(is_uncached(tokio::join!(shop.get_or_set("a", Duration::ZERO, async || 1), fill(&mut line)).1));

    let old_mux = line.reply(Kind::GetOrFill, Code::MALFORMED.because("an old mux").to_message());
    assert_eq!(tokio::join!(shop.get_or_set("a", MINUTE, async || 7), old_mux).0, 7);
    let both_entries_are_lists = async {
        for _ in 0..2 {
            line.reply(Kind::GetOrFill, response("[]").with("encoding", "json")).await;
        }
    };
    assert_eq!(tokio::join!(shop.get_or_set("a", MINUTE, async || 7), both_entries_are_lists).0, 7);
}

#[tokio::test]
async fn a_value_that_asks_for_its_own_key_does_not_wait_for_itself() {
    let (_mux, shop, mut line) = shop().await;
    let twice = shop.get_or_set("a", MINUTE, async || shop.get_or_set("a", MINUTE, async || 7).await);
    assert_eq!(tokio::join!(twice, fill(&mut line)).1.body, "7");
}

#[tokio::test]
async fn get_many_fills_its_own_keys_before_it_waits_for_those_of_others() {
    let (_mux, shop, mut line) = shop().await;
    let values = shop.get_many(["a", "b", "c", "d", "b"], MINUTE, async |missing| {
        assert_eq!(missing, ["b", "d"]);
        cache::tag_key("b", "of-b");
        Ok::<_, ()>(HashMap::from([("b".to_owned(), 2)]))
    });
    let (values, ()) = tokio::join!(values, async {
        let mut questions = Vec::new();
        for _ in 0..4 {
            questions.push(line.expect(Kind::GetOrFill).await);
        }
        assert!(questions.iter().all(|question| question.fields.get("wait") == Some("no")));
        let (hit, turn) =
            (|body| response(body).with("encoding", "json"), |number| Message::new(Kind::Fill).asking(number));
        for (question, answer) in questions.iter().zip([hit("1"), turn(1), Message::new(Kind::Busy), turn(2)]) {
            line.answer(question, answer).await;
        }
        assert_eq!(line.expect(Kind::Response).await.fields.get("tags"), Some("%k:shop%:b %n:shop of-b"));
        assert_eq!(line.expect(Kind::Response).await.fields.get("cache_until"), None);
        assert_eq!(line.reply(Kind::GetOrFill, hit("3")).await.fields.get("wait"), None);
    });
    assert_eq!(values.unwrap(), HashMap::from([("a", 1), ("b", 2), ("c", 3)].map(|(key, value)| (key.into(), value))));
}

#[tokio::test]
async fn a_change_that_cannot_be_announced_goes_ahead_and_is_cleaned() {
    let (_mux, shop, mut line) = shop().await;
    let no_hub = Code::NO_HUB.because("no hub").to_message();
    let (change, _) = tokio::join!(shop.changing_keys(["a"]), line.reply(Kind::AnnounceClean, no_hub));
    let (cleaned, clean) = tokio::join!(change.finish(), line.reply(Kind::CacheClean, Message::new(Kind::Cleaned)));
    assert_eq!(cleaned.unwrap().dropped, None);
    assert!(clean.fields.get("tags").unwrap().ends_with(" %k:shop%:a"));
}

#[tokio::test]
async fn many_long_keys_of_a_long_namespace_are_deleted() {
    let (_mux, shop, mut line) = shop().await;
    let (shop, mut cleaned) = (shop.namespace(&"n".repeat(200)), 0);
    let confirm_all = async {
        loop {
            let clean = line.reply(Kind::CacheClean, Message::new(Kind::Cleaned)).await;
            cleaned += clean.fields.get("tags").unwrap().split(' ').count();
        }
    };
    tokio::select! {
        outcome = shop.delete_many((0..400).map(|key| format!("{key:0200}"))) => drop(outcome.unwrap()),
        () = confirm_all => {}
    }
    assert_eq!(cleaned, 400);
}

#[test]
fn without_a_mux_values_are_computed_and_cleans_fail() {
    let folder = tempfile::tempdir().unwrap();
    let shop = blocking::Cache::with_options("shop", Options::new(folder.path().join("absent.sock")));
    assert_eq!(shop.get_or_set("page", MINUTE, || shop.get_or_set("part", MINUTE, || 1) + 1), 2);
    let lengths = |keys: Vec<String>| Ok::<_, ()>(keys.into_iter().map(|key| (key.clone(), key.len())).collect());
    assert_eq!(shop.get_many(["abc"], MINUTE, lengths).unwrap()["abc"], 3);
    for outcome in [shop.delete("page"), shop.clean(["a"]), shop.clear(), shop.changing(["a"]).finish()] {
        assert!(matches!(outcome, Err(Error::Undelivered { .. })), "{outcome:?}");
    }
}

#[tokio::test]
async fn a_cache_connects_again_on_the_next_runtime() {
    let mux = Mux::start();
    let shop = Cache::with_options("shop", Options::new(&mux.socket));
    let mut numbers = Vec::new();
    for _ in 0..3 {
        let (shop, runtime) = (shop.clone(), tokio::runtime::Builder::new_current_thread().enable_all().build());
        let deleted = tokio::task::spawn_blocking(move || runtime.unwrap().block_on(shop.delete("key")));
        let (mut line, _) = tokio::time::timeout(MINUTE, mux.welcome()).await.unwrap();
        numbers.push(line.reply(Kind::CacheClean, Message::new(Kind::Cleaned)).await.my_ref);
        deleted.await.unwrap().unwrap();
    }
    assert_ne!(numbers[0], numbers[1], "a turn from before could answer for a later key");
}
