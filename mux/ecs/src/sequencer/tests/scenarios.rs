//! One rule each, on a calm network.

use std::time::Duration;

use imip_wire::Instant;

use super::world::{A, B, T_CHK, World};
use crate::message::{PART_BYTES, Span};
use crate::note::Severity;
use crate::packet::{Content, Ready};
use crate::sequencer::{Direction, Ledger, Transmit};

const MOMENT: Duration = Duration::from_millis(500);

fn after_sending(count: usize) -> World {
    let mut world = World::new(1);
    world.send_many(A, count);
    world.run(MOMENT);
    world
}

/// What node A would send for these numbers.
fn batch(world: &mut World, numbers: &[u64]) -> Content {
    let disk = &mut world.nodes[A].disk;
    let part = |seq: &u64| disk.part(Direction::Out, disk.messages[&(Direction::Out, *seq)], 0).unwrap().unwrap();
    Content::Messages(numbers.iter().map(part).collect())
}

fn sent<'a>(world: &'a World, at: usize, kind: &'a str) -> impl Iterator<Item = (Instant, &'a Content)> {
    world.nodes[at]
        .sent
        .iter()
        .map(|(time, it)| (*time, &it.content))
        .filter(move |(_, content)| content.kind() == kind)
}

#[test]
fn early_messages_wait_and_duplicates_are_trashed() {
    let mut world = World::new(1);
    world.nodes[A].is_up = false;
    world.send_many(A, 3);
    for (numbers, received) in [(&[3, 2][..], 0), (&[3], 0), (&[1], 3), (&[2], 3)] {
        let content = batch(&mut world, numbers);
        assert_eq!(world.deliver(B, content).received.seq, received);
    }
    world.run(MOMENT);
    assert_eq!(world.processed_numbers(B), [1, 2, 3]);
    assert_eq!(world.nodes[B].disk.trash, [3, 2]);
}

#[test]
fn an_idle_node_sends_ready_every_nine_tenths_of_a_check() {
    let mut world = after_sending(0);
    world.run(T_CHK * 5);
    let times: Vec<_> = sent(&world, A, "READY").map(|(time, _)| time).skip(1).collect();
    assert!(times.len() >= 4 && times.windows(2).all(|pair| pair[1] - pair[0] == T_CHK * 9 / 10), "{times:?}");
    assert!(world.nodes.iter().flat_map(|node| &node.notes).all(|note| note.severity == Severity::Event));
}

#[test]
fn a_partner_is_reported_once_after_two_point_two_checks_of_silence() {
    let mut world = World::new(1);
    world.nodes[B].is_up = false;
    world.run(T_CHK * 22 / 10 - Duration::from_millis(1));
    assert_eq!(world.problems(A, "SILENT").len(), 0);
    world.run(Duration::from_millis(1));
    assert_eq!(world.problems(A, "SILENT"), ["BB is silent: nothing heard for 22 s"]);
    world.run(T_CHK * 10);
    world.nodes[B].is_up = true;
    world.run(MOMENT);
    assert_eq!(world.problems(A, "SILENT").len(), 1);
    assert!(world.nodes[A].notes.iter().any(|note| note.code == "ALIVE"));
}

#[test]
fn gaps_and_a_lost_last_message_are_asked_for_in_one_re_send_after_three_point_three_checks() {
    let mut world = World::new(1);
    world.send_many(A, 30);
    world.filter = |transmit| transmit.content.kind() == "MESSAGES";
    let (content, began) = (batch(&mut world, &[1, 20, 22]), world.time);
    world.deliver(B, content);
    world.run(T_CHK * 4);
    let requests: Vec<_> = sent(&world, B, "RE_SEND").collect();
    assert_eq!(requests, [(began + T_CHK * 33 / 10, &Content::ReSend(Span::parse_list("2-19,21,23-30").unwrap()))]);
}

#[test]
fn a_re_send_by_hand_repeats_what_is_held_and_reports_the_rest() {
    let mut world = after_sending(5);
    world.nodes[A].disk.messages.retain(|(_, seq), _| *seq > 2);
    world.with(B, |sequencer, _| sequencer.request(Span::parse_list("1-4,9").unwrap()));
    world.run(MOMENT);
    assert_eq!(world.nodes[B].disk.trash, [3, 4]);
    assert_eq!(
        world.problems(A, "NOT_HELD"),
        ["BB asks for messages 1-2, which out_BB does not hold", "BB asks for messages 9, which out_BB does not hold"]
    );
}

#[test]
fn the_reserve_address_is_tried_when_the_first_fails() {
    let mut world = World::new(1);
    world.filter = |transmit: &Transmit| !transmit.to_reserve;
    world.send_many(A, 2);
    world.run(MOMENT * 3);
    assert_eq!(world.processed_numbers(B), [1, 2]);
}

#[test]
fn a_restored_sender_renumbers_its_new_messages_and_says_so() {
    let mut world = World::new(1);
    world.send_many(A, 3);
    let backup = world.nodes[A].disk.clone();
    world.send_many(A, 7);
    world.run(MOMENT);
    world.restore(A, backup);
    world.send_many(A, 2);
    world.run(MOMENT);
    assert_eq!(world.processed_numbers(B), Vec::from_iter(1..=12));
    assert_eq!(world.processed_ids(B)[10..], world.nodes[A].disk.handed_in[3..]);
    assert!(world.problems(A, "RESTORED")[0].ends_with("the messages numbered 4-5 here are sent as 11-12"));
}

#[test]
fn an_ack_for_another_history_frees_nothing() {
    let mut world = World::new(1);
    world.send_many(A, 2);
    world.deliver(A, Content::MsgAck(10));
    world.deliver(A, Content::Ready(Ready { acknowledged: 10, ..Ready::default() }));
    assert_eq!(world.nodes[A].disk.counters.progress.ack_seq, 0);
}

#[test]
fn a_lost_msg_ack_is_made_good_by_the_next_ready() {
    let mut world = after_sending(4);
    world.filter = |transmit| transmit.content.kind() == "MSG_ACK";
    world.acknowledge_and_clean(B);
    world.run(T_CHK);
    assert_eq!(world.nodes[A].disk.counters.progress.ack_seq, 4);
}

#[test]
fn messages_that_are_gone_hold_up_the_rest_until_either_node_resyncs() {
    for by in [A, B] {
        let mut world = after_sending(2);
        let backup = world.nodes[B].disk.clone();
        world.send_many(A, 3);
        world.run(MOMENT);
        world.nodes[A].disk.messages.clear();
        world.restore(B, backup);
        world.send_many(A, 1);
        world.run(T_CHK * 10);
        assert_eq!(world.processed_numbers(B), [1, 2]);
        assert!([A, B].into_iter().all(|at| world.problems(at, "GONE")[0].contains("3-5")));
        world.with(by, |sequencer, step| sequencer.resync(step));
        world.run(MOMENT);
        assert_eq!(world.processed_numbers(B), [1, 2, 6]);
        assert!([A, B].into_iter().all(|at| world.problems(at, "GIVEN_UP")[0].contains("3-5")));
    }
}

#[test]
fn a_damaged_outgoing_message_is_reported_and_never_passed_over_unasked() {
    let mut world = World::new(1);
    world.send_many(A, 3);
    world.nodes[A].disk.damaged.insert((Direction::Out, 2));
    world.run(T_CHK * 5);
    assert_eq!(world.processed_numbers(B), [1]);
    assert!(world.problems(A, "GONE")[0].starts_with("BB waits for messages 2, which are damaged"));
    world.with(A, |sequencer, step| sequencer.resync(step));
    world.run(MOMENT);
    assert_eq!(world.processed_numbers(B), [1, 3]);
}

#[test]
fn a_large_message_goes_on_where_it_was_cut_off() {
    let mut world = World::new(1);
    world.send(A, 100 * PART_BYTES as u64);
    while world.nodes[B].disk.parts.len() < 50 {
        world.run(Duration::from_millis(1));
    }
    world.crash(A);
    world.crash(B);
    world.run(MOMENT * 4);
    assert_eq!(world.processed_numbers(B), [1]);
    assert!((100..110).contains(&sent(&world, A, "MESSAGES").count()));
}
