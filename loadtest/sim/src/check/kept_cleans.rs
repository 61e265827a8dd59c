//! A clean that could not be confirmed, or was only announced, is still carried out once the cluster is whole again.

use imip_wire::{Code, Instant};

use super::Violation;
use crate::history::At;
use crate::{Answer, Call, History, Scope, Topic};

/// Checks the reads made since the cluster came to rest at `rested` against every clean that a daemon had taken on.
pub fn kept_cleans_have_run(history: &History, rested: Instant) -> Result<(), Violation> {
    let reads: Vec<_> = history.responses().filter(|(_, _, asked, _)| rested < *asked).collect();
    for (clean_id, clean) in history.calls.iter().enumerate() {
        let Some((scope, changed)) = change_behind(history, clean, rested) else { continue };
        for (read_id, _, _, work) in &reads {
            if let Some(began) = history.oldest_covered(scope, work).filter(|began| *began < changed).map(At) {
                let detail = format!("call {clean_id} was never run: call {read_id} got what a mid began at {began}");
                return Err(Violation::new("lost clean", detail));
            }
        }
    }
    Ok(())
}

/// If the cluster has promised to run this call's clean: what has changed, and the latest time at which it may have.
fn change_behind(history: &History, call: &Call, rested: Instant) -> Option<(Scope, Instant)> {
    let (sent, (_, answer)) = (call.sent?, call.answers.first().filter(|(when, _)| *when < rested)?);
    match (call.topic, answer) {
        (Topic::Clean(scope), Answer::Unreached(_)) => Some((scope, sent)),
        (Topic::Clean(scope), Answer::Failed(failure)) if call.mux.is_some() => {
            [Code::TIMED_OUT, Code::NO_HUB].contains(&failure.code).then_some((scope, sent))
        }
        // Announcements are held in memory, so they can be lost if both the mux and hubs go.
        (Topic::Announce(_), _) if history.has_hub_stopped && history.has_stopped(call.mux, rested) => None,
        (Topic::Announce(scope), Answer::Announced) => {
            let own_cleans =
                history.calls.iter().filter(|it| it.asker == call.asker && it.topic == Topic::Clean(scope));
            // A clock that is 2% fast runs it that much early.
            let timeout = sent + call.timeout.mul_f64(0.97);
            Some((scope, own_cleans.filter_map(|it| it.sent).filter(|at| sent < *at).fold(timeout, Instant::min)))
        }
        _ => None,
    }
}
