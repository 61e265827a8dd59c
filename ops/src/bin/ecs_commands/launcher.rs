//! What `ecs_archive` and its four siblings do: run the `ecs` beside them, which takes its command from the name that
//! it is started under. They do not link the library, so each is small.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

/// Returns only if `ecs` cannot be run.
pub(crate) fn run_ecs() -> ExitCode {
    let name = env!("CARGO_BIN_NAME");
    let ecs = std::env::current_exe().map_or_else(|_| "ecs".into(), |this| this.with_file_name("ecs"));
    let error = Command::new(&ecs).arg0(name).args(std::env::args_os().skip(1)).exec();
    // There is nowhere left to report a failure of standard error.
    let _ = writeln!(std::io::stderr(), "{name}: cannot run {}: {error}; install ecs beside {name}", ecs.display());
    ExitCode::FAILURE
}
