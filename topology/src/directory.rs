//! Which servers can take a request, and which of them should.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use imip_wire::control::{NotCaching, Retry};
use imip_wire::typed::Pair;
use imip_wire::{Code, Failure, Instant, Name, ServerId};

use crate::deployment::{Deployment, InFlightCount, Listing, ListingId, TypeState};
use crate::destination::lower_case;
use crate::{DISTANCE_MARGIN, Destination, Record, Server};

/// How long a destination that has gone is waited for.
pub const WAS_THERE_WAIT: Duration = Duration::from_secs(10);
/// How long a destination that nobody has heard of is waited for, since news of it may be on its way.
pub const UNKNOWN_WAIT: Duration = Duration::from_secs(1);

/// How long a server that said a bare `busy` is left alone.
const PAUSE: Duration = Duration::from_millis(40);
/// How long `free` is waited for before the server is tried anyway.
const FREE_OVERDUE: Duration = Duration::from_secs(1);
/// How long a server that others keep busy comes last.
const CROWDED_FOR: Duration = Duration::from_millis(250);
/// A server that lets this many requests of a type time out, and answers none between, gets only those that no other
/// has room for. Its only mid may be dead, with the socket held open by a child.
const SUSPECT_AFTER_TIMEOUTS: u32 = 2;
/// After this long it is tried again.
const SUSPECT_FOR: Duration = Duration::from_secs(60);
const MAX_DEPARTURES: usize = 4096;

/// For as long as it is kept, a request counts as in flight at its server.
#[derive(Debug)]
pub struct Claim {
    kind: Arc<str>,
    _of_type: InFlightCount,
    _of_server: InFlightCount,
}

/// The server that a request should go to.
#[derive(Debug)]
pub struct Choice {
    /// The server.
    pub id: ServerId,
    /// Its hub.
    pub hub: Name,
    /// There is no better server to try next, so the request may as well queue at this one's hub.
    pub is_last_resort: bool,
    /// To be kept until the request is answered.
    pub claim: Claim,
}

/// Whether a destination exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// Some server serves it.
    Here,
    /// A server served it until this time.
    Until(Instant),
    /// No server has served it lately.
    Unknown,
}

impl Presence {
    /// Until when an absent destination is waited for, at least until `floor`. `None` if it is here.
    pub fn awaited_until(self, floor: Instant) -> Option<Instant> {
        match self {
            Self::Here => None,
            Self::Until(gone) => Some(floor.max(gone + WAS_THERE_WAIT)),
            Self::Unknown => Some(floor),
        }
    }
}

/// Another hub whose servers are listed.
struct ListedHub {
    hops: u32,
    round_trip: Duration,
    servers: BTreeSet<ServerId>,
}

/// A server that can take a request. Of two candidates the lesser is the better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    /// It has lately done nothing but time out.
    is_suspect: bool,
    /// Its hub has lately queued our request behind those of other hubs.
    is_crowded: bool,
    /// The share of its capacity that is in use, in units of 2⁻³².
    load: u64,
    hops: u32,
    last_turn: u64,
    listing: ListingId,
    distance: Duration,
}

impl Candidate {
    fn new(now: Instant, destination: &Destination<'_>, id: ListingId, listing: &Listing) -> Option<Self> {
        let state = listing.types.get(&*destination.kind)?;
        let capacity = u64::from(state.capacity);
        (state.closed_until <= now && state.in_flight.count() < capacity && listing.takes(destination)).then(|| Self {
            is_suspect: state.timeouts.0 >= SUSPECT_AFTER_TIMEOUTS && now < state.timeouts.1 + SUSPECT_FOR,
            is_crowded: now < state.crowded_until,
            load: (listing.in_flight.count().max(listing.reported_load.into()) << 32) / capacity,
            hops: listing.hops,
            last_turn: listing.last_turn,
            listing: id,
            distance: listing.distance(),
        })
    }
}

/// The servers of every reachable hub, with what we have sent them.
#[derive(Default)]
pub struct Directory {
    /// By the deployment's name in lower case.
    deployments: HashMap<String, Deployment>,
    hubs: BTreeMap<Name, ListedHub>,
    /// What servers offered before they withdrew some of it, oldest first.
    departures: VecDeque<(Instant, ServerId, Arc<Server>)>,
    turn: u64,
    /// No timeout counts against any server after this, so answers need not be noted.
    suspects_until: Instant,
    grown: bool,
}

impl Directory {
    /// The least loaded of the nearest servers that have room for the request. On a tie it is the one with fewer hops,
    /// and equals take turns.
    pub fn choose(&mut self, now: Instant, destination: &Destination<'_>) -> Option<Choice> {
        let deployment = self.deployments.get_mut(&*destination.filed_under)?;
        let candidates = || {
            deployment.candidates(destination).filter_map(|(id, listing)| Candidate::new(now, destination, id, listing))
        };
        let (mut uncrowded, mut nearest) = (0, Duration::MAX);
        let counted = candidates().inspect(|candidate| {
            if !candidate.is_suspect && !candidate.is_crowded {
                uncrowded += 1;
                nearest = nearest.min(candidate.distance);
            }
        });
        let mut best = counted.min()?;
        let furthest = nearest.saturating_add(DISTANCE_MARGIN);
        if best.distance > furthest {
            best = candidates().filter(|candidate| candidate.distance <= furthest).min()?;
        }
        let listing = deployment.listings.get_mut(&best.listing)?;
        self.turn += 1;
        listing.last_turn = self.turn;
        let (kind, state) = listing.types.get_key_value(&*destination.kind)?;
        let claim =
            Claim { kind: kind.clone(), _of_type: state.in_flight.clone(), _of_server: listing.in_flight.clone() };
        Some(Choice { id: listing.id.clone(), hub: listing.hub.clone(), is_last_resort: uncrowded <= 1, claim })
    }

    /// The request that was sent to this server has timed out.
    pub fn note_timeout(&mut self, now: Instant, choice: &Choice) {
        self.suspects_until = now + SUSPECT_FOR;
        if let Some(state) = self.state_of(choice) {
            let (count, latest) = state.timeouts;
            state.timeouts = (if now < latest + SUSPECT_FOR { count.saturating_add(1) } else { 1 }, now);
        }
    }

    /// It has been answered in time.
    pub fn note_answer(&mut self, now: Instant, choice: &Choice) {
        if now < self.suspects_until
            && let Some(state) = self.state_of(choice)
        {
            state.timeouts = Default::default();
        }
    }

    fn state_of(&mut self, choice: &Choice) -> Option<&mut TypeState> {
        self.listing(&choice.hub, &choice.id)?.types.get_mut(&choice.claim.kind)
    }

    /// A server, or its hub, has answered `busy`.
    pub fn mark_busy(&mut self, now: Instant, hub: &Name, id: &ServerId, kind: &str, retry: Option<Retry>) {
        let Some(state) = self.listing(hub, id).and_then(|listing| listing.types.get_mut(kind)) else { return };
        match retry {
            Some(Retry::Queued) => state.crowded_until = now + CROWDED_FOR,
            Some(Retry::WhenFree) => state.closed_until = now + FREE_OVERDUE,
            None => state.closed_until = now + PAUSE,
        }
    }

    /// A server has a free mid again.
    pub fn mark_free(&mut self, hub: &Name, id: &ServerId, kind: &str) {
        if let Some(state) = self.listing(hub, id).and_then(|listing| listing.types.get_mut(kind)) {
            state.closed_until = Instant::ZERO;
            self.grown = true;
        }
    }

    /// Whether there may be room somewhere that there was not at the last call, other than by an answer.
    pub fn pop_grown(&mut self) -> bool {
        std::mem::take(&mut self.grown)
    }

    /// Whether any server serves a destination, however busy.
    pub fn presence(&self, destination: &Destination<'_>) -> Presence {
        let deployment = self.deployments.get(&*destination.filed_under);
        if deployment.is_some_and(|found| found.candidates(destination).any(|(_, one)| one.takes(destination))) {
            return Presence::Here;
        }
        let last = self.departures.iter().rev().find(|(_, id, server)| destination.is_served_by(id, server));
        last.map_or(Presence::Unknown, |(when, ..)| Presence::Until(*when))
    }

    /// The code 4 for a destination that is absent. It names the first part of the destination that no server matches.
    pub fn explain_absence(&self, destination: &Destination<'_>) -> Failure {
        let Destination { deployment, kind, customer, server, .. } = destination;
        let place = server.as_ref().map_or_else(|| format!("deployment {deployment}"), |s| format!("{deployment}/{s}"));
        let listings = self.deployments.get(&*destination.filed_under).into_iter().flat_map(|it| it.listings.values());
        let mut servers = listings.filter(|listing| destination.may_be(&listing.id)).peekable();
        Code::NO_DESTINATION.because(if servers.peek().is_none() {
            format!("no mux of {place} is connected; imipctl topology lists those that are")
        } else if !servers.any(|listing| destination.is_among(&listing.server.customers)) {
            format!("{place} does not list the customer {:?}; see mi_mux --customer", customer.as_deref().unwrap_or(""))
        } else {
            format!("no mid of {place} serves {kind}; start one that does")
        })
    }

    /// Another hub that lists a server of ours, and would have noticed by its heartbeats if that mux were gone.
    pub fn other_hub_of(&self, id: &ServerId) -> Option<&Name> {
        let mut listings = self.deployments.get(&*lower_case(id.deployment.as_str()))?.of_server(id);
        let is_rival = |listing: &Listing| listing.hops > 0 && listing.server.not_caching != Some(NotCaching::SpecOnly);
        listings.find(|(_, listing)| is_rival(listing)).map(|(_, listing)| &listing.hub)
    }

    /// The requests in the hands of each of our own servers that has any.
    pub fn own_loads(&self) -> Vec<Pair<ServerId, u32>> {
        let listings = self.deployments.values().flat_map(|deployment| deployment.listings.values());
        let busy = listings.filter(|listing| listing.hops == 0 && listing.in_flight.count() > 0);
        let mut loads: Vec<_> =
            busy.map(|listing| Pair(listing.id.clone(), listing.in_flight.count() as u32)).collect();
        loads.sort_by(|a, b| a.0.cmp(&b.0));
        loads
    }

    /// Lets go of departures that no request would wait for.
    pub fn tidy(&mut self, now: Instant) {
        while self.departures.pop_front_if(|(when, ..)| *when + WAS_THERE_WAIT <= now).is_some() {}
    }

    pub(crate) fn hops_to(&self, hub: &Name) -> Option<u32> {
        self.hubs.get(hub).map(|listed| listed.hops)
    }

    pub(crate) fn set_round_trip(&mut self, hub: &Name, round_trip: Duration) {
        let Some(listed) = self.hubs.get_mut(hub).filter(|listed| listed.round_trip != round_trip) else { return };
        listed.round_trip = round_trip;
        for id in listed.servers.clone() {
            self.listing(hub, &id).into_iter().for_each(|listing| listing.hub_round_trip = round_trip);
        }
    }

    /// Lists exactly the record's servers at this distance, or none of them.
    pub(crate) fn list_hub(&mut self, now: Instant, hub: &Name, hops: Option<u32>, record: &Record) {
        let (round_trip, listed) = self.hubs.remove(hub).map(|old| (old.round_trip, old.servers)).unwrap_or_default();
        for id in listed.iter().filter(|id| hops.is_none() || !record.servers.contains_key(id)) {
            self.unlist(now, hub, id);
        }
        if let Some(hops) = hops {
            self.hubs.insert(hub.clone(), ListedHub { hops, round_trip, servers: BTreeSet::new() });
            record.servers.iter().for_each(|(id, server)| self.list(now, hub, hops, id, server.clone()));
            self.set_loads(hub, &[], &record.head.loads);
        }
    }

    pub(crate) fn list(&mut self, now: Instant, hub: &Name, hops: u32, id: &ServerId, server: Arc<Server>) {
        self.grown = true;
        let deployment = self.deployments.entry(lower_case(id.deployment.as_str()).into_owned()).or_default();
        if let Some(withdrawn) = deployment.list(hub, hops, id, server) {
            self.depart(now, id, withdrawn);
        }
        if let Some(listed) = self.hubs.get_mut(hub) {
            listed.servers.insert(id.clone());
            let round_trip = listed.round_trip;
            self.listing(hub, id).into_iter().for_each(|listing| listing.hub_round_trip = round_trip);
        }
    }

    pub(crate) fn unlist(&mut self, now: Instant, hub: &Name, id: &ServerId) {
        self.hubs.get_mut(hub).map(|listed| listed.servers.remove(id));
        let filed_under = lower_case(id.deployment.as_str());
        let Some(deployment) = self.deployments.get_mut(&*filed_under) else { return };
        let Some(gone) = deployment.unlist(hub, id) else { return };
        if deployment.listings.is_empty() {
            self.deployments.remove(&*filed_under);
        }
        self.depart(now, id, gone);
        self.grown = true;
    }

    pub(crate) fn set_loads(&mut self, hub: &Name, old: &[Pair<ServerId, u32>], new: &[Pair<ServerId, u32>]) {
        for (id, load) in old.iter().map(|Pair(id, _)| (id, 0)).chain(new.iter().map(|Pair(id, load)| (id, *load))) {
            self.listing(hub, id).into_iter().for_each(|listing| listing.reported_load = load);
        }
    }

    fn depart(&mut self, now: Instant, id: &ServerId, server: Arc<Server>) {
        if self.departures.len() >= MAX_DEPARTURES {
            self.departures.pop_front();
        }
        self.departures.push_back((now, id.clone(), server));
    }

    fn listing(&mut self, hub: &Name, id: &ServerId) -> Option<&mut Listing> {
        self.deployments.get_mut(&*lower_case(id.deployment.as_str()))?.get_mut(hub, id)
    }
}
