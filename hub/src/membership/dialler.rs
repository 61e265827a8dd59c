//! When to dial each address.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_wire::machine::{Action, DialId, Outbox};
use imip_wire::{Address, Backoff, Instant};

/// The pause between occasional dials is a quarter of the time since the first of them, within these bounds.
const SHORTEST_OCCASIONAL_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_OCCASIONAL_PAUSE: Duration = Duration::from_secs(10);

/// How often an address is dialled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Pace {
    /// Now and then, in case it has come to lead to a hub that we do not know.
    #[default]
    Occasional,
    /// At least once a second, since we need the link.
    Eager,
}

#[derive(Default)]
struct Target {
    /// `None` if it is no longer wanted, and is kept only until its attempt ends.
    pace: Option<Pace>,
    /// The dial, until its link has been welcomed or has failed.
    attempt: Option<DialId>,
    first_ended: Option<Instant>,
    next_eager: Instant,
    next_occasional: Instant,
    backoff: Backoff,
}

impl Target {
    fn due(&self) -> Instant {
        match self.pace.filter(|_| self.attempt.is_none()) {
            Some(Pace::Eager) => self.next_eager,
            Some(Pace::Occasional) => self.next_occasional,
            None => Instant::NEVER,
        }
    }
}

pub(super) struct Dialler {
    targets: BTreeMap<Address, Target>,
    random: fastrand::Rng,
    last_dial: DialId,
    next_attempt: Instant,
}

impl Dialler {
    pub(super) fn new(random: fastrand::Rng) -> Self {
        Self { targets: BTreeMap::new(), random, last_dial: DialId(0), next_attempt: Instant::NEVER }
    }

    /// From now on, dials exactly these. An address that is listed twice gets the faster pace.
    pub(super) fn want<'a>(&mut self, addresses: impl Iterator<Item = (&'a Address, Pace)>) {
        self.targets.values_mut().for_each(|target| target.pace = None);
        for (address, pace) in addresses {
            let target = self.targets.entry(address.clone()).or_default();
            target.pace = target.pace.max(Some(pace));
        }
        self.targets.retain(|_, target| target.pace.is_some() || target.attempt.is_some());
        for target in self.targets.values_mut().filter(|target| target.pace == Some(Pace::Occasional)) {
            target.backoff = Backoff::default();
        }
        self.schedule();
    }

    pub(super) fn dial_if_due(&mut self, out: &mut Outbox, now: Instant) {
        if now < self.next_attempt {
            return;
        }
        for (address, target) in self.targets.iter_mut().filter(|(_, target)| target.due() <= now) {
            self.last_dial.0 += 1;
            target.attempt = Some(self.last_dial);
            out.push(Action::Dial(self.last_dial, address.clone()));
        }
        self.schedule();
    }

    /// The address of an attempt that has not ended.
    pub(super) fn address_of(&self, dial: DialId) -> Option<&Address> {
        self.targets.iter().find(|(_, target)| target.attempt == Some(dial)).map(|(address, _)| address)
    }

    /// Ends an attempt, whether it succeeded or not. Returns its address.
    pub(super) fn finish(&mut self, now: Instant, dial: DialId) -> Option<Address> {
        let (address, target) = self.targets.iter_mut().find(|(_, target)| target.attempt == Some(dial))?;
        let age = now - *target.first_ended.get_or_insert(now);
        target.attempt = None;
        target.next_eager = now + target.backoff.next(self.random.f64());
        target.next_occasional = now + (age / 4).clamp(SHORTEST_OCCASIONAL_PAUSE, LONGEST_OCCASIONAL_PAUSE);
        let address = address.clone();
        self.schedule();
        Some(address)
    }

    pub(super) fn deadline(&self) -> Instant {
        self.next_attempt
    }

    fn schedule(&mut self) {
        self.next_attempt = self.targets.values().map(Target::due).min().unwrap_or(Instant::NEVER);
    }
}
