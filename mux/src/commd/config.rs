//! commd's settings.

use std::time::Duration;

use super::aliases::Aliases;

/// What an operator decides about commd.
#[derive(Clone, Debug)]
pub struct Config {
    /// The hosts' other names.
    pub aliases: Aliases,
    /// The operating system's names for this machine. Each stands for this host unless another mux has it.
    pub machine_names: Vec<String>,
    /// A commproc that neither calls nor waits for this long is no longer enrolled.
    pub idle_timeout: Duration,
    /// The most messages in one mailbox.
    pub mailbox_messages: usize,
    /// The most bytes in one mailbox, and in what one sender has buffered for other hosts. An empty mailbox takes a
    /// message of any size. All mailboxes together hold eight times this, and so do all senders' buffers.
    pub mailbox_bytes: usize,
    /// The user that the mux runs as. Only it and root may kill the mux or dump its state.
    pub uid: u32,
}

impl Default for Config {
    fn default() -> Self {
        let idle_timeout = Duration::from_secs(3600);
        Self {
            aliases: Aliases::default(),
            machine_names: Vec::new(),
            idle_timeout,
            mailbox_messages: 4096,
            mailbox_bytes: 32 << 20,
            uid: 0,
        }
    }
}

impl Config {
    pub(super) fn total_bytes(&self) -> usize {
        self.mailbox_bytes.saturating_mul(8)
    }
}
