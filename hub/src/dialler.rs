//! Which addresses to dial, and when.

use std::collections::{BTreeMap, BTreeSet};

use imip_wire::machine::{Action, DialId, Outbox};
use imip_wire::{Address, Backoff, Instant, Name};

/// What a `--peer` address has turned out to be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Seed {
    Unreached,
    Itself,
    Hub(Name),
}

#[derive(Default)]
struct Target {
    /// The dial, until its link has been welcomed or has failed.
    attempt: Option<DialId>,
    next_attempt: Instant,
    backoff: Backoff,
}

pub(crate) struct Dialler {
    seeds: BTreeMap<Address, Seed>,
    targets: BTreeMap<Address, Target>,
    random: fastrand::Rng,
    last_dial: u64,
    next_attempt: Instant,
}

impl Dialler {
    pub(crate) fn new(seeds: &[Address], random: fastrand::Rng) -> Self {
        let mut dialler = Self {
            seeds: BTreeMap::new(),
            targets: BTreeMap::new(),
            random,
            last_dial: 0,
            next_attempt: Instant::NEVER,
        };
        dialler.set_seeds(seeds);
        dialler
    }

    pub(crate) fn set_seeds(&mut self, seeds: &[Address]) {
        let known = |address| self.seeds.get(address).cloned().unwrap_or(Seed::Unreached);
        self.seeds = seeds.iter().map(|address| (address.clone(), known(address))).collect();
    }

    pub(crate) fn seeds(&self) -> impl Iterator<Item = (&Address, &Seed)> {
        self.seeds.iter()
    }

    /// From now on, dials exactly these.
    pub(crate) fn want(&mut self, addresses: BTreeSet<Address>) {
        self.targets.retain(|address, target| target.attempt.is_some() || addresses.contains(address));
        for address in addresses {
            self.targets.entry(address).or_default();
        }
        self.schedule();
    }

    pub(crate) fn dial_if_due(&mut self, out: &mut Outbox, now: Instant) {
        if now < self.next_attempt {
            return;
        }
        for (address, target) in &mut self.targets {
            if target.attempt.is_none() && target.next_attempt <= now {
                self.last_dial += 1;
                target.attempt = Some(DialId(self.last_dial));
                out.push(Action::Dial(DialId(self.last_dial), address.clone()));
            }
        }
        self.schedule();
    }

    /// Notes who answered a dial.
    pub(crate) fn found(&mut self, dial: DialId, who: Seed) {
        let address = self.targets.iter().find(|(_, target)| target.attempt == Some(dial)).map(|(address, _)| address);
        if let Some(seed) = address.and_then(|address| self.seeds.get_mut(address)) {
            *seed = who;
        }
    }

    /// An attempt is over, whichever way. Returns its address.
    pub(crate) fn finish(&mut self, now: Instant, dial: DialId) -> Option<Address> {
        let (address, target) = self.targets.iter_mut().find(|(_, target)| target.attempt == Some(dial))?;
        target.attempt = None;
        target.next_attempt = now + target.backoff.next(self.random.f64());
        let address = address.clone();
        self.schedule();
        Some(address)
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.next_attempt
    }

    fn schedule(&mut self) {
        let idle = self.targets.values().filter(|target| target.attempt.is_none());
        self.next_attempt = idle.map(|target| target.next_attempt).min().unwrap_or(Instant::NEVER);
    }
}
