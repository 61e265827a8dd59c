//! Rule 2: a cache works only under a lease.

use imip_sim::{Answer, Obstacle, Question};
use imip_wire::control::NotCaching;
use imip_wire::{Kind, Lane};

use crate::stage::{PAGE, scenario, secs};

const BEGIN: Obstacle = Obstacle::StallAt(Kind::CleanBegin);

#[test]
fn a_paused_mux_wakes_without_its_stale_copy() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        s.pause(b.mux);
        s.clean(a);
        let read = s.ask(b.mid, Question::read(PAGE));
        s.resume(b.mux);
        assert!(s.wait(read).is_response());
    });
}

#[test]
fn a_slow_clock_is_waited_out_by_a_fast_one() {
    scenario(|s, [a]| {
        s.set_drift(a.hub, 20);
        let far = s.add_site(a.hub);
        s.settle().unwrap();
        s.warm(&[far]);
        s.isolate(far.mux);
        s.clean(a);
        s.read(far);
    });
}

#[test]
fn without_a_lease_no_request_joins_a_fetch() {
    scenario(|s, [a, b]| {
        let [control, small] = [Lane::Control, Lane::Small].map(Obstacle::Stall);
        s.obstruct(b.hub, b.mux, control);
        s.obstruct(b.hub, b.mux, small.clone());
        s.ask(b.mid, Question::read(PAGE));
        s.pass(0.02);
        s.clean(a);
        let late = s.ask(b.mid, Question::read(PAGE));
        s.pass(0.001);
        s.clear(b.hub, b.mux, &small);
        assert!(s.wait(late).is_response());
    });
}

#[test]
fn a_grant_that_comes_late_is_worth_no_more_for_it() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        s.obstruct(b.hub, b.mux, Obstacle::StallAt(Kind::LeaseGrant));
        s.obstruct(b.hub, b.mux, BEGIN);
        s.pass(0.6);
        let clean = s.begin_clean(a);
        s.chatter(b, clean, 3.0);
        s.confirm(clean);
        s.clear(b.hub, b.mux, &Obstacle::StallAt(Kind::LeaseGrant));
        s.pass(0.01);
        assert!(s.read(b).is_response());
    });
}

#[test]
fn a_lease_is_waited_out_after_its_link_has_closed() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        s.isolate(b.mux);
        s.part(b.hub, b.mux);
        s.clean(a);
        s.read(b);
    });
}

#[test]
fn a_restarted_hub_waits_out_the_leases_that_it_has_forgotten() {
    scenario(|s, [a]| {
        s.warm(&[a]);
        s.isolate(a.mux);
        s.restart(a.hub);
        assert_eq!(s.command(a.hub, Question::clean(PAGE)), Answer::Confirmed);
        s.read(a);
    });
}

#[test]
fn a_hub_that_acknowledges_and_restarts_does_not_refill_from_one_that_is_not_yet_reached() {
    scenario(|s, [a, b, c]| {
        s.warm(&[a]);
        s.obstruct(c.hub, a.hub, BEGIN);
        let clean = s.begin_clean(c);
        s.cut(&[b.hub], &[c.hub]);
        s.restart(b.hub);
        let fresh = s.add_site(b.hub);
        s.pass(0.3);
        assert_eq!(s.read(fresh).hit(), Some("h1"));
        s.clear(c.hub, a.hub, &BEGIN);
        s.confirm(clean);
        s.read(fresh);
        s.check().unwrap();
        assert_eq!(s.not_caching(b.hub), Some(NotCaching::Restarted));
    });
}

#[test]
fn a_mux_that_gives_its_lease_back_stops_using_it() {
    scenario(|s, [a, b, c]| {
        s.warm(&[c]);
        s.cut(&[c.mux], &[a.hub, b.hub]);
        s.stop(c.hub);
        s.pass(0.01);
        let clean = s.begin_clean(b);
        s.confirm(clean);
        assert!(s.took(clean) < secs(0.1), "a hub that stopped in good order need not be waited out");
        s.read(c);
    });
}

#[test]
fn a_stopping_hub_keeps_its_lease_while_a_lost_mux_may_rely_on_it() {
    scenario(|s, [_, b, c]| {
        s.warm(&[c]);
        s.isolate(c.mux);
        s.part(c.hub, c.mux);
        s.stop(c.hub);
        s.clean(b);
        s.read(c);
    });
}

#[test]
fn a_hub_that_learns_late_of_its_lost_state_takes_its_own_acknowledgement_back() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        s.isolate(b.mux);
        s.lose_state(b.hub);
        s.cut(&[a.hub], &[b.hub]);
        s.start(b.hub);
        let admin = s.add_admin(b.hub).unwrap();
        let clean = s.ask(admin, Question::clean(PAGE));
        s.pass(0.1);
        s.mend(&[a.hub], &[b.hub]);
        s.confirm(clean);
        s.read(b);
    });
}
