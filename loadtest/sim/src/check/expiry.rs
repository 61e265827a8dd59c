//! No cache serves an answer for longer than its mid allows, whatever the wall clocks do.

use std::time::Duration;

use super::Violation;
use crate::history::At;
use crate::{Answer, History};

/// Times are written to the millisecond.
const ROUNDING: Duration = Duration::from_millis(2);
/// An expired copy passes this many caches at most. One whose wall clock is behind counts its window afresh.
const CACHES: u32 = 3;

pub(super) fn check(history: &History) -> Result<(), Violation> {
    let windows = if history.has_clock_stepped { CACHES } else { 1 };
    for (id, call, asked, work) in history.responses().filter(|(id, .., work)| work.call != *id) {
        let grace = if call.answer().is_some_and(Answer::is_stale) { work.grace * windows } else { Duration::ZERO };
        let detail = match work.expires {
            None => format!("call {id} shared the answer to call {}, which was not cacheable", work.call),
            Some(expires) if expires + grace + work.uncounted + ROUNDING < asked => {
                format!("call {id}, made at {}, got {:?}, which expired at {}", At(asked), call.answer(), At(expires))
            }
            Some(_) => continue,
        };
        return Err(Violation::new("expired", detail));
    }
    Ok(())
}
