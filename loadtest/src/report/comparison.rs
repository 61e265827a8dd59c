//! The report of `imip-load compare`.

use std::collections::BTreeMap;

use serde::Serialize;

use super::table::columns;
use super::{Finding, JSON_VERSION, Machine, Report, Side, Unit, bars};
use crate::scenario::Bench;

/// What came of one scenario.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    /// The scenario's name.
    pub name: &'static str,
    /// What it measures.
    pub about: &'static str,
    /// How long it took, with starting its servers.
    pub seconds: f64,
    /// What it found.
    pub findings: Vec<Finding>,
    /// Why it found nothing.
    pub error: Option<String>,
}

/// The whole comparison.
#[derive(Clone, Debug, Serialize)]
pub struct Comparison {
    version: u32,
    pub(super) machine: Machine,
    /// The version of each peer.
    pub peers: BTreeMap<&'static str, String>,
    rounds: usize,
    round_seconds: f64,
    quick: bool,
    hub_flags: Vec<String>,
    mux_flags: Vec<String>,
    /// The scenarios so far.
    pub scenarios: Vec<Outcome>,
}

impl Comparison {
    /// A comparison that is about to start.
    pub fn new(bench: &Bench) -> Self {
        Self {
            version: JSON_VERSION,
            machine: Machine::this(),
            peers: BTreeMap::new(),
            rounds: bench.rounds,
            round_seconds: bench.round.as_secs_f64(),
            quick: bench.quick,
            hub_flags: bench.programs.hub_flags.clone(),
            mux_flags: bench.programs.mux_flags.clone(),
            scenarios: Vec::new(),
        }
    }

    /// How many scenarios could not be measured.
    pub fn failed(&self) -> usize {
        self.scenarios.iter().filter(|outcome| outcome.error.is_some()).count()
    }

    /// How many findings miss their "must".
    pub fn missed(&self) -> usize {
        self.findings().filter(|finding| finding.must_holds == Some(false)).count()
    }

    fn findings(&self) -> impl Iterator<Item = &Finding> {
        self.scenarios.iter().flat_map(|outcome| &outcome.findings)
    }

    /// How the figures were taken, in a line.
    pub(super) fn method(&self) -> String {
        let mut parts = vec![match self.quick {
            true => "A quick run at a hundredth of the sizes; its figures mean nothing".to_owned(),
            false => format!("Median and range of {} alternating rounds of {} s", self.rounds, self.round_seconds),
        }];
        parts.extend(self.peers.iter().map(|(program, version)| format!("{program} {version}")));
        for (program, flags) in [("mi_hub", &self.hub_flags), ("mi_mux", &self.mux_flags)] {
            parts.extend((!flags.is_empty()).then(|| format!("{program} {}", flags.join(" "))));
        }
        parts.join("; ")
    }

    fn summary(&self) -> String {
        let count = |verdict: fn(&Finding) -> Option<bool>| {
            let verdicts: Vec<bool> = self.findings().filter_map(verdict).collect();
            format!("{} of {}", verdicts.iter().filter(|holds| **holds).count(), verdicts.len())
        };
        let (musts, aims) = (count(|finding| finding.must_holds), count(|finding| finding.aim_holds));
        let verdicts = if self.quick { String::new() } else { format!(" Musts that hold: {musts}. Aims: {aims}.") };
        format!("Scenarios measured: {} of {}.{verdicts}", self.scenarios.len() - self.failed(), self.scenarios.len())
    }
}

impl Report for Comparison {
    fn table(&self) -> String {
        let heading = ["", "median", "range", "must", "aim", "server CPU", "client CPU"];
        let mut rows = vec![heading.map(String::from).to_vec()];
        for outcome in &self.scenarios {
            rows.push(vec![format!("{}: {}", outcome.name, outcome.about)]);
            rows.extend(outcome.error.iter().map(|error| vec![format!("  NOT MEASURED: {error}")]));
            for finding in &outcome.findings {
                rows.push(finding_row(finding));
                rows.extend(finding.sides.iter().map(side_row));
                rows.extend(finding.notes.iter().map(|note| vec![format!("    ({note})")]));
            }
        }
        let (table, legend) =
            (columns("<>><<>>", &rows), "CPU is the time for each request; client is the program that asks.");
        format!("{}\n{}\n{legend}\n\n{table}\n{}\n", self.machine, self.method(), self.summary())
    }

    fn chart(&self) -> String {
        bars::draw(self)
    }
}

fn finding_row(finding: &Finding) -> Vec<String> {
    let Finding { unit, value, goal, .. } = finding;
    let verdict = |bound: Option<f64>, holds: Option<bool>, missed: &str| {
        let word = holds.map_or("", |holds| if holds { "holds" } else { missed });
        let text = bound.zip(*goal).map(|(bound, goal)| format!("{}{} {word}", goal.sign(), unit.show_goal(bound)));
        text.unwrap_or_default()
    };
    let must = verdict(goal.map(|goal| goal.must), finding.must_holds, "MISSED");
    let aim = verdict(goal.and_then(|goal| goal.aim), finding.aim_holds, "missed");
    vec![format!("  {}", finding.what), unit.show(value.median), value.range(), must, aim]
}

fn side_row(side: &Side) -> Vec<String> {
    let cpu = |micros: Option<f64>| micros.map(|micros| Unit::MedianMicros.show(micros)).unwrap_or_default();
    let figures = [format!("    {}", side.name), side.unit.show(side.value.median), side.value.range()];
    let no_goals = [String::new(), String::new()];
    [&figures[..], &no_goals, &[cpu(side.server_cpu_micros), cpu(side.client_cpu_micros)]].concat()
}
