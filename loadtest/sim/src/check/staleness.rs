//! The promise: after a confirmed clean, no request gets anything that a mid began before the clean was sent.

use super::Violation;
use crate::history::At;
use crate::{Answer, History, Topic};

pub(super) fn check(history: &History) -> Result<(), Violation> {
    let is_judged = |asked| !history.splits.iter().any(|split| split.contains(&asked));
    let reads: Vec<_> = history.responses().filter(|(_, _, asked, _)| is_judged(*asked)).collect();
    for (clean_id, clean) in history.calls.iter().enumerate() {
        let (Topic::Clean(scope), Some(sent), [(confirmed, Answer::Confirmed), ..]) =
            (clean.topic, clean.sent, &clean.answers[..])
        else {
            continue;
        };
        for (read_id, read, asked, work) in reads.iter().filter(|(_, _, asked, _)| confirmed < asked) {
            let Some(began) = history.oldest_covered(scope, work).filter(|began| *began < sent) else { continue };
            let [began, sent, confirmed, asked] = [began, sent, *confirmed, *asked].map(At);
            let cache = read.answer().and_then(Answer::hit).unwrap_or("a shared fetch");
            return Err(Violation::new(
                "stale read",
                format!(
                    "call {read_id}, made at {asked}, got from {cache} what a mid began at {began}; \
                     call {clean_id} cleaned that at {sent} and was confirmed at {confirmed}"
                ),
            ));
        }
    }
    Ok(())
}
