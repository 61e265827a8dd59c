//! Says on standard error what is going on: on a terminal in one line that is rewritten, elsewhere a line per step.

use std::fmt::Display;
use std::io::{IsTerminal, Write, stderr};
use std::sync::{Mutex, PoisonError};

/// Fits an 80-column terminal; a line that wraps cannot be rewritten.
const WIDTH: usize = 79;
const ERASE_LINE: &str = "\r\x1b[K";

/// The step's title, and its round.
static STEP: Mutex<(String, String)> = Mutex::new((String::new(), String::new()));

/// Announces a step.
pub fn step(title: impl Display) {
    *STEP.lock().unwrap_or_else(PoisonError::into_inner) = (title.to_string(), String::new());
    if stderr().is_terminal() { detail("") } else { say(title) }
}

/// Shows the current round and the number of rounds. `None` removes them.
pub fn round(round: Option<(usize, usize)>) {
    let text = round.map(|(number, of)| format!(", round {number} of {of}")).unwrap_or_default();
    STEP.lock().unwrap_or_else(PoisonError::into_inner).1 = text;
    detail("");
}

/// Shows how far the step has come. Only a terminal sees it.
pub fn detail(text: impl Display) {
    if stderr().is_terminal() {
        let (title, round) = &*STEP.lock().unwrap_or_else(PoisonError::into_inner);
        let line = format!("{title}{round}  {text}");
        let _ = write!(stderr(), "{ERASE_LINE}{line:.WIDTH$}");
    }
}

/// Writes a line that stays.
pub fn say(text: impl Display) {
    clear();
    let _ = writeln!(stderr(), "{text}");
}

/// Removes the rewritten line, before other output.
pub fn clear() {
    if stderr().is_terminal() {
        let _ = write!(stderr(), "{ERASE_LINE}");
    }
}
