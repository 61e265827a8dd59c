//! The holder's side of a lease, and the times that follow from a lease's length.

use std::time::Duration;

use imip_wire::control::{LeaseAsk, LeaseGrant};
use imip_wire::{Instant, Now};

/// Every time in the promise, derived from one length that the whole cluster shares.
///
/// The margins let any two monotonic clocks differ in rate by up to 2%.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaseTiming {
    /// How long a lease runs from the moment that it was asked for.
    pub lease: Duration,
}

impl Default for LeaseTiming {
    fn default() -> Self {
        Self { lease: Duration::from_secs(2) }
    }
}

impl LeaseTiming {
    /// How often a holder asks. This is also every link's heartbeat.
    pub fn renewal(self) -> Duration {
        self.lease / 4
    }

    /// How long a link may be silent before it is given up.
    pub fn silence(self) -> Duration {
        self.lease.saturating_add(self.renewal())
    }

    /// How long a grantor must wait until a lease of `length` has surely run out at its holder.
    pub fn wait_out(length: Duration) -> Duration {
        length.saturating_add(length / 32)
    }

    /// How long a node keeps a round's bar without hearing of its end, and how long a restarted hub does not cache.
    pub fn round_life(self) -> Duration {
        self.lease.saturating_mul(3)
    }

    /// How long a round can be confirmed: while every node surely still has its bar.
    pub fn confirmable_for(self) -> Duration {
        self.round_life() - self.round_life() / 16
    }
}

/// What one link has granted us.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lease {
    until: Option<Instant>,
}

impl Lease {
    /// The message that asks for a lease from now.
    pub fn ask(now: Now) -> LeaseAsk {
        LeaseAsk { asked: now.mono.as_nanos(), time: now.wall }
    }

    /// Whether this link has never granted. Cleans may have passed before such a link was made, so a holder whose
    /// lease has run out must empty its cache before it takes the first grant.
    pub fn is_new(self) -> bool {
        self.until.is_none()
    }

    /// Takes a grant. It runs from when we asked, so no delay on the way can stretch it.
    pub fn extend(&mut self, now: Instant, grant: &LeaseGrant) {
        let asked = Instant::from_nanos(grant.asked).min(now);
        self.until = self.until.max(Some(asked + grant.length));
    }

    /// When it runs out.
    pub fn until(self) -> Instant {
        self.until.unwrap_or(Instant::ZERO)
    }
}
