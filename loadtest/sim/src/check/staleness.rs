//! The promise: after a confirmed clean, no request gets a response that a mid began before the clean was sent.

use super::Violation;
use crate::history::At;
use crate::{Answer, History};

pub(super) fn check(history: &History) -> Result<(), Violation> {
    let confirmed = history.calls.iter().enumerate().filter(|(_, call)| call.answer() == Some(&Answer::Confirmed));
    for (clean_id, clean) in confirmed {
        let (Some(sent), Some(confirmed)) = (clean.sent, clean.answered()) else { continue };
        let stale = history
            .responses()
            .filter(|(_, _, asked, _)| !history.splits.iter().any(|split| split.contains(asked)))
            .find(|(_, read, asked, work)| clean.cleans(read) && confirmed < *asked && work.began < sent);
        if let Some((read_id, read, asked, work)) = stale {
            let [began, sent, confirmed, asked] = [work.began, sent, confirmed, asked].map(At);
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
