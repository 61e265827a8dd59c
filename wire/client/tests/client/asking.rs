//! Connecting, requests and cleans.

use std::time::Duration;

use imip_client::{Client, Code, Error, Options, Pattern, Request, Resend, blocking};
use imip_wire::{Kind, Message};
use tokio::io::AsyncWriteExt;

use crate::mock::Mux;

#[tokio::test]
async fn connecting_without_a_mux_fails_at_once_and_names_the_socket() {
    let folder = tempfile::tempdir().unwrap();
    let error = Client::connect(folder.path().join("absent.sock")).await.unwrap_err();
    assert!(matches!(error, Error::Connect { .. }));
    assert!(error.to_string().contains("absent.sock") && error.to_string().contains("start mi_mux"), "{error}");
}

#[tokio::test]
async fn a_client_can_wait_for_its_mux_and_learns_its_name() {
    let folder = tempfile::tempdir().unwrap();
    let client = tokio::spawn(Options::new(folder.path().join("mux.sock")).wait_for_mux(Duration::MAX).connect());
    tokio::task::yield_now().await;
    let mux = Mux::start_in(folder);
    let (_line, hello) = mux.welcome().await;
    assert_eq!(hello.fields.get("capacity"), Some("0"));
    assert_eq!(client.await.unwrap().unwrap().server().to_string(), "vic/adm1");
}

#[tokio::test]
async fn a_refused_hello_is_the_error_of_connect() {
    let mux = Mux::start();
    let (client, ()) = tokio::join!(Client::connect(&mux.socket), async {
        let mut line = mux.accept().await;
        let hello = line.expect(Kind::HelloMid).await;
        line.answer(&hello, Code::CLOCK.because("off").to_message()).await;
    });
    assert_eq!(client.unwrap_err().code(), Some(Code::CLOCK));
}

#[tokio::test]
async fn a_first_hello_that_meets_a_stopping_mux_is_said_again_to_the_next() {
    let mux = Mux::start();
    let (client, _line) = tokio::join!(Client::connect(&mux.socket), async {
        drop(mux.accept().await);
        mux.accept().await.send(Message::new(Kind::Goodbye)).await;
        mux.welcome().await
    });
    assert!(client.is_ok());
}

#[tokio::test]
async fn connecting_gives_up_on_a_socket_that_always_hangs_up() {
    let mux = Mux::start();
    let socket = mux.socket.clone();
    tokio::spawn(async move {
        loop {
            drop(mux.accept().await);
        }
    });
    assert!(matches!(Client::connect(socket).await, Err(Error::Connect { .. })));
}

#[tokio::test]
async fn answers_find_their_calls_in_any_order() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let (mut calls, mut requests) = (Vec::new(), Vec::new());
    for number in 0..1000 {
        calls.push(client.begin_request(Request::object(&format!("vic {number}"))).await.unwrap());
    }
    for _ in 0..1000 {
        requests.push(line.expect(Kind::Request).await);
    }
    for (number, request) in requests.iter().enumerate().rev() {
        assert_eq!(request.fields.get("identifier").unwrap(), format!("vic {number}"));
        line.answer(request, Message::new(Kind::Response).with_body(number.to_string())).await;
    }
    for (number, call) in calls.into_iter().enumerate() {
        assert_eq!(*call.await.unwrap().body(), number.to_string());
    }
}

#[tokio::test]
async fn large_bodies_cross_whole_in_both_directions() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let body: Vec<u8> = (0..3_000_000u32).map(|index| (index % 251) as u8).collect();
    let (response, ()) = tokio::join!(client.request(Request::new("echo", "vic").with_body(body.clone())), async {
        let request = line.expect(Kind::Request).await;
        line.answer(&request, Message::new(Kind::Response).with_body(request.body.clone())).await;
    });
    assert!(*response.unwrap().body() == body);
}

#[tokio::test]
async fn an_unconfirmed_clean_is_an_error() {
    let (_mux, client, mut line) = Mux::with_client().await;
    for unreached in [None, Some("h2 h3"), Some("")] {
        let (outcome, ()) = tokio::join!(client.clean(Pattern::from_key("MiniForum 1036")), async {
            let clean = line.expect(Kind::CacheClean).await;
            let cleaned = unreached.iter().fold(Message::new(Kind::Cleaned), |it, hubs| it.with("unreached", hubs));
            line.answer(&clean, cleaned).await;
        });
        match (outcome, unreached) {
            (Ok(()), None) => {}
            (Err(Error::Unconfirmed { unreached }), Some(hubs)) => assert_eq!(unreached.join(" "), hubs),
            other => panic!("{other:?}"),
        }
    }
}

#[tokio::test]
async fn what_would_break_the_header_or_a_limit_is_refused_unsent() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let good = || Request::object("vic a");
    for (request, code) in [
        (Request::object("vic a\nrequester: root"), Code::MALFORMED),
        (Request::new("two words", "vic"), Code::MALFORMED),
        (Request::object(""), Code::MALFORMED),
        (good().with_field("a\nb", 1), Code::MALFORMED),
        (good().with_field("Body-Length", 9), Code::MALFORMED),
        (good().with_field("note", "x".repeat(70_000)), Code::TOO_LARGE),
        (good().with_body(vec![0; (16 << 20) + 1]), Code::TOO_LARGE),
    ] {
        assert_eq!(client.request(request).await.unwrap_err().code(), Some(code));
    }
    assert_eq!(client.clean(Pattern::new("a\nkey: b", "", "")).await.unwrap_err().code(), Some(Code::MALFORMED));
    let forged = Message::new(Kind::Unknown("a . .\n\nb".into()));
    assert_eq!(client.call(forged, Resend::Always, Duration::MAX).await.unwrap_err().code(), Some(Code::MALFORMED));
    assert_eq!(tokio::join!(client.request(good()), line.echo()).1, "vic a");
}

#[tokio::test]
async fn a_call_ends_by_its_timeout_and_its_late_answer_is_ignored() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let call = client.begin_call(Message::new(Kind::Ping), Resend::Always, Duration::from_millis(20)).await.unwrap();
    assert_eq!(call.await.unwrap_err().code(), Some(Code::TIMED_OUT));
    line.send(Message::new(Kind::Pong).answering(imip_wire::Ref::from(1))).await;
    let (response, ()) = tokio::join!(client.request(Request::object("vic b")), async {
        let mut request = line.next().await.unwrap();
        if request.kind == Kind::Ping {
            request = line.expect(Kind::Request).await;
        }
        line.answer(&request, Code(404).because("no such page").to_message()).await;
    });
    assert_eq!(response.unwrap_err().to_string(), "no such page (code 404)");
}

#[tokio::test]
async fn calls_wait_for_room_when_the_mux_does_not_answer() {
    let (_mux, client, _line) = Mux::with_client().await;
    let large = Request::new("put", "vic").with_body(vec![0; 15 << 20]);
    let mut calls = Vec::new();
    for _ in 0..4 {
        calls.push(client.begin_request(large.clone()).await.unwrap());
    }
    let hasty = large.clone().with_timeout(Duration::from_millis(10));
    assert_eq!(client.request(hasty).await.unwrap_err().code(), Some(Code::OVERLOADED));
    calls.pop();
    assert!(client.begin_request(large).await.is_ok());
}

#[tokio::test]
async fn a_dropped_call_is_withdrawn_and_a_detached_one_is_sent_before_closing() {
    let (_mux, client, mut line) = Mux::with_client().await;
    drop(client.begin_request(Request::object("vic dropped")).await.unwrap());
    client.begin_request(Request::object("vic detached")).await.unwrap().detach();
    client.close().await;
    assert_eq!(line.expect(Kind::Request).await.fields.get("identifier"), Some("vic detached"));
    assert_eq!(line.next().await, None);
    assert!(matches!(client.request(Request::object("vic")).await, Err(Error::Closed)));
}

#[tokio::test]
async fn an_unreadable_answer_fails_only_its_own_call() {
    let (_mux, client, mut line) = Mux::with_client().await;
    let first = client.begin_request(Request::object("vic a")).await.unwrap();
    let second = client.begin_request(Request::object("vic b")).await.unwrap();
    let my_ref = line.expect(Kind::Request).await.my_ref.unwrap();
    line.stream.write_all(format!("response {my_ref} .\nno colon\n\n").as_bytes()).await.unwrap();
    line.echo().await;
    assert_eq!(first.await.unwrap_err().code(), Some(Code::MALFORMED));
    assert_eq!(second.await.unwrap().body(), "vic b");
}

#[tokio::test]
async fn threads_share_a_blocking_client_across_a_reconnect() {
    let mux = Mux::start();
    let socket = mux.socket.clone();
    let threads = tokio::task::spawn_blocking(move || {
        let client = blocking::Client::connect(socket).unwrap();
        let ask = |name: String| assert_eq!(*client.request(Request::object(&name)).unwrap().body(), name);
        std::thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || (0..50).for_each(|number| ask(format!("vic {thread} {number}"))));
            }
        });
    });
    for _ in 0..2 {
        let (mut line, _) = mux.welcome().await;
        for _ in 0..100 {
            line.echo().await;
        }
    }
    threads.await.unwrap();
}
