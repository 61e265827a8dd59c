//! Logs to standard error, without ever making the program wait for it.
//!
//! Lines go through a bounded queue to a thread of their own. When whoever reads standard error stops reading, lines
//! are dropped and counted. Each call site may log a few lines in a window; the rest are counted too.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};
use std::{mem, thread};

use clap::{Args, ValueEnum};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::exit::{Stop, one_line};

const QUEUED_LINES: usize = 1024;
const MAX_LINE_BYTES: usize = 8 << 10;
const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_SITE_AND_WINDOW: u64 = 10;
/// How long a program that is ending waits for its last lines to be taken.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// The flags that set up logging.
#[derive(Args, Clone, Copy, Debug, PartialEq)]
#[command(next_help_heading = "Logging")]
pub struct LogFlags {
    /// The least severe level that is logged
    #[arg(long, value_name = "LEVEL", default_value = "info", ignore_case = true)]
    pub log_level: LogLevel,
    /// How lines on standard error are written
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    pub log_format: LogFormat,
}

/// How much is logged.
#[derive(ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "clap would turn each comment into a line of help")]
pub enum LogLevel {
    Error,
    #[value(alias = "warning")]
    Warn,
    Info,
    Debug,
    Trace,
}

/// How a line is written.
#[derive(ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "clap would turn each comment into a line of help")]
pub enum LogFormat {
    Text,
    Json,
}

struct Log {
    queue: SyncSender<Entry>,
    filter: reload::Handle<Targets, Registry>,
}

enum Entry {
    Line(String),
    /// Answered when everything before it has been written.
    Flush(SyncSender<()>),
}

static LOG: OnceLock<Log> = OnceLock::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);
static BUDGET: Mutex<Budget> = Mutex::new(Budget(BTreeMap::new()));

/// Starts logging. A process does so once.
pub fn open(flags: LogFlags) -> Result<(), Stop> {
    let (queue, entries) = mpsc::sync_channel(QUEUED_LINES);
    let (filter_layer, filter) = reload::Layer::new(flags.log_level.targets());
    let lines = fmt::layer().with_ansi(false).with_target(false).with_writer(|| Enqueue);
    let lines = match flags.log_format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing::subscriber::set_global_default(Registry::default().with(filter_layer).with(RateLimit).with(lines))
        .map_err(Stop::failed)?;
    thread::Builder::new()
        .name("log".to_owned())
        .spawn(move || write_out(&entries))
        .map_err(|error| Stop::Failed(format!("cannot start a thread: {error}")))?;
    LOG.get_or_init(|| Log { queue, filter });
    Ok(())
}

/// Changes the level of a log that is open.
pub fn set_level(level: LogLevel) {
    if let Some(log) = LOG.get() {
        // Fails only once the subscriber is gone, and the global one never goes.
        let _ = log.filter.reload(level.targets());
    }
}

/// Writes what is queued and then `cause`, why the program fails. With an open log, gives up after [`LAST_WORDS`].
pub(crate) fn close(program: &str, cause: Option<&str>) {
    let Some(log) = LOG.get() else {
        if let Some(cause) = cause {
            let _ = writeln!(io::stderr(), "{program}: {}", one_line(cause));
        }
        return;
    };
    report_losses();
    if let Some(cause) = cause {
        tracing::error!("{cause}");
    }
    let (done, flushed) = mpsc::sync_channel(1);
    let queue = log.queue.clone();
    // Sending blocks while the queue is full, so it is left to a thread that need not finish.
    if thread::Builder::new().spawn(move || queue.send(Entry::Flush(done)).is_ok()).is_ok() {
        let _ = flushed.recv_timeout(LAST_WORDS);
    }
}

impl LogLevel {
    /// Libraries are heard only when they warn, or when everything is asked for.
    fn targets(self) -> Targets {
        let (ours, libraries) = match self {
            Self::Error => (Level::ERROR, Level::ERROR),
            Self::Warn => (Level::WARN, Level::WARN),
            Self::Info => (Level::INFO, Level::WARN),
            Self::Debug => (Level::DEBUG, Level::WARN),
            Self::Trace => (Level::TRACE, Level::DEBUG),
        };
        Targets::new().with_target("imip", ours).with_default(libraries)
    }
}

/// Takes one formatted event in each `write`.
struct Enqueue;

impl Write for Enqueue {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(event);
        let text = text.trim_end_matches('\n');
        // JSON has escaped its own line breaks, and would not survive being cut.
        let is_json = text.starts_with('{');
        let line = if is_json { text.to_owned() } else { one_line(&text[..text.floor_char_boundary(MAX_LINE_BYTES)]) };
        if LOG.get().is_none_or(|log| log.queue.try_send(Entry::Line(line + "\n")).is_err()) {
            DROPPED.fetch_add(1, Ordering::Relaxed);
        }
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_out(entries: &Receiver<Entry>) {
    let mut window_end = Instant::now() + WINDOW;
    loop {
        match entries.recv_timeout(window_end.saturating_duration_since(Instant::now())) {
            Ok(Entry::Line(line)) => drop(io::stderr().write_all(line.as_bytes())),
            Ok(Entry::Flush(done)) => drop(done.send(())),
            Err(_) => {}
        }
        if Instant::now() >= window_end {
            window_end = Instant::now() + WINDOW;
            report_losses();
        }
    }
}

/// Ends the window, and says what it left out.
fn report_losses() {
    let budget = mem::take(&mut *BUDGET.lock().unwrap_or_else(PoisonError::into_inner));
    for ((site, level), lines) in budget.suppressed() {
        const SUPPRESSED: &str = "suppressed repeated log lines";
        let site = site.trim_start_matches("event ");
        // The count is as severe as the lines were: many muxes joining at once are no cause for alarm.
        match level {
            Level::ERROR => tracing::error!(lines, site, "{SUPPRESSED}"),
            Level::WARN => tracing::warn!(lines, site, "{SUPPRESSED}"),
            _ => tracing::info!(lines, site, "{SUPPRESSED}"),
        }
    }
    let lines = DROPPED.swap(0, Ordering::Relaxed);
    if lines > 0 {
        tracing::warn!(lines, "dropped log lines, because standard error was not read in time");
    }
}

/// A place in the source that logs, and its level.
type Site = (&'static str, Level);

/// How often each call site has logged in this window. The program's source bounds its size.
#[derive(Default)]
struct Budget(BTreeMap<Site, u64>);

impl Budget {
    fn admits(&mut self, site: Site) -> bool {
        let count = self.0.entry(site).or_default();
        *count += 1;
        *count <= LINES_PER_SITE_AND_WINDOW
    }

    fn suppressed(self) -> impl Iterator<Item = (Site, u64)> {
        self.0
            .into_iter()
            .map(|(site, count)| (site, count.saturating_sub(LINES_PER_SITE_AND_WINDOW)))
            .filter(|(_, n)| *n > 0)
    }
}

struct RateLimit;

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let site = event.metadata();
        // Whoever turns on debugging wants every line.
        *site.level() >= Level::DEBUG
            || site.target() == module_path!()
            || BUDGET.lock().unwrap_or_else(PoisonError::into_inner).admits((site.name(), *site.level()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_noisy_call_site_is_counted_and_leaves_the_others_their_say() {
        let (mut budget, noisy) = (Budget::default(), ("noisy", Level::INFO));
        assert_eq!((0..100).filter(|_| budget.admits(noisy)).count(), 10);
        assert!(budget.admits(("rare", Level::INFO)));
        assert_eq!(budget.suppressed().collect::<Vec<_>>(), [(noisy, 90)]);
    }
}
