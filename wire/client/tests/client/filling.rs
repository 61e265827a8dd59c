//! `get_or_fill` and its turn.

use std::time::Duration;

use imip_client::{Client, Code, Error, Found, Lookup, Response, Turn, blocking};
use imip_wire::{Kind, Message};

use crate::mock::{Line, MINUTE, Mux, response};

fn page() -> Lookup {
    Lookup::new("view", "page 1")
}

async fn turn(client: &Client, line: &mut Line) -> (Turn, Message) {
    match tokio::join!(client.get_or_fill(page()), line.give_turn()) {
        (Ok(Found::Turn(turn)), question) => (turn, question),
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn a_lookup_names_the_deployment_and_its_options() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let lookup = page().with_field("Accept-Language", "de").without_waiting().uncoalesced().replacing("v1");
    let (found, question) =
        tokio::join!(client.get_or_fill(lookup), line.reply(Kind::GetOrFill, Message::new(Kind::Busy)));
    assert!(matches!(found, Ok(Found::Busy)));
    let expected = "type: view\nidentifier: vic page 1\naccept_language: de\nwait: no\ncoalesce: no\nreplaces: v1\n";
    assert_eq!(question.fields.without(|key| key == "timeout").as_str(), expected);
    for bad in [Lookup::new("", "a"), Lookup::new("view", "a\nb"), page().with_field("wait", "perhaps")] {
        assert_eq!(client.get_or_fill(bad).await.unwrap_err().code(), Some(Code::MALFORMED));
    }
}

#[tokio::test]
async fn a_fill_carries_its_tags_and_an_error_may_be_answered_with_a_stale_copy() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let fill = Response::new("new").with_tags(["b c", "a"]).with_tags(["a", "*"]).stale_if_error(MINUTE);
    drop(turn(&client, &mut line).await.0.respond(fill));
    assert_eq!(line.expect(Kind::Response).await.fields.as_str(), "tags: %2A a b%20c\nstale_if_error: 60.000\n");

    let (failing, question) = turn(&client, &mut line).await;
    let filled = failing.fail(Code(503).because("down"));
    assert_eq!(line.expect(Kind::Error).await.your_ref, question.my_ref);
    line.answer(&question, response("old").with("stale", "yes")).await;
    assert!(matches!(filled.await, Ok(Found::Response(copy)) if copy.is_stale() && copy.body() == "old"));
}

#[tokio::test]
async fn a_turn_that_nobody_will_answer_is_given_back() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let (dropped, question) = turn(&client, &mut line).await;
    drop(dropped);
    assert_eq!(line.expect(Kind::Busy).await.your_ref, question.my_ref);

    // One call is cancelled before its turn comes, and the other when the turn has come but was not picked up.
    for has_come in [false, true] {
        let mut call = Box::pin(client.get_or_fill(page()));
        let question = tokio::select! {
            _ = &mut call => panic!("it was not answered"),
            question = line.expect(Kind::GetOrFill) => question,
        };
        let call = has_come.then_some(call);
        line.answer(&question, Message::new(Kind::Fill).asking(9)).await;
        if has_come {
            tokio::join!(client.request(imip_client::Request::object("vic a")), line.echo()).0.unwrap();
        }
        drop(call);
        assert_eq!(line.expect(Kind::Busy).await.answers(), Some(9));
    }
}

#[tokio::test]
async fn a_blocking_turn_that_is_dropped_is_given_back_without_a_further_call() {
    let mux = Mux::start();
    let socket = mux.socket.clone();
    let client = tokio::task::spawn_blocking(move || {
        let client = blocking::Client::connect(socket).unwrap();
        assert!(matches!(client.get_or_fill(page()), Ok(Found::Turn(_))));
        client
    });
    let (mut line, _) = mux.welcome().await;
    line.give_turn().await;
    line.expect(Kind::Busy).await;
    client.await.unwrap();
}

#[tokio::test]
async fn a_response_that_cannot_be_sent_ends_the_turn_as_uncacheable() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let filled = turn(&client, &mut line).await.0.respond(Response::new(vec![0; 17 << 20]).cache_for(MINUTE));
    assert_eq!(filled.await.unwrap_err().code(), Some(Code::TOO_LARGE));
    let sent = line.expect(Kind::Response).await;
    assert!(sent.body.is_empty() && sent.fields.get("cache_until").is_none());
}

#[tokio::test]
async fn a_turn_ends_with_its_connection() {
    let (mux, client, mut line) = Mux::with_client().await;
    let (old, _) = turn(&client, &mut line).await;
    drop(line);
    let (mut line, _) = mux.welcome().await;
    let (new, _) = turn(&client, &mut line).await;
    assert_eq!(old.respond(Response::new("old")).await.unwrap_err().code(), Some(Code::LOST));
    new.respond(Response::new("new"));
    assert_eq!(line.expect(Kind::Response).await.body, "new");
}

#[tokio::test]
async fn askers_that_wait_for_a_turn_do_not_hold_up_the_lookups_that_it_needs() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let _page = turn(&client, &mut line).await;
    for _ in 0..1500 {
        let client = client.clone();
        tokio::spawn(async move { client.get_or_fill(page()).await });
    }
    for _ in 0..1500 {
        line.expect(Kind::GetOrFill).await;
    }
    let part = client.get_or_fill(Lookup::new("view", "part"));
    assert!(matches!(tokio::join!(part, line.reply(Kind::GetOrFill, response("part"))).0, Ok(Found::Response(_))));
}

#[tokio::test]
async fn a_frozen_mux_counts_as_away_until_it_answers() {
    let (_mux, client, mut line) = Mux::with_client().await;
    assert!(matches!(client.get_or_fill(page()).await, Err(Error::Away { .. })));
    assert!(client.is_away());
    assert!(matches!(client.get_or_fill(page()).await, Err(Error::Away { .. })));

    line.give_turn().await;
    line.expect(Kind::Busy).await;
    assert!(!client.is_away());
    let slow = async {
        let question = line.expect(Kind::GetOrFill).await;
        // This answers the client's pings for longer than a silence may last.
        let _ = tokio::time::timeout(Duration::from_millis(2500), line.expect(Kind::Done)).await;
        line.answer(&question, response("slow")).await;
    };
    assert!(matches!(tokio::join!(client.get_or_fill(page()), slow).0, Ok(Found::Response(_))));
}
