//! Every request and clean gets exactly one answer, which is its own and comes in time.

use std::time::Duration;

use imip_wire::{Code, Instant, MAX_TIMEOUT};

use super::Violation;
use crate::{Answer, Call, History, Topic};

/// For a late timer, the turn of a link after a pause, and the way over the Unix socket.
const SLACK: Duration = Duration::from_millis(150);

/// A clean that has timed out is said to be kept only once it is on disk: after the save under way, and its own.
const TO_KEEP: Duration = Duration::from_millis(600);

/// A mux says within this time whether the cluster has an announcement.
const TO_ANNOUNCE: Duration = Duration::from_secs(3);

pub(super) fn check(history: &History, now: Instant) -> Result<(), Violation> {
    for (id, call) in history.calls.iter().enumerate() {
        let trouble = if call.answers.len() > 1 || call.turns.len() > 1 {
            "was answered, or given the turn, more than once"
        } else if call.answers.first().is_some_and(|(when, answer)| !fits(history, call, answer, *when)) {
            "got an answer that does not fit it"
        } else if is_late(history, call, now) {
            "was not answered within its timeout"
        } else {
            continue;
        };
        return Err(Violation::new("one answer", format!("call {id} {trouble}: {call:?}")));
    }
    Ok(())
}

fn fits(history: &History, call: &Call, answer: &Answer, when: Instant) -> bool {
    let is_disturbed = history.has_congestion || history.has_stopped(call.mux, when);
    match answer {
        Answer::Response { work, .. } => {
            call.replaces != Some(*work)
                && history.works.get(*work).is_some_and(|work| history.calls[work.call].has_key_of(call))
        }
        Answer::Busy => call.is_fill() && (call.never_waits || !call.turns.is_empty() || is_disturbed),
        Answer::Confirmed | Answer::Unreached(_) => matches!(call.topic, Topic::Clean(_)),
        Answer::Announced => matches!(call.topic, Topic::Announce(_)),
        Answer::Done(_) => call.topic == Topic::Command,
        // Every question here is well formed, so code 2 means that two daemons misunderstood each other.
        Answer::Failed(failure) if failure.code == Code::MALFORMED => false,
        // A cache that is down never costs a `get_or_fill` its answer. Only a turn that lasts too long does.
        Answer::Failed(_) if call.is_fill() => is_disturbed || call.took() > Some(MAX_TIMEOUT.mul_f64(0.97)),
        Answer::Failed(_) | Answer::NotTaken | Answer::Disconnected => true,
        Answer::Nonsense(_) => false,
    }
}

/// Only a mid's wait has a bound, since no network lies between it and the daemon that keeps its time.
fn is_late(history: &History, call: &Call, now: Instant) -> bool {
    let (Some(mux), Some(sent)) = (call.mux, call.sent) else { return false };
    let exceeds = |from: Instant, to: Instant, limit: Duration| {
        to - from > limit + SLACK && to - from > limit + SLACK + history.held_up([mux, call.asker], from..to)
    };
    let ended = call.answered().unwrap_or(now);
    match (call.topic, call.turns.first()) {
        (_, Some(turn)) => exceeds(sent, *turn, call.timeout) || exceeds(*turn, ended, MAX_TIMEOUT),
        (Topic::Clean(_), _) => exceeds(sent, ended, call.timeout + TO_KEEP),
        (Topic::Announce(_), _) => exceeds(sent, ended, TO_ANNOUNCE),
        _ => exceeds(sent, ended, call.timeout),
    }
}
