//! `imip-load compare`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser};

use super::output::OutputFlags;
use super::{ProgramFlags, value};
use crate::report::{Comparison, Finding, Outcome};
use crate::scenario::{self, Bench, Scenario};
use crate::{interrupt, progress};

#[derive(Args)]
pub(super) struct Flags {
    /// The scenarios to run [default: all, which takes some minutes]
    #[arg(value_name = "SCENARIO", value_parser = scenario_names())]
    only: Vec<String>,
    /// How many samples to take of each side
    #[arg(long, value_name = "N", default_value = "7", value_parser = value::within(1..=1000_usize))]
    rounds: usize,
    /// How long each sample lasts
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = value::duration)]
    duration: Duration,
    /// Only show that the scenarios work: one short round, a hundredth of each size, no verdicts
    #[arg(long, conflicts_with_all = ["rounds", "duration", "strict"])]
    quick: bool,
    /// Fail if a "must" is missed
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    programs: ProgramFlags,
    #[command(flatten)]
    output: OutputFlags,
}

fn scenario_names() -> PossibleValuesParser {
    PossibleValuesParser::new(
        scenario::ALL.iter().map(|scenario| PossibleValue::new(scenario.name).help(scenario.about)),
    )
}

pub(super) fn execute(flags: &Flags) -> Result<()> {
    flags.output.check()?;
    let (rounds, round) = if flags.quick { (1, Duration::from_millis(200)) } else { (flags.rounds, flags.duration) };
    let bench = Bench { programs: flags.programs.programs()?, rounds, round, quick: flags.quick };
    for program in ["imipctl", "mi_hub", "mi_mux"] {
        bench.programs.locate(program)?;
    }
    let is_chosen = |scenario: &&Scenario| flags.only.is_empty() || flags.only.iter().any(|name| name == scenario.name);
    let chosen: Vec<&Scenario> = scenario::ALL.iter().filter(is_chosen).collect();

    let mut comparison = Comparison::new(&bench);
    for peer in chosen.iter().flat_map(|scenario| scenario.peers) {
        if !comparison.peers.contains_key(peer.program) {
            comparison.peers.extend(peer.version().map(|version| (peer.program, version)));
        }
    }
    for (index, scenario) in chosen.iter().enumerate() {
        progress::step(format_args!("[{}/{}] {}", index + 1, chosen.len(), scenario.name));
        let outcome = measure(scenario, &bench);
        if interrupt::has_come() {
            break;
        }
        outcome.error.iter().for_each(|error| progress::say(format_args!("imip-load: {}: {error}", scenario.name)));
        comparison.scenarios.push(outcome);
    }
    if interrupt::has_come() {
        // What is finished is shown, but replaces no file of a whole run.
        return flags.output.print_only(&comparison).and_then(|()| interrupt::check());
    }
    flags.output.write(&comparison)?;
    ensure!(comparison.failed() == 0, "{} of {} scenarios could not be measured", comparison.failed(), chosen.len());
    ensure!(!flags.strict || comparison.missed() == 0, "musts missed: {}", comparison.missed());
    Ok(())
}

fn measure(scenario: &Scenario, bench: &Bench) -> Outcome {
    let started = Instant::now();
    let has_peers = scenario.peers.iter().try_for_each(|peer| peer.locate().map(drop));
    let (findings, error) = match has_peers.and_then(|()| (scenario.run)(bench)) {
        Ok(findings) if bench.quick => (findings.into_iter().map(Finding::unjudged).collect(), None),
        Ok(findings) => (findings, None),
        Err(error) => (Vec::new(), Some(format!("{error:#}"))),
    };
    Outcome { name: scenario.name, about: scenario.about, seconds: started.elapsed().as_secs_f64(), findings, error }
}
