//! Nothing runs in circles: no deadline stays in the past, and no exchange of messages feeds itself.

use imip_wire::Instant;

use super::Violation;

/// One timer may make work that is due at once, such as a save. A run of them is a loop.
const MOST_IN_A_ROW: u32 = 3;

/// An ordinary run takes a few thousand events.
pub(crate) fn within_budget(events: u64, budget: u64) -> Result<(), Violation> {
    if events > budget {
        return Err(Violation::new(
            "spinning",
            format!("has had the last of {budget} events; look for a message storm"),
        ));
    }
    Ok(())
}

/// Counts the timers in a row after which a machine was due again at once.
#[derive(Default)]
pub(crate) struct Spins(u32);

impl Spins {
    pub(crate) fn after_timer(&mut self, now: Instant, deadline: Instant) -> Result<(), Violation> {
        self.0 = if deadline <= now { self.0 + 1 } else { 0 };
        if self.0 > MOST_IN_A_ROW {
            return Err(Violation::new("spinning", format!("keeps a deadline {:?} in the past", now - deadline)));
        }
        Ok(())
    }
}
