//! What `/proc` says about a server that we started.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};

/// A process that a [`super::Site`] started. Its id is not reused until the site restarts it or is dropped.
#[derive(Clone, Debug)]
pub struct Server {
    /// What messages call it.
    pub name: String,
    pub(super) pid: u32,
    pub(super) log: PathBuf,
}

impl Server {
    /// If it has stopped, fails with the line of its log that most likely says why.
    pub fn check_running(&self) -> Result<()> {
        if self.status("State").is_ok_and(|state| !state.starts_with(['Z', 'X'])) {
            return Ok(());
        }
        let log = fs::read(&self.log).unwrap_or_default();
        bail!("{} has stopped: {}", self.name, likely_cause(&String::from_utf8_lossy(&log)))
    }

    /// It and its child processes, for a server that does its work in one of them.
    pub fn family(&self) -> Vec<Self> {
        let pids = fs::read_dir("/proc").into_iter().flatten().flatten();
        let all =
            pids.filter_map(|entry| Some(Self { pid: entry.file_name().to_str()?.parse().ok()?, ..self.clone() }));
        all.filter(|it| it.pid == self.pid || it.status("PPid").is_ok_and(|pid| pid == self.pid.to_string())).collect()
    }

    /// Its resident memory, in bytes.
    pub fn resident(&self) -> Result<f64> {
        self.memory("VmRSS")
    }

    /// The most that its resident memory has ever been, in bytes.
    pub fn peak_resident(&self) -> Result<f64> {
        self.memory("VmHWM")
    }

    fn memory(&self, key: &str) -> Result<f64> {
        self.check_running()?;
        Ok(self.status(key)?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
    }

    fn status(&self, key: &str) -> Result<String> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid))?;
        let value = status.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':'));
        Ok(value.with_context(|| format!("/proc tells no {key} of {}", self.name))?.trim().to_owned())
    }
}

/// The line of a log that most likely says why its writer stopped.
pub(super) fn likely_cause(log: &str) -> &str {
    let mut lines = log.lines().map(str::trim).filter(|line| !line.is_empty());
    // A usage error is followed by lines of advice.
    let usage_error = lines.clone().find(|line| line.starts_with("error:"));
    usage_error.or_else(|| lines.next_back()).unwrap_or("it logged nothing")
}

/// Measures the CPU time of some servers, in user space and in the kernel.
pub struct CpuMeter<'a> {
    servers: &'a [Server],
    at_start: HashMap<PathBuf, u64>,
}

impl<'a> CpuMeter<'a> {
    /// Starts counting.
    pub fn start(servers: &'a [Server]) -> Result<Self> {
        Ok(Self { servers, at_start: nanos_by_thread(servers)? })
    }

    /// The time used since the start, by the threads that still run.
    pub fn read(&self) -> Result<Duration> {
        let used = |(thread, nanos): (PathBuf, u64)| nanos.saturating_sub(*self.at_start.get(&thread).unwrap_or(&0));
        Ok(Duration::from_nanos(nanos_by_thread(self.servers)?.into_iter().map(used).sum()))
    }
}

/// Reads the scheduler's statistics, since the totals in `/proc/PID/stat` count only in steps of 10 ms.
fn nanos_by_thread(servers: &[Server]) -> Result<HashMap<PathBuf, u64>> {
    let mut nanos = HashMap::new();
    for server in servers {
        for thread in fs::read_dir(format!("/proc/{}/task", server.pid))?.flatten() {
            let statistics = fs::read_to_string(thread.path().join("schedstat")).unwrap_or_default();
            nanos.extend(statistics.split(' ').next().and_then(|run| Some((thread.path(), run.parse::<u64>().ok()?))));
        }
    }
    Ok(nanos)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_likely_cause_is_a_usage_error_or_else_the_last_line() {
        assert_eq!(likely_cause("error: no --thread\n\nUsage: mi_hub\n"), "error: no --thread");
        assert_eq!(likely_cause("starting\nthe port is taken\n\n"), "the port is taken");
        assert_eq!(likely_cause(""), "it logged nothing");
    }
}
