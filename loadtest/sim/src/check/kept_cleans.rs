//! A clean that could not be confirmed is still carried out once the cluster is whole again.

use imip_wire::{Code, Instant};

use super::Violation;
use crate::history::At;
use crate::{Answer, Call, History};

/// Checks the reads made since the cluster came to rest at `rested` against every clean that a daemon had taken on.
pub fn kept_cleans_have_run(history: &History, rested: Instant) -> Result<(), Violation> {
    for (clean_id, clean) in history.calls.iter().enumerate().filter(|(_, call)| is_kept(history, call, rested)) {
        let missed = history
            .responses()
            .find(|(_, read, asked, work)| clean.cleans(read) && rested < *asked && Some(work.began) < clean.sent);
        if let Some((read_id, _, _, work)) = missed {
            let began = At(work.began);
            let detail = format!("call {clean_id} was never run: call {read_id} got what a mid began at {began}");
            return Err(Violation::new("lost clean", detail));
        }
    }
    Ok(())
}

fn is_kept(history: &History, call: &Call, rested: Instant) -> bool {
    match call.answers.first().filter(|(when, _)| *when < rested) {
        Some((_, Answer::Unreached(_))) => true,
        // A mux answers these before the clean is on its disk, so they are lost if it is killed or cannot save.
        Some((when, Answer::Failed(failure))) if [Code::TIMED_OUT, Code::NO_HUB].contains(&failure.code) => {
            call.mux.is_some_and(|mux| !history.losses.iter().any(|(node, lost)| *node == mux && when <= lost))
        }
        _ => false,
    }
}
