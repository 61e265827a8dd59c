//! Rule 12: an announced clean is run even if its writer never sends it.

use imip_sim::{Answer, Item, Manner, Obstacle, Question, Scope};
use imip_wire::{Code, Kind};

use crate::stage::{PAGE, Site, Stage, scenario, secs};

const OBJECT: Item = Item::Object(PAGE);

fn announce(s: &mut Stage, site: Site, timeout: f64) -> Answer {
    s.call(site.mid, Question::announce(Scope::Object(PAGE)).within(secs(timeout)))
}

/// The page is cleaned within five seconds of the harm, and once more at the announcement's timeout.
fn is_cleaned_twice_after(harm: fn(&mut Stage, Site)) {
    scenario(|s, [a, _, c]| {
        s.warm(&[a]);
        assert_eq!(announce(s, c, 10.0), Answer::Announced);
        harm(s, c);
        s.pass(5.0);
        assert!(!s.has_cached(a, OBJECT));
        s.pass(4.0);
        s.warm(&[a]);
        s.pass(1.5);
        assert!(!s.has_cached(a, OBJECT));
    });
}

#[test]
fn the_clean_of_a_writer_that_dies_is_run() {
    is_cleaned_twice_after(|s, site| s.crash(site.mid));
}

#[test]
fn the_clean_of_a_writer_whose_mux_dies_is_run() {
    is_cleaned_twice_after(|s, site| s.crash(site.mux));
}

#[test]
fn the_clean_of_a_writer_whose_server_takes_its_hub_along_is_run() {
    is_cleaned_twice_after(|s, site| [site.mid, site.mux, site.hub].into_iter().for_each(|node| s.crash(node)));
}

#[test]
fn a_writers_own_clean_settles_its_announcement_everywhere() {
    scenario(|s, [a, b]| {
        assert_eq!(announce(s, b, 2.0), Answer::Announced);
        s.clean(b);
        s.pass(0.1);
        s.warm(&[a]);
        s.crash(b.mux);
        s.pass(5.0);
        assert!(s.has_cached(a, OBJECT));
    });
}

#[test]
fn a_clean_that_outlasts_its_announcement_does_not_settle_another_writers() {
    scenario(|s, [a, b]| {
        let other = s.add_mid_at(b, Manner::asker());
        assert_eq!([announce(s, b, 0.5), announce(s, other, 20.0)], [Answer::Announced, Answer::Announced]);
        s.obstruct(b.hub, b.mux, Obstacle::StallAt(Kind::Cleaned));
        let clean = s.begin_clean(b);
        s.pass(0.7);
        s.heal();
        s.confirm(clean);
        s.pass(0.1);
        s.warm(&[a]);
        s.crash(b.mux);
        s.pass(5.0);
        assert!(!s.has_cached(a, OBJECT));
    });
}

#[test]
fn an_announcement_that_no_hub_takes_is_refused_but_its_clean_is_still_run() {
    scenario(|s, [a, b]| {
        s.warm(&[a]);
        s.isolate(b.mux);
        assert_eq!(announce(s, b, 4.0).code(), Some(Code::NO_HUB));
        s.pass(1.5);
        s.heal();
        s.settle().unwrap();
        assert!(!s.has_cached(a, OBJECT));
    });
}
