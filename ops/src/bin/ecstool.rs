//! `ecstool`: sends ECS messages and keeps the table of partner nodes.

use std::process::ExitCode;

use imip::exit::{self, Stop};
use imip::settings::Sources;
use imip_ecs::cli::Ecstool;

fn run() -> Result<(), Stop> {
    let ecstool: Ecstool = Sources::of_arguments(std::env::args_os().collect()).load()?;
    ecstool.task().map_err(Stop::usage)?.execute().map_err(Stop::failed)
}

fn main() -> ExitCode {
    exit::finish("ecstool", run())
}
