//! How a program ends: status 0 when done, 1 when it failed, 2 on wrong usage, with one line that says why.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use crate::daemon::log;

/// Why a program stops short of its work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stop {
    /// A flag, variable or setting is wrong. Status 2.
    #[error("{0}")]
    Usage(String),
    /// The work failed, or was not confirmed. Status 1.
    #[error("{0}")]
    Failed(String),
    /// Nothing is wrong: help was printed, or the reader of standard output has had enough. Status 0.
    #[error("there is nothing more to do")]
    Early,
}

impl Stop {
    /// Wrong usage. `cause` also names the fix.
    pub fn usage(cause: impl Display) -> Self {
        Self::Usage(cause.to_string())
    }

    /// A failure. `cause` also names the fix.
    pub fn failed(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }

    /// A failure to write to standard output.
    pub fn unwritten(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::Early,
            _ => Self::Failed(format!("cannot write to standard output: {error}")),
        }
    }
}

/// Writes `text` to standard output, with its colours only if that is a terminal. Unlike `print!`, never panics.
pub fn print(text: impl Display) -> Result<(), Stop> {
    let mut out = anstream::stdout().lock();
    out.write_all(text.to_string().as_bytes()).and_then(|()| out.flush()).map_err(Stop::unwritten)
}

/// Reports `outcome` and gives the status for `main` to return.
pub fn finish(program: &str, outcome: Result<(), Stop>) -> ExitCode {
    let (status, cause) = match outcome {
        Ok(()) | Err(Stop::Early) => (0, None),
        Err(Stop::Failed(cause)) => (1, Some(cause)),
        Err(Stop::Usage(cause)) => (2, Some(cause)),
    };
    log::close(program, cause.as_deref());
    ExitCode::from(status)
}

/// Ends a daemon with status 1 from wherever it is, which is as safe as SIGKILL.
pub(crate) fn at_once(cause: &str) -> ! {
    log::close("imip", Some(cause));
    std::process::exit(1)
}

/// `text` with its control characters spelled out, so that it can neither fake a line nor steer a terminal.
pub(crate) fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for c in text.chars() {
        if steers(c) { line.extend(c.escape_default()) } else { line.push(c) }
    }
    line
}

/// Whether a terminal would obey `c` rather than show it. Besides the controls, those are what reorders a line.
pub(crate) fn steers(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
