//! A peer that floods, or stops reading, harms only itself.

use std::io::Write;
use std::time::Duration;

use imip_link::{DriverConfig, QueueLimits};
use imip_wire::machine::{Event, LinkId};
use imip_wire::{Code, Failure, Kind, Message};

use crate::rig::{Authority, Node, echo, fetch, mux, until};

const MIB: usize = 1 << 20;
const LIMITS: QueueLimits =
    QueueLimits { pause_bytes: MIB, mid_bytes: 4 * MIB, daemon_bytes: 4 * MIB, total_bytes: 8 * MIB };

fn node(adjust: impl FnOnce(&mut DriverConfig)) -> Node {
    Authority::new().node(&mux("vic/adm1"), |config| {
        config.queue_limits = LIMITS;
        adjust(config);
    })
}

fn large(kind: Kind, number: u64) -> Message {
    Message::new(kind).answering(imip_wire::Ref::from(number)).asking(number).with_body(vec![0; MIB])
}

#[test]
fn a_mid_that_does_not_read_is_not_read_and_loses_nothing() {
    let node = node(|_| ());
    let ((mut deaf, _), (mut other, _)) = (node.mid(), node.mid());
    deaf.send((0..300).map(|number| fetch(number, 100_000)));
    until("the first answers are queued", || node.with(|toy, _| toy.answered) >= 10);
    assert!((0..100).all(|number| other.call(echo(number, 10)).answers() == Some(number)));
    assert!(node.with(|toy, _| toy.answered) < 100 + 30, "the flood was read on");
    for number in 0..300 {
        let answer = deaf.receive().unwrap();
        assert_eq!((answer.answers(), answer.body.len()), (Some(number), 100_000));
    }
}

#[test]
fn a_mid_may_write_its_answer_before_it_reads_the_requests_that_wait() {
    let node = node(|_| ());
    let (mut mid, link) = node.mid();
    node.send(link, (0..3).map(|number| large(Kind::Request, number)));
    mid.send((0..3).map(|number| large(Kind::Response, number)));
    assert!((0..3).all(|number| node.received().answers() == Some(number)));
}

#[test]
fn input_waits_in_order_while_the_machine_does_not_accept_it() {
    let node = node(|_| ());
    let ((mut mid, link), (mut other, _)) = (node.mid(), node.mid());
    node.with(move |toy, _| toy.held.insert(link));
    let flood = std::thread::spawn(move || {
        mid.send((0..50_000).map(|number| Message::new(Kind::Ping).asking(number)));
        mid
    });
    assert!((0..100).all(|number| other.call(echo(number, 10)).answers() == Some(number)));
    assert!(node.events.try_recv().is_err() && !flood.is_finished());
    node.with(|toy, _| toy.held.clear());
    assert!((0..50_000).all(|number| node.received().my_ref == Some(number.into())));
}

#[test]
fn a_full_queue_turns_requests_back_and_responses_into_errors() {
    let node = node(|_| ());
    let (mut mid, link) = node.mid();
    node.send(link, (0..6).map(|number| large(Kind::Response, number)).chain([large(Kind::Request, 9)]));
    for dropped in [4, 5, 9] {
        assert_eq!(node.received(), Message::new(Kind::Busy).answering(imip_wire::Ref::from(dropped)));
    }
    for number in 0..6 {
        let answer = mid.receive().unwrap();
        let code = (answer.kind == Kind::Error).then(|| Failure::from_message(&answer).code);
        assert_eq!((answer.answers(), code), (Some(number), (number >= 4).then_some(Code::OVERLOADED)));
    }
}

#[test]
fn one_body_sent_many_times_fills_no_queue() {
    let node = node(|_| ());
    let (mut mid, link) = node.mid();
    node.send(link, std::iter::repeat_n(large(Kind::Response, 1), 50));
    assert!((0..50).all(|_| mid.receive().unwrap().body.len() == MIB));
}

#[test]
fn queues_shrink_while_all_together_hold_too_much() {
    let node = node(|_| ());
    let stuck = [(); 2].map(|()| node.mid());
    stuck.iter().for_each(|(_, link)| node.send(*link, (0..4).map(|number| large(Kind::Response, number))));
    let (mut mid, link) = node.mid();
    let mut send_two = || {
        node.send(link, (0..2).map(|number| large(Kind::Response, number)));
        [(); 2].map(|()| mid.receive().unwrap().kind)
    };
    assert_eq!(send_two(), [Kind::Response, Kind::Error]);
    assert_eq!(node.received().kind, Kind::Busy);
    drop(stuck);
    node.closed();
    node.closed();
    assert_eq!(send_two(), [Kind::Response, Kind::Response]);
}

#[test]
fn a_link_closes_when_messages_that_cannot_be_shed_pile_up() {
    let node = node(|_| ());
    let (_mid, link) = node.mid();
    node.send(link, (0..6).map(|number| large(Kind::Done, number)));
    assert_eq!(node.closed(), (link, "the peer does not read its messages".to_owned()));
}

#[test]
fn large_errors_are_shed_as_responses_are() {
    let node = node(|_| ());
    let (mut mid, link) = node.mid();
    node.send(link, (0..6).map(|number| large(Kind::Error, number)));
    let codes: Vec<_> = (0..6).map(|_| mid.receive().unwrap().fields.get("code").map(str::to_owned)).collect();
    assert_eq!((codes[0].as_deref(), codes[5].as_deref()), (None, Some("7")));
}

#[test]
fn large_bodies_take_turns_and_none_is_lost() {
    let node = node(|config| config.arriving_bytes = MIB);
    let mids = [(); 6].map(|()| node.mid().0);
    std::thread::scope(|scope| {
        for mut mid in mids {
            scope.spawn(move || {
                let requests = [echo(1, MIB / 2), echo(2, 2 * MIB), echo(3, 10)];
                assert!(requests.iter().all(|request| mid.call(request.clone()).body == request.body));
            });
        }
    });
}

#[test]
fn a_mid_that_stalls_in_a_large_body_loses_its_room_to_one_that_waits() {
    let node = node(|config| (config.arriving_bytes, config.stall_timeout) = (MIB, Duration::MAX));
    let ((mut staller, link), (mut other, _)) = (node.mid(), node.mid());
    staller.stream().write_all(format!("request . 1\nbody_length: {MIB}\n\n").as_bytes()).unwrap();
    // More than the kernel buffers, so it has its room by now.
    staller.stream().write_all(&vec![0; MIB - 1]).unwrap();
    assert_eq!(other.call(echo(1, 10)).answers(), Some(1));
    assert!(node.events.try_recv().is_err());

    assert_eq!(other.call(echo(2, MIB)).body.len(), MIB);
    assert_refused(&node, link);
    staller.stream().write_all(&[0]).unwrap();
    assert_eq!(staller.call(echo(3, MIB)).answers(), Some(3));
}

#[test]
fn a_large_message_that_is_held_back_keeps_its_room_until_another_has_waited_for_it() {
    let node = node(|config| config.arriving_bytes = MIB);
    let ((mut deaf, link), (mut other, _)) = (node.mid(), node.mid());
    node.send(link, [large(Kind::Response, 7)]);
    deaf.send([echo(1, MIB)]);
    assert_eq!(other.call(echo(2, MIB)).body.len(), MIB);
    assert_eq!(deaf.receive().unwrap().answers(), Some(7));
    assert_refused(&node, link);
}

/// The machine hears that the link's message 1 found no room.
#[track_caller]
fn assert_refused(node: &Node, link: LinkId) {
    let Event::Malformed(from, fault) = node.event() else { panic!("expected a fault") };
    assert_eq!((from, fault.my_ref, fault.failure.code, fault.fatal), (link, Some(1.into()), Code::OVERLOADED, false));
}

#[test]
fn a_stalled_peer_is_closed_and_an_idle_one_is_not() {
    let node = node(|config| config.stall_timeout = Duration::from_millis(200));
    let (mut idle, _) = node.mid();
    idle.call(echo(1, 10));

    let (_deaf, link) = node.mid();
    node.send(link, [large(Kind::Response, 1)]);
    assert!(matches!(node.event(), Event::Closed(closed, why) if closed == link && why.contains("read nothing")));

    let (mut trickler, link) = node.mid();
    trickler.stream().write_all(b"request . 1\nkey: ").unwrap();
    until("the trickle is cut off", || trickler.stream().write_all(b"x").is_err());
    assert!(matches!(node.event(), Event::Closed(closed, why) if closed == link && why.contains("unfinished")));
    assert_eq!(trickler.receive().unwrap().fields.get("code"), Some("5"));

    assert_eq!(idle.call(echo(2, 10)).answers(), Some(2));
}
