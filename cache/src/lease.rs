//! The holder's side of a lease, and the times that follow from a lease's length.

use std::time::Duration;

use imip_wire::Instant;
use imip_wire::control::LeaseGrant;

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

    /// The latest time, on a grantor's clock, at which a holder may have lost its lease. The holder says that this was
    /// `lapsed_for` ago, in an ask that it sent after its link was `opened` at the grantor.
    pub fn lapse_began(opened: Instant, lapsed_for: Duration) -> Instant {
        // The field has whole milliseconds.
        opened.before(Self::wait_out(lapsed_for.saturating_add(Duration::from_millis(1))))
    }

    /// How long a node keeps a round's fence without hearing of its end, and how long a restarted hub does not cache.
    pub fn round_life(self) -> Duration {
        self.lease.saturating_mul(3)
    }

    /// How long a round can be confirmed: while every node surely still has its fence.
    pub fn confirmable_for(self) -> Duration {
        self.round_life() - self.round_life() / 16
    }
}

/// What one link has granted us.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lease {
    until: Option<Instant>,
    is_caught_up: bool,
}

impl Lease {
    /// Whether this link has never granted, and has not replayed the rounds from before it was made. A holder whose
    /// lease has run out must then empty its cache before it takes the first grant.
    pub fn may_have_missed_rounds(self) -> bool {
        self.until.is_none() && !self.is_caught_up
    }

    /// The grantor has replayed every round since the holder's last lease ran out.
    pub fn catch_up(&mut self) {
        self.is_caught_up = true;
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
