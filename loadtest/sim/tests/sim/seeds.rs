//! Whole runs, drawn from seeds.

use std::cell::RefCell;
use std::rc::Rc;

use imip_sim::chaos::{self, Fault, Stats};

const SEEDS: u64 = 500;

fn trace(seed: u64) -> (Vec<String>, Stats) {
    let (lines, mut stats) = (Rc::new(RefCell::new(Vec::new())), Stats::default());
    let written = Rc::clone(&lines);
    chaos::run(seed, Some(Box::new(move |line| written.borrow_mut().push(line.to_string()))), &mut stats).unwrap();
    (lines.take(), stats)
}

#[test]
fn random_runs_break_no_rule_though_everything_happens_in_them() {
    let mut stats = Stats::default();
    for seed in 0..SEEDS {
        if let Err(violation) = chaos::run(seed, None, &mut stats) {
            panic!("{violation}\nsee it with: cargo run -p imip-sim -- replay {seed} --trace");
        }
    }
    assert!(stats.runs.keys().copied().eq(1..=7), "{stats}");
    assert!(Fault::ALL.iter().all(|fault| stats.faults.get(fault) >= Some(&20)) && stats.forgotten >= 10, "{stats}");
    assert!(stats.kept_warm >= SEEDS / 20 && stats.undecoded_hits >= SEEDS, "{stats}");
    let often = [
        ("hit in a mid", 4),
        ("hit at a mux", 5),
        ("hit at a hub", 2),
        ("shared", 8),
        ("fetched", 10),
        ("filled", 5),
        ("confirmed", 5),
    ];
    assert!(often.iter().all(|(ending, per_seed)| stats.answers.get(ending) >= Some(&(per_seed * SEEDS))), "{stats}");
    let seldom =
        ["unreached", "not taken", "done", "busy", "expired copy", "cached error", "hit of a page", "announced"];
    assert!(seldom.iter().all(|ending| stats.answers.get(ending) >= Some(&30)), "{stats}");
    assert!([4, 5, 7, 8, 9].iter().all(|code| stats.codes.contains_key(code)), "{stats}");
}

#[test]
fn a_seed_replays_event_for_event_with_or_without_a_trace() {
    for seed in 0..30 {
        let (first, mut untraced) = (trace(seed), Stats::default());
        chaos::run(seed, None, &mut untraced).unwrap();
        assert!(first.0.len() > 500 && first == trace(seed) && first.1 == untraced, "seed {seed}");
    }
    assert_ne!(trace(0), trace(1));
}
