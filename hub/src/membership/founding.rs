//! How a hub finds its cluster, and when it may found one instead.
//!
//! A hub without state cannot tell a first start from a lost disk, and one DNS answer may name only part of a cluster.
//! A cluster that is founded beside the real one confirms cleans that the real one never sees. So the hub asks every
//! *seed*, which is an address from `--peer` or from a mux, and goes on asking after it has founded or joined.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use imip_cache::LeaseTiming;
use imip_topology::Roster;
use imip_wire::control::KnownHub;
use imip_wire::typed::Words;
use imip_wire::{Address, Instant, Name};

use super::dialler::Pace;
use crate::config::Config;

/// A hub that finds only itself waits at least this long, which gives the hubs that know it time to dial it again.
const SHORTEST_WAIT: Duration = Duration::from_secs(5);
/// The most addresses that are taken from muxes.
const MAX_HINTS: usize = 64;

/// Who answered the last dial of a seed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) enum Answerer {
    #[default]
    Nobody,
    Itself,
    Hub(Name),
}

/// Why hubs that know of no cluster may not found one yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    UnreachedPeers(Vec<Address>),
    TooFewHubs { met: usize, expected: usize },
    KnownToMuxes(Vec<KnownHub>),
    OnlyItself { wait: Duration },
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnreachedPeers(peers) => write!(f, "waiting for an answer from --peer {}", Words(peers)),
            Self::TooFewHubs { met, expected } => {
                write!(f, "waiting for more hubs: {met} of the {expected} in --expect-hubs have met")
            }
            Self::KnownToMuxes(hubs) => write!(
                f,
                "waiting for {}, which muxes know of; if a hub is gone for good, run imipctl forget HUB",
                Words(hubs)
            ),
            Self::OnlyItself { wait } => write!(
                f,
                "--peer leads only to this hub, which will found a cluster unless it finds one within {wait:?}; set \
                 --expect-hubs to the number of hubs"
            ),
        }
    }
}

/// An address that a mux has told us of.
struct Hint {
    /// The name that the mux knows it by.
    name: Option<Name>,
    answerer: Answerer,
}

/// The seeds, and what their answers allow.
pub(super) struct Founding {
    peers: BTreeMap<Address, Answerer>,
    hints: BTreeMap<Address, Hint>,
    expected_hubs: Option<usize>,
    /// How long a hub whose peers are only itself waits before it founds a cluster.
    wait: Duration,
    /// Since when every peer has been this hub itself.
    only_itself_since: Option<Instant>,
}

impl Founding {
    pub(super) fn new(config: &Config) -> Self {
        let (peers, hints, expected_hubs, only_itself_since) = Default::default();
        let wait = LeaseTiming { lease: config.lease }.round_life().max(SHORTEST_WAIT);
        let mut founding = Self { peers, hints, expected_hubs, wait, only_itself_since };
        founding.configure(&config.peers, config.expect_hubs);
        founding
    }

    /// Whether a hub with these settings and no state is a cluster from its first moment.
    pub(super) fn is_immediate(config: &Config) -> bool {
        config.peers.is_empty() && config.expect_hubs.is_none_or(|hubs| hubs <= 1)
    }

    /// Replaces the operator's settings.
    pub(super) fn configure(&mut self, peers: &[Address], expect_hubs: Option<u32>) {
        let known = |address| self.peers.get(address).cloned().unwrap_or_default();
        self.peers = peers.iter().map(|address| (address.clone(), known(address))).collect();
        self.expected_hubs = expect_hubs.map(|hubs| hubs as usize);
        self.only_itself_since.take_if(|_| self.peers.values().any(|answerer| *answerer != Answerer::Itself));
    }

    /// Takes in the hubs that a mux knows of. A hub that has found others has no use for them, and returns false.
    pub(super) fn add_hints(&mut self, roster: &Roster, hubs: &[KnownHub]) -> bool {
        if !is_searching(roster) {
            return false;
        }
        for KnownHub { name, address } in hubs {
            let is_known = name.as_ref().is_some_and(|name| *name == roster.me().name || roster.get(name).is_some());
            if !is_known && (self.hints.len() < MAX_HINTS || self.hints.contains_key(address)) {
                let hint = self.hints.entry(address.clone()).or_insert(Hint { name: None, answerer: Answerer::Nobody });
                hint.name = name.clone().or(hint.name.take());
            }
        }
        true
    }

    /// Notes who has answered a dial.
    pub(super) fn record(&mut self, now: Instant, address: &Address, answerer: &Answerer) {
        let hint = self.hints.get_mut(address).map(|hint| &mut hint.answerer);
        for last in self.peers.get_mut(address).into_iter().chain(hint) {
            // A hub that has answered once is waited for under its name, so its silence changes nothing here.
            if !matches!((&*last, answerer), (Answerer::Hub(_), Answerer::Nobody)) {
                *last = answerer.clone();
            }
        }
        self.only_itself_since = self.finds_only_itself().then(|| self.only_itself_since.unwrap_or(now));
    }

    /// The seeds that should be dialled. `is_linked` tells whether we have a link to a hub.
    pub(super) fn seeds<'a>(
        &'a self,
        roster: &'a Roster,
        is_linked: impl Fn(&Name) -> bool,
    ) -> impl Iterator<Item = (&'a Address, Pace)> {
        let peers = self.peers.iter().map(|(address, answerer)| (address, answerer, Pace::Eager));
        let hints = self.hints.iter().filter(|_| is_searching(roster));
        let hints = hints.filter(|(_, hint)| hint.name.as_ref().is_none_or(|name| roster.get(name).is_none()));
        let hints = hints.map(|(address, hint)| (address, &hint.answerer, Pace::Occasional));
        peers.chain(hints).filter_map(move |(address, answerer, pace)| {
            // A name or a balancer's address may lead to another hub next time. A hub's own address does not.
            let is_final = match answerer {
                Answerer::Hub(name) if is_linked(name) => roster.get(name).is_some_and(|hub| hub.address == *address),
                Answerer::Itself => matches!(address, Address::Ip(_)) && *address == roster.me().address,
                Answerer::Nobody | Answerer::Hub(_) => return Some((address, pace)),
            };
            (!is_final).then_some((address, Pace::Occasional))
        })
    }

    /// Whether only a mux has told us of this address.
    pub(super) fn is_hint(&self, address: &Address) -> bool {
        self.hints.contains_key(address) && !self.peers.contains_key(address)
    }

    /// What keeps the hubs in `roster` from founding a cluster, if they are not part of one.
    pub(super) fn obstacle(&self, now: Instant, roster: &Roster) -> Option<Obstacle> {
        if roster.has_cluster() {
            return None;
        }
        let unreached: Vec<Address> = self.unreached_peers(roster).cloned().collect();
        let met = roster.peers().count() + 1;
        if !unreached.is_empty() {
            return Some(Obstacle::UnreachedPeers(unreached));
        }
        if let Some(expected) = self.expected_hubs {
            return (met < expected).then_some(Obstacle::TooFewHubs { met, expected });
        }
        let missing = self.missing_hubs(roster);
        if !missing.is_empty() {
            return Some(Obstacle::KnownToMuxes(missing));
        }
        let is_waiting = self.only_itself_since.is_some_and(|since| now < since + self.wait);
        is_waiting.then_some(Obstacle::OnlyItself { wait: self.wait })
    }

    /// Why a hub that is a cluster by itself may have split off from a larger one.
    pub(super) fn doubt(&self, roster: &Roster) -> Option<String> {
        let missing = self.missing_hubs(roster);
        if !roster.has_cluster() || !is_searching(roster) {
            None
        } else if !missing.is_empty() {
            Some(format!(
                "this hub is a cluster by itself, but muxes know of {}, where its cleans do not arrive; let it reach \
                 them, or run imipctl forget HUB for each that is gone",
                Words(&missing)
            ))
        } else {
            (self.finds_only_itself() && self.expected_hubs.is_none()).then(|| {
                "this hub is a cluster by itself, since --peer leads only to it; if it is meant to be the only hub, \
                 set --expect-hubs 1"
                    .to_owned()
            })
        }
    }

    /// The `--peer` addresses whose rosters we have not seen.
    pub(super) fn unreached_peers<'a>(&'a self, roster: &'a Roster) -> impl Iterator<Item = &'a Address> {
        let is_unreached = |answerer: &Answerer| match answerer {
            Answerer::Nobody => true,
            Answerer::Itself => false,
            Answerer::Hub(name) => roster.get(name).is_none(),
        };
        self.peers.iter().filter(move |(_, answerer)| is_unreached(answerer)).map(|(address, _)| address)
    }

    /// The address of a hub that we know of only through a mux.
    pub(super) fn hinted_address(&self, hub: &Name) -> Option<&Address> {
        self.hints.iter().find(|(_, hint)| hint.name.as_ref() == Some(hub)).map(|(address, _)| address)
    }

    /// While we have met no other hub: those that muxes know by name, and so were once part of a cluster.
    fn missing_hubs(&self, roster: &Roster) -> Vec<KnownHub> {
        let hints = self.hints.iter().filter(|(_, hint)| {
            let is_unknown = hint.name.as_ref().is_some_and(|name| roster.get(name).is_none());
            is_unknown && hint.answerer != Answerer::Itself && roster.peers().next().is_none()
        });
        hints.map(|(address, hint)| KnownHub { name: hint.name.clone(), address: address.clone() }).collect()
    }

    fn finds_only_itself(&self) -> bool {
        !self.peers.is_empty() && self.peers.values().all(|answerer| *answerer == Answerer::Itself)
    }
}

/// Whether the hub is alone, or among hubs that are all new.
fn is_searching(roster: &Roster) -> bool {
    roster.peers().next().is_none() || !roster.has_cluster()
}
