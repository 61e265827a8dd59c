//! What is sent again when the mux goes away.

use std::time::Duration;

use imip_client::{Code, Error, Link, MAX_TIMEOUT, Offer, Options, Pattern, Request, Resend};
use imip_wire::{Instant, Kind, Message};
use tokio::io::AsyncReadExt;

use crate::mock::{Line, Mux, now};

fn write(name: &str) -> Request {
    Request::new("transfer", name)
}

#[tokio::test]
async fn only_what_is_safe_is_sent_again() {
    let (mux, client, mut line) = Mux::with_client().await;
    let read = client.begin_request(Request::object("vic read")).await.unwrap();
    let unsafe_write = client.begin_request(write("vic once")).await.unwrap();
    let safe_write = client.begin_request(write("vic again").idempotent()).await.unwrap();
    let (cleaned, _line) = tokio::join!(client.clean(Pattern::everything()), async {
        for _ in 0..4 {
            line.next().await.unwrap();
        }
        drop(line);
        let (mut line, _) = mux.welcome().await;
        assert_eq!([line.echo().await, line.echo().await], ["vic read", "vic again"]);
        let clean = line.expect(Kind::CacheClean).await;
        line.answer(&clean, Message::new(Kind::Cleaned)).await;
        line
    });
    assert!(cleaned.is_ok() && read.await.is_ok() && safe_write.await.is_ok());
    assert_eq!(unsafe_write.await.unwrap_err().code(), Some(Code::LOST));
}

#[tokio::test]
async fn a_request_that_was_cut_off_half_written_is_sent_again() {
    let (mux, client, mut line) = Mux::with_client().await;
    let call = client.begin_request(write("vic large").with_body(vec![7; 8 << 20])).await.unwrap();
    line.stream.read_exact(&mut [0; 1000]).await.unwrap();
    drop(line);
    let (mut line, _) = mux.welcome().await;
    line.echo().await;
    assert!(call.await.is_ok());
}

#[tokio::test]
async fn what_a_stopping_mux_did_not_take_goes_to_the_next_in_order() {
    let (mux, client, mut line) = Mux::with_client().await;
    let refused = client.begin_request(write("vic 1")).await.unwrap();
    let unanswered = client.begin_request(write("vic 2")).await.unwrap();
    let first = line.expect(Kind::Request).await;
    line.expect(Kind::Request).await;
    line.answer(&first, Code::OVERLOADED.because("stopping").to_message().with("not_taken", "yes")).await;
    line.send(Message::new(Kind::Goodbye)).await;
    drop(line);
    let (mut line, _) = mux.welcome().await;
    assert_eq!([line.echo().await, line.echo().await], ["vic 1", "vic 2"]);
    assert!(refused.await.is_ok() && unanswered.await.is_ok());
}

#[tokio::test]
async fn a_request_that_was_not_taken_is_tried_again_on_a_connection_that_stays() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let call = client.begin_request(write("vic 1")).await.unwrap();
    let first = line.expect(Kind::Request).await;
    line.answer(&first, Code::OVERLOADED.because("stopping").to_message().with("not_taken", "yes")).await;
    line.echo().await;
    assert!(call.await.is_ok());
}

#[tokio::test]
async fn calls_time_out_while_the_mux_is_away() {
    let (mux, client, line) = Mux::with_client().await;
    let up = client.link();
    drop((mux, line));
    assert_eq!(client.link_change(&up).await, Link::Down);
    let error = client.request(write("vic").with_timeout(Duration::from_millis(20))).await.unwrap_err();
    assert_eq!(error.code(), Some(Code::TIMED_OUT));
    assert!(error.to_string().contains("nothing was carried out"), "{error}");
}

#[tokio::test]
async fn a_call_that_is_tied_to_a_connection_is_sent_on_no_other() {
    let (mux, client, mut line) = Mux::with_client().await;
    let ping = || client.begin_call(Message::new(Kind::Ping), Resend::OnlyOn(1), Duration::MAX);
    let call = ping().await.unwrap();
    line.expect(Kind::Ping).await;
    drop(line);
    assert_eq!(call.await.unwrap_err().code(), Some(Code::LOST));
    let _line = mux.welcome().await;
    assert!(matches!(client.link_change(&Link::Down).await, Link::Up { number: 2, .. }));
    assert_eq!(ping().await.unwrap_err().code(), Some(Code::LOST));
}

#[tokio::test]
async fn the_offer_is_repeated_and_an_old_answer_never_reaches_the_new_mux() {
    let (mux, client, mut line) = Mux::with_client().await;
    let mut requests = tokio::join!(client.incoming(Offer::new(2).with_types(["a", "b"])), line.welcome()).0.unwrap();
    line.ask(1, "vic old").await;
    let old = requests.next().await.unwrap();
    drop(line);
    let (mut line, hello) = mux.welcome().await;
    assert_eq!((hello.fields.get("capacity"), hello.fields.get("serves")), (Some("2"), Some("a b")));
    line.ask(1, "vic new").await;
    let new = requests.next().await.unwrap();
    old.respond(imip_client::Response::new("old"));
    new.respond(imip_client::Response::new("new"));
    assert_eq!(line.expect(Kind::Response).await.body, "new");
}

#[tokio::test]
async fn an_offer_that_the_mux_refuses_gives_way_to_the_one_before() {
    let (mux, client, mut line) = Mux::with_client().await;
    let _requests = tokio::join!(client.incoming(Offer::new(2).with_types(["mail"])), line.welcome()).0.unwrap();
    let forbidden = || client.set_offer(Offer::new(9).with_types(["commd"]));
    let refuse = async |line: &mut Line| {
        let hello = line.expect(Kind::HelloMid).await;
        assert_eq!(hello.fields.get("serves"), Some("commd"));
        line.answer(&hello, Code::FORBIDDEN.because("that is the mux's own").to_message()).await;
    };
    assert_eq!(tokio::join!(forbidden(), refuse(&mut line)).0.unwrap_err().code(), Some(Code::FORBIDDEN));
    drop(line);
    let mut line = mux.accept().await;
    assert_eq!(line.expect(Kind::HelloMid).await.fields.get("serves"), Some("mail"));

    // This time it is made while the mux is away, and so is first heard in a new connection's hello.
    let (outcome, ()) = tokio::join!(forbidden(), async {
        drop(line);
        refuse(&mut mux.accept().await).await;
    });
    assert_eq!(outcome.unwrap_err().code(), Some(Code::FORBIDDEN));
    assert_eq!(mux.welcome().await.1.fields.get("serves"), Some("mail"));
}

#[tokio::test]
async fn a_request_with_a_body_is_not_sent_again_and_carries_its_deadline() {
    let (mux, client, mut line, _) = Mux::with_table(|options| options).await;
    let (order, earliest) = (Request::object("vic order").with_body("two pizzas"), now() + MAX_TIMEOUT);
    let once = client.begin_request(order.clone()).await.unwrap();
    let again = client.begin_request(order.idempotent()).await.unwrap();
    let deadline = line.expect(Kind::Request).await.fields.get("imip_deadline").unwrap().parse().unwrap();
    assert!((earliest..=now() + MAX_TIMEOUT).contains(&Instant::from_nanos(deadline)));
    assert_eq!(line.expect(Kind::Request).await.fields.get("imip_deadline"), None);
    drop(line);
    assert_eq!(once.await.unwrap_err().code(), Some(Code::LOST));

    // This mux does not say what its clock shows, so a deadline would mean nothing to it.
    let (mut line, _) = mux.welcome().await;
    line.echo().await;
    assert!(again.await.is_ok());
    let _call = client.begin_request(write("vic once")).await.unwrap();
    assert_eq!(line.expect(Kind::Request).await.fields.get("imip_deadline"), None);
}

#[tokio::test]
async fn a_client_that_fails_fast_does_not_wait_for_its_mux_and_uses_it_once_it_is_there() {
    let folder = tempfile::tempdir().unwrap();
    let client = Options::new(folder.path().join("mux.sock")).fail_fast().connect_lazily().unwrap();
    let error = client.request(Request::object("vic a")).await.unwrap_err();
    assert!(matches!(error, Error::Away { .. }) && error.to_string().contains("mux.sock"), "{error}");
    assert!(client.is_away());

    let mux = Mux::start_in(folder);
    let (answer, _line) = tokio::join!(client.request(Request::object("vic a")), async {
        let (mut line, _) = mux.welcome().await;
        line.echo().await;
        line
    });
    assert!(answer.is_ok() && !client.is_away());
    assert_eq!(client.server().to_string(), "vic/adm1");
}
