//! A herd costs the origin a few fetches: with or without a lease, during a round, and whatever else is broken.

use std::time::Duration;

use super::Violation;
use crate::{Answer, Call, History, Topic, Work};

/// Equal requests that one mid sends within this time are a herd.
const TOGETHER: Duration = Duration::from_micros(10);
/// The fetch that the first one starts, the next one for all who may not have its answer, and one for good measure.
const MOST_FETCHES: usize = 3;
/// An answer that expires sooner may do so on its way, and then cannot be shared.
const LONG_TTL: Duration = Duration::from_secs(60);

pub(super) fn check(history: &History) -> Result<(), Violation> {
    // An answer that a daemon cannot trust to be cacheable is not shared.
    if history.has_clock_stepped || history.has_congestion {
        return Ok(());
    }
    let is_together = |a: &Call, b: &Call| {
        a.asker == b.asker && a.topic == b.topic && a.sent.zip(b.sent).is_some_and(|(a, b)| a <= b && b - a < TOGETHER)
    };
    let mut end = 0;
    for herd in history.calls.chunk_by(is_together) {
        end += herd.len();
        let ids = end - herd.len()..end;
        if herd.len() <= MOST_FETCHES || herd[0].mux.is_none() || !herd.iter().all(is_patient) {
            continue;
        }
        let fetches = ids.clone().filter(|id| history.works_for(*id).next().is_some()).count();
        if fetches > MOST_FETCHES && is_always_shareable(history, &herd[0]) {
            return Err(Violation::new("herd", format!("the equal calls {ids:?} cost {fetches} fetches")));
        }
    }
    Ok(())
}

/// One whose time runs out does not go on waiting for the others.
fn is_patient(call: &Call) -> bool {
    !call.never_waits && call.took().is_some_and(|took| took < call.timeout.mul_f64(0.85))
}

/// Whether every fetch of this call's key gave an answer that others could have.
fn is_always_shareable(history: &History, call: &Call) -> bool {
    let Topic::Read(item) = call.topic else { return false };
    let is_cacheable = |work: &Work| work.expires.is_some_and(|expires| expires - work.began > LONG_TTL);
    let mut equal_calls = history.calls.iter().filter(|other| other.topic == call.topic);
    history.works_on(item).all(is_cacheable)
        && equal_calls.all(|other| !matches!(other.answer(), Some(Answer::Failed(_) | Answer::NotTaken)))
}
