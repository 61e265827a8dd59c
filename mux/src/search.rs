//! The hubs that the mux knows of, and the order and pace in which it tries them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use imip_topology::RoundTrip;
use imip_wire::control::{KnownHub, Topology};
use imip_wire::machine::{Action, DialId, Outbox, ReplyTo};
use imip_wire::{Address, Backoff, Instant};

use crate::home::{Home, Visit};
use crate::learnt::LearntHubs;

/// How long one hub has to answer before the next is tried beside it.
const STAGGER: Duration = Duration::from_millis(500);
/// How many hubs a hello names. One that answers is enough to find the rest.
const MAX_NAMED_IN_HELLO: usize = 16;

/// Why a hub is being dialled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum DialReason {
    /// We have no hub, or one that is cut off from the rest.
    Search,
    /// Our hub has sent `reconnect`, and may want to hear how it went.
    Move(Option<ReplyTo>),
    /// We have a working hub, but belong at this one.
    Return,
}

pub(crate) struct Search {
    configured: Vec<Address>,
    learnt: LearntHubs,
    home: Home,
    /// To the hub that we have.
    round_trip: RoundTrip,
    /// The addresses of the hub that we last had, which is tried last.
    last_hub: Vec<Address>,
    /// What is left of this pass over the hubs.
    untried: VecDeque<Address>,
    dials: BTreeMap<DialId, (Address, DialReason)>,
    last_dial: DialId,
    /// `None` while we are not searching.
    next_dial: Option<Instant>,
    backoff: Backoff,
    random: fastrand::Rng,
}

impl Search {
    pub(crate) fn new(configured: Vec<Address>, learnt: LearntHubs, random: fastrand::Rng) -> Self {
        let (round_trip, last_hub, untried, dials, next_dial, backoff) = Default::default();
        let (home, last_dial) = (Home::new(configured.first().cloned()), DialId(0));
        Self { configured, learnt, home, round_trip, last_hub, untried, dials, last_dial, next_dial, backoff, random }
    }

    /// A home that the operator has taken off the list is given up.
    pub(crate) fn set_configured(&mut self, hubs: Vec<Address>) {
        if self.configured.first().is_some_and(|first| !hubs.contains(first)) {
            self.home.stay();
        }
        self.configured = hubs;
    }

    pub(crate) fn learnt(&self) -> &LearntHubs {
        &self.learnt
    }

    /// Takes in which hubs are up. Returns whether that changes what is kept on disk.
    pub(crate) fn learn(&mut self, topology: &Topology) -> bool {
        self.home.observe(topology);
        self.learnt.learn(topology)
    }

    /// The hubs to name in a hello, which leaves out the IP address of the hub that gets it.
    pub(crate) fn known_hubs(&self, except: &Address) -> Vec<KnownHub> {
        let unlearnt = self.configured.iter().filter(|address| self.learnt.iter().all(|hub| hub.address != **address));
        let unlearnt = unlearnt.map(|address| KnownHub { name: None, address: address.clone() });
        let hubs = self.learnt.iter().cloned().chain(unlearnt);
        hubs.filter(|hub| hub.address != *except).take(MAX_NAMED_IN_HELLO).collect()
    }

    /// A hub has welcomed us. `socket` is what its address resolved to.
    pub(crate) fn found(&mut self, visit: Visit, socket: Address, dial_reason: &DialReason) {
        self.last_hub = vec![visit.address.clone(), socket];
        self.round_trip = RoundTrip::default();
        self.home.arrive(visit, matches!(dial_reason, DialReason::Move(_)));
        self.stop();
    }

    /// The hub has shown that it keeps us, so the next search starts without a pause. A hub that welcomed us and
    /// dropped us at once would otherwise be dialled in a tight loop.
    pub(crate) fn reset_backoff(&mut self) {
        self.backoff = Backoff::default();
    }

    pub(crate) fn stop(&mut self) {
        self.next_dial = None;
        self.untried.clear();
    }

    /// Goes on searching, and dials the next hub if that is due. Hubs that we are `talking_to` are passed over.
    pub(crate) fn step(&mut self, out: &mut Outbox, now: Instant, talking_to: impl Fn(&Address) -> bool) {
        let is_hurried = self.backoff.is_fresh();
        let due = *self.next_dial.get_or_insert_with(|| if is_hurried { now } else { now + STAGGER });
        if now < due {
            return;
        }
        if self.untried.is_empty() {
            // The operator's choice comes first at the start; later the hubs' order spreads the muxes.
            let learnt = self.learnt.addresses();
            let lists =
                if self.last_hub.is_empty() { [&self.configured, &learnt] } else { [&learnt, &self.configured] };
            let mut hubs = distinct(lists.into_iter().flatten());
            hubs.sort_by_key(|hub| self.last_hub.contains(hub));
            self.untried = hubs.into();
        }
        self.untried.retain(|hub| !talking_to(hub) && !self.dials.values().any(|(dialled, _)| dialled == hub));
        if let Some(hub) = self.untried.pop_front() {
            self.dial(out, hub, DialReason::Search);
        }
        let pause = self.backoff.next(self.random.f64());
        self.next_dial = Some(now + if self.untried.is_empty() { pause } else { STAGGER });
    }

    /// Dials the hub that we belong at, if we are elsewhere and it is time to try. This needs no deadline of its own,
    /// since the heartbeats of the hub that we have come often enough.
    pub(crate) fn return_if_due(&mut self, out: &mut Outbox, now: Instant) {
        if self.dials.is_empty()
            && let Some(home) = self.home.poll(now, || self.random.f64())
        {
            self.dial(out, home, DialReason::Return);
        }
    }

    /// Whether to move to the hub that has welcomed a dial for [`DialReason::Return`].
    pub(crate) fn accepts_as_home(&mut self, answerer: &Visit) -> bool {
        self.home.accepts(answerer)
    }

    /// Takes in how long our hub took to answer a heartbeat. Returns whether the hub should be told.
    pub(crate) fn observe_round_trip(&mut self, sample: Duration) -> bool {
        self.round_trip.observe(sample)
    }

    pub(crate) fn round_trip(&self) -> Option<Duration> {
        self.round_trip.get()
    }

    /// A hub has failed us, so the next one need not wait its turn.
    pub(crate) fn hurry(&mut self, now: Instant) {
        if !self.untried.is_empty() {
            self.next_dial = self.next_dial.map(|_| now);
        }
    }

    pub(crate) fn dial(&mut self, out: &mut Outbox, hub: Address, dial_reason: DialReason) {
        self.last_dial.0 += 1;
        self.dials.insert(self.last_dial, (hub.clone(), dial_reason));
        out.push(Action::Dial(self.last_dial, hub));
    }

    /// Ends a dial, whether it succeeded or not.
    pub(crate) fn finish(&mut self, dial: DialId) -> Option<(Address, DialReason)> {
        self.dials.remove(&dial)
    }

    pub(crate) fn is_moving(&self) -> bool {
        self.dials.values().any(|(_, dial_reason)| matches!(dial_reason, DialReason::Move(_)))
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.next_dial.unwrap_or(Instant::NEVER)
    }
}

fn distinct<'a>(addresses: impl Iterator<Item = &'a Address>) -> Vec<Address> {
    let mut seen = std::collections::BTreeSet::new();
    addresses.filter(|address| seen.insert(*address)).cloned().collect()
}
