//! The shipped Python client beside redis-py. `loadtest/python/compare.py` takes the rounds, and this judges its rows.

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::Bench;
use crate::progress;
use crate::report::{Finding, Goal, Side, Spread, Unit};
use crate::system::Peer;
use crate::system::imip::{Cluster, Layout};
use crate::system::stores::Store;

pub(super) const PYTHON: Peer = Peer { program: "python3", install: "apt-get install python3" };

const SCRIPT: &str = include_str!("../../python/compare.py");

/// One line of the script's output.
#[derive(Deserialize)]
struct Row {
    row: String,
    peer: String,
    #[serde(flatten)]
    result: RowResult,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum RowResult {
    Skipped { skipped: String },
    Measured { imip_rates: Vec<f64>, peer_rates: Vec<f64>, imip_cpu_us: f64, peer_cpu_us: f64 },
}

pub(super) fn clients(bench: &Bench) -> Result<Vec<Finding>> {
    let (python, redis) = (PYTHON.locate()?, Store::redis()?);
    let cluster =
        Cluster::start(&bench.programs, Layout { far_muxes: 0, cache_bytes: Some(256 << 20), ..Layout::ONE_HUB })?;
    let imported = cluster.site.run(&python, ["-c", "import django, hiredis, imip, redis"]);
    imported.context("a package is missing; run `pip install ./wire/client/python redis hiredis django`")?;

    let paths = [cluster.site.write("compare.py", SCRIPT)?, cluster.near[0].socket.clone(), redis.socket()];
    let flags = [
        format!("--seconds={}", bench.round.as_secs_f64()),
        format!("--rounds={}", bench.rounds),
        format!("--zipf-keys={}", bench.scaled(100_000)),
    ];
    let arguments = paths.iter().map(|path| path.as_os_str()).chain(flags.iter().map(AsRef::as_ref));
    findings(&cluster.site.run(&python, arguments)?)
}

fn findings(output: &[u8]) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for row in serde_json::Deserializer::from_slice(output).into_iter() {
        let Row { row, peer, result } = row.context("cannot read the output of compare.py")?;
        match result {
            RowResult::Skipped { skipped } => progress::say(format_args!("imip-load: skipped {peer}: {skipped}")),
            RowResult::Measured { imip_rates, peer_rates, imip_cpu_us, peer_cpu_us } => {
                let (ours, theirs) = (side("IMIP", imip_rates, imip_cpu_us), side(&peer, peer_rates, peer_cpu_us));
                findings.push(Finding::ratio(&row, ours, theirs, goal(&row, &peer)));
            }
        }
    }
    ensure!(!findings.is_empty(), "compare.py measured nothing");
    Ok(findings)
}

fn side(name: &str, rates: Vec<f64>, cpu_micros: f64) -> Side {
    let (unit, value) = (Unit::PerSecond, Spread::of(rates));
    Side { name: name.into(), unit, value, server_cpu_micros: None, client_cpu_micros: Some(cpu_micros) }
}

fn goal(row: &str, peer: &str) -> Option<Goal> {
    match row {
        _ if peer.contains("client-side cache") => None,
        "Client.request, through the mux" | "Cache.get_or_set, through the mux" => Some(Goal::at_least(1.2)),
        "Cache.get_many of 50, through the mux" => Some(Goal::at_least(0.8)),
        "Client.request, in the process" => Some(Goal::at_least(20.0).aiming(50.0)),
        "Cache.get_or_set, in the process" => Some(Goal::at_least(15.0).aiming(40.0)),
        "Django's cache.get" => Some(Goal::at_least(5.0).aiming(10.0)),
        _ if row.contains("Zipf") => Some(Goal::at_least(3.0).aiming(10.0)),
        _ => None,
    }
}
