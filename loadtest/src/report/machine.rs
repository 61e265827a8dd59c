//! What the figures were measured on.

use std::fmt;

use serde::Serialize;

/// A computer, as every report describes it.
#[derive(Clone, Debug, Serialize)]
pub struct Machine {
    processor: String,
    cores: usize,
    kernel: String,
    /// The load average of the minute before the run. Other work skews the figures.
    load_before: Option<f64>,
    /// Whether `imip-load`, and so most likely the programs beside it, was built without optimization.
    debug_build: bool,
}

impl Machine {
    /// This one, as it is now.
    pub fn this() -> Self {
        let read = |name: &str| std::fs::read_to_string(format!("/proc/{name}")).unwrap_or_default();
        let processors = read("cpuinfo");
        let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
        Self {
            processor: model.map_or(std::env::consts::ARCH, |(_, model)| model.trim()).into(),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            kernel: read("sys/kernel/osrelease").trim().into(),
            load_before: read("loadavg").split(' ').next().and_then(|load| load.parse().ok()),
            debug_build: cfg!(debug_assertions),
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {} cores, Linux {}", self.processor, self.cores, self.kernel)?;
        if let Some(load) = self.load_before {
            write!(f, ", load {load:.1} before the run")?;
        }
        f.write_str(if self.debug_build { ", DEBUG BUILD" } else { "" })
    }
}
