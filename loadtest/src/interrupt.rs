//! Turns Ctrl-C into an error, so that the usual way out stops every server and removes every file.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// No wait goes longer than this without a look at [`check`].
pub const CHECK_EVERY: Duration = Duration::from_millis(100);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Catches the signals that ask a program to stop.
pub fn catch() -> Result<()> {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

/// Whether such a signal has come.
pub fn has_come() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// Fails once such a signal has come.
pub fn check() -> Result<()> {
    ensure!(!has_come(), "interrupted");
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
pub fn retry<T>(patience: Duration, mut attempt: impl FnMut() -> Result<Result<T>>) -> Result<T> {
    let started = Instant::now();
    loop {
        match attempt()? {
            Ok(value) => return Ok(value),
            Err(cause) if started.elapsed() > patience => bail!("after {} s: {cause:#}", patience.as_secs()),
            Err(_) => sleep((started.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_secs(1)))?,
        }
    }
}
