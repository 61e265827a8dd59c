//! The proxy as a plain proxy. None of this needs a mux.

use std::io::Write;

use super::http::{Asked, Connection};
use super::{PAGE, Proxy};
use crate::harness::until;

#[test]
fn both_connections_are_kept_and_only_end_to_end_headers_pass() {
    let (proxy, web, _cluster) = Proxy::alone("");
    let mut browser = proxy.begin("GET /a%20b*?c\nconnection: a\na: 1\nb: 2\nx-forwarded-host: other.test");
    let mut asked = web.next();
    let request = &asked.request;
    assert_eq!(request.first_line, "GET /a%20b*?c HTTP/1.1");
    let seen = ["host", "a", "b", "x-forwarded-host", "via"].map(|name| request.header(name));
    assert_eq!(seen, ["shop.test", "", "2", "shop.test", "1.1 imip"]);
    assert!(request.header("forwarded").starts_with("for=127."), "{request:?}");
    asked.begin(&format!("{PAGE}\nconnection: c\nc: 3\nkeep-alive: 4\ncontent-length: 2")).send("ok");
    let response = browser.receive();
    let seen = ["c", "keep-alive", "cache-status"].map(|name| response.header(name));
    assert_eq!(seen, ["", "", "imip; fwd=bypass; detail=no-mux"]);

    until("the origin's connection is used again", || {
        browser.ask("GET /again");
        let mut other = None;
        until("the origin is asked", || {
            other = web.poll();
            other.is_some() || asked.connection.has_input()
        });
        other.map(|other| (other.answer("200", ""), browser.receive())).is_none()
    });
}

#[test]
fn a_read_is_repeated_when_its_connection_breaks_and_a_write_never() {
    let (proxy, web, _cluster) = Proxy::alone("--clean-timeout 1ms");
    let mut browser = proxy.begin("GET /");
    drop(web.next());
    web.next().answer("200", "second try");
    assert_eq!(browser.receive().body, "second try");
    for method in ["POST", "PUT", "DELETE"] {
        browser.ask(&format!("{method} /"));
        drop(web.next());
        assert_eq!(browser.receive().status(), 502);
        assert!(web.poll().is_none());
    }
    browser.ask("GET /");
    web.next().connection.send("not HTTP\r\n\r\n");
    assert_eq!((browser.receive().status(), web.poll().is_none()), (502, true));
    drop(web);
    assert_eq!(proxy.get("GET /").body, "the origin cannot be reached\n");
}

#[test]
fn an_upload_and_a_download_pass_piece_by_piece_in_constant_memory() {
    const PIECES: usize = 1024;
    let (proxy, web, _cluster) = Proxy::alone("--clean-timeout 1ms");
    let mut browser = proxy.begin("POST /upload\ntransfer-encoding: chunked\nexpect: 100-continue");
    assert_eq!(browser.head().status(), 100);
    browser.send_chunk("first");
    let mut asked = web.next();
    assert_eq!(asked.connection.chunk(), "first");
    let before = proxy.process.resident_kib();
    let piece = "x".repeat(64 << 10);
    let pump = |from: &mut Connection, to: &mut Connection| {
        std::thread::scope(|scope| {
            scope.spawn(|| (0..=PIECES).for_each(|number| from.send_chunk(if number < PIECES { &piece } else { "" })));
            let lengths = std::iter::repeat_with(|| to.chunk().len()).take_while(|length| *length > 0);
            assert_eq!(lengths.sum::<usize>(), PIECES * piece.len());
        });
    };
    pump(&mut browser, &mut asked.connection);
    asked.begin("200\ntransfer-encoding: chunked");
    browser.head();
    pump(&mut asked.connection, &mut browser);
    assert!(proxy.process.resident_kib() < before + (16 << 10), "64 MiB went each way");
}

#[test]
fn an_event_stream_and_a_websocket_outlast_the_other_timeouts_but_not_a_drain() {
    let (mut proxy, web, _cluster) = Proxy::alone("--client-timeout 1 --keepalive-timeout 1 --drain-timeout 10m");
    let (mut listener, mut events) = (proxy.begin("GET /events"), web.next());
    events.begin("200\ncontent-type: text/event-stream\ntransfer-encoding: chunked");
    listener.head();
    let (mut client, mut socket) = (proxy.begin("GET /chat\nconnection: Upgrade\nupgrade: websocket"), web.next());
    assert_eq!(socket.request.header("upgrade"), "websocket");
    socket.begin("101\nconnection: upgrade\nupgrade: websocket\nsec-websocket-accept: a").send("hello");
    let switched = client.head();
    assert_eq!((switched.status(), switched.header("upgrade"), client.bytes(5)), (101, "websocket", "hello".into()));

    assert_eq!(Connection::to(proxy.address).end(), 0, "a silent client is closed, so the timeout has passed");
    events.connection.send_chunk("data: 1\n\n");
    client.send("again");
    assert_eq!([listener.chunk(), socket.connection.bytes(5)], ["data: 1\n\n", "again"]);
    proxy.process.terminate();
    assert_eq!((listener.chunk(), client.end()), (String::new(), 0));
}

#[test]
fn a_client_that_trickles_stalls_or_does_not_read_is_cut_off() {
    let (proxy, web, _cluster) = Proxy::alone("--client-timeout 0.5 --clean-timeout 1ms");
    let mut trickler = Connection::to(proxy.address);
    trickler.send("GET / HTTP/1.1\r\nx: ");
    until("the trickler is cut off", || trickler.0.get_mut().write_all(b"x").is_err());

    let mut uploader = proxy.begin("POST /\ncontent-length: 9");
    uploader.send("half");
    let _upload = web.next();
    assert_eq!(uploader.receive().status(), 408);

    let (_deaf, mut download) = (proxy.begin("GET /"), web.next());
    let origin = download.begin("200\ncontent-length: 99999999999").0.get_mut();
    until("the download is given up", || (0..100).any(|_| origin.write_all(&[0; 1 << 16]).is_err()));
}

#[test]
fn an_origin_that_is_silent_times_out_before_its_head_and_within_its_body() {
    let (proxy, web, _cluster) = Proxy::alone("--origin-timeout 1");
    let (mut browser, _silent): (_, Asked) = (proxy.begin("GET /"), web.next());
    assert_eq!(browser.receive().status(), 504);
    browser.ask("GET /");
    let mut stalled = web.next();
    stalled.begin("200\ncontent-length: 9").send("half");
    browser.end();
}

#[test]
fn a_request_that_is_oversized_ambiguous_or_not_for_a_web_server_is_refused() {
    let (proxy, web, _cluster) = Proxy::alone("");
    for (request, status) in [
        (&*format!("GET /\nx: {}", "x".repeat(1 << 20)), 431),
        (&format!("GET /{}", "\nx: 1".repeat(200)), 431),
        ("GET /\nhost: a\nhost: b", 400),
        ("GET /\nhost: a/b", 400),
        ("GET *", 400),
        ("POST /\ntransfer-encoding: gzip, chunked", 501),
        ("CONNECT shop.test:80", 501),
        ("PURGE /", 403),
        (&format!("GET /\nvia: {}", ["1.1 imip"; 8].join(", ")), 508),
    ] {
        assert_eq!(proxy.begin(request).head().status(), status, "{request:.40}");
    }
    assert!(web.poll().is_none());
}
