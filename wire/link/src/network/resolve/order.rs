//! The order in which the sockets behind a name are tried.

use std::cmp::Reverse;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use foldhash::HashMap;

use super::srv::Record;

/// A mux that dials again this soon had no use for the hub that answered. After longer, the SRV priorities apply again.
const RETRY_WINDOW: Duration = Duration::from_secs(10);
const MAX_REMEMBERED: usize = 1024;

/// How to order sockets of equal priority. A host's IPv4 addresses always come before its IPv6 addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The same on every node. New hubs that share a name thus all meet at one of them, and cannot form separate pairs.
    Fixed,
    /// Drawn by the weights of SRV records, as in RFC 2782, so that muxes spread over the hubs.
    Random,
}

impl Order {
    pub(super) fn arrange_records(self, records: &mut [Record], random: &mut Rng) {
        records
            .sort_by_cached_key(|record| (record.priority, Reverse(record.weight), record.target.clone(), record.port));
        if self == Self::Fixed {
            return;
        }
        for equals in records.chunk_by_mut(|one, other| one.priority == other.priority) {
            for place in 0..equals.len() {
                let drawn = draw(&equals[place..], random);
                equals.swap(place, place + drawn);
            }
        }
    }

    /// Also removes duplicates.
    pub(super) fn arrange_sockets(self, sockets: &mut Vec<SocketAddr>, random: &mut Rng) {
        sockets.sort();
        sockets.dedup();
        if self == Self::Random {
            random.shuffle(sockets);
            sockets.sort_by_key(SocketAddr::is_ipv6);
        }
    }
}

/// Picks a record with a chance in proportion to its weight. Those of weight 0 come only when no other is left.
fn draw(records: &[Record], random: &mut Rng) -> usize {
    let weights = || records.iter().map(|record| u64::from(record.weight));
    let total: u64 = weights().sum();
    if total == 0 {
        return random.usize(..records.len());
    }
    let (lot, mut sum) = (random.u64(..total), 0);
    let passes_lot = |weight| {
        sum += weight;
        sum > lot
    };
    weights().position(passes_lot).unwrap_or(0)
}

/// Remembers when each socket last gave a link, so that repeated dials of one name reach each hub behind it in turn.
#[derive(Debug, Default)]
pub(in crate::network) struct Rotation {
    reached: HashMap<SocketAddr, Instant>,
}

impl Rotation {
    /// Moves the sockets that have given links to the end, with the latest last.
    pub(in crate::network) fn arrange(&self, sockets: &mut [SocketAddr], order: Order, now: Instant) {
        let counts = |reached: &&Instant| order == Order::Fixed || now - **reached < RETRY_WINDOW;
        sockets.sort_by_key(|socket| self.reached.get(socket).filter(counts).copied());
    }

    pub(in crate::network) fn record(&mut self, socket: SocketAddr, now: Instant) {
        if self.reached.len() >= MAX_REMEMBERED {
            self.reached.clear();
        }
        self.reached.insert(socket, now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How often each of these priorities and weights comes first, in 10,000 draws.
    fn firsts<const N: usize>(records: [(u16, u16); N]) -> [usize; N] {
        let (mut random, mut counts) = (Rng::with_seed(1), [0; N]);
        let record = |(port, (priority, weight))| Record { priority, weight, target: "a.".to_owned(), port };
        let mut records: Vec<_> = (0..).zip(records).map(record).collect();
        for _ in 0..10_000 {
            Order::Random.arrange_records(&mut records, &mut random);
            counts[usize::from(records[0].port)] += 1;
        }
        counts
    }

    #[test]
    fn the_lowest_priority_is_drawn_by_weight() {
        assert!(matches!(firsts([(1, 1), (1, 3), (1, 0), (2, 100)]), [2300..2700, 7300..7700, 0, 0]));
        assert!(matches!(firsts([(0, 0), (0, 0)]), [4700..5300, 4700..5300]));
    }

    #[test]
    fn a_hub_rotates_for_ever_and_a_mux_only_while_it_retries() {
        let [first, second] = [1, 2].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        let (mut rotation, start) = (Rotation::default(), Instant::now());
        rotation.record(first, start);
        let next = |order, after| {
            let mut sockets = [first, second];
            rotation.arrange(&mut sockets, order, start + after);
            sockets[0]
        };
        assert_eq!(next(Order::Fixed, RETRY_WINDOW * 100), second);
        assert_eq!([next(Order::Random, RETRY_WINDOW / 2), next(Order::Random, RETRY_WINDOW)], [second, first]);
    }
}
