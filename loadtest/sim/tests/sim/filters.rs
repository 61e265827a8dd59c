//! Rule 9: a round leaves out only the muxes that cannot hold a match.

use imip_cache::Limits;
use imip_sim::{Answer, Manner, Obstacle, Question};
use imip_wire::{Kind, Lane};

use crate::stage::{OTHER, PAGE, Site, Stage, scenario, scenario_with, secs};

/// Keeps a hub from hearing that its mux wants to be sent every round.
const ASK: Obstacle = Obstacle::StallAt(Kind::LeaseAsk);

/// A mid beside the origin, whose reads of the page never leave their server.
fn beside_the_origin(s: &mut Stage, first: Site) -> (Site, Question) {
    let site = s.add_mid_at(Site { mux: s.vic, ..first }, Manner::asker());
    (site, Question::read(PAGE).with("server", "adm1"))
}

#[test]
fn a_frozen_mux_that_holds_no_match_delays_no_clean() {
    scenario(|s, [a, b]| {
        s.get(b, OTHER);
        s.pause(b.mux);
        let clean = s.ask(a.mid, Question::clean(PAGE));
        assert!(s.all_succeed(&[clean]) < secs(0.05));
    });
}

#[test]
fn a_mux_is_visited_for_what_it_got_from_a_fetch_or_from_its_hubs_cache() {
    scenario(|s, [a]| {
        let second = s.add_site(a.hub);
        s.settle().unwrap();
        s.warm(&[a, second]);
        s.clean(a);
        s.read(a);
        s.read(second);
    });
}

#[test]
fn a_mux_is_visited_for_what_it_brought_from_another_hub() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        assert_eq!(s.reconnect(a.hub, b.mux, a.hub), Answer::Done(None));
        s.settle().unwrap();
        s.clean(a);
        s.read(b);
    });
}

#[test]
fn a_mux_is_visited_until_its_summary_has_come() {
    scenario(|s, [a, b]| {
        s.warm(&[b]);
        s.obstruct(b.mux, a.hub, Obstacle::StallAt(Kind::CacheSummary));
        assert_eq!(s.reconnect(a.hub, b.mux, a.hub), Answer::Done(None));
        s.pass(0.1);
        s.clean(a);
        s.read(b);
    });
}

#[test]
fn a_summary_waits_for_the_answers_that_are_on_their_way() {
    scenario_with(Limits { filter_terms: 32, ..Limits::HUB }, |s, [a, b]| {
        s.obstruct(b.hub, b.mux, Obstacle::Stall(Lane::Small));
        let read = s.ask(b.mid, Question::read(PAGE));
        s.pass(1.2);
        s.heal();
        s.wait(read);
        s.clean(a);
        s.read(b);
    });
}

#[test]
fn an_answer_from_its_own_server_is_stored_only_once_a_mux_is_sent_every_round() {
    scenario(|s, [a]| {
        let (local, read) = beside_the_origin(s, a);
        s.obstruct(local.mux, a.hub, ASK);
        s.call(local.mid, read.clone());
        s.clean(a);
        s.call(local.mid, read.clone());
        s.heal();
        s.pass(0.1);
        s.call(local.mid, read.clone());
        assert_eq!(s.call(local.mid, read.clone()).hit(), Some("vic/adm1"));
        s.clean(a);
        s.call(local.mid, read);
    });
}

#[test]
fn a_local_fetch_from_while_a_mux_was_left_out_is_not_stored() {
    for is_moved in [false, true] {
        scenario(|s, [a, b]| {
            let (local, read) = beside_the_origin(s, a);
            s.obstruct(local.mux, a.hub, ASK);
            let slow = s.begin_slow(local, read.clone(), 1.0);
            s.clean(b);
            if is_moved {
                s.part(local.mux, a.hub)
            } else {
                s.heal()
            }
            s.wait(slow);
            s.call(local.mid, read);
        });
    }
}

#[test]
fn an_answer_from_a_hub_that_does_not_grant_the_lease_is_not_stored() {
    scenario(|s, [a, b]| {
        let keeps_the_old_link = s.novelty();
        s.begin_slow(b, keeps_the_old_link, 10.0);
        s.obstruct(a.hub, b.mux, Obstacle::StallAt(Kind::LeaseGrant));
        assert_eq!(s.reconnect(a.hub, b.mux, a.hub), Answer::Done(None));
        assert!(s.read(b).is_response());
        s.clean(a);
        s.read(b);
    });
}
