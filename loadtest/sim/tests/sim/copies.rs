//! Rule 11: a mid serves its own copies only while its mux's table allows it.

use imip_sim::{Answer, Manner, Question};

use crate::stage::{OTHER, PAGE, Site, Stage, scenario, secs};

/// Adds a mid that has the page in its own memory.
fn keep_a_copy(s: &mut Stage, site: Site) -> Site {
    let keeper = s.add_mid_at(site, Manner { keeps_copies: true, ..Manner::asker() });
    s.read(keeper);
    assert_eq!(s.read(keeper).hit(), Some(Answer::COPY));
    keeper
}

#[test]
fn a_copy_is_invalid_before_its_mux_acknowledges_the_clean() {
    scenario(|s, [a, b]| {
        let keeper = keep_a_copy(s, b);
        s.get(keeper, OTHER);
        let clean = s.ask(a.mid, Question::clean(PAGE));
        s.await_round(b.mux);
        s.pause(b.mux);
        s.confirm(clean);
        s.ask(keeper.mid, Question::read(PAGE));
        assert_eq!(s.get(keeper, OTHER).hit(), Some(Answer::COPY));
    });
}

#[test]
fn the_copies_of_a_frozen_or_killed_mux_run_out_with_its_lease() {
    for harm in [imip_sim::World::pause, imip_sim::World::crash] {
        scenario(|s, [a, b]| {
            let keeper = keep_a_copy(s, b);
            harm(s, b.mux);
            s.clean(a);
            s.ask(keeper.mid, Question::read(PAGE));
        });
    }
}

#[test]
fn a_stopping_mux_ends_the_lease_in_its_table_before_it_gives_it_back() {
    scenario(|s, [a, b]| {
        let keeper = keep_a_copy(s, b);
        s.stop(b.mux);
        s.pass(0.01);
        let clean = s.ask(a.mid, Question::clean(PAGE));
        assert!(s.all_succeed(&[clean]) < secs(0.05));
        s.ask(keeper.mid, Question::read(PAGE));
    });
}

#[test]
fn a_frozen_mid_delays_no_clean() {
    scenario(|s, [a, b]| {
        let keeper = keep_a_copy(s, b);
        s.pause(keeper.mid);
        let clean = s.ask(a.mid, Question::clean(PAGE));
        assert!(s.all_succeed(&[clean]) < secs(0.05));
        s.resume(keeper.mid);
        assert_eq!(s.read(keeper).hit(), None);
    });
}

#[test]
fn a_mid_that_is_frozen_in_mid_check_does_not_pair_an_old_generation_with_a_new_lease() {
    scenario(|s, [a, b]| {
        let keeper = keep_a_copy(s, b);
        s.isolate(b.mux);
        s.clean(a);
        s.pause(keeper.mid);
        let reads = [(); 4].map(|()| s.ask(keeper.mid, Question::read(PAGE)));
        s.heal();
        assert!(s.run_until(secs(9.0), |world| world.status(b.mux).unwrap().not_caching.is_none()));
        s.resume(keeper.mid);
        s.all_succeed(&reads);
    });
}

#[test]
fn a_copy_goes_when_its_entry_is_evicted() {
    scenario(|s, [a]| {
        let mux = s.add_mux_with("snc/small", &[a.hub], |config| config.cache_bytes = 8_000).unwrap();
        s.settle().unwrap();
        let keeper = keep_a_copy(s, Site { mux, ..a });
        for _ in 0..100 {
            let question = s.novelty();
            s.call(keeper.mid, question);
        }
        s.clean(a);
        s.read(keeper);
    });
}

#[test]
fn a_copy_expires_with_its_entry() {
    scenario(|s, [a]| {
        s.change_origin(|manner| manner.ttl = Some(secs(0.3)));
        let keeper = keep_a_copy(s, a);
        s.pass(0.4);
        assert_eq!(s.read(keeper).hit(), None);
    });
}
