//! Daemons that die, stop and move cost the mids little or nothing.

use imip_sim::{Answer, Manner, Obstacle, Question};
use imip_wire::{Code, Kind, Lane};

use crate::stage::{PAGE, Site, Stage, scenario, secs};

/// Harms the hub that the origin and a reader are on, while every site reads.
fn costs_at_most_four_seconds(harm: fn(&mut Stage, [Site; 3])) {
    scenario(|s, sites| {
        s.set_work(0.02);
        let mut reads = s.keep_asking(&sites, &[], 0.2);
        harm(s, sites);
        reads.extend(s.keep_asking(&sites, &[], 4.5));
        let longest = s.all_succeed(&reads);
        assert!(longest <= secs(4.0), "{longest:?}");
    });
}

#[test]
fn a_killed_hub_costs_at_most_four_seconds_and_no_read() {
    costs_at_most_four_seconds(|s, [a, ..]| s.crash(a.hub));
}

#[test]
fn a_frozen_hub_costs_at_most_four_seconds_and_no_read() {
    costs_at_most_four_seconds(|s, [a, ..]| s.pause(a.hub));
}

#[test]
fn a_hub_that_nobody_reaches_costs_at_most_four_seconds_and_no_read() {
    costs_at_most_four_seconds(|s, [a, b, c]| {
        let everyone = [b.hub, c.hub, a.mux, b.mux, c.mux, s.vic];
        s.cut(&[a.hub], &everyone);
    });
}

#[test]
fn a_hub_that_only_its_muxes_reach_costs_at_most_four_seconds_and_no_read() {
    costs_at_most_four_seconds(|s, [a, b, c]| s.cut(&[a.hub], &[b.hub, c.hub]));
}

#[test]
fn a_hub_that_can_send_but_not_hear_costs_at_most_four_seconds_and_no_read() {
    costs_at_most_four_seconds(|s, [a, b, c]| {
        [b.hub, c.hub, a.mux, s.vic].into_iter().for_each(|from| s.obstruct(from, a.hub, Obstacle::Cut));
    });
}

#[test]
fn a_hub_that_can_hear_but_not_send_costs_at_most_four_seconds_and_no_read() {
    costs_at_most_four_seconds(|s, [a, b, c]| {
        [b.hub, c.hub, a.mux, s.vic].into_iter().for_each(|to| s.obstruct(a.hub, to, Obstacle::Cut));
    });
}

#[test]
fn an_order_that_a_hub_dies_under_is_not_repeated_unless_it_is_idempotent() {
    scenario(|s, [_, b, _]| {
        let once = s.begin_slow(b, Question::order(), 1.0);
        let again = s.begin_slow(b, Question::idempotent_order(), 1.0);
        s.crash(b.hub);
        assert_eq!(s.wait(once).code(), Some(Code::LOST));
        assert!(s.wait(again).is_response());
    });
}

#[test]
fn a_restarted_mux_remembers_the_hubs_that_it_was_never_given() {
    scenario(|s, [_, b, _]| {
        s.crash(b.hub);
        s.restart(b.mux);
        assert!(s.call(b.mid, Question::read(PAGE)).is_response());
    });
}

#[test]
fn a_rolling_restart_of_the_hubs_fails_nothing_of_any_type() {
    scenario(|s, sites: [Site; 3]| {
        s.set_work(0.1);
        let (others, mut calls) = ([Question::order(), Question::clean(PAGE)], Vec::new());
        for site in sites {
            calls.extend(s.keep_asking(&sites, &others, 0.3));
            s.terminate(site.hub);
            // The cleans that it is running may have to wait for the hub that was restarted before it.
            let limit = s.now() + secs(3.0);
            while s.is_running(site.hub) {
                assert!(s.now() < limit, "it is still draining");
                calls.extend(s.keep_asking(&sites, &others, 0.2));
            }
            s.start(site.hub);
        }
        s.all_succeed(&calls);
    });
}

#[test]
fn stopping_a_hub_that_others_relay_through_or_to_fails_nothing() {
    for stopped in 0..2 {
        scenario(|s, sites: [Site; 4]| {
            s.cut(&[sites[0].hub], &[sites[3].hub]);
            s.pass(3.0);
            s.set_work(0.01);
            let mut calls = Vec::new();
            for step in 0..100 {
                calls.push(s.ask(sites[3].mid, Question::order()));
                s.pass(0.001);
                if step == 20 {
                    s.terminate(sites[stopped].hub);
                }
            }
            s.all_succeed(&calls);
        });
    }
}

#[test]
fn nothing_is_relayed_to_a_hub_that_may_exit_at_any_moment() {
    scenario(|s, [a, b, c]| {
        s.cut(&[a.hub], &[c.hub]);
        s.pass(3.0);
        s.obstruct(b.hub, c.hub, Obstacle::Stall(Lane::Control));
        s.obstruct(b.hub, a.hub, Obstacle::Stall(Lane::Small));
        s.terminate(a.hub);
        let order = s.ask(c.mid, Question::order());
        s.pass(0.5);
        assert!(!s.is_running(a.hub));
        s.heal();
        s.all_succeed(&[order]);
    });
}

#[test]
fn a_restart_of_the_only_hub_fails_nothing() {
    scenario(|s, [a]| {
        s.set_work(0.1);
        let mut calls = s.keep_asking(&[a], &[Question::order()], 0.3);
        s.terminate(a.hub);
        calls.extend(s.keep_asking(&[a], &[Question::order()], 2.0));
        s.start(a.hub);
        s.all_succeed(&calls);
    });
}

#[test]
fn a_restart_of_the_serving_mux_fails_nothing() {
    scenario(|s, [a, b]| {
        s.set_work(0.1);
        let (vic, orders) = (s.vic, [Question::order()]);
        let mut calls = s.keep_asking(&[a, b], &orders, 0.3);
        s.terminate(vic);
        calls.extend(s.keep_asking(&[a, b], &orders, 2.0));
        assert!(!s.is_running(vic));
        s.start(vic);
        s.all_succeed(&calls);
    });
}

#[test]
fn a_stopping_mux_finishes_what_it_took_and_says_what_it_did_not() {
    scenario(|s, [_, b]| {
        let taken = s.begin_slow(b, Question::order(), 1.0);
        s.terminate(b.mux);
        assert_eq!(s.call(b.mid, Question::order()), Answer::NotTaken);
        assert!(s.wait(taken).is_response());
        assert!(s.run_until(secs(0.1), |world| !world.is_running(b.mux)));
    });
}

#[test]
fn reconnect_loses_nothing_repeats_nothing_and_makes_no_pause() {
    scenario(|s, [a, b]| {
        s.set_work(0.1);
        let mut calls = Vec::new();
        for (mux, to) in [(b.mux, a.hub), (s.vic, b.hub), (s.vic, b.hub)] {
            calls.extend(s.keep_asking(&[a, b], &[Question::order()], 0.2));
            assert_eq!(s.reconnect(a.hub, mux, to), Answer::Done(None));
            calls.extend(s.keep_asking(&[a, b], &[Question::order()], 0.5));
            assert_eq!(s.hub_of(mux).as_deref(), Some(s.name(to)));
        }
        assert!(s.all_succeed(&calls) < secs(0.2));
    });
}

#[test]
fn a_mux_stays_where_it_is_if_the_new_hub_cannot_be_reached() {
    scenario(|s, [a, b]| {
        s.cut(&[a.mux], &[b.hub]);
        assert_eq!(s.reconnect(b.hub, a.mux, b.hub).code(), Some(Code::NO_HUB));
        assert_eq!(s.hub_of(a.mux).as_deref(), Some("h1"));
    });
}

#[test]
fn a_late_offer_on_a_link_that_the_mux_has_left_does_not_unlist_it() {
    scenario(|s, [a]| {
        s.obstruct(a.mux, a.hub, Obstacle::StallAt(Kind::Offer));
        s.close_links(a.mux, a.hub);
        s.pass(0.05);
        // The mux hears nothing and gives its link up, while its requests keep that link alive at the hub.
        let silence = Lane::ALL.map(Obstacle::Stall);
        silence.iter().for_each(|stall| s.obstruct(a.hub, a.mux, stall.clone()));
        s.keep_asking(&[a], &[], 2.6);
        silence.iter().for_each(|stall| s.clear(a.hub, a.mux, stall));
        s.pass(0.6);
        assert_eq!(s.status(a.hub).unwrap().links.iter().filter(|link| link.peer == "mux snc/web1").count(), 2);
        s.recover_and_read(&[a]);
    });
}

#[test]
fn a_spec_only_mux_asks_serves_and_follows_a_stopping_hub() {
    scenario(|s, [a, b]| {
        let origin = s.origin;
        s.crash(origin);
        let plain = s.add_spec_only_mux("vic/plain", &[b.hub], Manner::origin()).unwrap();
        s.settle().unwrap();
        s.warm(&[a]);
        assert_eq!(s.call(plain, Question::clean(PAGE)), Answer::Confirmed);
        let mut reads = s.keep_asking(&[a], &[], 0.2);
        s.terminate(b.hub);
        reads.extend(s.keep_asking(&[a], &[], 2.0));
        assert!(!s.is_running(b.hub) && s.all_succeed(&reads) < secs(0.2));
        assert!(s.call(plain, Question::read(PAGE)).is_response());
    });
}
