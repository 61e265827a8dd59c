//! Where a request goes, how long it waits, and when it is sent again.

use imip_sim::{Answer, Manner, NodeId, Question};
use imip_wire::Code;

use crate::stage::{PAGE, Stage, scenario, secs};

/// Returns how long it took for a question to get this code.
fn fails_after(s: &mut Stage, mid: NodeId, question: Question, code: Code) -> f64 {
    let call = s.ask(mid, question);
    assert_eq!(s.wait(call).code(), Some(code));
    s.took(call).as_secs_f64()
}

#[test]
fn an_unknown_destination_is_waited_for_one_second() {
    scenario(|s, [_, b]| {
        let waited = fails_after(s, b.mid, Question::read(PAGE).with("server", "adm2"), Code::NO_DESTINATION);
        assert!((1.0..1.1).contains(&waited), "{waited}");

        let call = s.ask(b.mid, Question::read(PAGE).with("server", "adm2"));
        s.pass(0.8);
        let mux = s.add_mux("vic/adm2", &[b.hub]).unwrap();
        s.add_mid(mux, Manner::origin());
        assert!(s.wait(call).is_response());
    });
}

#[test]
fn a_destination_that_was_there_is_waited_for_ten_seconds() {
    scenario(|s, [_, b]| {
        let origin = s.origin;
        s.crash(origin);
        let call = s.ask(b.mid, Question::read(PAGE));
        s.pass(9.5);
        s.start(origin);
        assert!(s.wait(call).is_response());

        s.crash(origin);
        s.pass(0.05);
        let waited = fails_after(s, b.mid, Question::order(), Code::NO_DESTINATION);
        assert!((9.9..10.1).contains(&waited), "{waited}");
    });
}

#[test]
fn every_destination_is_waited_for_ten_seconds_after_a_restart() {
    scenario(|s, [a]| {
        s.stop(a.hub);
        s.start(a.hub);
        let waited = fails_after(s, a.mid, Question::read(PAGE).with("server", "adm2"), Code::NO_DESTINATION);
        assert!((9.9..10.1).contains(&waited), "{waited}");
    });
}

#[test]
fn a_busy_mid_is_waited_for_and_its_askers_are_served_in_turn() {
    scenario(|s, [a, b]| {
        let origin = s.origin;
        s.change_manner(origin, |manner| (manner.capacity, manner.work) = (None, secs(0.3)));
        s.restart(origin);
        s.settle().unwrap();
        let orders: Vec<_> = [a, b].repeat(20).iter().map(|site| s.ask(site.mid, Question::order())).collect();
        let longest = s.all_succeed(&orders);
        assert!(longest < secs(40.0 * 0.3 + 1.0), "{longest:?}");
    });
}

#[test]
fn a_mid_that_says_busy_is_passed_over_even_for_an_order() {
    scenario(|s, [a, b]| {
        let mux = s.add_mux("vic/adm2", &[b.hub]).unwrap();
        s.add_mid(mux, Manner { busy_percent: 100, ..Manner::origin() });
        s.settle().unwrap();
        let calls = s.keep_asking(&[a, b], &[Question::order()], 0.5);
        assert!(s.all_succeed(&calls) < secs(0.1));
    });
}

#[test]
fn a_read_that_kills_mids_is_given_to_three_at_most() {
    for question in [Question::read(PAGE), Question::read(PAGE).with("server", "adm1")] {
        scenario(|s, [_, b]| {
            let (vic, origin, doomed) = (s.vic, s.origin, Manner { dies: true, ..Manner::origin() });
            s.change_manner(origin, |manner| manner.dies = true);
            for _ in 0..7 {
                s.add_mid(vic, doomed.clone());
            }
            let neighbour = s.add_mid(vic, Manner::asker());
            s.settle().unwrap();
            for asker in [b.mid, neighbour] {
                let call = s.ask(asker, question.clone());
                assert_eq!(s.wait(call).code(), Some(Code::LOST));
                assert_eq!(s.history().works_for(call).count(), 3);
            }
        });
    }
}

#[test]
fn a_herd_costs_one_fetch() {
    scenario(|s, sites: [_; 3]| {
        s.set_work(0.2);
        let reads: Vec<_> = sites.repeat(10).iter().map(|site| s.ask(site.mid, Question::read(PAGE))).collect();
        s.all_succeed(&reads);
        assert_eq!(s.history().works.len(), 1);
    });
}

#[test]
fn an_uncacheable_herd_goes_on_side_by_side() {
    scenario(|s, sites: [_; 3]| {
        let origin = s.origin;
        s.change_manner(origin, |manner| (manner.ttl, manner.work) = (None, secs(0.2)));
        let reads: Vec<_> = sites.repeat(10).iter().map(|site| s.ask(site.mid, Question::read(PAGE))).collect();
        // One turn for the first fetch, and one for each hop at which others had waited for it.
        assert!(s.all_succeed(&reads) < secs(0.7));
        assert_eq!(s.history().works.len(), 30);
    });
}

#[test]
fn a_waiter_survives_the_death_or_the_timeout_of_the_first_asker() {
    scenario(|s, [_, b]| {
        let second = s.add_mid(b.mux, Manner::asker());
        let impatient = s.begin_slow(b, Question::read(PAGE).within(secs(0.2)), 1.0);
        assert!(s.call(second, Question::read(PAGE)).is_response());
        assert_eq!(s.wait(impatient).code(), Some(Code::TIMED_OUT));

        let first = s.begin_slow(b, Question::read(PAGE + 1), 1.0);
        let waiter = s.ask(second, Question::read(PAGE + 1));
        s.pass(0.1);
        s.crash(b.mid);
        assert!(s.wait(waiter).is_response());
        assert_eq!((s.wait(first), s.history().works_for(waiter).count()), (Answer::Disconnected, 0));
    });
}

#[test]
fn without_a_hub_only_local_requests_are_served() {
    scenario(|s, [a]| {
        let vic = s.vic;
        let neighbour = s.add_mid(vic, Manner::asker());
        s.crash(a.hub);
        s.pass(3.0);
        assert!(s.call(neighbour, Question::order().with("server", "adm1")).is_response());
        assert!(fails_after(s, neighbour, Question::order().within(secs(2.0)), Code::NO_HUB) >= 2.0);
    });
}

#[test]
fn a_second_mux_with_a_name_that_is_taken_is_refused_until_the_first_dies() {
    scenario(|s, [a]| {
        let (vic, twin) = (s.vic, s.add_mux("vic/adm1", &[a.hub]).unwrap());
        s.add_mid(twin, Manner::origin());
        let orders = s.keep_asking(&[a], &[Question::order()], 3.0);
        s.all_succeed(&orders);
        assert!(s.history().works.iter().all(|work| work.mid == s.origin));
        assert!(s.hub_of(twin).is_none() && s.warns_of(twin, "duplicate server name"));

        s.crash(vic);
        assert!(s.call(a.mid, Question::read(PAGE)).is_response());
    });
}

#[test]
fn two_muxes_with_one_name_at_two_hubs_are_named_by_all_four() {
    scenario(|s, [a, b]| {
        let twin = s.add_mux("vic/adm1", &[b.hub]).unwrap();
        s.pass(60.0);
        assert!([s.vic, a.hub, twin, b.hub].iter().all(|node| s.warns_of(*node, "duplicate server name")));
        s.crash(twin);
        s.pass(40.0);
        assert!(![s.vic, a.hub, b.hub].iter().any(|node| s.warns_of(*node, "duplicate server name")));
    });
}

#[test]
fn a_mux_that_is_cut_off_and_moves_is_not_taken_for_two() {
    scenario(|s, [a, b, _]| {
        s.cut(&[b.mux], &[b.hub]);
        s.pass(10.0);
        assert_ne!(s.hub_of(b.mux).as_deref(), Some(s.name(b.hub)));
        assert!(![b.mux, a.hub, b.hub].iter().any(|node| s.warns_of(*node, "duplicate server name")));
    });
}

#[test]
fn a_mux_that_restarts_takes_its_name_back_at_once() {
    scenario(|s, [a]| {
        let vic = s.vic;
        s.restart(vic);
        let read = s.ask(a.mid, Question::read(PAGE));
        assert!(s.all_succeed(&[read]) < secs(0.5));
    });
}
