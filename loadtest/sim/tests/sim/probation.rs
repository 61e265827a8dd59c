//! Rule 9: a mux that keeps cleans waiting gets no lease for a while.

use std::time::Duration;

use imip_sim::Question;

use crate::stage::{PAGE, scenario, secs};

fn only_the_first_are_slow(cleans: &[Duration]) {
    assert!(cleans[0] > secs(1.0) && cleans[5..].iter().all(|took| *took < secs(0.05)), "{cleans:?}");
}

#[test]
fn a_stuttering_mux_delays_only_the_first_cleans() {
    scenario(|s, [a, b]| {
        let cleans = [(); 9].map(|()| {
            assert!(s.read(b).is_response(), "it goes on forwarding");
            s.pause(b.mux);
            let clean = s.begin_clean(a);
            s.pass(1.2);
            s.resume(b.mux);
            s.pass(0.1);
            s.all_succeed(&[clean])
        });
        only_the_first_are_slow(&cleans);
        assert!(s.warns_of(b.hub, "gets no lease") && s.warns_of(b.mux, "gets no lease"));
        s.settle().unwrap();
        s.warm(&[b]);
    });
}

#[test]
fn a_crashing_mux_delays_only_the_first_cleans() {
    scenario(|s, [a]| {
        let sick = s.add_site(a.hub);
        let cleans = [(); 9].map(|()| {
            s.start(sick.mux);
            s.pass(1.0);
            s.read(sick);
            s.crash(sick.mux);
            let clean = s.begin_clean(a);
            s.all_succeed(&[clean])
        });
        only_the_first_are_slow(&cleans);
    });
}

#[test]
fn a_stuttering_hub_does_not_blame_its_muxes() {
    scenario(|s, [a]| {
        for _ in 0..12 {
            s.warm(&[a]);
            let clean = s.ask(a.mid, Question::clean(PAGE));
            s.await_round(a.hub);
            s.pause(a.hub);
            s.pass(0.6);
            s.resume(a.hub);
            s.confirm(clean);
            s.pass(0.1);
        }
    });
}
