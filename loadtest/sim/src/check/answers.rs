//! Every request and clean gets exactly one answer, which is its own and comes in time.

use std::time::Duration;

use imip_wire::{Code, Instant};

use super::Violation;
use crate::{Answer, Call, History, Topic};

/// For a late timer, the turn of a link after a pause, and the way over the Unix socket.
const SLACK: Duration = Duration::from_millis(150);

/// A clean that has timed out is said to be kept only once it is on disk: after the save under way, and its own.
const TO_KEEP: Duration = Duration::from_millis(600);

pub(super) fn check(history: &History, now: Instant) -> Result<(), Violation> {
    for (id, call) in history.calls.iter().enumerate() {
        let trouble = if call.answers.len() > 1 {
            "was answered more than once"
        } else if call.answer().is_some_and(|answer| !fits(history, call, answer)) {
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

fn fits(history: &History, call: &Call, answer: &Answer) -> bool {
    match answer {
        Answer::Response { work, .. } => {
            history.works.get(*work).is_some_and(|work| history.calls[work.call].topic == call.topic)
        }
        Answer::Confirmed | Answer::Unreached(_) => matches!(call.topic, Topic::Clean(_)),
        Answer::Done(_) => call.topic == Topic::Command,
        // Every question here is well formed, so code 2 means that two daemons misunderstood each other.
        Answer::Failed(failure) => failure.code != Code::MALFORMED,
        Answer::NotTaken | Answer::Disconnected => true,
        Answer::Nonsense(_) => false,
    }
}

/// Only a mid's wait has a bound, since no network lies between it and the daemon that keeps its time.
fn is_late(history: &History, call: &Call, now: Instant) -> bool {
    let (Some(mux), Some(sent)) = (call.mux, call.sent) else { return false };
    let ended = call.answered().unwrap_or(now);
    let holdups = history.holdups.iter().filter(|(node, ..)| *node == mux || *node == call.asker);
    let held_up = || holdups.map(|(_, from, to)| ended.min(*to) - sent.max(*from)).sum::<Duration>();
    let limit = call.timeout + SLACK + if matches!(call.topic, Topic::Clean(_)) { TO_KEEP } else { Duration::ZERO };
    ended - sent > limit && ended - sent > limit + held_up()
}
