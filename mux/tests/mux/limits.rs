//! The limits that take too many connections or too much memory to try on a real mux.

use std::time::Duration;

use imip_mux::Mux;
use imip_wire::machine::{Event, LinkId, Machine};
use imip_wire::{Code, Failure, Kind, Message, Now};

use crate::{HUB, NOW, connect, happen, linked_mux, tell};

fn request() -> Message {
    Message::new(Kind::Request).with("type", "object").with("identifier", "snc a b c").asking(1)
}

/// Has a mid ask for as long as it is read, and gives how often that was.
fn flood(mux: &mut Mux, mid: LinkId, request: &Message) -> usize {
    let mut ask = || mux.accepts_input(mid) && tell(mux, mid, request.clone(), &Kind::Request).len() == 1;
    (0..1 << 20).take_while(|_| ask()).count()
}

/// Gives a request to the mid that is next in line.
fn put_to_work(mux: &mut Mux, mid: LinkId) {
    assert_eq!(happen(mux, NOW, Event::Received(HUB, request()))[0].0, mid);
}

#[test]
fn the_mid_after_the_most_is_turned_away_until_one_leaves() {
    let (mut mux, []) = linked_mux();
    assert!((1..=131_072).all(|link| connect(&mut mux, LinkId(link)).is_empty()));
    assert_eq!(Failure::from_message(&connect(&mut mux, LinkId(200_000))[0].1).code, Code::OVERLOADED);
    happen(&mut mux, NOW, Event::Closed(LinkId(1), String::new()));
    assert_eq!(connect(&mut mux, LinkId(200_001)), []);
}

#[test]
fn a_mid_with_a_request_in_hand_may_ask_more_until_all_together_have_asked_too_much() {
    let (mut mux, [first, second, idle, late]) = linked_mux();
    let small = request().with_body("x");
    put_to_work(&mut mux, first);
    put_to_work(&mut mux, second);
    assert_eq!([idle, first].map(|mid| flood(&mut mux, mid, &small)), [1024, 16_384]);
    assert_eq!([second, late].map(|mid| flood(&mut mux, mid, &small)), [32_768 - 16_384 - 1024 - 2, 4]);
}

#[test]
fn while_large_requests_fill_the_memory_only_a_working_mid_may_begin_another_as_large() {
    let (mut mux, [working, idle, flooders @ ..]) = linked_mux::<8>();
    put_to_work(&mut mux, working);
    let large = request().with_body(vec![0; 16 << 20]);
    for mid in flooders {
        assert!(mux.accepts_large_request(idle, 16 << 20));
        assert_eq!(flood(&mut mux, mid, &large), 2);
    }
    assert!(!mux.accepts_large_request(idle, 16 << 20));
    assert!(mux.accepts_large_request(idle, 1 << 20) && mux.accepts_large_request(working, 16 << 20));
}

#[test]
fn large_requests_that_a_mid_sits_on_keep_out_neither_a_small_one_nor_those_of_other_mids() {
    let (mut mux, [mid]) = linked_mux();
    tell(&mut mux, mid, Message::new(Kind::HelloMid).with("capacity", 1000), &Kind::Welcome);
    let large = request().with_body(vec![0; 16 << 20]);
    let mut is_busy = |request: &Message| !tell(&mut mux, HUB, request.clone(), &Kind::Busy).is_empty();
    assert_eq!((0..100).position(|_| is_busy(&large)), Some(16));
    assert!(!is_busy(&request()));
    connect(&mut mux, LinkId(9));
    assert!(mux.accepts_large_request(LinkId(9), 16 << 20));
}

#[test]
fn a_flood_of_hellos_costs_the_hub_one_offer_which_has_the_last() {
    let (mut mux, [mid]) = linked_mux();
    for number in 0..10_000 {
        let hello = Message::new(Kind::HelloMid).with("serves", format!("type{number}"));
        assert_eq!(tell(&mut mux, mid, hello, &Kind::Offer), []);
    }
    let sent = happen(&mut mux, Now { mono: NOW.mono + Duration::from_millis(10), ..NOW }, Event::Timer);
    assert!(matches!(&sent[..], [(HUB, offer)] if offer.fields.get("serves").unwrap().starts_with("type9999=1 ")));
}

#[test]
fn the_type_after_the_most_is_refused_and_changes_nothing() {
    let (mut mux, [mid]) = linked_mux();
    // The mid's three default types count until its hello has been taken.
    let types: Vec<String> = (0..4096 - 3).map(|number| format!("t{number}")).collect();
    let mut answers = |serves: String| {
        let hello = Message::new(Kind::HelloMid).with("serves", serves);
        tell(&mut mux, mid, hello, &Kind::Error).iter().map(|error| Failure::from_message(error).code).next()
    };
    assert_eq!(answers(types.join(" ") + " more"), Some(Code::TOO_LARGE));
    assert_eq!(answers("x".repeat(201)), Some(Code::TOO_LARGE));
    assert_eq!(answers(types.join(" ")), None);
    assert_eq!(answers("x".repeat(200)), None);
}
