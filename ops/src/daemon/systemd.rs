//! Socket activation and `Type=notify`. Outside systemd, none of this does anything.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::time::Duration;

use listenfd::ListenFd;
use sd_notify::NotifyState;

use crate::exit::Stop;

/// A service manager that reads nothing must not hold up the leases, which are renewed on the same thread.
const NOTIFY_TIMEOUT: Duration = Duration::from_millis(100);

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
    if let Err(error) = send(states) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

/// Unlike `sd_notify::notify`, this knows that a leading `@` names an abstract socket, and it never blocks for long.
fn send(states: &[NotifyState]) -> io::Result<()> {
    let name = std::env::var_os("NOTIFY_SOCKET").unwrap_or_default();
    let address = match name.as_bytes() {
        [] => return Ok(()),
        [b'@', abstract_name @ ..] => SocketAddr::from_abstract_name(abstract_name)?,
        _ => SocketAddr::from_pathname(&name)?,
    };
    let lines: String = states.iter().map(|state| format!("{state}\n")).collect();
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(NOTIFY_TIMEOUT))?;
    socket.send_to_addr(lines.as_bytes(), &address).map(drop)
}
