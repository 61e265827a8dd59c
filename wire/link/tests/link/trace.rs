//! Following the messages that pass a node.

use imip_wire::{Code, Failure, Kind, Message};

use crate::local::node;
use crate::rig::{Authority, admin, echo, hub, mux};

fn trace() -> Message {
    Message::new(Kind::Trace).asking(5)
}

#[test]
fn a_tracer_sees_both_directions_but_no_body_and_no_field_of_the_application() {
    let node = node();
    let ((mut tracer, _), (mut mid, _)) = (node.mid(), node.mid());
    assert_eq!(tracer.call(trace()).kind, Kind::Done);
    mid.call(echo(1, 30).with("identifier", "vic moeps").with("token", "secret"));
    let [request, response] = [(); 2].map(|()| tracer.receive().unwrap());
    let seen = |traced: &Message, keys: &[&str]| {
        keys.iter().map(|key| traced.fields.get(key).unwrap_or("-")).collect::<Vec<_>>().join("|")
    };
    let keys = ["direction", "kind", "your_ref", "my_ref", "body_bytes", "field_identifier"];
    assert_eq!(seen(&request, &keys), "in|request|-|1|30|vic moeps");
    assert_eq!(seen(&response, &keys), "out|response|1|-|30|-");
    assert_eq!(request.fields.get("peer").unwrap(), format!("mid {}", std::process::id()));
    assert!(request.answers() == Some(5) && request.body.is_empty() && !request.fields.as_str().contains("secret"));
}

#[test]
fn heartbeats_show_only_at_level_two() {
    let node = node();
    let ((mut tracer, _), (mut mid, _)) = (node.mid(), node.mid());
    for (level, first) in [(1, "cache_clean"), (2, "ping")] {
        assert_eq!(tracer.call(trace().with("level", level)).kind, Kind::Done);
        mid.send([Message::new(Kind::Ping), Message::new(Kind::CacheClean)]);
        assert_eq!(tracer.receive().unwrap().fields.get("kind"), Some(first));
    }
    assert_eq!(Failure::from_message(&mid.call(trace().with("level", 3))).code, Code::MALFORMED);
}

#[test]
fn a_slow_tracer_is_told_how_many_it_has_missed() {
    const SENT: u64 = 20_000;
    let node = node();
    let ((mut tracer, _), (mut mid, _)) = (node.mid(), node.mid());
    tracer.call(trace());
    mid.send((0..SENT).map(|number| Message::new(Kind::CacheClean).asking(number)));
    (0..SENT).for_each(|_| drop(node.received()));
    let (mut seen, mut dropped) = (0, 0);
    while seen + dropped <= SENT {
        let traced = tracer.receive().unwrap();
        let number = |key| traced.fields.get(key).map_or(0, |number| number.parse::<u64>().unwrap());
        dropped += number("dropped");
        assert_eq!(number("my_ref"), seen + dropped);
        // The count comes with the next message that finds room.
        mid.send([Message::new(Kind::CacheClean).asking(SENT + seen)]);
        node.received();
        seen += 1;
    }
    assert!(dropped > 0);
}

#[test]
fn of_remote_peers_only_an_admin_may_trace() {
    let authority = Authority::new();
    let far = authority.node(&hub("h1"), |_| ());
    for (identity, code) in [(mux("vic/adm1"), Some("6")), (hub("h2"), Some("6")), (admin(), None)] {
        let near = authority.node(&identity, |_| ());
        near.send(near.dial(far.address).unwrap().0, [trace()]);
        let answer = near.received();
        assert_eq!((answer.answers(), answer.fields.get("code")), (Some(5), code));
    }
}
