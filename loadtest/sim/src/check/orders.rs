//! A request that changes something is carried out once at most, and never when its answer says that it was not.
//! Nor is it begun long after its asker has given up.

use std::time::Duration;

use imip_wire::Code;

use super::Violation;
use crate::{Answer, History, Topic};

/// Each of three hops adds a tenth of a second to a deadline, and the clocks drift.
const SLACK: Duration = Duration::from_millis(700);

pub(super) fn check(history: &History) -> Result<(), Violation> {
    let mut done = vec![0; history.calls.len()];
    history.works.iter().for_each(|work| done[work.call] += 1);
    for ((id, call), done) in history.calls.iter().enumerate().zip(done) {
        let most = match call.answer() {
            _ if call.topic != (Topic::Order { idempotent: false }) => continue,
            Some(Answer::NotTaken) => 0,
            Some(Answer::Failed(failure)) if [Code::NO_DESTINATION, Code::NO_HUB].contains(&failure.code) => 0,
            _ => 1,
        };
        if done > most {
            let detail = format!("call {id} was carried out {done} times, and answered {:?}", call.answer());
            return Err(Violation::new("unsafe repeat", detail));
        }
    }
    // A mux that knows only the original specification has no deadlines.
    let has_deadline = |node| !history.spec_only_muxes.contains(&node);
    for (work, call) in history.works.iter().map(|work| (work, &history.calls[work.call])) {
        let Some(sent) = call.sent.filter(|_| call.topic == (Topic::Order { idempotent: false })) else { continue };
        let late = work.began - (sent + call.timeout + history.held_up([work.mid; 2], sent..work.began));
        if late > SLACK && has_deadline(call.asker) && has_deadline(work.mid) {
            return Err(Violation::new(
                "late order",
                format!("call {} was begun {late:?} after its timeout", work.call),
            ));
        }
    }
    Ok(())
}
