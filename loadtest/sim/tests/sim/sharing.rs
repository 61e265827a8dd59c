//! Rule 7: equal requests share a fetch, whatever is broken.

use imip_sim::{CallId, Item, Question};
use imip_wire::control::NotCaching;

use crate::stage::{PAGE, Site, Stage, scenario, secs};

/// Each site reads the page a hundred times in one second, while a fetch takes a fifth of that.
fn herd_costs_a_few_fetches(s: &mut Stage, sites: &[Site]) {
    let (before, mut reads) = (s.fetches(Item::Object(PAGE)), Vec::new());
    s.set_work(0.2);
    for _ in 0..100 {
        reads.extend(sites.iter().map(|site| s.ask(site.mid, Question::read(PAGE))));
        s.pass(0.01);
    }
    assert!(s.all_succeed(&reads) < secs(1.0));
    let fetches = s.fetches(Item::Object(PAGE)) - before;
    assert!((2..=8).contains(&fetches), "{fetches} fetches");
}

#[test]
fn a_herd_during_an_open_round_costs_a_few_fetches() {
    scenario(|s, [a, b, c]| {
        s.warm(&[c]);
        s.pause(c.mux);
        let clean = s.begin_clean(a);
        herd_costs_a_few_fetches(s, &[a, b]);
        s.confirm(clean);
    });
}

#[test]
fn a_herd_without_a_lease_costs_a_few_fetches() {
    scenario(|s, [a, _, _]| {
        let beside = s.add_site(a.hub);
        s.pass(0.1);
        s.split_off(&[a, beside]);
        s.pass(3.0);
        assert!(s.not_caching(a.hub).is_some());
        herd_costs_a_few_fetches(s, &[a, beside]);
    });
}

#[test]
fn a_herd_after_a_hubs_restart_costs_a_few_fetches() {
    scenario(|s, [a]| {
        let beside = s.add_site(a.hub);
        s.pass(0.1);
        s.restart(a.hub);
        s.pass(3.5);
        assert_eq!(s.not_caching(a.hub), Some(NotCaching::Restarted));
        herd_costs_a_few_fetches(s, &[a, beside]);
    });
}

#[test]
fn a_hung_worker_does_not_take_an_object_from_all_who_ask() {
    scenario(|s, [a, b]| {
        s.begin_slow_read(a, 100.0);
        assert!(!s.read(b).is_response());
        assert!(s.read(b).is_response());
    });
}

#[test]
fn a_request_waits_one_second_at_most_for_a_fetch_that_it_may_not_have() {
    scenario(|s, [a, b]| {
        s.begin_slow_read(b, 5.0);
        s.clean(a);
        let read = s.ask(b.mid, Question::read(PAGE));
        assert!(s.all_succeed(&[read]) < secs(1.1));
    });
}

#[test]
fn requests_for_what_has_just_proved_uncacheable_wait_for_nobody() {
    scenario(|s, [a]| {
        s.change_origin(|manner| (manner.ttl, manner.work) = (None, secs(0.2)));
        s.read(a);
        let reads: Vec<CallId> = (0..5).map(|_| s.ask(a.mid, Question::read(PAGE))).collect();
        assert!(s.all_succeed(&reads) < secs(0.3));
    });
}
