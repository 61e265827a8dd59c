//! A request that changes something is carried out once at most, and never when its answer says that it was not.

use imip_wire::Code;

use super::Violation;
use crate::{Answer, History, Topic};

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
    Ok(())
}
