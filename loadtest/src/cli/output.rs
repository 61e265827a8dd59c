//! Where a report goes.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;

use crate::progress;
use crate::report::Report;

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub(super) struct OutputFlags {
    /// Print JSON in place of the table; with =FILE, write it there and print the table
    #[arg(long, value_name = "FILE", num_args = 0..=1, require_equals = true)]
    json: Option<Option<PathBuf>>,
    /// Also draw a chart into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

impl OutputFlags {
    /// Checks the files before the run, so that a wrong path does not waste minutes of measuring.
    pub(super) fn check(&self) -> Result<()> {
        self.json.iter().flatten().chain(&self.svg).try_for_each(|path| check_writable(path))
    }

    /// Prints the report and writes its files.
    pub(super) fn write(&self, report: &impl Report) -> Result<()> {
        let printed = self.print_only(report);
        let save = |path: &PathBuf, text: String| {
            std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
        };
        self.json.iter().flatten().try_for_each(|path| save(path, json(report)?))?;
        self.svg.iter().try_for_each(|path| save(path, report.chart()))?;
        printed
    }

    pub(super) fn print_only(&self, report: &impl Report) -> Result<()> {
        progress::clear();
        let text = if self.json == Some(None) { json(report)? } else { report.table() };
        match std::io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                Err(error).context("cannot write to standard output")
            }
            _ => Ok(()),
        }
    }
}

pub(super) fn check_writable(path: &Path) -> Result<()> {
    ensure!(!path.is_dir(), "{} is a folder; name a file in it", path.display());
    if !path.exists() {
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        tempfile::tempfile_in(folder).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

fn json(report: &impl Report) -> Result<String> {
    Ok(serde_json::to_string_pretty(report)? + "\n")
}
