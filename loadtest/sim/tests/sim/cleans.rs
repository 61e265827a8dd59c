//! Cleans in numbers, and cleans that have to be kept.

use imip_cache::Limits;
use imip_sim::{CallId, Item, Question, Scope};
use imip_wire::Code;

use crate::stage::{OTHER, PAGE, Site, scenario, scenario_with, secs};

#[test]
fn cleans_share_rounds_and_each_hears_how_many_copies_it_dropped() {
    scenario(|s, [a, b, _]| {
        s.clean(a);
        s.warm(&[a, b]);
        let before = s.traffic().others;
        let cleans: Vec<CallId> = (0..50).rev().map(|object| s.ask(a.mid, Question::clean(object))).collect();
        s.all_succeed(&cleans);
        // Each has its own message and its answer. A round of its own would take six more.
        assert!(s.traffic().others - before < 50 * 2 + 40);
        let dropped: Vec<u64> = cleans.iter().rev().map(|clean| s.history().calls[*clean].dropped.unwrap()).collect();
        assert_eq!((dropped[PAGE as usize], dropped.iter().sum::<u64>()), (4, 4), "two hubs and two muxes had it");
    });
}

#[test]
fn a_mux_goes_on_cleaning_after_many_windows_of_cleans() {
    scenario(|s, [a]| {
        let long = Question::clean(PAGE).with("tags", "x".repeat(8_000)).within(secs(1.0));
        let cleans = [(); 20].map(|()| s.ask(a.mid, long.clone()));
        s.all_succeed(&cleans);
    });
}

#[test]
fn a_clean_that_a_full_hub_turns_away_is_sent_again() {
    scenario(|s, [a]| {
        let flooders: [Site; 17] = std::array::from_fn(|_| s.add_site(a.hub));
        s.settle().unwrap();
        s.warm(&flooders[..1]);
        s.get(a, OTHER);
        s.pause(flooders[0].mux);
        flooders[1..].iter().for_each(|site| (0..256).for_each(|_| _ = s.ask(site.mid, Question::clean(PAGE))));
        s.pass(0.1);
        assert_eq!(s.status(a.hub).unwrap().queues.cleans, 4096);
        s.clean_all(a, Scope::Object(2));
        assert!(!s.has_cached(a, OTHER));
    });
}

#[test]
fn a_mux_says_that_a_clean_is_kept_only_once_it_is_on_disk() {
    scenario(|s, [a, b]| {
        s.warm(&[a]);
        s.isolate(b.mux);
        let clean = Question::clean(PAGE).within(secs(0.3));
        assert_eq!(s.call(b.mid, clean).code(), Some(Code::TIMED_OUT));
        s.restart(b.mux);
        s.close_links(b.hub, b.mux);
        s.pass(3.0);
        s.recover_and_read(&[a]);
    });
}

#[test]
fn a_mux_that_cannot_keep_a_clean_says_so() {
    scenario(|s, [a]| {
        s.set_disk_failing(a.mux, true);
        s.part(a.hub, a.mux);
        assert_eq!(s.call(a.mid, Question::clean(PAGE).within(secs(0.3))).code(), Some(Code::OVERLOADED));
    });
}

#[test]
fn kept_cleans_that_overflow_are_widened_as_little_as_they_can_be() {
    scenario_with(Limits { pending_cleans: 4, ..Limits::HUB }, |s, [a, b]| {
        s.warm(&[a]);
        s.get(a, Item::Fragment(PAGE));
        s.isolate(b.mux);
        s.part(b.hub, b.mux);
        for object in PAGE..PAGE + 9 {
            assert_eq!(s.call(b.mid, Question::clean(object).within(secs(0.1))).code(), Some(Code::NO_HUB));
        }
        assert!(s.status(b.mux).unwrap().queues.unconfirmed_cleans <= 4);
        s.recover_and_read(&[a]);
        assert!(s.has_cached(a, Item::Fragment(PAGE)));
    });
}
