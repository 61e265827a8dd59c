//! Turns Ctrl-C into an error, so that returning it stops every server and removes every file.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// Every wait calls [`check`] at least this often.
pub const CHECK_EVERY: Duration = Duration::from_millis(100);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Catches the signals that ask a program to stop.
pub fn catch() -> Result<()> {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

/// Whether a signal has asked the program to stop.
pub fn is_requested() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// Fails once a signal has asked the program to stop.
pub fn check() -> Result<()> {
    ensure!(!is_requested(), "interrupted");
    Ok(())
}

/// Sleeps, unless interrupted.
pub fn sleep(duration: Duration) -> Result<()> {
    let started = Instant::now();
    while let Some(left) = duration.checked_sub(started.elapsed()) {
        check()?;
        std::thread::sleep(left.min(CHECK_EVERY));
    }
    Ok(())
}

/// Repeats `attempt` until it gives `Ok(Ok(_))`. `Ok(Err(_))` means "not yet, because"; `Err` gives up at once.
pub fn retry<T>(timeout: Duration, mut attempt: impl FnMut() -> Result<Result<T>>) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt()? {
            Ok(value) => return Ok(value),
            Err(cause) if started.elapsed() > timeout => bail!("after {} s: {cause:#}", timeout.as_secs()),
            Err(_) => sleep((started.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_secs(1)))?,
        }
    }
}
