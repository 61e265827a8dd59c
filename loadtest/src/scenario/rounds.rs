//! Alternating rounds. A machine's speed drifts, so a sample is only ever compared with those of its own round.

use std::time::Duration;

use anyhow::Result;

use super::Bench;
use crate::load::{Sample, Target, Workload};
use crate::progress;
use crate::report::{Side, Spread, Unit};

/// What is read from each sample.
#[derive(Clone, Copy, Debug)]
pub enum Metric {
    /// Answers per second.
    Rate,
    /// The median latency.
    Median,
    /// The latency that one in a hundred exceeds.
    P99,
}

impl Metric {
    fn read(self, sample: &Sample) -> f64 {
        match self {
            Self::Rate => sample.rate(),
            Self::Median => sample.latency.micros_at(0.5),
            Self::P99 => sample.latency.micros_at(0.99),
        }
    }

    fn unit(self) -> Unit {
        match self {
            Self::Rate => Unit::PerSecond,
            Self::Median => Unit::MedianMicros,
            Self::P99 => Unit::P99Micros,
        }
    }
}

/// One side of a comparison.
pub struct Contender<'a> {
    name: String,
    measure: Box<dyn FnMut(Duration) -> Result<Sample> + 'a>,
}

impl<'a> Contender<'a> {
    /// `measure` takes one sample, of about the length that it is given.
    pub fn new(name: impl Into<String>, measure: impl FnMut(Duration) -> Result<Sample> + 'a) -> Self {
        Self { name: name.into(), measure: Box::new(measure) }
    }

    /// Runs `workload` against `target`.
    pub fn running(target: &Target, workload: &Workload) -> Self {
        let (target, workload) = (target.clone(), workload.clone());
        Self::new(target.name.clone(), move |duration| target.measure(&workload.clone().lasting(duration)))
    }
}

impl Bench {
    /// Warms each contender up, then samples all of them in every round, with another going first each time.
    pub fn alternate<const N: usize>(&self, metric: Metric, mut contenders: [Contender<'_>; N]) -> Result<[Side; N]> {
        for contender in &mut contenders {
            progress::detail(format_args!("{}: warming up", contender.name));
            (contender.measure)(self.round.min(Duration::from_millis(300)))?;
        }
        let mut samples = [const { Vec::new() }; N];
        for round in 0..self.rounds {
            for index in (0..N).map(|turn| (round + turn) % N) {
                progress::round(Some((round + 1, self.rounds)));
                samples[index].push((contenders[index].measure)(self.round)?);
            }
        }
        progress::round(None);
        Ok(std::array::from_fn(|index| summarize(&contenders[index].name, metric, &samples[index])))
    }
}

fn summarize(name: &str, metric: Metric, samples: &[Sample]) -> Side {
    let median_cpu = |cpu: fn(&Sample) -> Option<Duration>| {
        let each = samples.iter().map(|sample| Some(sample.micros_each(cpu(sample)?)));
        each.collect::<Option<Vec<f64>>>().map(|each| Spread::of(each).median)
    };
    Side {
        name: name.into(),
        unit: metric.unit(),
        value: Spread::of(samples.iter().map(|sample| metric.read(sample)).collect()),
        server_cpu_micros: median_cpu(|sample| sample.server_cpu),
        client_cpu_micros: median_cpu(|sample| Some(sample.client_cpu)),
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;
    use crate::scenario::Replay;
    use crate::system::Programs;

    #[test]
    fn the_order_changes_every_round_and_the_warm_up_is_not_counted() {
        let programs = Programs { folder: ".".into(), hub_flags: Vec::new(), mux_flags: Vec::new() };
        let replay = Replay { traces: Vec::new(), cache_bytes: 0, body_bytes: 0 };
        let bench = Bench { programs, rounds: 3, round: Duration::from_secs(1), quick: false, replay };
        let order = &RefCell::new(String::new());
        let contender = |name: char| {
            Contender::new(name, move |_| {
                order.borrow_mut().push(name);
                let mut sample = Sample { elapsed: Duration::from_secs(1), ..Sample::default() };
                order.borrow().chars().for_each(|_| sample.latency.record(Duration::ZERO));
                Ok(sample)
            })
        };
        let [a, b] = bench.alternate(Metric::Rate, [contender('a'), contender('b')]).unwrap();
        assert_eq!(*order.borrow(), ["ab", "ab", "ba", "ab"].concat());
        assert_eq!((a.value.rounds, b.value.rounds), (vec![3.0, 6.0, 7.0], vec![4.0, 5.0, 8.0]));
    }
}
