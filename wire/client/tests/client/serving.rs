//! Offers, incoming requests and their answers.

use std::sync::Barrier;
use std::time::Duration;

use imip_client::{Code, Error, Link, Offer, Refusal, Request, Response, blocking};
use imip_wire::{Failure, Kind, Message};

use crate::mock::{Line, Mux};

async fn failure(line: &mut Line) -> Code {
    Failure::from_message(&line.expect(Kind::Error).await).code
}

#[tokio::test]
async fn requests_are_answered_later_in_any_order_and_in_any_way() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let mut requests = tokio::join!(client.incoming(Offer::new(4)), line.welcome()).0.unwrap();
    let mut held = Vec::new();
    for number in 1..=4 {
        line.ask(number, "vic a").await;
        held.push(requests.next().await.unwrap());
    }
    held.pop().unwrap().respond(Response::new("page").cache_for(Duration::from_secs(9)));
    held.pop().unwrap().fail(Code(404).because("gone\nbody_length: 9"));
    held.pop().unwrap().busy();
    held.clear();
    let response = line.expect(Kind::Response).await;
    assert_eq!(response.answers(), Some(4));
    assert!(response.fields.get("cache_until").is_some());
    assert_eq!(failure(&mut line).await, Code(404));
    assert_eq!(line.expect(Kind::Busy).await.answers(), Some(2));
    assert_eq!(failure(&mut line).await, Code::LOST);
}

fn handle(request: &Request) -> Result<Response, Refusal> {
    match request.identifier() {
        "panic" => panic!("the handler has a bug"),
        "inject" => Ok(Response::default().with_field("note", "a\ncache_until: 9999999999")),
        "huge" => Ok(Response::new(vec![0; (16 << 20) + 1])),
        other => Ok(Response::new(other.to_owned())),
    }
}

async fn expect_every_request_answered(line: &mut Line) {
    for (identifier, code) in [("panic", Code::LOST), ("inject", Code::MALFORMED), ("huge", Code::TOO_LARGE)] {
        line.ask(1, identifier).await;
        assert_eq!(failure(line).await, code);
    }
    line.ask(2, "fine").await;
    assert_eq!(line.expect(Kind::Response).await.body, "fine");
}

#[tokio::test]
async fn a_faulty_handler_still_answers_and_serving_goes_on() {
    let (_mux, client, mut line) = Mux::with_client().await;
    tokio::spawn(async move { client.serve(Offer::new(1), async |request| handle(&request)).await });
    line.welcome().await;
    expect_every_request_answered(&mut line).await;
}

#[tokio::test]
async fn a_blocking_handler_runs_side_by_side_and_survives_its_faults() {
    let mux = Mux::start();
    let socket = mux.socket.clone();
    let client = tokio::task::spawn_blocking(|| blocking::Client::connect(socket).unwrap());
    let (mut line, _) = mux.welcome().await;
    let client = client.await.unwrap();
    let (server, all_three) = (client.clone(), Barrier::new(3));
    let serving = std::thread::spawn(move || {
        server.serve(Offer::new(3), |request| {
            if request.identifier() == "together" {
                all_three.wait();
            }
            handle(&request)
        })
    });
    line.welcome().await;
    expect_every_request_answered(&mut line).await;
    for number in 0..3 {
        line.ask(number, "together").await;
    }
    for _ in 0..3 {
        line.expect(Kind::Response).await;
    }
    client.as_async().close().await;
    serving.join().unwrap().unwrap();
}

#[tokio::test]
async fn capacity_is_enforced_and_can_be_changed() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let mut requests = tokio::join!(client.incoming(Offer::new(1)), line.welcome()).0.unwrap();
    assert!(matches!(client.incoming(Offer::new(1)).await, Err(Error::AlreadyServing)));
    line.ask(1, "vic a").await;
    line.ask(2, "vic b").await;
    assert_eq!(line.expect(Kind::Busy).await.answers(), Some(2));

    let (changed, hello) = tokio::join!(client.set_offer(Offer::new(2).with_types(["mail"])), line.welcome());
    changed.unwrap();
    assert_eq!((hello.fields.get("capacity"), hello.fields.get("serves")), (Some("2"), Some("mail")));
    line.ask(3, "vic c").await;
    let held = [requests.next().await.unwrap(), requests.next().await.unwrap()];
    assert_eq!(held.each_ref().map(|request| request.identifier()), ["vic a", "vic c"]);
    let two_words = client.set_offer(Offer::new(1).with_types(["a b"])).await;
    assert_eq!(two_words.unwrap_err().code(), Some(Code::MALFORMED));
}

#[tokio::test]
async fn dropping_the_requests_ends_the_offer() {
    let (_mux, client, mut line) = Mux::with_client().await;
    drop(tokio::join!(client.incoming(Offer::new(5)), line.welcome()).0.unwrap());
    assert_eq!(line.welcome().await.fields.get("capacity"), Some("0"));
    line.ask(1, "vic late").await;
    line.expect(Kind::Busy).await;
}

#[tokio::test]
async fn draining_waits_for_the_requests_in_hand() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let mut requests = tokio::join!(client.incoming(Offer::new(5)), line.welcome()).0.unwrap();
    line.ask(1, "vic a").await;
    let held = requests.next().await.unwrap();
    tokio::join!(client.drain(Duration::MAX), async {
        assert_eq!(line.welcome().await.fields.get("capacity"), Some("0"));
        held.respond(Response::new("last"));
        assert_eq!(line.expect(Kind::Response).await.body, "last");
        assert_eq!(line.next().await, None);
    });
    assert!(requests.next().await.is_none());
}

#[tokio::test]
async fn draining_hands_back_a_request_that_was_on_its_way() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let _requests = tokio::join!(client.incoming(Offer::new(5)), line.welcome()).0.unwrap();
    tokio::join!(client.drain(Duration::MAX), async {
        let hello = line.expect(Kind::HelloMid).await;
        line.ask(1, "vic crossing").await;
        line.answer(&hello, Message::new(Kind::Welcome)).await;
        assert_eq!(line.expect(Kind::Busy).await.answers(), Some(1));
        assert_eq!(line.next().await, None);
    });
}

#[tokio::test]
async fn draining_does_not_wait_for_a_mux_that_has_gone() {
    let (mux, client, mut line) = Mux::with_client().await;
    tokio::join!(client.drain(Duration::MAX), async {
        line.expect(Kind::HelloMid).await;
        drop((mux, line));
    });
    assert_eq!(client.link(), Link::Closed);
}

#[tokio::test]
async fn a_change_of_the_offer_cannot_grow_too_old_for_a_slow_mux() {
    let (_mux, client, mut line) = Mux::with_client().await;
    client.set_offer_now(Offer::new(1)).unwrap();
    assert_eq!(line.welcome().await.fields.get("time"), None);
}

#[tokio::test]
async fn answers_get_past_requests_that_the_mux_would_not_read() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let mut requests = tokio::join!(client.incoming(Offer::new(1)), line.welcome()).0.unwrap();
    for number in 0..1100 {
        client.begin_request(Request::object(&format!("vic {number}"))).await.unwrap().detach();
    }
    line.echo().await;
    for _ in 0..1000 {
        line.expect(Kind::Request).await;
    }
    line.ask(1, "vic a").await;
    requests.next().await.unwrap().respond(Response::default());
    line.expect(Kind::Response).await;
}
