//! The lease that the hub holds: what the other hubs have granted it, and whether it may use that.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_cache::{LeaseTiming, Quorum};
use imip_wire::control::NotCaching;
use imip_wire::{Instant, Name};

pub(crate) struct OwnLease {
    not_caching: Option<NotCaching>,
    /// The longest lease that an earlier process with our name granted, until that no longer matters.
    inherited: Duration,
    /// When each hub's grant runs out. A grant outlives its link.
    grants: BTreeMap<Name, Instant>,
    /// Until then we neither cache nor grant, since rounds that we have forgotten may still be open.
    unsure_until: Instant,
    /// When our lease runs out; zero while we may not use one.
    until: Instant,
    /// When the mere passing of time next changes any of this.
    next_change: Instant,
}

impl Default for OwnLease {
    fn default() -> Self {
        Self {
            not_caching: Some(NotCaching::Joining),
            inherited: Duration::ZERO,
            grants: BTreeMap::new(),
            unsure_until: Instant::ZERO,
            until: Instant::ZERO,
            next_change: Instant::NEVER,
        }
    }
}

impl OwnLease {
    /// An earlier process with our name may have granted leases of this length, and acknowledged rounds.
    pub(crate) fn inherit(&mut self, now: Instant, lease: Duration) {
        self.inherited = self.inherited.max(lease);
        self.unsure_until = self.unsure_until.max(now + LeaseTiming { lease }.round_life());
    }

    pub(crate) fn inherited(&self) -> Duration {
        self.inherited
    }

    /// Forgets the inherited lease once it has been waited out, and returns its length then.
    pub(crate) fn pop_inherited(&mut self, now: Instant) -> Option<Duration> {
        (self.unsure_until <= now).then(|| std::mem::take(&mut self.inherited))
    }

    /// Whether a round that an earlier process acknowledged may still be open.
    pub(crate) fn is_unsure(&self, now: Instant) -> bool {
        now < self.unsure_until
    }

    pub(crate) fn add_grant(&mut self, hub: &Name, until: Instant) {
        let known = self.grants.entry(hub.clone()).or_default();
        *known = until.max(*known);
    }

    /// Until when enough hubs have granted `me` a lease.
    pub(crate) fn granted_until(&self, quorum: &Quorum, me: &Name) -> Instant {
        quorum.lease_until(me, &self.grants)
    }

    pub(crate) fn set_until(&mut self, now: Instant, until: Instant) {
        self.until = until;
        let changes = [until, self.unsure_until].into_iter().filter(|at| now < *at);
        self.next_change = changes.min().unwrap_or(Instant::NEVER);
    }

    /// How much of the lease is left, or why there is none.
    pub(crate) fn remaining(&self, now: Instant) -> Result<Duration, NotCaching> {
        if now < self.until { Ok(self.until - now) } else { Err(self.not_caching.unwrap_or(NotCaching::NoLease)) }
    }

    pub(crate) fn not_caching(&self) -> Option<NotCaching> {
        self.not_caching
    }

    /// Returns whether that is a change.
    pub(crate) fn set_not_caching(&mut self, reason: Option<NotCaching>) -> bool {
        std::mem::replace(&mut self.not_caching, reason) != reason
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.next_change
    }
}
