//! Lets equal requests share one fetch, with or without a lease.
//!
//! A request that finds a fetch of its key in flight waits for it. If it may not have that answer, because a clean came
//! between or the node had no lease, it shares the *next* fetch, which leaves when that one ends. So a herd costs the
//! origin a few fetches, whatever happens. A fetch that is too slow loses its place to a new one.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use imip_wire::machine::{Outbox, RequestId};
use imip_wire::{Instant, Key, NotShared};

use super::{Caller, PendingRequest, Place, RequestTable};
use crate::LeasedCache;

/// The longest that a request waits for a fetch whose answer it may not have.
const MAX_FUTILE_WAIT: Duration = Duration::from_secs(1);

/// The requests for one key that fetch for others, or wait.
#[derive(Default)]
pub(super) struct Flight {
    /// The fetch that newcomers wait for.
    leader: Option<RequestId>,
    /// The timeout of a waiter that the leader has outlasted. The next newcomer takes its place.
    outlasted: Option<Duration>,
    /// Each is behind the leader or an earlier one, but takes the first answer that it may have.
    waiters: BTreeSet<RequestId>,
}

/// What becomes of the requests that waited on a fetch and did not get its answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Waiters {
    /// One of them fetches for the rest.
    ElectAnother,
    /// The answer was not cacheable, so each needs its own.
    GoSideBySide,
}

impl RequestTable {
    /// Ends the waits that have gone on for too long.
    pub fn review_waits(&mut self, out: &mut Outbox, cache: &LeasedCache, now: Instant) {
        while let Some(id) = self.wait_timers.pop_expired(now) {
            let Some(waiter @ PendingRequest { place: Place::Behind(fetch), .. }) = self.pending.get(id) else {
                continue;
            };
            let Some(fetch) = self.pending.get(*fetch) else { continue };
            let (waited, fetch_age) = (now - waiter.arrived, fetch.fetch_age(now));
            // A `get_or_fill` takes the turn in time for the hubs to hand it over before its timeout.
            let last_call = waiter.request.fill.as_ref().map(|_| waiter.arrived + waiter.request.timeout * 9 / 10);
            let reason = match cache.may_wait_for(&waiter.request.key, fetch.sent, waiter.arrival) {
                Err(reason) if fetch.place != Place::Here => Some(reason),
                _ => last_call.filter(|at| *at <= now && fetch_age >= waited / 2).map(|_| NotShared::SlowFetch),
            };
            let timer = last_call.filter(|at| reason.is_none() && now < *at).map(|at| self.wait_timers.insert(at, id));
            let Some(waiter) = self.pending.get_mut(id) else { continue };
            waiter.wait_timer = timer;
            if reason.is_some() {
                (waiter.why.not_shared, waiter.request.hop.max_fetch_age) = (reason, Some(waited.min(fetch_age) / 2));
                self.stop_waiting(id);
                self.join_or_fetch(out, now, id);
            }
        }
    }

    pub(super) fn is_fetching(&self, key: &Key) -> bool {
        self.flights.get(key).is_some_and(|flight| flight.leader.is_some())
    }

    /// Puts a request behind the fetch of its key, or makes it a fetch.
    pub(super) fn join_or_fetch(&mut self, out: &mut Outbox, now: Instant, id: RequestId) {
        let Some(pending) = self.pending.get_mut(id) else { return };
        pending.fetching_since = now;
        if !pending.coalesces() {
            return self.send_again(id);
        } else if self.recent.is_uncacheable(now, &pending.request.key) {
            pending.why.not_shared = Some(NotShared::Uncacheable);
            return self.send_again(id);
        }
        let flight = self.flights.entry(pending.request.key.clone()).or_default();
        if let Some(timeout) = flight.outlasted.take() {
            pending.request.hop.max_fetch_age = Some(timeout / 2);
        }
        let (max_age, from_hub) = (pending.request.hop.max_fetch_age, pending.caller == Caller::Hub);
        let waits = pending.request.fill.as_ref().is_none_or(|fill| fill.waits);
        match flight.leader.and_then(|leader| Some((leader, self.pending.get(leader)?))) {
            None => flight.leader = Some(id),
            Some((_, leader)) if max_age.is_some_and(|max_age| leader.fetch_age(now) > max_age) => {
                flight.leader = Some(id);
                self.pending.get_mut(id).map(|pending| pending.why.not_shared.get_or_insert(NotShared::SlowFetch));
            }
            // Two hubs that each waited on the other's fetch would wait for ever.
            Some((_, leader)) if from_hub && leader.place == Place::AtHub => {}
            Some((_, leader)) if !waits && leader.turn.is_some() => return self.hand_back(out, now, id, None),
            // Nobody is known to have the turn, and a hub may have the answer.
            Some(_) if !waits => {}
            Some((leader, _)) => {
                flight.waiters.insert(id);
                let Some(waiter) = self.pending.get_mut(id) else { return };
                tracing::debug!(key = ?waiter.request.key.as_str(), "waits for an equal request's fetch");
                let until = now + MAX_FUTILE_WAIT.min((waiter.deadline - now) / 2);
                (waiter.place, waiter.wait_timer) = (Place::Behind(leader), Some(self.wait_timers.insert(until, id)));
                return;
            }
        }
        self.send_again(id);
    }

    /// Makes a request the fetch that newcomers wait for.
    pub(super) fn lead(&mut self, id: RequestId) {
        if let Some(pending) = self.pending.get(id) {
            self.flights.entry(pending.request.key.clone()).or_default().leader = Some(id);
        }
    }

    /// All that wait for the same key as this fetch, oldest first.
    pub(super) fn waiters_of_key(&self, id: RequestId) -> Vec<RequestId> {
        let fetch = self.pending.get(id).filter(|it| !self.flights.is_empty() && it.request.body.is_empty());
        let flight =
            fetch.filter(|it| !matches!(it.place, Place::Behind(_))).and_then(|it| self.flights.get(&it.request.key));
        flight.map(|flight| flight.waiters.iter().copied().collect()).unwrap_or_default()
    }

    /// A request has timed out. If it spent all its time behind the leader, that fetch is not joined again.
    pub(super) fn note_timed_out_waiter(&mut self, id: RequestId) {
        if let Some(waiter @ PendingRequest { place: Place::Behind(fetch), .. }) = self.pending.get(id)
            && self.pending.get(*fetch).is_some_and(|fetch| fetch.fetching_since <= waiter.arrived)
            && let Some(flight) = self.flights.get_mut(&waiter.request.key).filter(|it| it.leader == Some(*fetch))
        {
            flight.outlasted = Some(waiter.request.timeout);
        }
    }

    /// If this waiter's fetch has been outlasted, the latest to join it starts a new one. That is often the same asker's
    /// next try, since a request times out a little sooner at the nodes nearer to its asker.
    pub(super) fn replace_outlasted_fetch(&mut self, out: &mut Outbox, now: Instant, timed_out: RequestId) {
        let flight = self.pending.get(timed_out).and_then(|it| self.flights.get(&it.request.key));
        let Some((timeout, latest)) = flight.and_then(|it| it.outlasted.zip(it.waiters.last().copied())) else {
            return;
        };
        if self.pending.get(latest).is_some_and(|waiter| now + timeout / 2 < waiter.deadline) {
            self.stop_waiting(latest);
            self.join_or_fetch(out, now, latest);
        }
    }

    /// Takes a request out of the waiters, if it is one.
    pub(super) fn stop_waiting(&mut self, id: RequestId) {
        let Some(waiter) = self.pending.get_mut(id).filter(|it| matches!(it.place, Place::Behind(_))) else { return };
        waiter.wait_timer.take().map(|timer| self.wait_timers.remove(timer));
        if let Some(flight) = self.flights.get_mut(&waiter.request.key) {
            flight.waiters.remove(&id);
            if flight.leader.is_none() && flight.waiters.is_empty() {
                self.flights.remove(&waiter.request.key);
            }
        }
    }

    /// A fetch has ended. Those who are still behind it go on.
    pub(super) fn end_fetch(&mut self, out: &mut Outbox, now: Instant, id: RequestId, key: &Key, then: Waiters) {
        let Some(flight) = (!self.flights.is_empty()).then(|| self.flights.get_mut(key)).flatten() else { return };
        if flight.leader == Some(id) {
            (flight.leader, flight.outlasted) = (None, None);
        }
        if flight.leader.is_none() && flight.waiters.is_empty() {
            self.flights.remove(key);
            return;
        }
        let behind = flight.waiters.iter().filter_map(|waiter| Some((self.pending.get(*waiter)?, *waiter)));
        let behind = behind.filter(|(waiter, _)| waiter.place == Place::Behind(id));
        // The one with the latest deadline goes first and so becomes the fetch: it will outlast the others.
        let mut behind: Vec<_> =
            behind.map(|(waiter, id)| (waiter.is_abandoned, Reverse(waiter.deadline), id)).collect();
        behind.sort_unstable();
        for (.., waiter) in behind {
            self.stop_waiting(waiter);
            if let Some(pending) = self.pending.get_mut(waiter) {
                (pending.place, pending.request.hop.uncoalesced) = (Place::Here, then == Waiters::GoSideBySide);
            }
            self.join_or_fetch(out, now, waiter);
        }
    }
}
