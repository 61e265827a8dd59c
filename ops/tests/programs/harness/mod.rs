//! Starts the real programs on loopback and talks to them.
//!
//! A [`Cluster`] is a temporary folder with a CA. It starts hubs and muxes, each a [`Process`] that is killed when it
//! is dropped and shows its log if the test has failed. A [`Mid`] is a connection that the test reads itself, an
//! [`Origin`] one that answers on a thread, and a [`Crowd`] keeps up traffic while the test does something else.

mod audit;
mod cluster;
mod crowd;
mod mid;
mod network;
mod process;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

pub(crate) use self::audit::{Audit, Count};
pub(crate) use self::cluster::{Cluster, Node};
pub(crate) use self::crowd::Crowd;
pub(crate) use self::mid::{Mid, Origin, code, request, response, text};
pub(crate) use self::network::Network;
pub(crate) use self::process::{Finished, Process, program, run};

/// The identifier that tests ask for when any will do.
pub(crate) const FORUM: &str = "vic moeps MiniForum 1004";

/// For the hubs of a test that counts on a cache staying warm, even if a loaded machine stalls a daemon.
pub(crate) const LONG_LEASE: &str = "--lease 10";

/// How long anything is waited for. Only a failing test waits it out.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `attempt` gives something.
#[track_caller]
pub(crate) fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let (deadline, mut pause) = (Instant::now() + PATIENCE, Duration::from_millis(2));
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

/// Waits until `holds` does.
#[track_caller]
pub(crate) fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// An address that no other test has, for TCP and UDP alike, and that stays free while its daemon restarts.
///
/// All of 127/8 is loopback, so each test process has an IP address made from its own id. The ports lie below those
/// that the system hands out.
pub(crate) fn own_address() -> SocketAddr {
    static NEXT_PORT: AtomicU16 = AtomicU16::new(21_000);
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    (Ipv4Addr::new(127, 64 + high, middle, low), NEXT_PORT.fetch_add(1, Ordering::Relaxed)).into()
}
