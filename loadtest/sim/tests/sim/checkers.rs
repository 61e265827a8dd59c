//! Each checker objects to a history that has been falsified in its way.

use imip_sim::{Answer, History, Item, Question, Scope, Tag, Topic, Work, check};
use imip_wire::Code;

use crate::stage::{PAGE, scenario, secs};

/// The calls of the history below.
const OLD_READ: usize = 0;
const CLEAN: usize = 1;
const NEW_READ: usize = 2;
const ORDER: usize = 3;

fn objects(checker: &str, falsify: fn(&mut History)) {
    scenario(|s, [a]| {
        for question in [Question::read(PAGE), Question::clean(PAGE), Question::read(PAGE), Question::order()] {
            s.call(a.mid, question);
            s.pass(0.1);
        }
        let (mut history, later) = (s.history().clone(), s.now() + secs(31.0));
        falsify(&mut history);
        let rested = history.calls[CLEAN].answered().unwrap() + secs(0.01);
        let verdict = check::safety(&history, later).and(check::kept_cleans_have_run(&history, rested));
        assert_eq!(verdict.map_err(|violation| violation.checker), Err(checker));
    });
}

fn serve_the_old_copy(history: &mut History) {
    history.calls[NEW_READ].answers[0].1 = history.calls[OLD_READ].answers[0].1.clone();
}

#[test]
fn a_stale_read_is_seen() {
    objects("stale read", serve_the_old_copy);
}

#[test]
fn a_page_that_is_built_from_a_stale_part_is_seen() {
    objects("stale read", |history| {
        history.calls[CLEAN].topic = Topic::Clean(Scope::Tag(Tag::Row(PAGE)));
        history.calls[NEW_READ].topic = Topic::Read(Item::Page(PAGE));
        history.works[1].parts.push(0);
    });
}

#[test]
fn an_announced_clean_that_never_ran_is_seen() {
    objects("lost clean", |history| {
        serve_the_old_copy(history);
        history.calls[CLEAN].topic = Topic::Announce(Scope::Object(PAGE));
        history.calls[CLEAN].answers[0].1 = Answer::Announced;
    });
}

#[test]
fn a_herd_that_reaches_the_origin_is_seen() {
    objects("herd", |history| {
        for _ in 0..4 {
            history.works.push(Work { call: history.calls.len(), ..history.works[0].clone() });
            history.calls.push(history.calls[OLD_READ].clone());
        }
    });
}

#[test]
fn an_order_that_is_begun_long_after_its_timeout_is_seen() {
    objects("late order", |history| history.works[2].began = history.works[2].began + secs(31.0));
}

#[test]
fn an_unconfirmed_clean_that_never_ran_is_seen() {
    objects("lost clean", |history| {
        serve_the_old_copy(history);
        history.calls[CLEAN].answers[0].1 = Answer::Unreached("h2".into());
    });
}

#[test]
fn an_entry_that_outlives_its_ttl_is_seen() {
    objects("expired", |history| {
        serve_the_old_copy(history);
        history.calls[CLEAN].answers[0].1 = Answer::Disconnected;
        history.works[0].expires = history.calls[CLEAN].sent;
    });
}

#[test]
fn an_order_that_was_carried_out_twice_or_denied_is_seen() {
    objects("unsafe repeat", |history| history.works.push(history.works[2].clone()));
    objects("unsafe repeat", |history| history.calls[ORDER].answers[0].1 = Answer::NotTaken);
}

#[test]
fn a_missing_second_late_or_foreign_answer_is_seen() {
    objects("one answer", |history| history.calls[ORDER].answers.clear());
    objects("one answer", |history| history.calls[ORDER].answers.extend_from_within(..));
    objects("one answer", |history| history.calls[ORDER].answers[0].0 = history.works[2].began + secs(31.0));
    objects("one answer", |history| history.calls[ORDER].answers = history.calls[NEW_READ].answers.clone());
    objects("one answer", |history| history.calls[ORDER].answers[0].1 = Answer::Failed(Code::MALFORMED.because("?")));
}

#[test]
fn a_cluster_that_does_not_come_to_rest_is_seen() {
    scenario(|s, [a, b, _]| {
        s.cut(&[a.hub], &[b.hub]);
        s.pass(3.0);
        assert_eq!(s.settle().map_err(|violation| violation.checker), Err("recovery"));
    });
}
