use super::*;
use crate::load::{Ops, Zipf};
use crate::object::Object;

const ALONE: Share = Share { index: 0, of: 1 };

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn begin_all(tracker: &mut Tracker, now: Duration) -> Vec<(usize, Op)> {
    std::iter::from_fn(|| tracker.begin(now)).collect()
}

/// Answers rightly, with a body that was made at `made`.
fn answer(tracker: &mut Tracker, (id, op): (usize, Op), made: Duration, now: Duration) {
    let Op::Get(object) = op else { return tracker.finish(id as u64, Answer::Done, now) };
    let mut body = Vec::new();
    object.write_body(made, &mut body);
    tracker.finish(id as u64, Answer::Body(&body, Source::Origin), now);
}

/// 1,000 requests a second for a second, one at a time, to a server that answers at once but stalls from 100 ms on.
fn stalled_until(stall_end: u64) -> Sample {
    let workload = Workload { rate: Some(1000.0), ..Workload::new(Ops::uncached(32), 1).lasting(ms(1000)) };
    let mut tracker = Tracker::new(&workload, ALONE, ms(0), true);
    let mut now = ms(0);
    while !tracker.is_done() {
        match tracker.begin(now) {
            Some(begun) if now == ms(100) => {
                now = ms(stall_end);
                assert!(tracker.begin(now).is_none());
                answer(&mut tracker, begun, now, now);
            }
            Some(begun) => answer(&mut tracker, begun, now, now),
            None => now = tracker.next_due().unwrap_or(now),
        }
    }
    tracker.into_sample()
}

#[test]
fn at_a_fixed_rate_a_stall_counts_against_every_request_that_it_delays() {
    let sample = stalled_until(600);
    assert_eq!((sample.latency.count(), sample.unsent), (1000, 0));
    for (quantile, expected_millis) in [(0.5, 0.0), (0.75, 250.0), (0.9, 400.0), (1.0, 500.0)] {
        assert!((sample.latency.micros_at(quantile) / 1000.0 - expected_millis).abs() < 2.0, "{quantile}");
    }
}

#[test]
fn requests_that_could_not_be_sent_by_the_end_are_counted() {
    let sample = stalled_until(2000);
    assert_eq!((sample.latency.count(), sample.unsent), (101, 899));
}

#[test]
fn a_closed_loop_keeps_its_number_in_flight_until_the_end() {
    let mut tracker = Tracker::new(&Workload::new(Ops::uncached(32), 3).lasting(ms(10)), ALONE, ms(0), true);
    let mut begun = begin_all(&mut tracker, ms(0));
    assert_eq!(begun.len(), 3);
    answer(&mut tracker, begun.remove(1), ms(1), ms(2));
    begun.extend(begin_all(&mut tracker, ms(2)));
    assert_eq!(begun.len(), 3);
    for begun in begun {
        assert!(!tracker.is_done());
        answer(&mut tracker, begun, ms(9), ms(10));
        assert!(tracker.begin(ms(10)).is_none());
    }
    assert!(tracker.is_done());
    assert_eq!(tracker.answered(), 4);
}

#[test]
fn threads_together_send_each_listed_op_once() {
    let workload = Workload::new(Ops::listed(10, |key| Op::Get(Object { key, bytes: 0, cacheable: true })), 30);
    let ops = |index| begin_all(&mut Tracker::new(&workload, Share { index, of: 3 }, ms(0), true), ms(0));
    let key = |(_, op)| if let Op::Get(object) = op { object.key } else { panic!("{op:?}") };
    let mut keys: Vec<u64> = (0..3).flat_map(ops).map(key).collect();
    keys.sort_unstable();
    assert_eq!(keys, Vec::from_iter(0..10));
}

#[test]
fn the_hit_ratio_is_the_share_of_cacheable_objects_and_the_others_never_repeat() {
    let workload = Workload::new(Ops::Mixed { bytes: 0, keys: Zipf::new(5, 1.0), hit_ratio: 0.8 }, 10_000);
    let begun = begin_all(&mut Tracker::new(&workload, ALONE, ms(0), true), ms(0));
    let uncacheable = begun.iter().filter_map(|(_, op)| match op {
        Op::Get(Object { key, cacheable: false, .. }) => Some(*key),
        _ => None,
    });
    let keys: Vec<u64> = uncacheable.collect();
    assert!((1850..2150).contains(&keys.len()), "{}", keys.len());
    assert!(keys.is_sorted_by(|earlier, later| earlier < later));
}

#[test]
fn wrong_failed_and_repeated_answers_are_not_counted_as_work() {
    let mut tracker = Tracker::new(&Workload::new(Ops::uncached(32), 3), ALONE, ms(0), true);
    let begun = begin_all(&mut tracker, ms(0));
    answer(&mut tracker, (begun[0].0, begun[1].1), ms(1), ms(1));
    tracker.finish(1, Answer::Failed("late".into()), ms(1));
    tracker.finish(1, Answer::Done, ms(1));
    tracker.finish(2, Answer::Done, ms(1));
    let sample = tracker.into_sample();
    assert_eq!(sample.latency.count(), 0);
    let reasons = Vec::from_iter(sample.failures.keys());
    assert_eq!(reasons, ["a wrong body", "an answer of the wrong kind", "an answer to no request", "late"]);
}

/// A clean is sent at 10 ms and confirmed at 20 ms. Returns the failures of a request sent at `asked`.
fn failures_around_a_clean(asked: u64, made: u64, shares_clock: bool) -> usize {
    let workload = Workload { clean_rate: Some(1.0), ..Workload::new(Ops::cached(32, 1), 1) };
    let mut tracker = Tracker::new(&workload, ALONE, ms(10), shares_clock);
    let clean = tracker.begin(ms(10)).unwrap();
    let early = (asked < 20).then(|| tracker.begin(ms(asked)).unwrap());
    answer(&mut tracker, clean, ms(20), ms(20));
    let request = early.unwrap_or_else(|| tracker.begin(ms(asked)).unwrap());
    answer(&mut tracker, request, ms(made), ms(40));
    tracker.into_sample().failures.len()
}

#[test]
fn a_body_is_stale_exactly_when_it_breaks_the_promise() {
    assert_eq!(failures_around_a_clean(30, 5, true), 1, "made before the clean, asked for after its answer");
    assert_eq!(failures_around_a_clean(15, 5, true), 0, "asked for before the clean was answered");
    assert_eq!(failures_around_a_clean(30, 15, true), 0, "made after the clean was sent");
    assert_eq!(failures_around_a_clean(30, 5, false), 0, "made by another machine's clock");
}
