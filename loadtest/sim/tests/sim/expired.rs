//! Expired copies and cached errors.

use imip_sim::{Item, Question};
use imip_wire::{Code, StaleWindows};

use crate::stage::{PAGE, Site, Stage, scenario, secs};

const OBJECT: Item = Item::Object(PAGE);

/// Leaves a copy of the page at a site that has expired, and has these windows.
fn expire(s: &mut Stage, site: Site, while_revalidating: f64, if_error: f64) {
    let stale = StaleWindows { while_revalidating: secs(while_revalidating), if_error: secs(if_error) };
    s.change_origin(|manner| (manner.ttl, manner.stale) = (Some(secs(1.0)), stale));
    s.warm(&[site]);
    s.pass(1.1);
}

#[test]
fn an_expired_copy_is_served_at_once_while_one_fetch_renews_it() {
    scenario(|s, [_, b]| {
        expire(s, b, 60.0, 0.0);
        s.set_work(0.3);
        assert!((0..20).all(|_| s.read(b).is_stale()));
        s.pass(0.4);
        assert!(!s.read(b).is_stale());
        assert_eq!(s.fetches(OBJECT), 2);
    });
}

#[test]
fn an_expired_copy_stands_in_for_an_error_only_within_its_window() {
    scenario(|s, [_, b]| {
        expire(s, b, 0.0, 1.5);
        s.change_origin(|manner| manner.error_percent = 100);
        assert!(s.read(b).is_stale());
        assert_eq!(s.fetches(OBJECT), 2);
        s.pass(1.5);
        assert!(!s.read(b).is_stale());
    });
}

#[test]
fn a_server_that_has_just_been_started_does_not_lengthen_the_window() {
    scenario(|s, [_, b]| {
        expire(s, b, 0.0, 8.0);
        s.change_origin(|manner| manner.error_percent = 100);
        s.pass(4.0);
        s.lose_power(b.mux);
        s.nodes().for_each(|node| s.start(node));
        s.pass(1.5);
        assert!(s.read(b).is_stale());
        s.pass(3.5);
        assert!(!s.read(b).is_stale());
    });
}

#[test]
fn an_expired_copy_is_not_served_once_it_is_cleaned_or_without_a_lease() {
    for is_cut_off in [false, true] {
        scenario(|s, [a, b]| {
            expire(s, b, 60.0, 60.0);
            s.change_origin(|manner| manner.error_percent = 100);
            if is_cut_off {
                s.isolate(b.mux);
            }
            s.clean(a);
            assert!(!s.read(b).is_stale());
        });
    }
}

#[test]
fn one_asker_of_an_expired_fill_gets_the_turn_and_the_others_the_copy() {
    scenario(|s, [a, b]| {
        let (item, stale) =
            (Item::Fragment(PAGE), StaleWindows { while_revalidating: secs(60.0), ..Default::default() });
        s.change_manner(a.mid, |it| (it.ttl, it.stale, it.work) = (Some(secs(1.0)), stale, secs(0.3)));
        s.get(a, item);
        s.get(b, item);
        s.pass(1.1);
        let renewal = s.ask(a.mid, Question::get(item));
        s.pass(0.05);
        assert!(s.get(a, item).is_stale() && s.get(b, item).is_stale());
        assert!(s.answer(renewal).is_none() && !s.wait(renewal).is_stale());
        assert_eq!(s.fetches(item), 2);
    });
}

#[test]
fn an_error_with_a_ttl_is_cached_and_cleaned_like_a_response() {
    scenario(|s, [a, b]| {
        s.change_origin(|manner| (manner.error_percent, manner.error) = (100, (Code(404), true)));
        s.warm(&[a, b]);
        assert_eq!(s.fetches(OBJECT), 1);
        s.clean(a);
        assert_eq!(s.read(b).hit(), None);
    });
}
