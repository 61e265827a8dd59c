//! Keeping up the links to hubs: heartbeats and leases, and leaving a hub without failing a request.

use imip_wire::control::{LeaseDenied, LeaseGrant, Leaving, NotCaching};
use imip_wire::machine::LinkId;
use imip_wire::{Failure, Identity, Instant, Kind, Message, Now, Typed};

use crate::Mux;
use crate::uplink::Stage;

impl Mux {
    /// Takes a `lease_grant`, `lease_denied` or `caught_up`.
    pub(crate) fn handle_lease_answer(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        let is_wanted = self.uplinks.current == Some(link) || self.leases.relies_on(link);
        let Some(uplink) = self.uplinks.links.get_mut(&link) else { return Ok(()) };
        let (time, clock, answer) = match message.kind {
            Kind::CaughtUp => {
                uplink.lease.catch_up();
                return Ok(());
            }
            Kind::LeaseGrant => LeaseGrant::from_message(message).map(|grant| (grant.time, grant.clock, Ok(grant)))?,
            _ => {
                let denial = LeaseDenied::from_message(message)?;
                if denial.probation {
                    self.warnings.raise(now.mono, "this mux", LeaseDenied::PROBATION);
                }
                (denial.time, denial.clock, Err(denial.reason))
            }
        };
        uplink.clock.observe(now, &uplink.hub, time, &mut self.warnings);
        clock.into_iter().for_each(|theirs| uplink.uptime.observe(now.mono, Instant::from_nanos(theirs)));
        let answer = if uplink.clock.is_off { Err(NotCaching::Clock) } else { answer };
        let was_denied = std::mem::replace(&mut uplink.denied, answer.as_ref().err().copied()).is_some();
        if let Some(grant) = answer.ok().filter(|_| is_wanted) {
            if was_denied {
                self.warnings.clear("this mux");
            }
            let hub = if let Identity::Hub(name) = &uplink.hub { Some(name) } else { None };
            self.leases.accept(&mut self.cache, now.mono, (link, hub), &mut uplink.lease, &grant);
            if let Some(summary) = self.leases.summary(&mut self.cache, &self.requests, now.mono, &grant) {
                self.out.send(link, summary);
            }
            self.observe_round_trip(link, now.mono - Instant::from_nanos(grant.asked));
        }
        Ok(())
    }

    pub(crate) fn not_caching(&self, now: Instant) -> Option<NotCaching> {
        let reason = self.uplinks.current().map(|(_, uplink)| uplink.denied.unwrap_or(NotCaching::NoLease));
        (!self.cache.has_lease(now)).then(|| reason.unwrap_or(NotCaching::NoHub))
    }

    /// Asks a hub for no new requests. Our own go on over the link for as long as it is current.
    pub(crate) fn leave(&mut self, now: Instant, link: LinkId) {
        let stopping = self.drain.is_some();
        if self.uplinks.links.get_mut(&link).is_some_and(|uplink| uplink.leave(now, stopping)) {
            self.out.tell(link, &Leaving { stopping });
            self.requests.release_turns_from(&mut self.out, link);
        }
    }

    /// A hub is stopping.
    pub(crate) fn handle_leaving(&mut self, now: Instant, link: LinkId) {
        if self.uplinks.current.take_if(|current| *current == link).is_some() {
            tracing::info!("the hub is stopping");
            self.search.reset_backoff();
        }
        self.leave(now, link);
    }

    /// Closes the links that have been left, once nothing more can come over them.
    pub(crate) fn retire_uplinks(&mut self, now: Instant) {
        if self.uplinks.links.len() == usize::from(self.uplinks.current.is_some()) {
            return;
        }
        let has_new_lease = self.uplinks.current().is_some_and(|(_, uplink)| now < uplink.lease.until());
        let done = self.uplinks.links.iter_mut().filter(|(link, _)| self.uplinks.current != Some(**link)).filter_map(
            |(link, uplink)| {
                (uplink.is_retired(now, has_new_lease) && self.references.open_on(*link) == 0).then_some(*link)
            },
        );
        for link in done.collect::<Vec<_>>() {
            self.uplinks.links.remove(&link);
            self.leases.release(&mut self.out, &mut self.cache, now, link);
            self.close(now, link, "drained");
        }
    }

    pub(crate) fn review_uplinks(&mut self, now: Now) {
        for link in self.uplinks.links.keys().copied().collect::<Vec<_>>() {
            let Some(uplink) = self.uplinks.links.get_mut(&link) else { continue };
            let silence = uplink.timing.silence();
            match &mut uplink.stage {
                Stage::Greeting { until, .. } if now.mono < *until => {}
                Stage::Greeting { say_again: true, .. } if self.uplinks.current.is_none() => self.say_hello(now, link),
                Stage::Greeting { .. } => self.close(now.mono, link, "it did not answer our hello"),
                Stage::Open { .. } if uplink.heard + silence <= now.mono => {
                    self.close(now.mono, link, &format!("nothing heard for {silence:?}"));
                }
                Stage::Open { next_ask } if *next_ask <= now.mono => {
                    *next_ask = now.mono + uplink.timing.renewal();
                    self.out.tell(link, &self.leases.ask(&self.cache, now));
                    if self.uplinks.current == Some(link) && uplink.denied != Some(NotCaching::Minority) {
                        self.search.reset_backoff();
                    }
                }
                Stage::Open { .. } => {}
            }
        }
    }

    pub(crate) fn forget_uplink(&mut self, now: Instant, link: LinkId, reason: &str) {
        let Some(uplink) = self.uplinks.links.remove(&link) else { return };
        if self.uplinks.current.take_if(|current| *current == link).is_some() {
            self.warnings.raise(now, &uplink.address, &format!("lost the link to {}: {reason}", uplink.hub));
        } else if let Stage::Greeting { dial_reason, .. } = uplink.stage {
            self.fail_dial(now, &uplink.address, dial_reason, reason);
        }
    }
}
