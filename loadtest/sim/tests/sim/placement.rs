//! Which server gets a request when some are far away, and which hub a mux ends up at.

use imip_sim::{Answer, Manner, NodeId, Question};

use crate::stage::{Site, Stage, scenario, secs};

/// Sends `count` orders at once, and returns how many of them `mid` carried out.
fn share_of(s: &mut Stage, mid: NodeId, site: Site, count: usize) -> usize {
    let calls: Vec<_> = (0..count).map(|_| s.ask(site.mid, Question::order())).collect();
    s.all_succeed(&calls);
    calls.iter().filter(|call| s.history().works_for(**call).any(|work| work.mid == mid)).count()
}

/// Adds a second origin at `hub`, and gives both room for eight requests. Returns its mux and its mid.
fn second_origin(s: &mut Stage, hub: NodeId) -> (NodeId, NodeId) {
    let manner = Manner { capacity: Some(8), work: secs(0.05), ..Manner::origin() };
    let (origin, mux) = (s.origin, s.add_mux("vic/adm2", &[hub]).unwrap());
    s.change_manner(origin, |old| *old = manner.clone());
    s.restart(origin);
    (mux, s.add_mid(mux, manner))
}

fn hubs_of(s: &Stage, sites: &[Site]) -> Vec<String> {
    sites.iter().map(|site| s.hub_of(site.mux).unwrap()).collect()
}

fn restart_gracefully(s: &mut Stage, hub: NodeId) {
    s.stop(hub);
    s.start(hub);
}

#[test]
fn a_server_at_a_far_hub_gets_only_what_the_near_one_has_no_room_for() {
    scenario(|s, [a, b]| {
        let (_, far) = second_origin(s, b.hub);
        s.set_apart(&[a.hub], &[b.hub], secs(0.2));
        s.pass(5.0);
        assert_eq!([share_of(s, far, a, 8), share_of(s, far, a, 11), share_of(s, far, b, 8)], [0, 3, 8]);
    });
}

#[test]
fn a_server_that_is_far_from_its_hub_counts_as_far_at_every_hub() {
    scenario(|s, [a, b]| {
        let (mux, far) = second_origin(s, a.hub);
        s.set_apart(&[a.hub], &[mux], secs(0.2));
        s.pass(5.0);
        assert_eq!([share_of(s, far, a, 8), share_of(s, far, b, 8)], [0, 0]);
    });
}

#[test]
fn a_few_milliseconds_of_distance_change_nothing() {
    scenario(|s, [a, b]| {
        let (_, other) = second_origin(s, b.hub);
        s.set_apart(&[a.hub], &[b.hub], secs(0.012));
        s.pass(5.0);
        assert_eq!(share_of(s, other, a, 8), 4);
    });
}

#[test]
fn muxes_return_after_a_rolling_restart_with_their_caches_and_fail_nothing() {
    scenario(|s, sites: [Site; 3]| {
        let before = hubs_of(s, &sites);
        for site in sites {
            s.pass(6.5);
            restart_gracefully(s, site.hub);
        }
        s.pass(1.0);
        assert_ne!(hubs_of(s, &sites), before);
        s.warm(&sites);
        let calls = s.keep_asking(&sites, &[Question::order()], 17.0);
        assert!(s.all_succeed(&calls) < secs(0.1));
        assert_eq!(hubs_of(s, &sites), before);
        sites.iter().for_each(|site| assert_eq!(s.read(*site).hit(), Some(s.name(site.mux))));
    });
}

#[test]
fn a_mux_stays_where_an_operator_has_sent_it_and_returns_there() {
    scenario(|s, [a, b, c]| {
        assert_eq!(s.reconnect(a.hub, b.mux, c.hub), Answer::Done(None));
        s.pass(30.0);
        assert_eq!(hubs_of(s, &[b]), ["h3"]);
        restart_gracefully(s, c.hub);
        s.pass(18.0);
        assert_eq!(hubs_of(s, &[a, b, c]), ["h1", "h3", "h3"]);
    });
}

#[test]
fn a_mux_that_started_while_its_first_hub_was_down_goes_there_later() {
    scenario(|s, [a, b, _]| {
        s.stop(b.hub);
        let mux = s.add_mux("snc/late", &[b.hub, a.hub]).unwrap();
        s.pass(40.0);
        s.start(b.hub);
        s.pass(18.0);
        assert_eq!(s.hub_of(mux).as_deref(), Some("h2"));
    });
}

#[test]
fn a_mux_does_not_return_to_a_hub_that_is_not_caching() {
    scenario(|s, [_, b, _]| {
        s.stop(b.hub);
        s.set_disk_failing(b.hub, true);
        s.start(b.hub);
        s.pass(30.0);
        assert_ne!(hubs_of(s, &[b]), ["h2"]);
        s.set_disk_failing(b.hub, false);
        s.pass(100.0);
        assert_eq!(hubs_of(s, &[b]), ["h2"]);
    });
}

#[test]
fn a_mux_does_not_return_to_a_hub_that_is_far_away() {
    scenario(|s, [_, b, _]| {
        restart_gracefully(s, b.hub);
        s.set_apart(&[b.hub], &[b.mux], secs(0.2));
        s.pass(40.0);
        assert_ne!(hubs_of(s, &[b]), ["h2"]);
    });
}
