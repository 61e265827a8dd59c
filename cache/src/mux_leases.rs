//! The leases that a hub has granted to muxes, and how promptly each mux acknowledges.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_wire::control::RoundId;
use imip_wire::machine::LinkId;
use imip_wire::{Instant, ServerId};

use crate::probation::Probation;

struct MuxLease {
    server: ServerId,
    until: Instant,
    /// False once the link has closed. The lease runs on, and the mux can be told of no clean.
    is_linked: bool,
    reads_batches: bool,
    /// The oldest begin that it has not acknowledged, and when that was sent.
    probe: Option<(RoundId, Instant)>,
    /// Its quickest acknowledgement, which is what its distance costs.
    quickest: Duration,
    /// The loss of its link has been held against it.
    is_struck: bool,
}

pub(crate) struct MuxLeases {
    lease: Duration,
    muxes: BTreeMap<LinkId, MuxLease>,
    probation: Probation,
    /// When the hub last found that it had stood still itself.
    hub_stalled: Instant,
}

impl MuxLeases {
    pub(crate) fn new(lease: Duration) -> Self {
        Self { lease, muxes: BTreeMap::new(), probation: Probation::new(lease), hub_stalled: Instant::ZERO }
    }

    pub(crate) fn add(&mut self, link: LinkId, server: ServerId, reads_batches: bool) {
        let (until, quickest) = (Instant::ZERO, Duration::MAX);
        self.muxes.insert(
            link,
            MuxLease { server, until, is_linked: true, reads_batches, probe: None, quickest, is_struck: false },
        );
    }

    /// Notes that the mux may rely on a lease until then. Returns false if this is no mux's link.
    pub(crate) fn extend(&mut self, link: LinkId, until: Instant) -> bool {
        self.muxes.get_mut(&link).filter(|mux| mux.is_linked).map(|mux| mux.until = mux.until.max(until)).is_some()
    }

    /// The mux has stopped relying on its lease.
    pub(crate) fn release(&mut self, link: LinkId) {
        if let Some(mux) = self.muxes.get_mut(&link) {
            (mux.until, mux.is_linked, mux.probe) = (Instant::ZERO, false, None);
        }
    }

    /// The mux's link has closed.
    pub(crate) fn unlink(&mut self, now: Instant, link: LinkId) {
        let Some(mux) = self.muxes.get_mut(&link).filter(|mux| mux.is_linked) else { return };
        mux.is_linked = false;
        if mux.probe.is_some() || self.probation.applies(now, &mux.server) {
            mux.is_struck = true;
            self.probation.strike(now, &mux.server);
        }
    }

    /// Forgets the muxes whose links have closed and whose leases have run out, and returns those links.
    pub(crate) fn pop_departed(&mut self, now: Instant) -> Vec<LinkId> {
        self.muxes.extract_if(.., |_, mux| !mux.is_linked && mux.until <= now).map(|(link, _)| link).collect()
    }

    /// Notes that a round begins which is of concern to some muxes. Returns each of them, whether it can be told,
    /// and the end of its lease.
    pub(crate) fn begin_round(
        &mut self,
        now: Instant,
        round: RoundId,
        concerns: impl Fn(LinkId) -> bool,
    ) -> Vec<(LinkId, bool, Instant)> {
        let concerned =
            self.muxes.iter_mut().filter(|(link, mux)| (mux.is_linked || now < mux.until) && concerns(**link));
        let visit = |(link, mux): (&LinkId, &mut MuxLease)| {
            if mux.is_linked {
                mux.probe.get_or_insert((round, now));
            } else if !std::mem::replace(&mut mux.is_struck, true) {
                self.probation.strike(now, &mux.server);
            }
            (*link, mux.is_linked, mux.until)
        };
        concerned.map(visit).collect()
    }

    /// The hub itself has just stood still, so no mux is blamed for being late with a round from before now.
    pub(crate) fn excuse_delays(&mut self, now: Instant) {
        self.hub_stalled = now;
    }

    /// Notes an acknowledgement, and returns whether it is a mux's.
    pub(crate) fn acknowledge(&mut self, now: Instant, link: LinkId, round: RoundId) -> bool {
        let Some(mux) = self.muxes.get_mut(&link) else { return false };
        if let Some((_, sent)) = mux.probe.take_if(|(probe, _)| *probe == round) {
            mux.quickest = mux.quickest.min(now - sent);
            if self.hub_stalled <= sent && now - sent > self.lease / 8 + mux.quickest.min(self.lease / 8) {
                self.probation.strike(now, &mux.server);
            }
        }
        true
    }

    pub(crate) fn is_on_probation(&self, now: Instant, link: LinkId) -> bool {
        self.muxes.get(&link).is_some_and(|mux| self.probation.applies(now, &mux.server))
    }

    /// The links of the muxes that can be told of a clean.
    pub(crate) fn linked(&self) -> impl Iterator<Item = LinkId> {
        self.muxes.iter().filter(|(_, mux)| mux.is_linked).map(|(link, _)| *link)
    }

    pub(crate) fn all_read_batches(&self) -> bool {
        self.muxes.values().all(|mux| mux.reads_batches || !mux.is_linked)
    }

    pub(crate) fn have_all_run_out(&self, now: Instant) -> bool {
        self.muxes.values().all(|mux| mux.until <= now)
    }
}
