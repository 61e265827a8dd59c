//! The hubs that the mux knows of, and the order and pace in which it tries them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use imip_wire::machine::{Action, DialId, Outbox, ReplyTo};
use imip_wire::{Address, Backoff, Instant};

/// How long one hub has to answer before the next is tried beside it.
const STAGGER: Duration = Duration::from_millis(500);
const MAX_LEARNT: usize = 256;

/// Why a hub is being dialled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum DialReason {
    /// We have no hub, or one that is cut off from the rest.
    Search,
    /// Our hub has sent `reconnect`, and may want to hear how it went.
    Move(Option<ReplyTo>),
}

pub(crate) struct Search {
    configured: Vec<Address>,
    learnt: Vec<Address>,
    /// The addresses of the hub that we last had, which is tried last.
    last_hub: Vec<Address>,
    /// What is left of this pass over the hubs.
    untried: VecDeque<Address>,
    dials: BTreeMap<DialId, (Address, DialReason)>,
    last_dial: u64,
    /// `None` while we are not searching.
    next_dial: Option<Instant>,
    backoff: Backoff,
    random: fastrand::Rng,
}

impl Search {
    pub(crate) fn new(configured: Vec<Address>, learnt: Vec<Address>, random: fastrand::Rng) -> Self {
        let (last_hub, untried, dials, backoff) = Default::default();
        Self { configured, learnt, last_hub, untried, dials, last_dial: 0, next_dial: None, backoff, random }
    }

    pub(crate) fn set_configured(&mut self, hubs: Vec<Address>) {
        self.configured = hubs;
    }

    pub(crate) fn learnt(&self) -> &[Address] {
        &self.learnt
    }

    /// Takes in the hubs that are up. Those that were up before stay at the end of the list, since they may be the ones
    /// that come back first. Returns whether the list has changed.
    pub(crate) fn learn(&mut self, up: &[Address]) -> bool {
        let mut hubs = distinct(up.iter().chain(&self.learnt));
        hubs.truncate(MAX_LEARNT);
        std::mem::replace(&mut self.learnt, hubs) != self.learnt
    }

    /// We have a hub, which goes by these addresses.
    pub(crate) fn found(&mut self, addresses: Vec<Address>) {
        self.last_hub = addresses;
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
            let lists = if self.last_hub.is_empty() {
                [&self.configured, &self.learnt]
            } else {
                [&self.learnt, &self.configured]
            };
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

    /// A hub has failed us, so the next one need not wait its turn.
    pub(crate) fn hurry(&mut self, now: Instant) {
        if !self.untried.is_empty() {
            self.next_dial = self.next_dial.map(|_| now);
        }
    }

    pub(crate) fn dial(&mut self, out: &mut Outbox, hub: Address, dial_reason: DialReason) {
        self.last_dial += 1;
        self.dials.insert(DialId(self.last_dial), (hub.clone(), dial_reason));
        out.push(Action::Dial(DialId(self.last_dial), hub));
    }

    /// A dial is over, whichever way.
    pub(crate) fn finish(&mut self, dial: DialId) -> Option<(Address, DialReason)> {
        self.dials.remove(&dial)
    }

    pub(crate) fn is_moving(&self) -> bool {
        self.dials.values().any(|(_, dial_reason)| *dial_reason != DialReason::Search)
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.next_dial.unwrap_or(Instant::NEVER)
    }
}

fn distinct<'a>(addresses: impl Iterator<Item = &'a Address>) -> Vec<Address> {
    let mut seen = std::collections::BTreeSet::new();
    addresses.filter(|address| seen.insert(*address)).cloned().collect()
}
