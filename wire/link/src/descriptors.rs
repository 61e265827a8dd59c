//! File descriptors: watching them, and living within their limit.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::throttle::Throttle;

/// Descriptors that accepted connections may not use, so that the daemon can still dial, resolve names and save its
/// state.
const RESERVE: u64 = 32;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) const EXHAUSTED: &str = "out of file descriptors; raise the daemon's limit (ulimit -n, LimitNOFILE)";

/// Has the runtime watch a socket of the standard library, and for nothing but `interest`.
#[allow(deprecated, reason = "its successor is unsafe only for types that, unlike these, can swap their descriptor")]
pub(crate) fn watch<S: AsRawFd>(socket: S, interest: Interest) -> io::Result<AsyncFd<S>> {
    AsyncFd::with_interest(socket, interest)
}

/// Whether a connection that was just accepted uses a reserved descriptor. The kernel hands out the lowest free number,
/// so a high one means that few are left.
pub(crate) fn is_reserved(socket: &impl AsRawFd) -> bool {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    u64::from(socket.as_raw_fd().unsigned_abs()) >= limit - RESERVE.min(limit / 4)
}

/// Waits after a failed `accept`, whose cause would otherwise make it fail again at once.
pub(crate) async fn pause_after(error: io::Error, log: &mut Throttle) {
    if error.kind() != ErrorKind::ConnectionAborted {
        log.warn(format!("cannot accept connections: {error}"));
        tokio::time::sleep(ACCEPT_PAUSE).await;
    }
}
