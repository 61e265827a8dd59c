//! ECS's two calls. They go through `ecstool`, which can store a message while no daemon runs.

use std::ffi::{OsStr, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::boundary::{Text, set_last_error};

pub(crate) fn send_msg(file_name: Text<'_>, node_name: Text<'_>, flags: Text<'_>) -> c_int {
    let [file, node, flags] = [file_name, node_name, flags].map(|text| OsStr::from_bytes(text.as_bytes()));
    run_ecstool(file, node, flags).map_or_else(
        |(status, cause)| {
            set_last_error(cause);
            status
        },
        |()| 0,
    )
}

pub(crate) fn ecs_put_msg(file_name: Text<'_>, node_name: Text<'_>, flags: Text<'_>) -> c_int {
    send_msg(file_name, node_name, flags)
}

fn run_ecstool(file: &OsStr, node: &OsStr, flags: &OsStr) -> Result<(), (c_int, String)> {
    // No argument may pass for one of ecstool's own options.
    if file.is_empty() || node.is_empty() || [node, flags].iter().any(|word| word.as_bytes().starts_with(b"-")) {
        return Err((-1, "name a file and a node; neither the node nor the flags start with a dash".to_owned()));
    }
    let program = std::env::var_os("ECS_BIN_DIR").map_or_else(PathBuf::new, PathBuf::from).join("ecstool");
    let mut command = Command::new(&program);
    command.arg("-s").arg(Path::new(".").join(file)).arg(node).args(Some(flags).filter(|flags| !flags.is_empty()));
    let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().map_err(|error| {
        (-1, format!("cannot run {}: {error}; put it on the PATH, or set ECS_BIN_DIR to its folder", program.display()))
    })?;
    let output = child.wait_with_output().map_err(|error| {
        (-1, format!("the message may be on disk, but ecstool's exit status is lost: {error}; do not ignore SIGCHLD"))
    })?;
    match (output.status.code(), String::from_utf8_lossy(&output.stderr).lines().last()) {
        (Some(0), _) => Ok(()),
        (Some(status), Some(cause)) => Err((status, cause.to_owned())),
        (status, _) => Err((status.unwrap_or(-1), format!("ecstool ended with {}", output.status))),
    }
}
