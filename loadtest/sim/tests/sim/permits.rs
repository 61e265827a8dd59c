//! Rule 7: an answer is stored and shared only as far as no clean has overtaken it.

use imip_cache::Limits;
use imip_sim::{Item, Obstacle, Question, Scope, Tag};
use imip_wire::Kind;

use crate::stage::{OTHER, PAGE, scenario, scenario_with};

const NO_ROOM: Limits = Limits { open_patterns: 0, ..Limits::HUB };

#[test]
fn a_clean_by_tag_drops_only_what_has_the_tag() {
    scenario(|s, [a, b]| {
        s.get(b, OTHER);
        s.change_origin(|manner| manner.featured_percent = 100);
        s.warm(&[a, b]);
        s.clean_all(a, Scope::Tag(Tag::Featured));
        assert!(!s.has_cached(b, Item::Object(PAGE)) && s.has_cached(b, OTHER));
    });
}

#[test]
fn a_clean_reaches_every_users_copy_or_only_one_users() {
    scenario(|s, [a, b]| {
        let [ann, bob] = [1, 2].map(|user| Item::ObjectFor(PAGE, user));
        assert!(!s.has_cached(b, ann) && !s.has_cached(b, bob));
        s.clean_all(a, Scope::User(1));
        assert!(!s.has_cached(b, ann) && s.has_cached(b, bob));
        s.clean(a);
        assert!(!s.has_cached(b, ann) && !s.has_cached(b, bob));
    });
}

#[test]
fn an_answer_whose_tag_was_cleaned_meanwhile_goes_only_to_those_who_asked_before() {
    scenario(|s, [a]| {
        let (early, late) = (s.add_site(a.hub), s.add_site(a.hub));
        s.settle().unwrap();
        s.change_origin(|manner| manner.featured_percent = 100);
        let first = s.begin_slow_read(a, 0.3);
        let before = s.ask(early.mid, Question::read(PAGE));
        s.pass(0.02);
        s.clean_all(a, Scope::Tag(Tag::Featured));
        let after = s.ask(late.mid, Question::read(PAGE));
        s.all_succeed(&[first, before, after]);
        assert!([a, early, late].into_iter().all(|site| s.read(site).is_response()));
        s.check().unwrap();
        assert_eq!(s.answer(first), s.answer(before));
    });
}

#[test]
fn a_clean_of_another_tag_leaves_a_fetch_alone() {
    scenario(|s, [a, b]| {
        let slow = s.begin_slow_read(b, 0.3);
        s.clean_all(a, Scope::Tag(Tag::Featured));
        s.wait(slow);
        assert!(s.has_cached(b, Item::Object(PAGE)));
    });
}

#[test]
fn a_round_that_does_not_fit_fences_the_fetches_in_flight() {
    scenario_with(NO_ROOM, |s, [a, b]| {
        let slow = s.begin_slow_read(b, 0.3);
        s.clean(a);
        s.wait(slow);
        s.read(b);
    });
}

#[test]
fn a_round_that_does_not_fit_fences_later_fetches_too() {
    scenario_with(NO_ROOM, |s, [a, b, c]| {
        s.warm(&[a]);
        s.obstruct(b.hub, a.hub, Obstacle::StallAt(Kind::CleanBegin));
        let clean = s.begin_clean(b);
        assert_eq!(s.read(c).hit(), Some("h1"));
        s.heal();
        s.confirm(clean);
        s.read(c);
    });
}

#[test]
fn a_fetch_that_outlasts_the_log_of_rounds_is_not_stored() {
    scenario_with(Limits { logged_patterns: 1, ..Limits::HUB }, |s, [a]| {
        let slow = s.begin_slow_read(a, 0.3);
        s.clean(a);
        s.clean_all(a, Scope::Object(7));
        s.wait(slow);
        s.read(a);
    });
}

#[test]
fn what_a_restarted_hub_fetches_without_a_lease_is_not_served_once_it_has_one() {
    scenario(|s, [a, b, c]| {
        s.warm(&[a]);
        s.obstruct(c.hub, a.hub, Obstacle::StallAt(Kind::CleanBegin));
        let clean = s.begin_clean(c);
        s.cut(&[b.hub], &[c.hub]);
        s.restart(b.hub);
        let newcomer = s.add_site(b.hub);
        s.pass(0.3);
        assert_eq!(s.read(newcomer).hit(), Some("h1"));
        s.clear(c.hub, a.hub, &Obstacle::StallAt(Kind::CleanBegin));
        s.confirm(clean);
        s.recover_and_read(&[newcomer]);
    });
}
