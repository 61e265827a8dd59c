//! Rule 1: a clean runs in a round of two phases.

use imip_sim::{Obstacle, Question};
use imip_wire::Kind;

use crate::stage::{PAGE, scenario};

const BEGIN: Obstacle = Obstacle::StallAt(Kind::CleanBegin);

#[test]
fn a_clean_drops_its_object_everywhere_and_nothing_else() {
    scenario(|s, [a, b, c]| {
        s.warm(&[a, b, c]);
        s.call(c.mid, Question::read(PAGE + 1));
        s.clean(b);
        assert!([a, b, c].into_iter().all(|site| s.read(site).is_response()));
        assert!(s.call(c.mid, Question::read(PAGE + 1)).hit().is_some());
    });
}

#[test]
fn a_fetch_that_a_clean_overtakes_is_neither_joined_nor_stored() {
    scenario(|s, [a, b]| {
        let slow = s.begin_slow_read(b, 0.3);
        s.clean(a);
        s.read(b);
        assert!(s.wait(slow).is_response());
        s.read(b);
    });
}

#[test]
fn a_cleaned_hub_does_not_refill_from_one_that_is_not_yet_reached() {
    scenario(|s, [a, b, c]| {
        s.warm(&[a]);
        s.obstruct(b.hub, a.hub, BEGIN);
        let clean = s.begin_clean(b);
        assert_eq!(s.read(c).hit(), Some("h1"));
        s.heal();
        s.confirm(clean);
        s.read(c);
    });
}

#[test]
fn a_hub_acknowledges_only_when_its_muxes_have() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        s.obstruct(b.hub, b.mux, BEGIN);
        s.clean(a);
        s.read(b);
    });
}

#[test]
fn a_begin_that_is_stalled_until_the_fences_have_lapsed_confirms_nothing() {
    scenario(|s, [a, b]| {
        s.warm(&[a]);
        s.obstruct(b.hub, a.hub, BEGIN);
        let clean = s.begin_clean(b);
        s.chatter(b, clean, 6.5);
        assert_eq!(s.read(b).hit(), Some("h1"));
        s.heal();
        s.confirm(clean);
        s.read(b);
    });
}

#[test]
fn a_round_is_not_confirmed_once_a_fast_clock_may_have_lifted_its_fence() {
    scenario(|s, [a, b, c, d]| {
        s.set_drift(c.hub, 20);
        s.warm(&[a]);
        for (from, to) in [(b, a), (b, d), (c, a), (c, d)] {
            s.obstruct(from.hub, to.hub, BEGIN);
        }
        let clean = s.begin_clean(b);
        // A fence lasts 6 s, and only 5.88 s on a clock that is 2% fast.
        s.chatter(c, clean, 5.89);
        s.read(c);
        s.heal();
        s.wait(clean);
        s.read(c);
    });
}

#[test]
fn a_fence_outlives_the_link_that_brought_it() {
    scenario(|s, [a, b, c]| {
        s.warm(&[a]);
        s.obstruct(b.hub, a.hub, BEGIN);
        let clean = s.begin_clean(b);
        s.part(b.hub, c.hub);
        assert_eq!(s.read(c).hit(), Some("h1"));
        s.clear(b.hub, a.hub, &BEGIN);
        s.confirm(clean);
        s.read(c);
    });
}

#[test]
fn two_hubs_that_were_both_missing_do_not_pass_a_finished_round_back_and_forth() {
    scenario(|s, [a, b, c]| {
        for (from, to) in [(b, a), (c, a)] {
            s.obstruct(from.hub, to.hub, Obstacle::StallAt(Kind::CleanAck));
        }
        for (from, to) in [(b, c), (c, b)] {
            s.obstruct(from.hub, to.hub, BEGIN);
        }
        let clean = s.begin_clean(a);
        s.pass(0.3);
        for from in [b, c] {
            s.clear(from.hub, a.hub, &Obstacle::StallAt(Kind::CleanAck));
        }
        s.confirm(clean);
        s.pass(0.1);
        let before = s.traffic().others;
        s.heal();
        s.pass(3.0);
        assert!(s.traffic().others - before < 20);
    });
}
