//! Rule 8: a holder that has been away loses only what was cleaned meanwhile.

use imip_sim::{Answer, Obstacle};
use imip_wire::Kind;

use crate::stage::{OTHER, Site, Stage, scenario};

/// Has `site` cache two objects, and cuts its mux off until it has missed a clean of one.
fn miss_a_clean(s: &mut Stage, site: Site, writer: Site) {
    s.warm(&[site]);
    s.get(site, OTHER);
    s.isolate(site.mux);
    s.part(site.hub, site.mux);
    s.clean(writer);
}

#[test]
fn a_mux_that_was_away_for_a_minute_loses_only_what_was_cleaned() {
    scenario(|s, [a]| {
        let away = s.add_site(a.hub);
        s.set_drift(a.hub, 20);
        s.settle().unwrap();
        miss_a_clean(s, away, a);
        s.pass(55.0);
        s.recover_and_read(&[away]);
        s.check().unwrap();
        assert!(s.has_cached(away, OTHER));
    });
}

#[test]
fn a_mux_that_waited_long_for_its_welcome_loses_only_what_was_cleaned() {
    scenario(|s, [a]| {
        let away = s.add_site(a.hub);
        s.settle().unwrap();
        miss_a_clean(s, away, a);
        s.set_wall_clock(away.mux, 8.0);
        s.heal();
        s.pass(40.0);
        s.set_wall_clock(away.mux, 0.0);
        s.recover_and_read(&[away]);
        assert!(s.has_cached(away, OTHER));
    });
}

#[test]
fn a_hub_that_was_away_loses_only_what_was_cleaned_and_so_do_its_muxes() {
    scenario(|s, [_, b, c]| {
        s.warm(&[c]);
        s.get(c, OTHER);
        s.split_off(&[c]);
        s.pass(5.0);
        s.clean(b);
        s.recover_and_read(&[c]);
        s.check().unwrap();
        assert!(s.has_cached(c, OTHER));
        let newcomer = s.add_site(c.hub);
        assert_eq!(s.get(newcomer, OTHER).hit(), Some("h3"));
    });
}

#[test]
fn a_hubs_death_does_not_empty_its_muxes() {
    scenario(|s, [a, _, c]| {
        miss_a_clean(s, c, a);
        s.crash(c.hub);
        s.heal();
        assert!(s.run_until(crate::stage::secs(20.0), |world| world.status(c.mux).unwrap().not_caching.is_none()));
        s.read(c);
        assert!(s.has_cached(c, OTHER));
    });
}

#[test]
fn an_ask_that_comes_late_does_not_shorten_the_lapse() {
    scenario(|s, [a]| {
        let away = s.add_site(a.hub);
        s.settle().unwrap();
        miss_a_clean(s, away, a);
        s.heal();
        s.obstruct(away.mux, a.hub, Obstacle::StallAt(Kind::LeaseAsk));
        s.pass(2.0);
        s.recover_and_read(&[away]);
    });
}

#[test]
fn a_restarted_hub_does_not_claim_to_know_what_a_mux_has_missed() {
    scenario(|s, [a]| {
        let away = s.add_site(a.hub);
        s.settle().unwrap();
        miss_a_clean(s, away, a);
        s.restart(a.hub);
        s.pass(7.0);
        s.recover_and_read(&[away]);
    });
}

#[test]
fn a_mux_that_moves_to_a_hub_which_is_itself_behind_gets_its_missed_rounds() {
    scenario(|s, [a, b, c]| {
        s.warm(&[b]);
        s.cut(&[c.hub], &[a.hub, b.hub]);
        s.cut(&[b.mux], &[a.hub, b.hub]);
        s.part(b.hub, b.mux);
        assert_eq!(s.try_clean(a), Answer::Confirmed);
        s.mend(&[c.hub], &[a.hub, b.hub]);
        s.pass(5.0);
        s.recover_and_read(&[b]);
    });
}
