//! Rule 10: one mid has the turn to fill, and a fill that a clean overtakes is not stored.

use imip_sim::{Answer, CallId, Item, Manner, Obstacle, Question, Scope, Tag};
use imip_wire::Kind;

use crate::stage::{PAGE, Site, Stage, scenario, secs};

const FRAGMENT: Item = Item::Fragment(PAGE);

/// Has a site get the turn for an item, which takes it this long.
fn begin_fill(s: &mut Stage, site: Site, item: Item, seconds: f64) -> CallId {
    s.change_manner(site.mid, |manner| manner.work = secs(seconds));
    let call = s.ask(site.mid, Question::get(item));
    s.pass(0.05);
    assert_eq!(s.history().works_for(call).count(), 1);
    s.change_manner(site.mid, |manner| manner.work = secs(0.001));
    call
}

#[test]
fn one_mid_fills_for_its_whole_deployment() {
    scenario(|s, sites: [Site; 3]| {
        let calls =
            [sites, sites].concat().iter().map(|site| s.ask(site.mid, Question::get(FRAGMENT))).collect::<Vec<_>>();
        s.all_succeed(&calls);
        assert_eq!(s.fetches(FRAGMENT), 1);
        assert!(sites.into_iter().all(|site| s.has_cached(site, FRAGMENT)));
    });
}

#[test]
fn a_fill_that_a_clean_overtakes_is_neither_shared_nor_stored() {
    scenario(|s, [a, b, c]| {
        let slow = begin_fill(s, b, FRAGMENT, 0.3);
        s.clean_all(a, Scope::Tag(Tag::Row(PAGE)));
        let late = s.ask(c.mid, Question::get(FRAGMENT));
        s.all_succeed(&[slow, late]);
        assert!([a, b, c].into_iter().all(|site| s.get(site, FRAGMENT).is_response()));
    });
}

#[test]
fn when_a_filler_fails_or_dies_one_waiter_gets_the_turn() {
    let harms: [fn(&mut Stage, Site); 3] = [
        |s, site| s.change_manner(site.mid, |manner| manner.error_percent = 100),
        |s, site| s.crash(site.mid),
        |s, site| s.crash(site.mux),
    ];
    for harm in harms {
        scenario(|s, [a, b, c]| {
            begin_fill(s, a, FRAGMENT, 0.3);
            let waiters = [b, c, b, c].map(|site| s.ask(site.mid, Question::get(FRAGMENT)));
            s.pass(0.05);
            harm(s, a);
            assert!(s.all_succeed(&waiters) < secs(3.0));
            assert_eq!(s.fetches(FRAGMENT), 2);
        });
    }
}

#[test]
fn a_filler_that_gives_up_hears_busy_and_another_gets_the_turn() {
    scenario(|s, [a, b]| {
        s.change_manner(a.mid, |manner| manner.busy_percent = 100);
        let [unwilling, other] = [a, b].map(|site| s.ask(site.mid, Question::get(FRAGMENT)));
        assert!(s.all_succeed(&[other]) < secs(0.1));
        assert!(matches!(s.wait(unwilling), Answer::Busy | Answer::Response { .. }));
    });
}

#[test]
fn of_the_waiters_for_a_hung_filler_one_gets_the_turn_before_their_timeout() {
    scenario(|s, [a, b, c]| {
        begin_fill(s, a, FRAGMENT, 100.0);
        let waiters = [b, c, b, c].map(|site| s.ask(site.mid, Question::get(FRAGMENT).within(secs(2.0))));
        assert!(s.all_succeed(&waiters) < secs(2.0));
        assert_eq!(s.fetches(FRAGMENT), 2);
    });
}

#[test]
fn an_asker_that_does_not_wait_hears_busy_or_gets_a_turn_of_its_own() {
    scenario(|s, [a, b]| {
        let slow = begin_fill(s, a, FRAGMENT, 1.0);
        for site in [a, b] {
            assert_eq!(s.call(site.mid, Question::get(FRAGMENT).without_waiting()), Answer::Busy);
        }
        assert!(s.call(b.mid, Question::get(FRAGMENT).with("coalesce", "no")).is_response());
        assert_eq!((s.answer(slow), s.fetches(FRAGMENT)), (None, 2));
    });
}

#[test]
fn a_version_is_replaced_by_one_fill_for_all() {
    scenario(|s, [a, b]| {
        let old = s.get(a, FRAGMENT).work().unwrap();
        s.get(b, FRAGMENT);
        let calls = [a, b].map(|site| s.ask(site.mid, Question::get(FRAGMENT).replacing(old)));
        s.all_succeed(&calls);
        assert_eq!(s.fetches(FRAGMENT), 2);
        assert_ne!(s.get(b, FRAGMENT).work(), Some(old));
    });
}

#[test]
fn without_a_hub_the_turn_is_given_at_once() {
    scenario(|s, [a]| {
        s.part(a.hub, a.mux);
        let calls = [(); 9].map(|()| s.ask(a.mid, Question::get(FRAGMENT)));
        assert!(s.all_succeed(&calls) < secs(0.02));
        assert!(s.fetches(FRAGMENT) <= 2);
    });
}

#[test]
fn a_page_goes_with_its_parts_even_while_it_is_being_built() {
    scenario(|s, [a, b]| {
        let (page, row) = (Item::Page(PAGE), Scope::Tag(Tag::Row(PAGE)));
        assert!(!s.has_cached(b, page) && s.has_cached(b, page));
        s.clean_all(a, row);
        s.pass(0.01);
        s.warm(&[b]);
        s.get(b, FRAGMENT);
        let slow = begin_fill(s, b, page, 0.3);
        s.clean_all(a, row);
        s.wait(slow);
        assert!(!s.has_cached(b, page));
    });
}

#[test]
fn a_fills_ttl_is_read_by_the_clock_that_wrote_it() {
    scenario(|s, [a]| {
        let filler = s.add_mid_at(a, Manner { ttl: Some(secs(1.0)), ..Manner::asker() });
        s.set_wall_clock(a.hub, -4.0);
        s.get(filler, FRAGMENT);
        s.pass(1.1);
        assert_eq!(s.get(a, FRAGMENT).hit(), None);
    });
}

#[test]
fn a_stopping_mux_waits_for_no_turn() {
    scenario(|s, [a]| {
        let held = begin_fill(s, a, FRAGMENT, 100.0);
        s.change_manner(a.mid, |manner| manner.hang_percent = 100);
        s.obstruct(a.hub, a.mux, Obstacle::StallAt(Kind::Fill));
        let coming = s.ask(a.mid, Question::get(Item::Fragment(7)));
        s.pass(0.05);
        s.terminate(a.mux);
        s.heal();
        s.pass(0.5);
        assert!(!s.is_running(a.mux));
        assert_eq!([s.wait(held), s.wait(coming)], [Answer::Busy, Answer::Busy]);
    });
}
