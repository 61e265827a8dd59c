//! What really happened in some runs. Without it, a run in which nothing was cached would pass as well as any.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use imip_wire::Instant;

use super::Fault;
use crate::{Answer, World};

/// Counts over any number of runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Runs, by their number of hubs.
    pub runs: BTreeMap<usize, u64>,
    /// Virtual time.
    pub simulated: Duration,
    /// Events given to the programs.
    pub events: u64,
    /// Faults that found something to harm.
    pub faults: BTreeMap<Fault, u64>,
    /// Hubs that were forgotten, and returned.
    pub forgotten: u64,
    /// Runs in which no entry could be lost without a clean, and that were checked for it.
    pub kept_warm: u64,
    /// Calls, by how they ended.
    pub answers: BTreeMap<&'static str, u64>,
    /// The hits at a mux that it gave without decoding the request.
    pub undecoded_hits: u64,
    /// Errors, by their code.
    pub codes: BTreeMap<u32, u64>,
}

impl Stats {
    pub(super) fn add_run(&mut self, world: &World) {
        *self.runs.entry(world.hubs().count()).or_default() += 1;
        self.simulated += world.now() - Instant::ZERO;
        self.events += world.events();
        self.undecoded_hits += world.undecoded_hits();
        let history = world.history();
        for (id, answer) in history.calls.iter().enumerate().filter_map(|(id, call)| Some((id, call.answer()?))) {
            let ending = match answer {
                Answer::Response { is_stale: true, .. } => "expired copy",
                Answer::Response { hit: Some(_), work, .. } if history.works[*work].code.is_some() => "cached error",
                Answer::Response { hit: Some(cache), .. } if cache == Answer::COPY => "hit in a mid",
                Answer::Response { hit: Some(_), work, .. } if !history.works[*work].parts.is_empty() => {
                    "hit of a page"
                }
                Answer::Response { hit: Some(cache), .. } if cache.contains('/') => "hit at a mux",
                Answer::Response { hit: Some(_), .. } => "hit at a hub",
                Answer::Response { work, .. } if history.works[*work].call != id => "shared",
                Answer::Response { .. } if history.calls[id].is_fill() => "filled",
                Answer::Response { .. } => "fetched",
                Answer::Busy => "busy",
                Answer::Announced => "announced",
                Answer::Confirmed => "confirmed",
                Answer::Unreached(_) => "unreached",
                Answer::Done(_) => "done",
                Answer::NotTaken => "not taken",
                Answer::Disconnected | Answer::Nonsense(_) => "disconnected",
                Answer::Failed(failure) => {
                    *self.codes.entry(failure.code.0).or_default() += 1;
                    "error"
                }
            };
            *self.answers.entry(ending).or_default() += 1;
        }
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} events in {:.1} simulated hours", self.events, self.simulated.as_secs_f64() / 3600.0)?;
        writeln!(f, "runs by number of hubs: {:?}", self.runs)?;
        writeln!(f, "faults: {:?}", self.faults)?;
        writeln!(f, "hubs forgotten: {}", self.forgotten)?;
        writeln!(f, "runs that kept their caches warm: {}", self.kept_warm)?;
        writeln!(f, "answers: {:?}", self.answers)?;
        writeln!(f, "hits without decoding: {}", self.undecoded_hits)?;
        write!(f, "errors by code: {:?}", self.codes)
    }
}
