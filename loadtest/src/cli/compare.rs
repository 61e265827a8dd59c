//! `imip-load compare`.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser};

use super::output::{OutputFlags, check_writable};
use super::{ProgramFlags, value};
use crate::load::Trace;
use crate::report::{Comparison, Finding, Outcome, markdown};
use crate::scenario::{self, Bench, Replay, Scenario};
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
    /// Fail if a figure misses its "must", the bound that it has to reach; its "aim" is only reported
    #[arg(long)]
    strict: bool,
    /// Replace the rows of the measured scenarios in this Markdown file, or add them at its end
    #[arg(long, value_name = "FILE")]
    markdown: Option<PathBuf>,
    #[command(flatten)]
    replay: ReplayFlags,
    #[command(flatten)]
    programs: ProgramFlags,
    #[command(flatten)]
    output: OutputFlags,
}

#[derive(Args)]
#[command(next_help_heading = "The scenario `replay`")]
struct ReplayFlags {
    /// A trace: text with a key and an optional size on each line, or big-endian 32-bit keys. It may be compressed.
    /// Repeat the flag for several [default: synthetic reads with Zipf 0.9]
    #[arg(long, value_name = "FILE")]
    trace: Vec<PathBuf>,
    /// The memory of the mux's cache, and that of Redis
    #[arg(long, value_name = "SIZE", default_value = "2MiB", value_parser = value::cache_size)]
    trace_cache_size: u64,
    /// The size of a body for which the trace gives none
    #[arg(long, value_name = "SIZE", default_value = "300", value_parser = value::body_size)]
    trace_body_size: usize,
    /// Replay at most this many reads of each trace [default: all]
    #[arg(long, value_name = "N", value_parser = value::within(1..=1_000_000_000_usize))]
    trace_reads: Option<usize>,
}

impl ReplayFlags {
    fn read(&self) -> Result<Replay> {
        let read = |path: &PathBuf| Trace::read(path, self.trace_body_size, self.trace_reads.unwrap_or(usize::MAX));
        let traces = self.trace.iter().map(read).collect::<Result<_>>()?;
        Ok(Replay { traces, cache_bytes: self.trace_cache_size, body_bytes: self.trace_body_size })
    }
}

fn scenario_names() -> PossibleValuesParser {
    PossibleValuesParser::new(
        scenario::ALL.iter().map(|scenario| PossibleValue::new(scenario.name).help(scenario.about)),
    )
}

pub(super) fn execute(flags: &Flags) -> Result<()> {
    flags.output.check()?;
    flags.markdown.iter().try_for_each(|path| check_writable(path).and_then(|()| read_page(path)).map(drop))?;
    let (rounds, round) = if flags.quick { (1, Duration::from_millis(200)) } else { (flags.rounds, flags.duration) };
    let bench =
        Bench { programs: flags.programs.programs()?, rounds, round, quick: flags.quick, replay: flags.replay.read()? };
    for program in ["imipctl", "mi_hub", "mi_mux"] {
        bench.programs.locate(program)?;
    }
    let is_chosen = |scenario: &&Scenario| flags.only.is_empty() || flags.only.iter().any(|name| name == scenario.name);
    let chosen: Vec<&Scenario> = scenario::ALL.iter().filter(is_chosen).collect();
    let replays = chosen.iter().any(|scenario| scenario.name == "replay");
    ensure!(replays || flags.replay.trace.is_empty(), "only the scenario `replay` reads --trace; name it too");

    let mut comparison = Comparison::new(&bench);
    for peer in chosen.iter().flat_map(|scenario| scenario.peers) {
        if !comparison.peers.contains_key(peer.program) {
            comparison.peers.extend(peer.version().map(|version| (peer.program, version)));
        }
    }
    for (index, scenario) in chosen.iter().enumerate() {
        progress::step(format_args!("[{}/{}] {}", index + 1, chosen.len(), scenario.name));
        let outcome = measure(scenario, &bench);
        if interrupt::is_requested() {
            break;
        }
        outcome.error.iter().for_each(|error| progress::say(format_args!("imip-load: {}: {error}", scenario.name)));
        comparison.scenarios.push(outcome);
    }
    if interrupt::is_requested() {
        // The finished scenarios are printed, but a partial run overwrites no file.
        return flags.output.print_only(&comparison).and_then(|()| interrupt::check());
    }
    flags.output.write(&comparison)?;
    if let Some(path) = &flags.markdown {
        let page = markdown::update(&read_page(path)?, &comparison.scenarios);
        std::fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))?;
    }
    ensure!(comparison.failed() == 0, "{} of {} scenarios could not be measured", comparison.failed(), chosen.len());
    ensure!(!flags.strict || comparison.missed() == 0, "musts missed: {}", comparison.missed());
    Ok(())
}

/// The text of the Markdown file, which is empty if the file does not exist yet.
fn read_page(path: &Path) -> Result<String> {
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        read => read,
    };
    let page = bytes.map_err(anyhow::Error::from).and_then(|bytes| Ok(String::from_utf8(bytes)?));
    page.with_context(|| format!("cannot read {} as UTF-8 text", path.display()))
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
