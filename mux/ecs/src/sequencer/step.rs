//! What every part of the sequencer works with: the intervals, the time, and the ledger.

use std::time::Duration;

use imip_wire::Now;

use super::ledger::{Counters, Ledger};
use crate::name::NodeName;
use crate::note::Note;
use crate::packet::Ready;

/// The intervals of the connection check. Each multiple of T_CHK has a tenth of tolerance.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub t_chk: Duration,
    pub t_scn: Duration,
}

impl Timing {
    /// A node sends something at least this often.
    pub(super) fn ready(self) -> Duration {
        self.t_chk * 9 / 10
    }

    /// A partner that is not heard for this long is silent.
    pub(crate) fn silence(self) -> Duration {
        self.t_chk * 22 / 10
    }

    /// A message that is missing for this long is asked for.
    pub(super) fn resend(self) -> Duration {
        self.t_chk * 33 / 10
    }
}

/// The inputs and outputs of one call of the sequencer.
pub(crate) struct Step<'a, L> {
    pub now: Now,
    pub partner: &'a NodeName,
    pub ledger: L,
    pub notes: &'a mut Vec<Note>,
}

impl<L: Ledger> Step<'_, L> {
    pub(super) fn counters(&mut self) -> &mut Counters {
        self.ledger.counters()
    }

    pub(super) fn epoch_seconds(&self) -> u64 {
        self.now.wall.since_epoch().as_secs()
    }

    pub(super) fn ready(&mut self) -> Ready {
        let Counters { received, sent, acknowledged, .. } = *self.counters();
        Ready { received, last_sent: sent.seq, acknowledged, ..Ready::default() }
    }
}
