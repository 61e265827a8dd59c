//! The hub that the mux belongs at, and when it tries to return there.
//!
//! The home is the first `--hub`, or wherever the mux was last told to move. A failure drives the mux to another hub
//! but does not change its home, so after a rolling restart the muxes are spread as they were before it.

use std::time::Duration;

use imip_cache::LeaseTiming;
use imip_topology::DISTANCE_MARGIN;
use imip_wire::control::Topology;
use imip_wire::{Address, Instant, Name};

/// The muxes of one hub return at random moments within this time, and not all at once.
const SPREAD: Duration = Duration::from_secs(10);
/// The spread doubles with each return that fails, at most this many times.
const MAX_DOUBLINGS: u32 = 6;

pub(crate) struct Home {
    /// The address that the operator gave, or `None` if the mux is to stay at the next hub that it has.
    address: Option<Address>,
    /// Known once the mux has been there.
    name: Option<Name>,
    /// Where the cluster says that it listens. `None` while it is down.
    advertised: Option<Address>,
    /// The hub that the mux is at.
    visit: Option<Visit>,
    attempts: u32,
    next_attempt: Option<Instant>,
}

/// The hub that has welcomed the mux.
#[derive(Clone)]
pub(crate) struct Visit {
    pub(crate) name: Name,
    /// As it was dialled.
    pub(crate) address: Address,
    /// How long the welcome took.
    pub(crate) round_trip: Duration,
    pub(crate) timing: LeaseTiming,
}

impl Home {
    pub(crate) fn new(address: Option<Address>) -> Self {
        Self { address, name: None, advertised: None, visit: None, attempts: 0, next_attempt: None }
    }

    /// The mux has a new hub. It becomes the home if the mux `was_sent` there.
    pub(crate) fn arrive(&mut self, visit: Visit, was_sent: bool) {
        let is_first_choice = self.name.is_none() && self.address.as_ref().is_none_or(|home| *home == visit.address);
        if was_sent || is_first_choice {
            (self.address, self.name) = (Some(visit.address.clone()), Some(visit.name.clone()));
        }
        (self.visit, self.advertised, self.attempts, self.next_attempt) = (Some(visit), None, 0, None);
    }

    /// Makes the hub that the mux has now its home.
    pub(crate) fn stay(&mut self) {
        let visit = self.visit.take();
        *self = Self::new(None);
        visit.into_iter().for_each(|visit| self.arrive(visit, true));
    }

    /// Takes in which hubs are up.
    pub(crate) fn observe(&mut self, topology: &Topology) {
        if self.name.as_ref().is_some_and(|name| topology.forgotten.contains(name)) {
            return self.stay();
        }
        let by_name = topology.names.iter().position(|name| Some(name) == self.name.as_ref());
        let by_address = || topology.hubs.iter().position(|hub| Some(hub) == self.address.as_ref());
        let advertised = by_name.or_else(by_address).and_then(|index| topology.hubs.get(index)).cloned();
        if advertised != self.advertised {
            (self.advertised, self.attempts, self.next_attempt) = (advertised, 0, None);
        }
    }

    /// The address to dial, if it is time to try. `jitter` gives a random number from 0 to 1.
    pub(crate) fn poll(&mut self, now: Instant, jitter: impl FnOnce() -> f64) -> Option<Address> {
        let visit = self.visit.as_ref().filter(|visit| self.name.as_ref() != Some(&visit.name))?;
        // A home that the mux has never reached may be up under another address, so it is tried in any case.
        if self.name.is_some() && self.advertised.is_none() {
            return None;
        }
        // A hub that has restarted does not cache for the life of a round.
        let spread = SPREAD * (1 << self.attempts.min(MAX_DOUBLINGS));
        let due = *self.next_attempt.get_or_insert_with(|| now + visit.timing.round_life() + spread.mul_f64(jitter()));
        if now < due {
            return None;
        }
        (self.attempts, self.next_attempt) = (self.attempts.wrapping_add(1), None);
        // The operator's address may be a name for several hubs, and the advertised one may be out of our reach.
        self.advertised.clone().filter(|_| self.attempts % 2 == 1).or_else(|| self.address.clone())
    }

    /// Whether to move to the hub that has answered an attempt.
    pub(crate) fn accepts(&mut self, answerer: &Visit) -> bool {
        if self.name.is_none() {
            self.name = Some(answerer.name.clone());
            self.advertised.get_or_insert_with(|| answerer.address.clone());
        }
        let is_as_near = |visit: &Visit| answerer.round_trip <= visit.round_trip + DISTANCE_MARGIN;
        self.name.as_ref() == Some(&answerer.name)
            && self.visit.as_ref().is_none_or(|visit| visit.name != answerer.name && is_as_near(visit))
    }
}
