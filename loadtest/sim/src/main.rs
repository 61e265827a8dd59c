//! `imip-sim`: runs, replays and traces seeds, and measures large clusters.

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};

use clap::{Parser, Subcommand, value_parser};
use imip_sim::chaos::{self, Stats};
use imip_sim::{Tracer, scale};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PROGRESS_EVERY: u64 = 10_000;

/// The seed that is running, so that a panic can name it.
static SEED: AtomicU64 = AtomicU64::new(0);

/// Runs IMIP's real hub and mux state machines on virtual time, under faults drawn from a seed.
#[derive(Parser)]
#[command(version)]
struct Flags {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run many seeds, and name those that fail
    Run {
        /// How many seeds
        #[arg(long, default_value_t = 1000)]
        seeds: u64,
        /// The first seed
        #[arg(long, default_value_t = 0)]
        from: u64,
        /// Stop after this many failures
        #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..))]
        max_failures: u64,
    },
    /// Run one seed again, exactly as before
    Replay {
        /// The seed
        seed: u64,
        /// Print every event and fault
        #[arg(long)]
        trace: bool,
    },
    /// Count the messages that clusters of several sizes need
    Scale {
        /// The numbers of hubs
        #[arg(default_values_t = [5, 10, 25, 50], value_parser = value_parser!(u16).range(1..=1000))]
        hubs: Vec<u16>,
        /// How many muxes each hub has
        #[arg(long, default_value_t = 40)]
        muxes_per_hub: u16,
    },
}

fn main() -> ExitCode {
    let outcome = match Flags::parse().command {
        Command::Run { seeds, from, max_failures } => run(from..from.saturating_add(seeds), max_failures),
        Command::Replay { seed, trace } => replay(seed, trace),
        Command::Scale { hubs, muxes_per_hub } => measure(&hubs, muxes_per_hub.into()),
    };
    match outcome {
        Ok(true) => return ExitCode::SUCCESS,
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            eprintln!("imip-sim: cannot write to standard output: {error}");
        }
        Ok(false) | Err(_) => {}
    }
    ExitCode::FAILURE
}

fn run(seeds: std::ops::Range<u64>, max_failures: u64) -> io::Result<bool> {
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        eprintln!("seed {} panicked", SEED.load(Ordering::Relaxed));
        report_panic(panic);
    }));
    let (mut out, mut stats, mut passed, mut failed) = (io::stdout(), Stats::default(), 0, 0);
    for seed in seeds {
        SEED.store(seed, Ordering::Relaxed);
        match chaos::run(seed, None, &mut stats) {
            Ok(()) => passed += 1,
            Err(violation) => {
                failed += 1;
                writeln!(out, "seed {seed}: {violation}")?;
            }
        }
        if failed == max_failures {
            break;
        } else if (passed + failed) % PROGRESS_EVERY == 0 {
            eprintln!("{} seeds so far, {failed} failed", passed + failed);
        }
    }
    writeln!(out, "{stats}\n{passed} passed, {failed} failed")?;
    if failed > 0 {
        writeln!(out, "see what happened with: imip-sim replay SEED --trace")?;
    }
    Ok(failed == 0)
}

fn replay(seed: u64, trace: bool) -> io::Result<bool> {
    // A reader that has seen enough, such as `head`, is no reason to stop the run.
    let tracer = trace.then(|| -> Tracer { Box::new(|line| drop(writeln!(io::stdout(), "{line}"))) });
    let mut stats = Stats::default();
    let verdict = chaos::run(seed, tracer, &mut stats);
    let outcome = verdict.as_ref().map_or_else(ToString::to_string, |()| "passed".to_owned());
    writeln!(io::stdout(), "{stats}\nseed {seed}: {outcome}")?;
    Ok(verdict.is_ok())
}

fn measure(sizes: &[u16], muxes_per_hub: usize) -> io::Result<bool> {
    let mut out = io::stdout();
    writeln!(
        out,
        "| hubs | muxes | links | converged within | cold start | a hub joins | a mux joins | a clean | a busy clean | an idle second |"
    )?;
    writeln!(out, "|---|---|---|---|---|---|---|---|---|---|")?;
    for hubs in sizes.iter().copied().map(usize::from) {
        let muxes = hubs * muxes_per_hub;
        match scale::measure(hubs, muxes) {
            Ok(scale::Costs {
                links,
                time_to_converge,
                cold_start,
                mux_join,
                clean,
                busy_clean,
                hub_join,
                idle_second,
            }) => writeln!(
                out,
                "| {hubs} | {muxes} | {links} | {time_to_converge:.2?} | {cold_start} | {hub_join} | {mux_join} | {clean} | {busy_clean} | {idle_second} |"
            )?,
            Err(violation) => return writeln!(out, "{hubs} hubs: {violation}").map(|()| false),
        }
    }
    Ok(true)
}
