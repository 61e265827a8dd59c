//! Socket activation and `Type=notify`. Outside systemd, none of this does anything.

use std::os::unix::net::UnixListener;

use listenfd::ListenFd;
use sd_notify::NotifyState;

use crate::exit::Stop;

/// The Unix socket that systemd listens on for this process, if it passed one.
///
/// Call it before any thread is started, and so before [`super::log::open`]: it clears variables of the environment.
pub fn activated_socket() -> Result<Option<UnixListener>, Stop> {
    const FIX: &str = "give the socket unit one ListenStream=PATH, and Accept=no";
    let mut passed = ListenFd::from_env();
    match passed.len() {
        0 => Ok(None),
        1 => passed.take_unix_listener(0).map_err(|error| Stop::Failed(format!("socket activation: {error}; {FIX}"))),
        count => Err(Stop::Failed(format!("socket activation passed {count} sockets; {FIX}"))),
    }
}

pub(super) fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}
