//! What signals and the service manager ask of a daemon, and what it tells them back.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Interval, MissedTickBehavior, interval};

use super::log::{self, LogFlags};
use super::systemd::notify;
use crate::exit::Stop;

/// Wrappers such as `sudo` and `timeout` may deliver one signal twice, so a repeat counts only after this long.
const SECOND_THOUGHTS: Duration = Duration::from_millis(500);

/// What a daemon is asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prompt {
    /// SIGTERM or SIGINT: drain, then exit 0.
    Stop,
    /// SIGHUP: read the settings again, then call [`Lifecycle::reloaded`].
    Reload,
    /// Pass something through the main loop, then call [`Lifecycle::alive`]. Comes only under a systemd watchdog.
    Watchdog,
}

/// A daemon's signals and its line to systemd.
#[derive(Debug)]
pub struct Lifecycle {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
    watchdog: Option<Interval>,
    stopping_since: Option<Instant>,
    impatient: bool,
}

impl Lifecycle {
    /// Takes over the signals. Call it inside the runtime, before anything can connect.
    pub fn new() -> Result<Self, Stop> {
        let listen = |kind| signal(kind).map_err(|error| Stop::Failed(format!("cannot handle signals: {error}")));
        let watchdog = sd_notify::watchdog_enabled().map(|limit| {
            let mut ticks = interval((limit / 3).max(Duration::from_millis(1)));
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            ticks
        });
        Ok(Self {
            terminate: listen(SignalKind::terminate())?,
            interrupt: listen(SignalKind::interrupt())?,
            hangup: listen(SignalKind::hangup())?,
            watchdog,
            stopping_since: None,
            impatient: false,
        })
    }

    /// Says that the daemon takes connections. `status` is what `systemctl status` shows.
    pub fn ready(&self, status: &str) {
        notify(&[NotifyState::Ready, NotifyState::Status(status)]);
    }

    /// Waits for the next prompt. It is safe to cancel. A daemon that is stopping is not asked to reload.
    pub async fn next(&mut self) -> Prompt {
        let watchdog = async { Some(self.watchdog.as_mut()?.tick().await) };
        let prompt = tokio::select! {
            _ = self.terminate.recv() => Prompt::Stop,
            _ = self.interrupt.recv() => {
                self.impatient = self.stopping_since.is_some_and(|since| since.elapsed() >= SECOND_THOUGHTS);
                Prompt::Stop
            }
            _ = self.hangup.recv(), if self.stopping_since.is_none() => Prompt::Reload,
            Some(_) = watchdog => Prompt::Watchdog,
        };
        match prompt {
            Prompt::Stop => {
                self.stopping_since.get_or_insert_with(Instant::now);
                notify(&[NotifyState::Stopping, NotifyState::Status("draining")]);
            }
            Prompt::Reload => {
                let stamp = NotifyState::monotonic_usec_now().ok();
                notify(&[NotifyState::Reloading].into_iter().chain(stamp).collect::<Vec<_>>());
            }
            Prompt::Watchdog => {}
        }
        prompt
    }

    /// Whether Ctrl-C has been pressed during the drain, which asks to cut it short.
    pub fn is_impatient(&self) -> bool {
        self.impatient
    }

    /// Waits for [`Prompt::Stop`], for a program that runs on one event loop and has nothing to reload.
    pub async fn stop_asked(&mut self) {
        self.ended(false).await;
    }

    /// Like [`Self::stop_asked`], but also ends when the terminal closes. Under `nohup` there is none, and it waits on.
    pub(crate) async fn interrupted(&mut self) {
        self.ended(io::stdout().is_terminal()).await;
    }

    async fn ended(&mut self, by_hangup_too: bool) {
        loop {
            match self.next().await {
                Prompt::Stop => return,
                Prompt::Reload if by_hangup_too => return,
                Prompt::Reload => self.ready("there is nothing to reload"),
                Prompt::Watchdog => self.alive(),
            }
        }
    }

    /// Ends a reload: takes the new log level, or says why the old settings stay.
    pub fn reloaded(&self, outcome: Result<LogFlags, Stop>) {
        match outcome {
            Ok(flags) => {
                log::set_level(flags.log_level);
                tracing::info!("reloaded the settings");
                self.ready("reloaded");
            }
            Err(cause) => {
                tracing::error!(%cause, "cannot reload; the old settings stay in force");
                self.ready("the last reload failed; the old settings stay in force");
            }
        }
    }

    /// Feeds the watchdog.
    pub fn alive(&self) {
        notify(&[NotifyState::Watchdog]);
    }
}
