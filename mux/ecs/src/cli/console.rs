//! Standard output and standard error of a command.

use std::cell::Cell;
use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};

use crate::error::{Error, Result, one_line};
use crate::folder::Folder;

pub(super) struct Console {
    program: &'static str,
    is_silent: bool,
    is_closed: Cell<bool>,
}

impl Console {
    pub(super) fn new(program: &'static str, is_silent: bool) -> Self {
        Self { program, is_silent, is_closed: Cell::new(false) }
    }

    /// Prints a line, unless `-s` was given. A reader that has gone does not stop the work.
    pub(super) fn say(&self, line: impl Display) -> Result<()> {
        if self.is_silent {
            return Ok(());
        }
        // `is_closed` is reset, or a later failure of the command would be mistaken for a closed pipe.
        self.write(format!("{line}\n").as_bytes())
            .or_else(|error| if self.is_closed.take() { Ok(()) } else { Err(error) })
    }

    /// Prints what the command is there to show.
    pub(super) fn write(&self, bytes: &[u8]) -> Result<()> {
        let mut out = io::stdout().lock();
        out.write_all(bytes).and_then(|()| out.flush()).map_err(|error| {
            self.is_closed.set(error.kind() == ErrorKind::BrokenPipe);
            Error::new(format!("cannot write to standard output: {error}"))
        })
    }

    /// Prints a partner's bytes: as they are, except that they may not steer a terminal.
    pub(super) fn write_foreign(&self, bytes: &[u8]) -> Result<()> {
        if !io::stdout().is_terminal() {
            return self.write(bytes);
        }
        let text = String::from_utf8_lossy(bytes).replace("\r\n", "\n").replace('\t', "    ");
        self.write(text.split('\n').map(one_line).collect::<Vec<_>>().join("\n").as_bytes())
    }

    /// Whether [`write`](Self::write) failed because its reader has had enough, which is no failure of the command.
    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.get()
    }

    pub(super) fn is_silent(&self) -> bool {
        self.is_silent
    }

    pub(super) fn warn(&self, text: impl Display) {
        if !self.is_silent {
            // There is nowhere left to report a failure of standard error.
            let _ = writeln!(io::stderr(), "{}: warning: {text}", self.program);
        }
    }

    pub(super) fn warn_of_config(&self, folder: &Folder) {
        folder.config.warnings.iter().for_each(|warning| self.warn(format_args!("ecs.cfg: {warning}")));
    }
}

/// Rows under a header, in columns that line up.
pub(super) fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = [header.map(str::to_owned)].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{:width$}  ", one_line(cell))).collect();
        cells.trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
