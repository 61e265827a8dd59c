//! Seeded runs: traffic both ways under faults, then calm, then the checks. `ECS_SEEDS` sets how many.

use std::time::Duration;

use super::world::{A, B, T_CHK, World};
use crate::message::PART_BYTES;
use crate::sequencer::Direction;

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("ECS_SEEDS").map_or(150, |count| count.parse().unwrap())
}

/// Loses, doubles and reorders packets and crashes nodes, and calls `disturb` with each round's number.
fn storm(seed: u64, mut disturb: impl FnMut(&mut World, usize)) -> World {
    let mut world = World::new(seed);
    world.faults = world.random.f64() * 0.3;
    for round in 0..60 {
        let at = world.random.usize(..2);
        match world.random.u8(..10) {
            0 => world.crash(at),
            1 => {
                world.nodes[at].is_up ^= true;
                world.crash(at);
            }
            2 => world.nodes[at].processes ^= true,
            3 => {
                let length = world.random.u64(..6 * PART_BYTES as u64);
                world.send(at, length);
            }
            _ => {
                let count = world.random.usize(1..5);
                world.send_many(at, count);
            }
        }
        disturb(&mut world, round);
        let longest = if world.random.bool() { 30 } else { 2000 };
        let pause = world.random.u64(..longest);
        world.run(Duration::from_millis(pause));
    }
    world.faults = 0.0;
    for at in [A, B] {
        if !world.nodes[at].is_up {
            world.crash(at);
        }
        (world.nodes[at].is_up, world.nodes[at].processes) = (true, true);
    }
    world.run(T_CHK * 3);
    world
}

fn assert_all_arrived_once_in_order(world: &World, from: usize, seed: u64) {
    assert_eq!(world.processed_ids(1 - from), world.nodes[from].disk.handed_in, "seed {seed}");
    assert!(
        world.processed_numbers(1 - from).into_iter().zip(1..).all(|(seq, expected)| seq == expected),
        "seed {seed}"
    );
}

#[test]
fn messages_arrive_once_and_in_order_under_loss_duplication_reordering_and_crashes() {
    for seed in seeds() {
        let world = storm(seed, |world, round| {
            let at = world.random.usize(..2);
            if round % 5 == 0 {
                world.acknowledge_and_clean(at);
            }
            let disk = &mut world.nodes[at].disk;
            let waiting = (Direction::In, disk.counters.processed + world.random.u64(1..4));
            if round % 7 == 0 && disk.messages.contains_key(&waiting) {
                disk.damaged.insert(waiting);
            }
        });
        for at in [A, B] {
            assert_all_arrived_once_in_order(&world, at, seed);
            assert_eq!(world.problems(at, "RESTORED"), [""; 0], "seed {seed}");
        }
    }
}

#[test]
fn a_restored_node_gets_its_messages_again_and_loses_none_that_it_hands_in() {
    for seed in seeds() {
        let (mut backup, from, until) = (None, seed as usize % 30, 30 + seed as usize % 29);
        let world = storm(seed, |world, round| {
            if round == from {
                backup = Some(world.nodes[A].disk.clone());
            } else if let Some(backup) = backup.take_if(|_| round == until) {
                world.restore(A, backup);
            }
        });
        assert_all_arrived_once_in_order(&world, B, seed);
        let processed = world.processed_ids(B);
        assert!(world.nodes[A].disk.handed_in.iter().all(|id| processed.contains(id)), "seed {seed}: one is lost");
        assert!(processed.is_sorted_by(|one, next| one < next), "seed {seed}: a repeat, or out of order");
    }
}

#[test]
fn after_any_restores_of_both_nodes_a_resync_delivers_all_that_still_exists() {
    for seed in seeds() {
        let mut backups = Vec::new();
        let mut world = storm(seed, |world, _| {
            let at = world.random.usize(..2);
            backups.push((at, world.nodes[at].disk.clone()));
            if world.random.u8(..12) == 0 {
                let (at, backup) = backups[world.random.usize(..backups.len())].clone();
                world.restore(at, backup);
            }
        });
        world.with(A, |sequencer, step| sequencer.resync(step));
        world.run(T_CHK);
        for from in [A, B] {
            let (sender, processed) = (&world.nodes[from].disk, world.processed_ids(1 - from));
            assert_eq!(sender.counters.sent, world.nodes[1 - from].disk.counters.received, "seed {seed}");
            assert!(sender.handed_in.iter().all(|id| processed.contains(id)), "seed {seed}: one is lost");
        }
    }
}
