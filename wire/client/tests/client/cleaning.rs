//! Cleans by request and by tag, announced cleans, and those that no mux takes.

use std::time::Duration;

use imip_client::{Clean, Code, Error, Lookup, Options, Pattern, Request};
use imip_wire::{Kind, Message};

use crate::mock::{Line, MINUTE, Mux};

/// Confirms the next message, a clean, and returns its pattern.
async fn confirm(line: &mut Line) -> Pattern {
    Pattern::from_fields(&line.reply(Kind::CacheClean, Message::new(Kind::Cleaned).with("dropped", 2)).await.fields)
        .unwrap()
}

fn tagged(tag: &str) -> Pattern {
    Pattern::everything().with_tag_words([tag])
}

#[tokio::test]
async fn a_clean_takes_the_request_or_the_lookup_that_was_made() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let request = Request::new("ACL", "vic  moeps two words").with_requester("vic margo").with_field("lang", "de");
    let (cleaned, pattern) = tokio::join!(client.clean_request(&request), confirm(&mut line));
    assert_eq!((cleaned.unwrap().dropped, pattern), (Some(2), Pattern::new("ACL", "vic moeps two words", "vic margo")));
    let lookup = Lookup::new("view", "page 1");
    assert_eq!(tokio::join!(client.clean_with(&lookup), confirm(&mut line)).1, Pattern::new("view", "* page 1", ""));
    assert_eq!(client.clean_request(&Request::object("")).await.unwrap_err().code(), Some(Code::MALFORMED));
}

#[tokio::test]
async fn no_tags_clean_nothing_and_many_are_split_over_several_messages() {
    let (_mux, client, mut line) = Mux::with_client().await;
    assert_eq!(client.clean_tags([""; 0]).await.unwrap().dropped, Some(0));
    let (cleaned, tags) = tokio::join!(client.clean_tags((0..700).map(|tag| format!("{tag:0300}"))), async {
        [confirm(&mut line).await, confirm(&mut line).await, confirm(&mut line).await].map(|it| it.tags().len())
    });
    assert_eq!((cleaned.unwrap().dropped, tags.iter().sum()), (Some(6), 700));
}

#[tokio::test]
async fn an_announcement_is_followed_by_its_clean_even_if_it_is_dropped() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let announced = client.announce_clean(Clean::tags(["a"]).with_commit_timeout(MINUTE));
    let (announcement, sent) = tokio::join!(announced, line.reply(Kind::AnnounceClean, Message::new(Kind::Announced)));
    let announced = Pattern::from_fields(&sent.fields).unwrap();
    assert_eq!((announced.tags().last(), sent.fields.get("timeout")), (Some("a"), Some("60")));
    assert_ne!(announced, tagged("a"), "another task's clean of that tag would settle it");
    drop(announcement.unwrap());
    assert_eq!(confirm(&mut line).await, announced);
}

#[tokio::test]
async fn a_clean_that_finds_no_mux_says_so_and_is_sent_when_there_is_one() {
    for (fails_fast, is_closed) in [(true, false), (false, false), (true, true)] {
        let folder = tempfile::tempdir().unwrap();
        let options = Options::new(folder.path().join("mux.sock"));
        let (options, timeout) =
            if fails_fast { (options.fail_fast(), MINUTE) } else { (options, Duration::from_millis(20)) };
        let client = options.connect_lazily().unwrap();
        let error = client.clean_with(Clean::tags(["a"]).with_timeout(timeout)).await.unwrap_err();
        assert!(matches!(error, Error::Undelivered { .. }) && error.code().is_none(), "{error}");
        if is_closed {
            client.close().await;
        }
        assert_eq!(confirm(&mut Mux::start_in(folder).welcome().await.0).await, tagged("a"));
    }
}

#[tokio::test]
async fn a_blocking_client_tries_again_without_a_further_call() {
    let folder = tempfile::tempdir().unwrap();
    let client = Options::new(folder.path().join("mux.sock")).fail_fast().connect_lazily_blocking().unwrap();
    let caller = client.clone();
    let outcome = tokio::task::spawn_blocking(move || caller.clean_tags(["a"])).await.unwrap();
    assert!(matches!(outcome, Err(Error::Undelivered { .. })));
    assert_eq!(confirm(&mut Mux::start_in(folder).welcome().await.0).await, tagged("a"));
}

#[tokio::test]
async fn a_clean_is_tried_again_if_the_mux_has_not_kept_it_and_only_then() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let refusal = |code: Code| code.because("no").to_message();
    let (kept, _) = tokio::join!(client.clean_tags(["a"]), line.reply(Kind::CacheClean, refusal(Code::NO_HUB)));
    assert_eq!(kept.unwrap_err().code(), Some(Code::NO_HUB));
    let (unkept, _) = tokio::join!(client.clean_tags(["b"]), line.reply(Kind::CacheClean, refusal(Code::OVERLOADED)));
    assert!(matches!(unkept, Err(Error::Undelivered { .. })));
    assert_eq!(confirm(&mut line).await, tagged("b"));
}

#[tokio::test]
async fn a_cancelled_clean_is_carried_out() {
    let (_mux, client, mut line) = Mux::with_client().await;
    tokio::select! {
        biased;
        _ = client.clean_tags(["a"]) => panic!("it was not answered"),
        () = async {} => {}
    }
    assert_eq!(confirm(&mut line).await, tagged("a"));
}

#[tokio::test]
async fn a_clean_that_is_refused_in_the_background_is_logged() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let _logging =
        tracing::subscriber::set_default(tracing_subscriber::fmt().with_writer(log.reopen().unwrap()).finish());
    let (_mux, client, mut line) = Mux::with_client().await;
    for (tag, code) in [("kept", Code::NO_HUB), ("refused", Code::FORBIDDEN)] {
        let announced = line.reply(Kind::AnnounceClean, Message::new(Kind::Announced));
        drop(tokio::join!(client.announce_clean(Clean::tags([tag])), announced));
        line.reply(Kind::CacheClean, code.because(format!("it is {tag}")).to_message()).await;
    }
    tokio::join!(client.clean_tags(["last"]), confirm(&mut line)).0.unwrap();
    let log = std::fs::read_to_string(log.path()).unwrap();
    assert!(log.contains("it is refused") && !log.contains("it is kept"), "{log}");
}
