//! The settings of a driver.

use std::os::fd::OwnedFd;
use std::time::Duration;

use imip_wire::machine::{Peer, Transport};
use imip_wire::{Identity, Limits};

use crate::identity::Credentials;
use crate::local::LocalListener;
use crate::network::{NetworkListener, Resolver};
use crate::state::StateFolder;

/// A hub forwards a mux's header with fields of its own added, so its headers may be this many times larger.
const HUB_HEADER_FACTOR: usize = 3;

/// Everything that a [`crate::Driver`] needs besides its machine.
#[derive(Debug)]
#[non_exhaustive]
pub struct DriverConfig {
    /// Who this node is.
    pub credentials: Credentials,
    /// Where saves go.
    pub state: StateFolder,
    /// A hub's port.
    pub network: Option<NetworkListener>,
    /// A mux's socket.
    pub local: Option<LocalListener>,
    /// A mux's shared table. A mid gets this descriptor once, with the first bytes of the first `welcome` that has a
    /// field `table`. If the kernel refuses to pass it, the `welcome` goes without it.
    pub table: Option<OwnedFd>,
    /// What dials use. `None` tries QUIC and falls back to TLS.
    pub transport: Option<Transport>,
    /// How dials look names up.
    pub resolver: Resolver,
    /// How many threads do I/O, cryptography and framing. The machine runs on one at a time.
    pub threads: usize,
    /// The largest message from a mid.
    pub mid_limits: Limits,
    /// The largest message from a mux or admin. A hub's header may be three times as large.
    pub daemon_limits: Limits,
    /// How much may wait to be written.
    pub queue_limits: QueueLimits,
    /// The memory budget for large bodies that mids have begun to send. Further ones wait until they fit.
    pub arriving_bytes: usize,
    /// How long a peer may leave our output unread, or a message of its own unfinished.
    pub stall_timeout: Duration,
    /// How long to go on looking for input, instead of sleeping, after all of a mid's requests were answered at once.
    pub busy_poll: Duration,
    /// Whether the machine gets `CpuLoad` each second.
    pub report_cpu_load: bool,
}

impl DriverConfig {
    /// One thread, the default limits, and no listener.
    pub fn new(credentials: Credentials, state: StateFolder) -> Self {
        Self {
            credentials,
            state,
            network: None,
            local: None,
            table: None,
            transport: None,
            resolver: Resolver::default(),
            threads: 1,
            mid_limits: Limits::MID,
            daemon_limits: Limits::DAEMON,
            queue_limits: QueueLimits::default(),
            arriving_bytes: 128 << 20,
            stall_timeout: Duration::from_secs(60),
            busy_poll: Duration::ZERO,
            report_cpu_load: false,
        }
    }
}

/// Bounds on output that peers have not read yet. A large body that is queued many times counts once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueLimits {
    /// A peer with a single connection is not read while this much is queued for it, not counting requests.
    pub pause_bytes: usize,
    /// Once this much is queued for a mid, requests and responses for it are shed. Any link that has this much queued
    /// in other messages is closed.
    pub mid_bytes: usize,
    /// Once this much is queued on one lane to a daemon, requests and responses for it are shed.
    pub daemon_bytes: usize,
    /// Once this much is queued on all links together, the limits for pausing and shedding fall to a sixteenth.
    pub total_bytes: usize,
}

impl Default for QueueLimits {
    fn default() -> Self {
        Self { pause_bytes: 4 << 20, mid_bytes: 64 << 20, daemon_bytes: 256 << 20, total_bytes: 512 << 20 }
    }
}

/// What a link's task needs to know of the configuration.
#[derive(Clone, Copy, Debug)]
pub(super) struct InputRules {
    pub(super) mid_limits: Limits,
    pub(super) daemon_limits: Limits,
    pub(super) stall_timeout: Duration,
    pub(super) busy_poll: Duration,
}

impl InputRules {
    pub(super) fn limits_for(&self, peer: &Peer) -> Limits {
        match peer {
            Peer::Local { .. } => self.mid_limits,
            Peer::Remote { identity: Identity::Hub(_), .. } => Limits {
                header_bytes: self.daemon_limits.header_bytes.saturating_mul(HUB_HEADER_FACTOR),
                ..self.daemon_limits
            },
            Peer::Remote { .. } => self.daemon_limits,
        }
    }
}
