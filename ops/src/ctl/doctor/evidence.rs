//! What the doctor has been told by the nodes.

use imip_wire::report::{HubReport, Status, TopologyReport};
use imip_wire::{NodeId, Warning};

use crate::ctl::survey::Statuses;

pub(super) struct Evidence {
    /// Seconds since the epoch.
    pub(super) now: i64,
    /// A mux cannot tell it.
    pub(super) topology: Option<TopologyReport>,
    pub(super) statuses: Statuses,
    /// The admin who is asking, and when that certificate expires.
    pub(super) own_expiry: Option<(String, i64)>,
    /// From here, the hub answers over TLS and not over QUIC.
    pub(super) own_quic_fails: bool,
}

impl Evidence {
    pub(super) fn at(now: i64) -> Self {
        Self { now, topology: None, statuses: Statuses::new(), own_expiry: None, own_quic_fails: false }
    }

    /// How many hubs and how many muxes have answered.
    pub(super) fn examined(&self) -> (usize, usize) {
        let muxes = self.muxes().count();
        (self.answers().count() - muxes, muxes)
    }

    pub(super) fn answers(&self) -> impl Iterator<Item = &Status> {
        self.statuses.values().flatten()
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = (&Status, &Warning)> {
        self.answers().flat_map(|status| status.warnings.iter().map(move |warning| (status, warning)))
    }

    pub(super) fn muxes(&self) -> impl Iterator<Item = &Status> {
        self.statuses.iter().filter(|(node, _)| matches!(node, NodeId::Mux(_))).flat_map(|(_, status)| status)
    }

    pub(super) fn missing_hubs(&self) -> impl Iterator<Item = &HubReport> {
        self.topology.iter().flat_map(|topology| &topology.hubs).filter(|hub| !hub.reachable)
    }
}

/// `h1` of `hub h1`.
pub(super) fn bare_name(peer: &str) -> &str {
    peer.split_once(' ').map_or(peer, |(_, name)| name)
}
