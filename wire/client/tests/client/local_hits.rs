//! Hits inside the process.

use std::time::Duration;

use imip_client::{Client, Code, Error, Found, Lookup, Options, Request, blocking};
use imip_wire::control::Hits;
use imip_wire::generations::{COPY_FIELD, GenerationTable};
use imip_wire::{Instant, Kind, Message, Typed};

use crate::mock::{Line, MINUTE, Mux, now, response, welcome};

fn stamped(table: &GenerationTable, slot: u32, answer: Message) -> Message {
    answer.with(COPY_FIELD, table.stamp(slot, now() + MINUTE * 10).unwrap())
}

/// Has the client look up the key `slot`, which must reach the mux.
async fn fetch(client: &Client, line: &mut Line, slot: u32, answer: Message) {
    let lookup = client.get_or_fill(Lookup::new("view", &slot.to_string()));
    let (found, _) = tokio::join!(lookup, line.reply(Kind::GetOrFill, answer));
    assert!(matches!(found, Ok(Found::Response(response)) if response.field(COPY_FIELD).is_none()));
}

fn is_local(client: &Client, slot: u32) -> bool {
    client.peek("view", &slot.to_string(), |_| ()).is_some()
}

#[tokio::test]
async fn a_copy_is_served_while_its_generation_its_ttl_and_the_lease_all_hold() {
    let (_mux, client, mut line, table) = Mux::with_table(|options| options).await;
    for slot in 0..2 {
        fetch(&client, &mut line, slot, stamped(&table, slot, response("x"))).await;
    }
    fetch(&client, &mut line, 2, response("x").with(COPY_FIELD, table.stamp(2, now()).unwrap())).await;
    fetch(&client, &mut line, 3, response("x").with(COPY_FIELD, format_args!("99999 0 {}", u64::MAX))).await;
    fetch(&client, &mut line, 4, response("x").with(COPY_FIELD, "nonsense")).await;
    let local = || (0..5).filter(|slot| is_local(&client, *slot)).collect::<Vec<_>>();
    assert_eq!(local(), [0, 1]);
    table.set_lease(now());
    assert_eq!(local(), [0u32; 0]);
    table.raise(0);
    table.set_lease(Instant::NEVER);
    assert_eq!(local(), [1]);
    client.close().await;
    assert!(matches!(client.get_or_fill(Lookup::new("view", "1")).await, Err(Error::Closed)));
}

#[tokio::test]
async fn a_copy_answers_only_the_very_question() {
    let (_mux, client, mut line, table) = Mux::with_table(|options| options).await;
    let request = Request::new("view", "vic 1").with_requester("vic margo");
    let answer = stamped(&table, 0, response("margo's").with("cache_hit", "h1"));
    tokio::join!(client.request(request.clone()), line.reply(Kind::Request, answer)).0.unwrap();
    let hit = client.request(request.clone().with_timeout(MINUTE).with_field("traceparent", "1")).await.unwrap();
    assert_eq!((&hit.body()[..], hit.cache_hit()), (&b"margo's"[..], Some("vic/adm1")));
    assert_eq!(client.begin_request(request.clone()).await.unwrap().await.unwrap().body(), "margo's");
    for other in [request.clone().with_requester("vic eve"), request.clone().with_field("a", 1), request.with_body("x")]
    {
        assert_eq!(tokio::join!(client.request(other), line.echo()).0.unwrap().body(), "vic 1");
    }

    fetch(&client, &mut line, 1, stamped(&table, 1, response("one").with("version", "v1"))).await;
    let lookup = || Lookup::new("view", "1");
    assert!(matches!(client.get_or_fill(lookup().replacing("v0")).await, Ok(Found::Response(_))));
    for other in [lookup().replacing("v1"), lookup().with_field("a", 1), Lookup::new("vie", "w1")] {
        let busy = line.reply(Kind::GetOrFill, Message::new(Kind::Busy));
        assert!(matches!(tokio::join!(client.get_or_fill(other), busy).0, Ok(Found::Busy)));
    }
}

#[tokio::test]
async fn a_cached_error_is_a_local_hit_too() {
    let (_mux, client, mut line, table) = Mux::with_table(|options| options).await;
    let (gone, error) = (|| Request::object("vic gone"), stamped(&table, 0, Code(404).because("gone").to_message()));
    assert!(tokio::join!(client.request(gone()), line.reply(Kind::Request, error)).0.is_err());
    assert_eq!(client.request(gone()).await.unwrap_err().code(), Some(Code(404)));
}

#[tokio::test]
async fn a_copy_is_parsed_once() {
    let (_mux, client, mut line, table) = Mux::with_table(|options| options).await;
    fetch(&client, &mut line, 0, stamped(&table, 0, response("x"))).await;
    let parse = |value: u8| *client.peek("view", "0", |copy| copy.parsed(|_| value)).unwrap();
    assert_eq!([parse(1), parse(2)], [1, 1]);
    table.raise(0);
    fetch(&client, &mut line, 0, stamped(&table, 0, response("y"))).await;
    assert_eq!(parse(3), 3);
}

#[tokio::test]
async fn copies_end_with_their_connection() {
    let (mux, client, mut line, table) = Mux::with_table(|options| options).await;
    fetch(&client, &mut line, 0, stamped(&table, 0, response("x"))).await;
    drop(line);
    let (mut line, table) = mux.share_table(now).await;
    assert!(!is_local(&client, 0));
    fetch(&client, &mut line, 0, stamped(&table, 0, response("x"))).await;
    assert!(is_local(&client, 0));
}

#[tokio::test]
async fn no_copy_is_kept_when_that_is_turned_off_or_the_mux_has_another_clock() {
    let (mux, behind) = (Mux::start(), || Instant::from_nanos(1));
    let cases: [(usize, fn() -> Instant); 3] = [(0, now), (1 << 20, || now() + MINUTE), (1 << 20, behind)];
    for (bytes, clock) in cases {
        let connect = Options::new(&mux.socket).local_cache_bytes(bytes).connect();
        let (client, (mut line, table)) = tokio::join!(connect, mux.share_table(clock));
        let client = client.unwrap();
        fetch(&client, &mut line, 0, stamped(&table, 0, response("x"))).await;
        assert!(!is_local(&client, 0));
    }
}

#[tokio::test]
async fn after_a_slow_hello_the_clock_is_read_again() {
    let mux = Mux::start();
    let (client, (mut line, table)) = tokio::join!(Client::connect(&mux.socket), async {
        tokio::time::sleep(Duration::from_millis(50)).await;
        mux.share_table(now).await
    });
    fetch(client.as_ref().unwrap(), &mut line, 0, stamped(&table, 0, response("x"))).await;
    let hello = line.reply(Kind::HelloMid, welcome().with("clock", now().as_nanos())).await;
    assert_eq!(hello.fields.get("capacity"), Some("0"));
}

#[tokio::test]
async fn copies_stay_within_their_limit_and_those_that_are_read_stay_longest() {
    let (_mux, client, mut line, table) = Mux::with_table(|options| options.local_cache_bytes(100_000)).await;
    for slot in 0..200 {
        fetch(&client, &mut line, slot, stamped(&table, slot, response(&"x".repeat(2000)))).await;
        assert!(is_local(&client, 0));
    }
    fetch(&client, &mut line, 200, stamped(&table, 200, response(&"x".repeat(50_000)))).await;
    let kept = (0..=200).filter(|slot| is_local(&client, *slot)).count();
    assert!((10..50).contains(&kept) && is_local(&client, 199) && !is_local(&client, 200), "{kept}");
}

#[tokio::test]
async fn a_blocking_client_reports_its_hits_while_it_is_idle_and_when_it_is_dropped() {
    let mux = Mux::start();
    let (socket, request) = (mux.socket.clone(), || Request::object("vic a"));
    let client = tokio::task::spawn_blocking(move || {
        let client = blocking::Client::connect(socket).unwrap();
        client.request(request()).unwrap();
        client
    });
    let (mut line, table) = mux.share_table(now).await;
    line.reply(Kind::Request, stamped(&table, 70, response("x"))).await;
    let client = client.await.unwrap();
    // Inside this task, a call that entered the client's runtime would panic.
    client.request(request()).unwrap();
    assert_eq!(Hits::from_message(&line.expect(Kind::Hits).await).unwrap(), Hits { count: 1, slots: vec![70] });
    client.request(request()).unwrap();
    drop(client);
    assert_eq!(line.expect(Kind::Hits).await.fields.get("count"), Some("1"));
}
