//! Too much work for a hub, and too much from a mid.

use imip_sim::{Manner, Obstacle, Question};
use imip_wire::Lane;

use crate::stage::{Site, Stage, scenario, secs};

/// Runs for `seconds`, with each hub as busy as its muxes make it. Returns how often a mux moved.
fn moves_under_load(s: &mut Stage, sites: &[Site], percent_per_mux: u32, seconds: u32) -> usize {
    let homes = |s: &Stage| sites.iter().map(|site| s.hub_of(site.mux)).collect::<Vec<_>>();
    let mut moves = 0;
    for _ in 0..seconds {
        let before = homes(s);
        for hub in s.hubs().collect::<Vec<_>>() {
            let muxes = before.iter().filter(|home| home.as_deref() == Some(s.name(hub))).count();
            s.report_cpu_load(hub, muxes as u32 * percent_per_mux);
        }
        let orders: Vec<_> = sites.iter().map(|site| s.ask(site.mid, Question::order())).collect();
        s.pass(1.0);
        s.all_succeed(&orders);
        moves += homes(s).iter().zip(before).filter(|(now, before)| **now != *before).count();
    }
    moves
}

#[test]
fn an_overloaded_hub_sheds_muxes_without_flapping() {
    scenario(|s, [_, b]| {
        let sites: Vec<Site> = [b].into_iter().chain((0..4).map(|_| s.add_site(b.hub))).collect();
        s.settle().unwrap();
        assert_eq!(moves_under_load(s, &sites, 24, 90), 2);
        assert_eq!(sites.iter().filter(|site| s.hub_of(site.mux).as_deref() == Some("h2")).count(), 3);
    });
}

#[test]
fn hubs_that_are_all_overloaded_move_nobody() {
    scenario(|s, sites: [Site; 2]| assert_eq!(moves_under_load(s, &sites, 95, 40), 0));
}

#[test]
fn a_hub_with_more_than_its_most_muxes_sends_the_rest_away() {
    scenario(|s, [a]| {
        let small = s.plan_hub().unwrap();
        s.set_peers(small, &[a.hub]);
        s.configure_hub(small, |config| config.max_muxes = Some(2));
        s.start(small);
        let sites = [(); 5].map(|()| s.add_site(small));
        s.settle().unwrap();
        assert_eq!(moves_under_load(s, &sites, 1, 10), 3);
    });
}

#[test]
fn a_flooding_mid_harms_only_itself() {
    scenario(|s, [a, b]| {
        let mux = s.add_mux("vic/slow", &[a.hub]).unwrap();
        s.add_mid(mux, Manner { capacity: Some(1), work: secs(1.0), ..Manner::origin() });
        let flooder = s.add_mid(b.mux, Manner::asker());
        s.settle().unwrap();
        let flood = Question::order().with("server", "slow");
        for _ in 0..3000 {
            s.ask(flooder, flood.clone());
        }
        s.pass(0.1);

        let calls = [Question::order().with("server", "adm1"), Question::clean(1)].map(|other| s.ask(b.mid, other));
        assert!(s.all_succeed(&calls) < secs(0.05));
        for daemon in [b.mux, b.hub, a.hub] {
            assert!(s.status(daemon).unwrap().queues.requests <= 1024);
        }
    });
}

#[test]
fn cleans_leases_and_small_requests_pass_stuck_bulk_traffic() {
    scenario(|s, [a, b]| {
        s.obstruct(b.hub, a.hub, Obstacle::Stall(Lane::Bulk));
        let bulky = s.ask(b.mid, Question::order().with_body(&[0; 64 << 10]));
        let calls = s.keep_asking(&[b], &[Question::clean(1)], 3.0);
        assert!(s.all_succeed(&calls) < secs(0.05));
        assert_eq!((s.answer(bulky), s.not_caching(b.mux)), (None, None));
    });
}
