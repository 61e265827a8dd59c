//! Keys drawn by popularity.

use std::sync::Arc;

/// Draws keys from `0..count`, key `k` with a weight of `1 / (k + 1)^exponent`.
#[derive(Clone, Debug)]
pub struct Zipf {
    count: u64,
    /// The running sum of the weights; empty when all are equal.
    sums: Arc<[f64]>,
}

impl Zipf {
    /// `count` keys, at least one. An exponent of 0 makes them equally popular.
    pub fn new(count: u64, exponent: f64) -> Self {
        let ranks = 1..=if exponent == 0.0 { 0 } else { count };
        let sums = ranks.scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-exponent);
            Some(*sum)
        });
        Self { count: count.max(1), sums: sums.collect() }
    }

    /// The next key.
    pub fn draw(&self, random: &mut fastrand::Rng) -> u64 {
        let Some((total, sums)) = self.sums.split_last() else { return random.u64(..self.count) };
        let point = random.f64() * total;
        sums.partition_point(|sum| *sum <= point) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_shares<const N: usize>(exponent: f64, weights: [f64; N]) {
        const DRAWS: usize = 100_000;
        let (zipf, mut random, mut counts) = (Zipf::new(N as u64, exponent), fastrand::Rng::with_seed(1), [0.0; N]);
        (0..DRAWS).for_each(|_| counts[zipf.draw(&mut random) as usize] += 1.0);
        for (count, weight) in counts.iter().zip(weights) {
            let expected = weight / weights.iter().sum::<f64>();
            assert!((count / DRAWS as f64 - expected).abs() < 0.01, "{counts:?} for the exponent {exponent}");
        }
    }

    #[test]
    fn popularity_falls_with_a_power_of_the_rank() {
        assert_shares(1.0, [12.0, 6.0, 4.0, 3.0]);
        assert_shares(2.0, [36.0, 9.0, 4.0]);
    }

    #[test]
    fn an_exponent_of_zero_is_uniform() {
        assert_shares(0.0, [1.0; 5]);
    }

    #[test]
    fn a_single_key_is_always_drawn() {
        assert_shares(0.99, [1.0]);
    }
}
