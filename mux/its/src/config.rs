//! What an operator can set.

use std::time::Duration;

use imip_wire::Name;

use crate::frame::MAX_BYTES;
use crate::hosts::Hosts;

/// The limits and timeouts of one `its`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// How many sockets may be connected. One more gets 6200.
    pub max_connections: usize,
    /// How many `$receive` requests may be under way. One more gets 6202.
    pub max_receives: usize,
    /// The longest message. A longer one gets 6014.
    pub max_message_bytes: usize,
    /// How long a session may carry nothing before both its sockets are closed.
    pub idle_timeout: Duration,
    /// How long a message may take to arrive in full.
    pub partial_timeout: Duration,
    /// How long a client waits for a server when all are taken.
    pub wait_timeout: Duration,
    /// How long a session outlasts silence from the `its` at its other end.
    pub link_timeout: Duration,
    /// Disconnect a server when its client leaves, rather than giving it the next client.
    pub single_use_servers: bool,
    /// Deployments other than its own whose mids may send to the remote servers.
    pub receive_from: Vec<Name>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            max_connections: 1024,
            max_receives: 256,
            max_message_bytes: MAX_BYTES,
            idle_timeout: Duration::from_secs(300),
            partial_timeout: Duration::from_secs(30),
            wait_timeout: Duration::from_secs(60),
            link_timeout: Duration::from_secs(8),
            single_use_servers: false,
            receive_from: Vec::new(),
        }
    }
}

/// What an operator can change while `its` runs.
#[derive(Clone, Debug)]
pub(crate) struct Desired {
    pub(crate) hosts: Option<Hosts>,
    pub(crate) stop: bool,
}
