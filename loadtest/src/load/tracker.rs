//! One generator thread's bookkeeping: what is due, what is in flight, and whether each answer is right. It does no
//! I/O and reads no clock.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::workload::{OpSource, Share};
use super::{Sample, Workload};
use crate::protocol::{Answer, Op, Scope, Source};

/// The most cleans of `clean_rate` that one thread has in flight.
const CLEANS_IN_FLIGHT: usize = 256;

/// The times at which a fixed rate wants its ops sent, whatever the server does.
struct Schedule {
    start: Duration,
    per_second: f64,
    next: u64,
    stride: u64,
}

impl Schedule {
    fn due(&self) -> Duration {
        let offset = Duration::try_from_secs_f64(self.next as f64 / self.per_second);
        self.start.saturating_add(offset.unwrap_or(Duration::MAX))
    }

    fn left_before(&self, end: Duration) -> u64 {
        let total = (end.saturating_sub(self.start).as_secs_f64() * self.per_second).ceil() as u64;
        total.saturating_sub(self.next).div_ceil(self.stride)
    }
}

/// A stream of ops: the workload's own, or the cleans beside them.
struct Stream {
    free_ids: VecDeque<usize>,
    schedule: Option<Schedule>,
}

impl Stream {
    /// If an op is due and an id is free, returns that id and the time from which the op's latency counts.
    fn pop_due(&mut self, now: Duration, end: Duration) -> Option<(usize, Duration)> {
        let due = self.schedule.as_ref().map_or(now, Schedule::due);
        if due > now || due >= end {
            return None;
        }
        let id = self.free_ids.pop_front()?;
        if let Some(schedule) = &mut self.schedule {
            schedule.next += schedule.stride;
        }
        Some((id, due))
    }

    fn next_due(&self) -> Option<Duration> {
        self.schedule.as_ref().filter(|_| !self.free_ids.is_empty()).map(Schedule::due)
    }
}

struct Pending {
    op: Op,
    due: Duration,
    sent: Duration,
    /// A body made before this time is stale.
    fresh_from: Duration,
}

pub(super) struct Tracker {
    source: OpSource,
    ops: Stream,
    cleans: Option<Stream>,
    /// The ops in flight, indexed by id. The ids from `op_ids` on belong to `cleans`.
    pending: Vec<Option<Pending>>,
    op_ids: usize,
    in_flight: usize,
    /// For each key, when the latest of its confirmed cleans was sent. `None` if the responder has another clock.
    cleaned: Option<HashMap<u64, Duration>>,
    end: Duration,
    closed: bool,
    sample: Sample,
}

impl Tracker {
    pub(super) fn new(workload: &Workload, share: Share, start: Duration, shares_clock: bool) -> Self {
        let op_ids = share.among(workload.in_flight).len();
        let all_ids = op_ids + workload.clean_rate.map_or(0, |_| CLEANS_IN_FLIGHT);
        let stream = |ids: std::ops::Range<usize>, rate: Option<f64>| Stream {
            free_ids: ids.collect(),
            schedule: rate.map(|per_second| Schedule {
                start,
                per_second,
                next: share.index as u64,
                stride: share.of as u64,
            }),
        };
        Self {
            source: OpSource::new(workload, share),
            ops: stream(0..op_ids, workload.rate),
            cleans: workload.clean_rate.map(|rate| stream(op_ids..all_ids, Some(rate))),
            pending: (0..all_ids).map(|_| None).collect(),
            op_ids,
            in_flight: 0,
            cleaned: shares_clock.then(HashMap::new),
            end: start.saturating_add(workload.duration),
            closed: false,
            sample: Sample::default(),
        }
    }

    /// The next op to send at `now`, with its id.
    pub(super) fn begin(&mut self, now: Duration) -> Option<(usize, Op)> {
        if self.closed || self.source.has_ended() {
            self.closed = true;
            return None;
        }
        let (id, due, op) =
            if let Some((id, due)) = self.cleans.as_mut().and_then(|cleans| cleans.pop_due(now, self.end)) {
                (id, due, self.source.next_clean()?)
            } else if let Some((id, due)) = self.ops.pop_due(now, self.end) {
                (id, due, self.source.next_op())
            } else {
                self.closed = now >= self.end;
                return None;
            };
        let fresh_from = match (op, &self.cleaned) {
            (Op::Get(object), Some(cleaned)) if object.cacheable => cleaned.get(&object.key).copied(),
            _ => None,
        };
        self.pending[id] = Some(Pending { op, due, sent: now, fresh_from: fresh_from.unwrap_or_default() });
        self.in_flight += 1;
        Some((id, op))
    }

    /// Judges an answer that was read just before `now`.
    pub(super) fn finish(&mut self, id: u64, answer: Answer<'_>, now: Duration) {
        let id = usize::try_from(id).unwrap_or(usize::MAX);
        let Some(pending) = self.pending.get_mut(id).and_then(Option::take) else {
            return self.sample.count_failure("an answer to no request", 1);
        };
        self.in_flight -= 1;
        let (stream, latencies) = match &mut self.cleans {
            Some(cleans) if id >= self.op_ids => (cleans, &mut self.sample.clean_latency),
            _ => (&mut self.ops, &mut self.sample.latency),
        };
        stream.free_ids.push_back(id);
        match (pending.op, answer) {
            (Op::Get(object), Answer::Body(body, source)) => match object.check_body(body) {
                Err(_) => return self.sample.count_failure("a wrong body", 1),
                Ok(Some(made)) if made < pending.fresh_from => {
                    return self.sample.count_failure("a stale body after a confirmed clean", 1);
                }
                Ok(_) => {
                    self.sample.near_hits += u64::from(source == Source::NearCache);
                    self.sample.far_hits += u64::from(source == Source::FarCache);
                }
            },
            (Op::Clean(object, Scope::Object), Answer::Done) => {
                if let Some(cleaned) = &mut self.cleaned {
                    let latest = cleaned.entry(object.key).or_default();
                    *latest = pending.sent.max(*latest);
                }
            }
            (Op::Put(_) | Op::Clean(..), Answer::Done) => {}
            (_, Answer::Failed(reason)) => return self.sample.count_failure(&reason, 1),
            _ => return self.sample.count_failure("an answer of the wrong kind", 1),
        }
        latencies.record(now.saturating_sub(pending.due));
    }

    /// When [`Self::begin`] must be called again, even if no answer arrives before then.
    pub(super) fn next_due(&self) -> Option<Duration> {
        let streams = std::iter::once(&self.ops).chain(&self.cleans);
        streams.filter_map(Stream::next_due).min().filter(|_| !self.closed).map(|due| due.min(self.end))
    }

    pub(super) fn in_flight(&self) -> usize {
        self.in_flight
    }

    pub(super) fn is_done(&self) -> bool {
        self.closed && self.in_flight == 0
    }

    pub(super) fn answered(&self) -> u64 {
        self.sample.latency.count()
    }

    pub(super) fn into_sample(mut self) -> Sample {
        if !self.source.has_ended() {
            self.sample.unsent = self.ops.schedule.map_or(0, |schedule| schedule.left_before(self.end));
        }
        self.sample
    }
}

#[cfg(test)]
mod tests;
