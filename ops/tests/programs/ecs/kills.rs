//! The guarantee, with every daemon killed at random.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use imip_client::ecs::Node;
use imip_client::{Client, Options};

use super::{Network, runtime};
use crate::harness::{PATIENCE, Process, until};

const MESSAGES: u64 = 10_000;
const KILLS: u64 = 20;
/// The sender stays this close to the kills, so that each kill meets messages on their way.
const LEAD: u64 = MESSAGES / KILLS;

async fn connect(socket: &str) -> Client {
    Options::new(socket).wait_for_mux(PATIENCE).connect().await.unwrap()
}

/// Each of the 50 lanes sends its numbers in order, and repeats a call until it is answered.
async fn send_all(socket: &str, allowed: &'static AtomicU64) -> Vec<u64> {
    let node = Node::new(&connect(socket).await, "AA");
    let lanes = (0..50).map(|lane| {
        let node = node.clone();
        tokio::spawn(async move {
            let mut numbered = Vec::new();
            for number in (lane..MESSAGES).step_by(50) {
                let seq_num = loop {
                    if number < allowed.load(Ordering::Relaxed)
                        && let Ok(seq_num) = node.send_with_id("BB", &number.to_string(), number.to_string()).await
                    {
                        break seq_num;
                    }
                    tokio::time::sleep(Duration::from_millis(5)).await;
                };
                numbered.push((seq_num, number));
            }
            numbered
        })
    });
    let mut numbered = Vec::new();
    for lane in lanes.collect::<Vec<_>>() {
        numbered.extend(lane.await.unwrap());
    }
    numbered.sort_unstable();
    assert!(numbered.iter().map(|(seq_num, _)| *seq_num).eq(1..=MESSAGES), "a number was skipped or given twice");
    numbered.into_iter().map(|(_, number)| number).collect()
}

/// Starts afresh after every failure, as an application that was killed would.
async fn take_all(socket: &str, progress: &AtomicU64) -> Vec<u64> {
    let node = Node::new(&connect(socket).await, "BB");
    let (mut taken, mut acknowledged) = (Vec::new(), 0);
    while acknowledged < MESSAGES {
        // A take that finds nothing goes on waiting, so the last acknowledgement is repeated here.
        let is_last = taken.len() as u64 == MESSAGES;
        let messages = if is_last { Ok(Vec::new()) } else { node.inbox().take(64).await };
        for message in messages.unwrap_or_default() {
            let number: u64 = str::from_utf8(&message.first_piece).unwrap().parse().unwrap();
            assert!(message.seq_num > acknowledged, "{} came again after it was acknowledged", message.seq_num);
            match taken.get(message.seq_num as usize - 1) {
                Some(earlier) => assert_eq!(*earlier, number, "a repeat differs"),
                None => taken.push(number),
            }
            assert!(message.seq_num <= taken.len() as u64, "{} came out of order", message.seq_num);
        }
        if node.ack("AA", taken.len() as u64).await.is_ok() {
            acknowledged = taken.len() as u64;
        }
        progress.store(taken.len() as u64, Ordering::Relaxed);
    }
    taken
}

#[test]
fn ten_thousand_messages_arrive_in_order_while_daemons_are_killed_at_random() {
    static ALLOWED: AtomicU64 = AtomicU64::new(LEAD);
    static TAKEN: AtomicU64 = AtomicU64::new(0);
    let mut network = Network::new();
    let [aa, bb] = network.pair("T_CHK | 1\nT_SCN | 0.2");
    let (mut sender, mut receiver) = (aa.start(), bb.start());
    let (snc, vic) = (network.snc.address.clone(), network.vic.address.clone());
    let sent = std::thread::spawn(move || runtime().block_on(send_all(&snc, &ALLOWED)));
    let taken = std::thread::spawn(move || runtime().block_on(take_all(&vic, &TAKEN)));

    let mut random = fastrand::Rng::with_seed(5);
    let daemons: [&mut Process; 5] = [&mut sender, &mut receiver, &mut network.snc, &mut network.vic, &mut network.hub];
    let mut victims = [0, 0, 0, 1, 1, 1, 1, 2, 3, 4].repeat(KILLS as usize / 10);
    random.shuffle(&mut victims);
    for (kill, victim) in (0..).zip(victims) {
        let moment = kill * LEAD + random.u64(..LEAD / 2);
        until("messages flow", || TAKEN.load(Ordering::Relaxed) > moment || taken.is_finished());
        ALLOWED.fetch_add(LEAD, Ordering::Relaxed);
        std::thread::sleep(Duration::from_millis(random.u64(..30)));
        daemons[victim].restart();
    }
    until("all have arrived", || taken.is_finished());
    assert!(taken.join().unwrap() == sent.join().unwrap(), "a message differs from the one sent under its number");
}

#[test]
fn an_outbox_keeps_its_order_through_a_kill() {
    let network = Network::new();
    let [aa, bb] = network.pair("T_SCN | 0.2");
    let (mut sender, _receiver) = (aa.start(), bb.start());
    aa.await_mux();
    bb.await_mux();
    runtime().block_on(async {
        let mut outbox = Node::new(&connect(&network.snc.address).await, "AA").outbox("BB");
        for number in 1..=600_u64 {
            outbox.push(number.to_string()).await.unwrap();
            if number == 300 {
                sender.restart();
            }
        }
        assert_eq!(outbox.flush().await.unwrap(), Some(600));
        let (mut inbox, mut count) = (Node::new(&connect(&network.vic.address).await, "BB").inbox(), 0);
        while count < 600 {
            for message in inbox.take(1000).await.unwrap() {
                count += 1;
                assert_eq!((message.seq_num, &message.first_piece[..]), (count, count.to_string().as_bytes()));
            }
        }
    });
}
