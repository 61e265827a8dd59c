//! No cache serves a response after the life that its mid gave it, whatever the wall clocks do.

use std::time::Duration;

use super::Violation;
use crate::History;
use crate::history::At;

/// Times are written to the millisecond.
const ROUNDING: Duration = Duration::from_millis(2);

pub(super) fn check(history: &History) -> Result<(), Violation> {
    for (id, call, asked, work) in history.responses().filter(|(id, .., work)| work.call != *id) {
        let detail = match work.expires {
            None => format!("call {id} shared the response to call {}, which was not cacheable", work.call),
            Some(expires) if expires + work.uncounted + ROUNDING < asked => {
                format!("call {id}, made at {}, got {:?}, which expired at {}", At(asked), call.answer(), At(expires))
            }
            Some(_) => continue,
        };
        return Err(Violation::new("expired", detail));
    }
    Ok(())
}
