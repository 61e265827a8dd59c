//! The cleans that this hub has been given, from their arrival to their answer.

mod noise;
mod queue;
mod rounds;

use std::collections::BTreeSet;
use std::time::Duration;

use imip_cache::{InFlight, Usage};
use imip_wire::machine::LinkId;
use imip_wire::{Instant, Name, Pattern, PendingCleans};
use noise::Noise;
use queue::CleanQueue;

/// A link that has just closed is often back at once, so no hub is called unreached this soon.
const TIME_TO_RELINK: Duration = Duration::from_secs(1);

pub(crate) struct Cleans {
    queue: CleanQueue,
    noise: Noise,
    /// Each link's unanswered cleans.
    in_flight: InFlight,
    next_rerun: Instant,
    reachable: BTreeSet<Name>,
    /// Until then, no round is given up for want of hubs.
    relinking_until: Instant,
    next_review: Instant,
    last_serial: u64,
}

impl Cleans {
    pub(crate) fn new(now: Instant, unconfirmed: PendingCleans) -> Self {
        Self {
            queue: CleanQueue::new(unconfirmed),
            noise: Noise::default(),
            in_flight: InFlight::default(),
            next_rerun: now,
            reachable: BTreeSet::new(),
            relinking_until: now + TIME_TO_RELINK,
            next_review: Instant::NEVER,
            last_serial: 0,
        }
    }

    pub(crate) fn allow_for_relinking(&mut self, now: Instant) {
        self.relinking_until = now + TIME_TO_RELINK;
    }

    /// The patterns that are kept on disk to be run again.
    pub(crate) fn unconfirmed(&self) -> impl ExactSizeIterator<Item = &Pattern> {
        self.queue.unconfirmed()
    }

    pub(crate) fn len(&self) -> usize {
        self.queue.len()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.queue.is_full()
    }

    /// Whether a link has as many cleans running as our own muxes allow themselves.
    pub(crate) fn is_window_full(&self, link: LinkId) -> bool {
        self.in_flight.of(link).reaches(Usage::CLEAN_WINDOW)
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.next_review.min(self.queue.deadline())
    }
}
