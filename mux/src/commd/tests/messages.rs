//! What commprocs see of each other.

use imip_wire::commd::{ID_IN_USE, MAILBOX_FULL, NOT_ENROLLED, UNKNOWN_RECEIVER, WITHDRAWN};
use imip_wire::{Code, Kind};

use super::world::{ADM, Process, SECOND, WEB, World, code};
use crate::commd::Config;

/// Runs `scenario` with a sender on the receiver's own host, and with one on another.
fn near_and_far(config: &Config, scenario: impl Fn(&mut World, Process, Process)) {
    for host in [ADM, WEB] {
        let mut world = World::new(config.clone(), 1);
        let (qmaster, qstat) = (world.enroll(ADM, "qmaster", 1), world.enroll(host, "qstat", 7));
        scenario(&mut world, qstat, qmaster);
    }
}

const QMASTER: &str = "vic/adm1:qmaster:0";

#[test]
fn id_0_gets_an_id_that_nobody_has_or_has_just_had() {
    let mut world = World::calm();
    world.enroll(ADM, "qstat", 2);
    let first = world.enroll(ADM, "qstat", 0);
    world.disconnect(first);
    assert_eq!([first.id, world.enroll(ADM, "qstat", 0).id], [1, 3]);
}

#[test]
fn only_the_connection_that_enrolled_a_commproc_speaks_for_it() {
    let mut world = World::calm();
    let qmaster = world.enroll(ADM, "qmaster", 1);
    let other = world.connect(ADM, "qmaster", 1);
    assert_eq!(code(&world.call(other, other.says(Kind::Enroll))), Some(ID_IN_USE));
    for call in [other.sends(QMASTER, "x"), other.receives(""), other.says(Kind::Leave)] {
        assert_eq!(code(&world.call(other, call)), Some(NOT_ENROLLED));
    }
    assert_eq!(world.call(qmaster, qmaster.says(Kind::Enroll)).kind, Kind::Enrolled);
}

#[test]
fn a_synchronous_send_returns_when_the_receiver_has_taken_the_message() {
    near_and_far(&Config::default(), |world, qstat, qmaster| {
        let send = world.begin(qstat, qstat.sends(QMASTER, "jobs?"));
        world.run_for(10 * SECOND);
        assert_eq!(world.call(qmaster, qmaster.receives("")).kind, Kind::Delivery);
        world.run_for(SECOND);
        assert_eq!(world.answer(send), None, "being handed a message is not taking it");
        assert!(world.take(qmaster, "").unwrap().ends_with(":qstat:7 jobs?"));
        assert_eq!(world.finish(send).kind, Kind::Done);
        assert_eq!(world.take(qmaster, ""), None);
    });
}

#[test]
fn a_synchronous_message_to_a_waiting_receiver_costs_one_request() {
    let mut world = World::calm();
    let (qmaster, qstat) = (world.enroll(ADM, "qmaster", 1), world.enroll(WEB, "qstat", 7));
    for _ in 0..10 {
        let receive = world.begin(qmaster, qmaster.receives("").with("timeout", 5));
        let send = world.begin(qstat, qstat.sends(QMASTER, "x"));
        let number = world.finish(receive).fields.get("number").unwrap().to_owned();
        world.call(qmaster, qmaster.says(Kind::TakeMessage).with("number", number));
        assert_eq!(world.finish(send).kind, Kind::Done);
    }
    assert_eq!(world.requests, 1 + 10, "one opens the session");
}

#[test]
fn a_synchronous_message_that_times_out_is_never_delivered() {
    near_and_far(&Config::default(), |world, qstat, qmaster| {
        assert_eq!(code(&world.call(qstat, qstat.sends(QMASTER, "x").with("timeout", 2))), Some(WITHDRAWN));
        assert_eq!(world.take(qmaster, ""), None);
    });
}

#[test]
fn the_sender_hears_whether_a_receiver_that_left_may_have_the_message() {
    near_and_far(&Config::default(), |world, qstat, qmaster| {
        let sends = ["handed over", "untouched"].map(|body| world.begin(qstat, qstat.sends(QMASTER, body)));
        world.call(qmaster, qmaster.receives("").with("timeout", 5));
        world.run_for(SECOND);
        world.disconnect(qmaster);
        assert_eq!(sends.map(|send| code(&world.finish(send))), [Some(Code::LOST), Some(UNKNOWN_RECEIVER)]);
    });
}

#[test]
fn a_receiver_that_is_not_enrolled_fails_the_call_itself() {
    near_and_far(&Config::default(), |world, qstat, _| {
        for send in [qstat.sends("vic/adm1:execd:0", "x"), qstat.posts("vic/adm1:qmaster:2", 1)] {
            assert_eq!(code(&world.call(qstat, send)), Some(UNKNOWN_RECEIVER));
        }
    });
}

#[test]
fn asynchronous_messages_are_acknowledged_as_they_are_taken() {
    near_and_far(&Config::default(), |world, qstat, qmaster| {
        let state = |world: &mut World| world.call(qstat, qstat.says(Kind::LastAckMessage)).fields.as_str().to_owned();
        (1..=2).for_each(|mid| assert_eq!(world.call(qstat, qstat.posts(QMASTER, mid)).kind, Kind::Done));
        assert_eq!(state(world), "outstanding: 2\n");
        let flush = world.begin(qstat, qstat.says(Kind::LastAckMessage).with("timeout", 60));
        world.take(qmaster, "").unwrap();
        world.run_for(5 * SECOND);
        assert_eq!(world.answer(flush), None);
        world.take(qmaster, "").unwrap();
        assert_eq!(world.finish(flush).fields.as_str(), "mid: 2\noutstanding: 0\n");
    });
}

#[test]
fn a_stream_of_asynchronous_messages_does_not_wait_for_the_network() {
    let mut world = World::calm();
    let (_, qstat) = (world.enroll(ADM, "qmaster", 1), world.enroll(WEB, "qstat", 7));
    world.call(qstat, qstat.posts(QMASTER, 1));
    let before = world.now;
    (2..=50).for_each(|mid| assert_eq!(world.call(qstat, qstat.posts(QMASTER, mid)).kind, Kind::Done));
    assert_eq!(world.now, before);
}

#[test]
fn a_full_mailbox_fails_the_very_send_that_does_not_fit() {
    near_and_far(&Config { mailbox_messages: 300, ..Config::default() }, |world, qstat, qmaster| {
        let refused = (1..).find(|mid| code(&world.call(qstat, qstat.posts(QMASTER, *mid))) == Some(MAILBOX_FULL));
        assert_eq!(refused, Some(301));
        assert_eq!(std::iter::from_fn(|| world.take(qmaster, "")).count(), 300);
        assert_eq!(world.call(qstat, qstat.posts(QMASTER, 302)).kind, Kind::Done);
    });
}

#[test]
fn a_mailbox_is_bounded_in_bytes_but_an_empty_one_takes_any_message() {
    near_and_far(&Config { mailbox_bytes: 1024, ..Config::default() }, |world, qstat, _| {
        let large = qstat.posts(QMASTER, 1).with_body(vec![0; 2000]);
        assert_eq!([large, qstat.posts(QMASTER, 2)].map(|it| code(&world.call(qstat, it))), [None, Some(MAILBOX_FULL)]);
    });
}

#[test]
fn a_message_that_fails_after_it_was_buffered_is_reported_once() {
    near_and_far(&Config::default(), |world, qstat, qmaster| {
        (1..=2).for_each(|mid| drop(world.call(qstat, qstat.posts(QMASTER, mid))));
        world.run_for(SECOND);
        world.disconnect(qmaster);
        let first = world.call(qstat, qstat.says(Kind::LastAckMessage).with("timeout", 60));
        let second = world.call(qstat, qstat.says(Kind::Leave));
        for (answer, mid) in [(first, "1"), (second, "2")] {
            assert_eq!((code(&answer), answer.fields.get("mid")), (Some(UNKNOWN_RECEIVER), Some(mid)));
        }
    });
}

#[test]
fn a_sender_hears_that_more_messages_failed_than_the_mux_could_keep() {
    near_and_far(&Config::default(), |world, qstat, qmaster| {
        (1..=1100).for_each(|mid| drop(world.call(qstat, qstat.posts(QMASTER, mid))));
        world.run_for(SECOND);
        world.disconnect(qmaster);
        world.run_for(SECOND);
        let mut next_failure = || {
            let answer = world.call(qstat, qstat.says(Kind::LastAckMessage));
            code(&answer).map(|code| (code, answer.fields.get("mid").map(|mid| mid.parse().unwrap())))
        };
        (1..=1024).for_each(|mid| assert_eq!(next_failure(), Some((UNKNOWN_RECEIVER, Some(mid)))));
        assert_eq!([next_failure(), next_failure()], [Some((Code::LOST, None)), None]);
    });
}

#[test]
fn messages_wait_for_a_hub_and_outlive_their_sender() {
    let mut world = World::calm();
    let (qmaster, qstat) = (world.enroll(ADM, "qmaster", 1), world.enroll(WEB, "qstat", 7));
    world.cut(WEB);
    for call in [qstat.posts(QMASTER, 1), qstat.says(Kind::Leave)] {
        let call = world.begin(qstat, call);
        assert_eq!(world.answer(call).unwrap().kind, Kind::Done);
    }
    world.run_for(100 * SECOND);
    world.rejoin(WEB);
    world.run_for(SECOND);
    assert_eq!(world.take(qmaster, "").unwrap(), "snc/web1:qstat:7 1");
}

#[test]
fn a_commproc_whose_leave_awaits_word_gets_no_messages_and_can_enroll_again() {
    let mut world = World::calm();
    let (_, qstat) = (world.enroll(ADM, "qmaster", 1), world.enroll(WEB, "qstat", 7));
    let qsub = world.enroll(WEB, "qsub", 1);
    (1..=2).for_each(|mid| drop(world.call(qstat, qstat.posts(QMASTER, mid))));
    let leave = world.begin(qstat, qstat.says(Kind::Leave));
    assert_eq!(code(&world.call(qsub, qsub.posts(":qstat:", 1))), Some(UNKNOWN_RECEIVER));
    assert_eq!(world.call(qstat, qstat.says(Kind::Enroll)).kind, Kind::Enrolled);
    assert_eq!(world.answer(leave), None);
    assert_eq!(world.finish(leave).kind, Kind::Done);
    world.call(qsub, qsub.posts(":qstat:", 2));
    assert_eq!(world.take(qstat, "").unwrap(), "snc/web1:qsub:1 2");
}

#[test]
fn a_host_that_stays_out_of_reach_fails_what_was_buffered_for_it() {
    let mut world = World::calm();
    let qstat = world.enroll(WEB, "qstat", 7);
    world.cut(WEB);
    assert_eq!(code(&world.call(qstat, qstat.sends(QMASTER, "x").with("timeout", 1))), Some(WITHDRAWN));
    world.call(qstat, qstat.posts(QMASTER, 1));
    assert_eq!(code(&world.call(qstat, qstat.says(Kind::LastAckMessage).with("timeout", 900))), Some(Code::NO_HUB));
}

#[test]
fn a_receive_takes_the_oldest_message_from_the_senders_that_it_names() {
    let mut world = World::calm();
    let qmaster = world.enroll(ADM, "qmaster", 1);
    for (host, name, id) in [(ADM, "qsub", 1), (WEB, "qsub", 1), (WEB, "qsub", 2), (WEB, "qstat", 2)] {
        let sender = world.enroll(host, name, id);
        world.call(sender, sender.posts(QMASTER, 1));
    }
    let taken =
        [":qstat:", "::2", "SNC/web1::", ":execd:", ""].map(|from| world.take(qmaster, from).unwrap_or_default());
    assert_eq!(taken, ["snc/web1:qstat:2 1", "snc/web1:qsub:2 1", "snc/web1:qsub:1 1", "", "vic/adm1:qsub:1 1"]);
}

#[test]
fn a_wildcard_prefers_a_waiting_receiver_and_is_not_the_sender() {
    let mut world = World::calm();
    let qsub = world.enroll(ADM, "qsub", 1);
    assert_eq!(code(&world.call(qsub, qsub.posts("", 1))), Some(UNKNOWN_RECEIVER));
    let [idle, waiting] = [1, 2].map(|id| world.enroll(ADM, "worker", id));
    let receive = world.begin(waiting, waiting.receives("").with("timeout", 5));
    [(":worker:0", 2), ("", 3)].into_iter().for_each(|(to, mid)| drop(world.call(qsub, qsub.posts(to, mid))));
    assert_eq!(world.finish(receive).body, "2");
    assert_eq!(world.take(idle, "").unwrap(), "vic/adm1:qsub:1 3");
}

#[test]
fn a_commproc_that_neither_calls_nor_waits_is_dropped() {
    let mut world = World::new(Config { idle_timeout: 60 * SECOND, ..Config::default() }, 1);
    let [idle, waiting] = [1, 2].map(|id| world.enroll(ADM, "worker", id));
    assert_eq!(world.call(waiting, waiting.receives("").with("timeout", 100)).kind, Kind::Done);
    assert_eq!([idle, waiting].map(|it| code(&world.call(it, it.receives("")))), [Some(NOT_ENROLLED), None]);
}

#[test]
fn a_stopping_mux_answers_every_send_within_a_second() {
    let mut world = World::calm();
    let (qmaster, qstat) = (world.enroll(ADM, "qmaster", 1), world.enroll(WEB, "qstat", 7));
    let inward = world.begin(qstat, qstat.sends(QMASTER, "x"));
    let outward = world.begin(qmaster, qmaster.sends("snc/web1:qstat:7", "x"));
    world.run_for(SECOND / 2);
    world.with(ADM, |commd, now| commd.begin_stop(now, 30 * SECOND));
    assert_eq!(world.call(qmaster, qmaster.posts(QMASTER, 1)).fields.get("not_taken"), Some("yes"));
    world.run_for(SECOND);
    assert!(world.hosts[ADM].commd.has_stopped());
    assert_eq!(code(&world.answer(outward).unwrap()), Some(Code::LOST));
    assert_eq!(code(&world.finish(inward)), Some(UNKNOWN_RECEIVER));
}

#[test]
fn only_root_and_the_muxs_own_user_may_kill_or_dump() {
    let mut world = World::new(Config { uid: 1000, ..Config::default() }, 1);
    for (uid, expected) in [(1001, Some(Code::FORBIDDEN)), (1000, None), (0, None)] {
        let operator = world.connect(ADM, "commdcntl", 0);
        world.with(ADM, |commd, _| commd.connect(operator.link, uid));
        for kind in [Kind::CommdDump, Kind::CommdKill] {
            assert_eq!(code(&world.call(operator, operator.says(kind))), expected);
        }
        assert_eq!(world.hosts[ADM].commd.is_killed(), expected.is_none());
    }
}
