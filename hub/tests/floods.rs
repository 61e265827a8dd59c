//! What muxes can make a hub hold, or pass on to the cluster. "It" is one that knows only the original specification.
#![cfg(test)]

use std::time::Duration;

use imip_hub::{Config, Hub};
use imip_wire::machine::{Action, Event, LinkId, Machine, Peer, Transport};
use imip_wire::{Identity, Instant, Kind, Message, Now, WallTime};

const SPEC_ONLY: LinkId = LinkId(1);
const OURS: LinkId = LinkId(2);

fn at(seconds: u64) -> Now {
    let elapsed = Duration::from_secs(seconds);
    Now { mono: Instant::ZERO + elapsed, wall: WallTime::new(elapsed) }
}

/// Gives the kinds of the messages that the hub sends.
fn tell(hub: &mut Hub, link: LinkId, message: Message) -> Vec<Kind> {
    hub.handle(at(1), Event::Received(link, message));
    let mut sent = Vec::new();
    while let Some(action) = hub.poll_action() {
        match action {
            Action::Send(_, message) => sent.push(message.kind),
            Action::Save(_) => hub.handle(at(1), Event::Saved(Ok(()))),
            _ => {}
        }
    }
    sent
}

/// Gives the kinds of the answers to a new mux's hello.
fn join(hub: &mut Hub, link: LinkId, name: &str, hello: Message) -> Vec<Kind> {
    let (identity, address) = (Identity::Mux(name.parse().unwrap()), ([127, 0, 0, 1], 1).into());
    let peer = Peer::Remote { identity, address, transport: Transport::Tls };
    hub.handle(at(1), Event::Opened { link, peer, dial: None });
    tell(hub, link, hello)
}

/// A hub with a spec-only mux, and one of ours that holds a lease and acknowledges nothing.
fn hub() -> Hub {
    let config = Config::new("h1".parse().unwrap(), "127.0.0.1:1".parse().unwrap());
    let mut hub = Hub::new(config, None, 1, at(1)).unwrap();
    let hello = Message::new(Kind::HelloMux);
    let ours = hello.clone().with("version", 1).with("boot", 1);
    for (link, name, hello) in [(SPEC_ONLY, "old/one", hello), (OURS, "vic/adm1", ours)] {
        assert!(join(&mut hub, link, name, hello).contains(&Kind::Welcome));
    }
    let ask = Message::new(Kind::LeaseAsk).with("asked", 1).with("time", 1);
    assert!(tell(&mut hub, OURS, ask).contains(&Kind::LeaseGrant));
    hub
}

#[test]
fn it_is_not_read_while_it_has_many_cleans_running_or_a_few_long_ones() {
    for (key_bytes, most) in [(1, 256), (40 << 10, 2)] {
        let mut hub = hub();
        let clean = Message::new(Kind::CacheClean).with("key", "x".repeat(key_bytes));
        for _ in 0..most {
            assert!(hub.accepts_input(SPEC_ONLY));
            assert_eq!(tell(&mut hub, SPEC_ONLY, clean.clone()), [Kind::CleanBegin]);
        }
        assert!(!hub.accepts_input(SPEC_ONLY));
        hub.handle(at(4), Event::Timer);
        assert!(hub.accepts_input(SPEC_ONLY));
    }
}

#[test]
fn of_many_hellos_the_first_counts_at_once_and_the_last_at_the_next_heartbeat() {
    let mut hub = hub();
    for customer in ["first", "second", "last"] {
        let hello = Message::new(Kind::HelloMux).with("customers", customer);
        assert_eq!(tell(&mut hub, SPEC_ONLY, hello), [Kind::Welcome]);
    }
    assert_eq!(hub.topology().servers[0].customers, ["first"]);
    hub.handle(at(2), Event::Timer);
    assert_eq!(hub.topology().servers[0].customers, ["last"]);
}

#[test]
fn it_is_not_read_while_it_has_many_requests_open_or_a_few_large_ones() {
    for (body_bytes, most) in [(1, 4096), (16 << 20, 4)] {
        let mut hub = hub();
        let request = Message::new(Kind::Request).with("type", "order").with("identifier", "nowhere");
        let request = request.with_body(vec![0; body_bytes]).asking(1);
        let mut ask = || hub.accepts_input(SPEC_ONLY) && tell(&mut hub, SPEC_ONLY, request.clone()).is_empty();
        assert_eq!((0..=most).take_while(|_| ask()).count(), most);
    }
}

#[test]
fn the_mux_after_the_most_is_turned_away_until_one_leaves() {
    let (mut hub, hello) = (hub(), Message::new(Kind::HelloMux));
    for number in 3..=32_768 {
        assert_eq!(join(&mut hub, LinkId(number), &format!("vic/web{number}"), hello.clone())[0], Kind::Welcome);
    }
    let late = LinkId(40_000);
    assert_eq!(join(&mut hub, late, "vic/late", hello.clone()), [Kind::Error]);
    hub.handle(at(1), Event::Closed(SPEC_ONLY, String::new()));
    assert_eq!(tell(&mut hub, late, hello)[0], Kind::Welcome);
}

#[test]
fn large_requests_that_are_stuck_keep_no_small_one_of_the_same_mux_out() {
    let mut hub = hub();
    let small = Message::new(Kind::Request).with("type", "order").with("identifier", "nowhere").asking(1);
    let large = small.clone().with_body(vec![0; 16 << 20]);
    assert_eq!((0..100).position(|_| tell(&mut hub, OURS, large.clone()) == [Kind::Busy]), Some(16));
    assert_eq!(tell(&mut hub, OURS, small), []);
}
