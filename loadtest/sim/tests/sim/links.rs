//! Rule 5: a new link may have missed cleans.

use imip_cache::Limits;
use imip_sim::{Answer, Obstacle, Scope};
use imip_wire::Kind;

use crate::stage::{scenario, scenario_with};

/// With these, no holder can catch up.
const NO_LOG: Limits = Limits { logged_patterns: 0, ..Limits::HUB };

#[test]
fn a_mux_that_was_cut_off_comes_back_empty() {
    scenario_with(NO_LOG, |s, [a, b]| {
        s.warm(&[b]);
        s.isolate(b.mux);
        s.part(b.hub, b.mux);
        s.clean(a);
        s.recover_and_read(&[b]);
    });
}

#[test]
fn a_hub_that_was_cut_off_comes_back_empty_and_so_do_its_muxes() {
    scenario_with(NO_LOG, |s, [_, b, c]| {
        s.warm(&[c]);
        s.split_off(&[c]);
        s.pass(5.0);
        s.clean(b);
        s.recover_and_read(&[c]);
    });
}

#[test]
fn a_slow_fetch_from_before_a_missed_clean_is_not_stored_after_the_relink() {
    scenario_with(NO_LOG, |s, [a, b, _]| {
        let slow = s.begin_slow_read(a, 10.0);
        s.split_off(&[a]);
        s.pass(5.0);
        s.clean(b);
        s.heal();
        assert!(s.wait(slow).is_response());
        assert_eq!(s.not_caching(a.hub), None);
        s.read(a);
    });
}

#[test]
fn a_whole_round_may_pass_before_the_grantor_reads_the_greeting() {
    scenario_with(NO_LOG, |s, [a, b, c]| {
        s.part(b.hub, c.hub);
        s.pass(3.0);
        s.warm(&[c]);
        let greetings = [Kind::HelloHub, Kind::Welcome].map(Obstacle::StallAt);
        greetings.iter().for_each(|greeting| s.obstruct(c.hub, a.hub, greeting.clone()));
        s.cut(&[c.mux], &[a.hub, b.hub]);
        s.close_links(a.hub, c.hub);
        s.clean(b);
        s.pass(0.02);
        greetings.iter().for_each(|greeting| s.clear(c.hub, a.hub, greeting));
        s.pass(0.6);
        assert_eq!(s.not_caching(c.hub), None);
        s.read(c);
    });
}

#[test]
fn a_mux_that_joins_in_the_middle_of_a_round_is_told_of_it() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        s.obstruct(b.hub, b.mux, Obstacle::StallAt(Kind::CleanBegin));
        let clean = s.begin_clean(a);
        s.part(b.hub, b.mux);
        s.confirm(clean);
        s.read(b);
    });
}

#[test]
fn a_hub_that_relinks_in_the_middle_of_a_round_is_told_of_it() {
    scenario(|s, [a, b, c]| {
        s.part(b.hub, c.hub);
        s.pass(3.0);
        s.warm(&[c]);
        s.part(a.hub, c.hub);
        let clean = s.begin_clean(b);
        s.mend(&[a.hub], &[c.hub]);
        s.confirm(clean);
        s.read(c);
    });
}

#[test]
fn a_mux_with_two_links_obeys_cleans_on_the_old_one_too() {
    scenario(|s, [a, b, c]| {
        s.warm(&[c]);
        let keeps_the_old_link = s.novelty();
        s.begin_slow(c, keeps_the_old_link, 10.0);
        s.obstruct(b.hub, c.mux, Obstacle::StallAt(Kind::LeaseGrant));
        assert_eq!(s.reconnect(a.hub, c.mux, b.hub), Answer::Done(None));
        let clean = s.begin_clean(a);
        s.chatter(c, clean, 3.0);
        s.confirm(clean);
        s.read(c);
    });
}

#[test]
fn the_other_caches_stay_warm_through_one_hubs_restart() {
    scenario(|s, [a, b, c]| {
        s.warm(&[a, b, c]);
        s.restart(c.hub);
        s.settle().unwrap();
        s.stop(b.hub);
        s.start(b.hub);
        s.settle().unwrap();
        assert_eq!(s.read(a).hit(), Some(s.name(a.mux)));
        assert_eq!(s.read(b).hit(), Some(s.name(b.mux)), "a mux that is handed over keeps its cache too");
        let newcomer = s.add_site(a.hub);
        assert_eq!(s.read(newcomer).hit(), Some("h1"));
    });
}

#[test]
fn a_round_that_cannot_be_read_closes_the_link() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        s.garble_next(b.mux, Kind::CleanBegin);
        s.clean(a);
        s.read(b);
    });
    scenario(|s, [a, b, c]| {
        s.part(b.hub, c.hub);
        s.pass(3.0);
        s.warm(&[c]);
        s.garble_next(c.hub, Kind::CleanBegin);
        s.clean(b);
        s.read(c);
        s.recover_and_read(&[a, c]);
    });
}

#[test]
fn a_mux_whose_lease_still_runs_keeps_its_cache_though_it_cannot_catch_up() {
    scenario_with(Limits { open_patterns: 0, ..Limits::HUB }, |s, [a, b]| {
        s.warm(&[b]);
        s.clean_all(a, Scope::Object(7));
        assert_eq!(s.reconnect(a.hub, b.mux, a.hub), Answer::Done(None));
        s.pass(1.0);
        assert_eq!(s.read(b).hit(), Some(s.name(b.mux)));
    });
}
