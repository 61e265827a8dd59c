//! Rules 3 and 4: half of the hubs give a lease, and more than half confirm a round.

use imip_sim::{Answer, Obstacle};
use imip_wire::control::NotCaching;
use imip_wire::{Code, Kind};

use crate::stage::{scenario, secs};

#[test]
fn a_minority_forwards_without_its_caches() {
    scenario(|s, [a, b, _]| {
        s.warm(&[a]);
        s.split_off(&[a]);
        s.clean(b);
        s.read(a);
        s.check().unwrap();
        s.pass(1.0);
        assert_eq!([s.not_caching(a.hub), s.not_caching(a.mux)], [Some(NotCaching::Minority); 2]);
        for answer in [s.read(a), s.read(a)] {
            assert!(answer.is_response() && answer.hit().is_none());
        }
        assert_eq!(s.try_clean(a), Answer::Unreached("h2 h3".into()));
    });
}

#[test]
fn two_hubs_of_five_are_a_minority_too() {
    scenario(|s, [a, b, c, _, _]| {
        s.warm(&[a, b]);
        s.split_off(&[a, b]);
        s.clean(c);
        assert!(s.read(a).is_response() && s.read(b).is_response());
        s.recover_and_read(&[a, b]);
    });
}

#[test]
fn each_half_of_a_split_cluster_caches_and_says_what_it_cannot_know() {
    scenario(|s, [a, b, c, _]| {
        s.warm(&[a, b]);
        s.split_off(&[a, b]);
        let answer = s.try_clean(c);
        assert!(s.read(a).hit().is_some());
        s.check().unwrap();
        assert_eq!(answer, Answer::Unreached("h1 h2".into()));
        s.recover_and_read(&[a, b]);
    });
}

#[test]
fn requests_and_cleans_go_through_a_third_hub() {
    scenario(|s, [a, _, c]| {
        s.warm(&[a]);
        s.cut(&[a.hub], &[c.hub]);
        s.pass(3.0);
        assert_eq!(s.topology(c.hub).unwrap().hubs[0].via, "h2".parse().ok());
        s.warm(&[c]);
        let clean = s.begin_clean(c);
        s.confirm(clean);
        assert!(s.read(a).is_response() && s.read(c).is_response());
        s.check().unwrap();
        assert!(s.took(clean) < secs(0.1));
    });
}

#[test]
fn every_hub_of_the_majority_must_wait_out_the_missing_one() {
    scenario(|s, [a, b, c]| {
        s.warm(&[c]);
        s.cut(&[b.hub], &[c.hub]);
        s.pass(3.0);
        s.obstruct(a.hub, c.hub, Obstacle::StallAt(Kind::CleanBegin));
        s.clean(b);
        s.read(c);
    });
}

#[test]
fn a_dead_hub_of_three_delays_only_the_first_cleans() {
    scenario(|s, [_, b, c]| {
        s.crash(c.hub);
        let first = s.begin_clean(b);
        s.confirm(first);
        assert!(s.took(first) < secs(2.5));
        s.pass(1.0);
        let later = s.begin_clean(b);
        s.confirm(later);
        assert!(s.took(later) < secs(0.05));
    });
}

#[test]
fn a_clean_that_was_answered_unreached_survives_a_crash_and_is_run_again() {
    scenario(|s, [a, b]| {
        s.warm(&[a]);
        s.split_off(&[b]);
        assert_eq!(s.try_clean(b), Answer::Unreached("h1".into()));
        s.restart(b.hub);
        s.recover_and_read(&[a]);
    });
}

#[test]
fn a_hub_that_cannot_keep_an_unconfirmed_clean_says_so() {
    scenario(|s, [_, b]| {
        s.split_off(&[b]);
        s.set_disk_failing(b.hub, true);
        assert_eq!(s.try_clean(b).code(), Some(Code::OVERLOADED));
        assert!(s.warns_of(b.hub, "cannot be saved"));
    });
}
