//! The short cut for much-read entries obeys everything that the long way does.
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use imip_cache::{Caller, Desk};
use imip_wire::control::RoundId;
use imip_wire::machine::{LinkId, Outbox, ReplyTo};
use imip_wire::{Instant, Kind, Message, Now, Pattern, Request, Response, WallTime};

fn second(number: u64) -> Instant {
    Instant::ZERO + Duration::from_secs(number)
}

fn request() -> Message {
    Message::new(Kind::Request).with("type", "object").with("identifier", "vic moeps Forum 1").asking(7)
}

/// A desk with a lease until second 5, and a much-read page that lives until second 10.
fn hot_desk() -> Desk {
    let (mut desk, out) = (Desk::new("snc/web1".into(), 1 << 20), &mut Outbox::default());
    desk.set_lease(second(5));
    for _ in 0..10 {
        let asker = ReplyTo::of(LinkId(1), &request()).unwrap();
        desk.take(out, second(1), asker, Caller::Plain, Request::from_message(&request()).unwrap());
        if let Some(id) = desk.pop_to_send(out, second(1)) {
            let page = Message::new(Kind::Response).with("cache_until", 9).with_body("page");
            desk.respond(out, Now { mono: second(1), wall: WallTime::default() }, id, Response::from_message(page));
        }
    }
    let hit = desk.answer_hot(second(1), &request()).unwrap();
    assert_eq!((hit.answers(), hit.fields.get("cache_hit"), &hit.body[..]), (Some(7), Some("snc/web1"), &b"page"[..]));
    desk
}

#[test]
fn it_is_not_served_without_a_lease() {
    assert_eq!(hot_desk().answer_hot(second(5), &request()), None);
}

#[test]
fn it_is_not_served_past_its_life() {
    let mut desk = hot_desk();
    desk.set_lease(Instant::NEVER);
    assert!(desk.answer_hot(second(9), &request()).is_some());
    assert_eq!(desk.answer_hot(second(10), &request()), None);
}

#[test]
fn it_is_not_served_after_a_clean() {
    let mut desk = hot_desk();
    desk.begin_round(second(2), RoundId { boot: 1, serial: 1 }, &Pattern::from_key("Forum 1"), second(3));
    assert_eq!(desk.answer_hot(second(4), &request()), None);
}

#[test]
fn it_is_not_served_to_another_requester_or_for_a_body() {
    let mut desk = hot_desk();
    assert_eq!(desk.answer_hot(second(2), &request().with("requester", "snc a b c")), None);
    assert_eq!(desk.answer_hot(second(2), &request().with_body("x")), None);
}
