//! Asking the other hubs for a lease, and deciding whether to grant others theirs.

use std::time::Duration;

use imip_cache::LeaseTiming;
use imip_wire::control::{CacheSummary, LeaseAsk, LeaseDenied, LeaseGrant, NotCaching};
use imip_wire::machine::LinkId;
use imip_wire::{Failure, Instant, Kind, Message, Now, Pattern, Typed, WallTime};

use crate::Hub;

/// A hub that has just started does not call itself a minority until it has had this long to dial.
const TIME_TO_LINK: Duration = Duration::from_secs(1);

impl Hub {
    /// An earlier process with our name may have granted leases of this length, and acknowledged rounds.
    pub(crate) fn distrust_own_memory(&mut self, now: Instant, lease: Duration) {
        self.own_lease.inherit(now, lease);
        self.grantor.inherit_leases(now, lease);
        self.cache.set_lease(now, Instant::ZERO);
        self.cache.empty(now);
    }

    pub(crate) fn ask_for_leases(&mut self, now: Now) {
        let ask = self.cache.lease_ask(now).to_message();
        self.links.hubs.keys().for_each(|link| self.out.send(*link, ask.clone()));
    }

    /// Takes a `lease_grant`, `lease_denied` or `caught_up` from another hub.
    pub(crate) fn handle_lease_answer(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        if message.kind == Kind::CaughtUp {
            self.links.hubs.get_mut(&link).into_iter().for_each(|hub| hub.lease.catch_up());
            return Ok(());
        } else if message.kind == Kind::LeaseDenied {
            self.check_clock(now, link, LeaseDenied::from_message(message)?.time);
            return Ok(());
        }
        let grant = LeaseGrant::from_message(message)?;
        self.check_clock(now, link, grant.time);
        self.gossip.observe_round_trip(link, now.mono - Instant::from_nanos(grant.asked));
        let Some(hub) = self.links.hubs.get_mut(&link) else { return Ok(()) };
        if hub.connection.clock.is_off || !self.membership.quorum().is_admitted(&hub.name) {
            return Ok(());
        }
        let was_granted_until = self.own_lease.granted_until(self.membership.quorum(), &self.config.name);
        let may_have_missed_cleans = hub.lease.may_have_missed_rounds() && was_granted_until <= now.mono;
        hub.lease.extend(now.mono, &grant);
        self.own_lease.add_grant(&hub.name, hub.lease.until());
        if may_have_missed_cleans {
            self.empty_caches(now.mono);
        }
        self.review_lease(now);
        Ok(())
    }

    pub(crate) fn handle_lease_ask(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        let ask = LeaseAsk::from_message(message)?;
        self.check_clock(now, link, ask.time);
        let Some(connection) = self.links.connection_mut(link) else { return Ok(()) };
        connection.uptime.observe(now.mono, Instant::from_nanos(ask.asked));
        let (opened, kept_local) = (connection.holder.opened.take(), connection.holder.keeps_local);
        connection.holder.keeps_local = ask.keeps_local;
        if let Some(opened) = opened {
            self.replay_missed_rounds(link, opened, &ask);
        }
        if ask.keeps_local && !kept_local {
            self.requests.filters.remove(link);
            self.grantor.repeat_rounds(&mut self.out, now.mono, link);
        }
        let probation = self.review_probation(now.mono, link);
        if let Err(reason) = self.grant(now, link, ask.asked) {
            self.out.tell(link, &LeaseDenied { probation, ..denial(now, reason) });
        }
        Ok(())
    }

    pub(crate) fn handle_summary(&mut self, now: Instant, link: LinkId, message: Message) -> Result<(), Failure> {
        let CacheSummary { number } = CacheSummary::from_message(&message)?;
        self.requests.filters.handle_summary(now, link, number, message.body);
        Ok(())
    }

    /// Grants what was denied and now need not be, which saves a new link a heartbeat without its cache.
    pub(crate) fn grant_denied_asks(&mut self, now: Now) {
        let denied =
            self.links.versioned().filter_map(|(link, connection)| Some((link, connection.holder.denied_ask?)));
        for (link, asked) in denied.collect::<Vec<_>>() {
            // One that is still denied has been told so already.
            let _ = self.grant(now, link, asked);
        }
    }

    /// Works out again whether we may cache, and acts on a change.
    pub(crate) fn review_lease(&mut self, now: Now) {
        if self.own_lease.pop_inherited(now.mono).is_some_and(|inherited| inherited > self.timing.lease) {
            self.saver.touch();
        }
        let own_obstacle = self.obstacle_to_granting(now.mono);
        let granted_until = self.own_lease.granted_until(self.membership.quorum(), &self.config.name);
        let until = if own_obstacle.is_some() { Instant::ZERO } else { granted_until };
        self.own_lease.set_until(now.mono, until);
        self.cache.set_lease(now.mono, until);

        let not_caching = (until <= now.mono).then(|| self.explain_no_lease(now.mono, own_obstacle));
        if !self.own_lease.set_not_caching(not_caching) {
            return;
        }
        match not_caching {
            None => tracing::info!("caching"),
            Some(reason @ (NotCaching::Restarted | NotCaching::Joining | NotCaching::NoLease)) => {
                tracing::info!("not caching: {}", reason.explain());
            }
            Some(reason) => tracing::warn!("not caching: {}", reason.explain()),
        }
        if not_caching == Some(NotCaching::Minority) {
            // They may be able to reach the rest of the cluster, and should try at once.
            let denial = denial(now, NotCaching::Minority).to_message();
            self.links.versioned_muxes().for_each(|(link, _)| self.out.send(link, denial.clone()));
        }
        self.grant_denied_asks(now);
        self.publish_head_soon(now.mono);
    }

    /// Empties our cache and our muxes', ahead of any further grant to them.
    pub(crate) fn empty_caches(&mut self, now: Instant) {
        self.cache.empty(now);
        self.links.versioned_muxes().for_each(|(link, _)| self.out.send(link, Message::new(Kind::CacheEmpty)));
        self.clean_spec_only_muxes(&Pattern::everything());
    }

    /// Sends a new link's holder the rounds that have ended since its last lease did, if our log has them all.
    fn replay_missed_rounds(&mut self, link: LinkId, opened: Instant, ask: &LeaseAsk) {
        let is_of_our_cluster = ask.granted_by.as_ref().is_none_or(|hub| self.membership.quorum().is_admitted(hub));
        let since = ask.lapsed_for.filter(|_| is_of_our_cluster).map(|lapsed| LeaseTiming::lapse_began(opened, lapsed));
        if let Some(rounds) = since.and_then(|since| self.cache.rounds_since(since)) {
            rounds.for_each(|begin| self.out.tell(link, &begin));
            self.out.send(link, Message::new(Kind::CaughtUp));
        }
    }

    /// Whether this is a mux on probation. Operators are told for as long as it is.
    fn review_probation(&mut self, now: Instant, link: LinkId) -> bool {
        let Some(mux) = self.links.muxes.get_mut(&link).filter(|mux| mux.boot.is_some()) else { return false };
        let is_on_probation = self.grantor.is_on_probation(now, link);
        if is_on_probation {
            self.warnings.raise(now, &mux.connection.identity, LeaseDenied::PROBATION);
        }
        let by_clock = mux.connection.clock.is_off.then_some(NotCaching::Clock);
        let not_caching = by_clock.or(is_on_probation.then_some(NotCaching::NoLease));
        let before = std::mem::replace(&mut mux.server.not_caching, not_caching);
        if before != not_caching {
            if before == Some(NotCaching::NoLease) && not_caching.is_none() {
                self.warnings.clear(&mux.connection.identity);
            }
            self.publish_server(now, link);
        }
        is_on_probation
    }

    fn grant(&mut self, now: Now, link: LinkId, asked: u64) -> Result<(), NotCaching> {
        let (length, is_mux) = (self.lease_for(now.mono, link), self.links.muxes.contains_key(&link));
        let Some(connection) = self.links.connection_mut(link) else { return Ok(()) };
        connection.holder.denied_ask = length.is_err().then_some(asked);
        let (length, unfiltered) = (length?, connection.holder.keeps_local);
        let may_filter = is_mux && connection.is_current() && !unfiltered;
        let wants_summary = may_filter.then(|| self.requests.filters.wanted_summary(now.mono, link)).flatten();
        let grant =
            LeaseGrant { asked, length, time: now.wall, clock: Some(now.mono.as_nanos()), wants_summary, unfiltered };
        self.grantor.grant(&mut self.out, now.mono, link, &grant);
        Ok(())
    }

    fn lease_for(&self, now: Instant, link: LinkId) -> Result<Duration, NotCaching> {
        if self.links.connection(link).is_some_and(|connection| connection.clock.is_off) {
            return Err(NotCaching::Clock);
        }
        match self.links.hubs.get(&link) {
            Some(hub) if !self.membership.quorum().is_admitted(&hub.name) => Err(NotCaching::Joining),
            Some(_) => self.obstacle_to_granting(now).map_or(Ok(self.timing.lease), Err),
            None if self.grantor.is_on_probation(now, link) => Err(NotCaching::NoLease),
            None => self.own_lease.remaining(now).map(|remaining| self.timing.lease.min(remaining)),
        }
    }

    /// What keeps us from granting to anyone, and from caching whatever others grant us.
    fn obstacle_to_granting(&self, now: Instant) -> Option<NotCaching> {
        if self.own_lease.is_unsure(now) {
            Some(NotCaching::Restarted)
        } else if !self.membership.is_admitted() || self.saver.stored().is_none() {
            // Without a state file, our next start would not know that it is a restart.
            Some(NotCaching::Joining)
        } else {
            None
        }
    }

    fn explain_no_lease(&self, now: Instant, own_obstacle: Option<NotCaching>) -> NotCaching {
        let is_minority = self.started + TIME_TO_LINK <= now
            && self.membership.is_admitted()
            // Hubs that start together hear of each other's admission a moment after their own.
            && self.membership.roster().peers().any(|hub| !self.gossip.reaches(&hub.name))
            && !self.membership.quorum().is_half(|hub| self.gossip.reaches(hub));
        match own_obstacle {
            _ if is_minority => NotCaching::Minority,
            Some(obstacle) => obstacle,
            None if self.links.hubs.values().any(|hub| hub.connection.clock.is_off) => NotCaching::Clock,
            None => NotCaching::NoLease,
        }
    }

    fn check_clock(&mut self, now: Now, link: LinkId, theirs: WallTime) {
        if let Some(connection) = self.links.connection_mut(link) {
            connection.clock.observe(now, &connection.identity, theirs, &mut self.warnings);
        }
    }
}

fn denial(now: Now, reason: NotCaching) -> LeaseDenied {
    LeaseDenied { reason, time: now.wall, clock: Some(now.mono.as_nanos()), probation: false }
}
