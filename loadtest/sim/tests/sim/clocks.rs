//! Wall clocks that are wrong, or step.

use imip_sim::Question;
use imip_wire::Code;
use imip_wire::control::NotCaching;

use crate::stage::{PAGE, scenario, secs};

#[test]
fn a_hello_from_a_wrong_clock_is_refused_until_the_clock_is_set() {
    scenario(|s, [a, b]| {
        for daemon in [a.mux, b.hub] {
            s.set_wall_clock(daemon, 6.0);
            s.restart(daemon);
        }
        s.cut(&[a.mux], &[b.hub]);
        assert_eq!(s.call(a.mid, Question::read(PAGE).within(secs(4.0))).code(), Some(Code::NO_HUB));
        assert!(s.warns_of(a.mux, "clocks are not synchronized") && s.warns_of(b.hub, "clocks are not synchronized"));
        assert!(!s.topology(a.hub).unwrap().hubs[1].up);

        [a.mux, b.hub].into_iter().for_each(|daemon| s.set_wall_clock(daemon, 4.0));
        s.recover_and_read(&[a, b]);
    });
}

#[test]
fn a_clock_that_goes_wrong_later_stops_the_cache_but_no_request() {
    scenario(|s, [_, b, c]| {
        s.set_wall_clock(b.mux, -60.0);
        s.set_wall_clock(c.hub, 60.0);
        let reads = s.keep_asking(&[b, c], &[], 3.0);
        assert!(s.all_succeed(&reads) < secs(0.1));
        assert_eq!([s.not_caching(b.mux), s.not_caching(c.hub)], [Some(NotCaching::Clock); 2]);

        [b.mux, c.hub].into_iter().for_each(|daemon| s.set_wall_clock(daemon, 0.0));
        s.settle().unwrap();
        s.warm(&[b, c]);
    });
}

#[test]
fn a_step_back_lengthens_no_entrys_life() {
    scenario(|s, [a, b]| {
        let origin = s.origin;
        s.change_manner(origin, |manner| manner.ttl = Some(secs(2.0)));
        s.warm(&[a]);
        let everyone: Vec<_> = s.hubs().chain(s.muxes()).collect();
        s.pass(1.0);
        everyone.into_iter().for_each(|daemon| s.set_wall_clock(daemon, -3600.0));
        s.warm(&[b]);
        s.pass(1.1);
        assert_eq!(s.read(b).hit(), None);
    });
}

#[test]
fn a_step_that_no_heartbeat_has_shown_yet_lengthens_no_entrys_life() {
    scenario(|s, [a, b]| {
        let origin = s.origin;
        s.change_manner(origin, |manner| manner.ttl = Some(secs(1.0)));
        let daemons = [a.hub, b.hub, b.mux];
        daemons.into_iter().for_each(|daemon| s.set_wall_clock(daemon, -3600.0));
        s.read(b);
        daemons.into_iter().for_each(|daemon| s.set_wall_clock(daemon, 0.0));
        s.pass(1.1);
        assert_eq!(s.read(b).hit(), None);
    });
}
