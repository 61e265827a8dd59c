//! The mux's links to hubs. One is current and takes new requests; one that it has replaced is drained, then closed.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use imip_cache::{Lease, LeaseTiming};
use imip_topology::PeerClock;
use imip_wire::control::{LeaseDenied, LeaseGrant, Leaving, NotCaching};
use imip_wire::machine::{LinkId, Transport};
use imip_wire::{Address, Failure, Identity, Instant, Kind, Message, Now, PeerUptime, Typed};

use crate::Mux;
use crate::search::DialReason;

/// How long an old link's lease is kept while the new link has granted none. An unbroken lease keeps the cache warm.
const HANDOVER: Duration = Duration::from_millis(300);

pub(crate) struct Uplink {
    pub(crate) hub: Identity,
    /// As it was dialled.
    pub(crate) address: Address,
    /// What that resolved to.
    pub(crate) socket: SocketAddr,
    pub(crate) transport: Transport,
    pub(crate) stage: Stage,
    pub(crate) timing: LeaseTiming,
    pub(crate) heard: Instant,
    pub(crate) clock: PeerClock,
    /// The hub's monotonic clock.
    pub(crate) uptime: PeerUptime,
    /// The hub's version has `get_or_fill`.
    pub(crate) knows_fills: bool,
    lease: Lease,
    /// Why our last ask for a lease was denied.
    pub(crate) denied: Option<NotCaching>,
    /// The customers have changed since this hub was told of them.
    pub(crate) has_old_customers: bool,
    /// We have said `leaving`.
    is_left: bool,
    /// The hub has answered it.
    pub(crate) is_drained: bool,
    /// Until then, a link that has been left is kept for its lease.
    handover_until: Option<Instant>,
}

pub(crate) enum Stage {
    Greeting {
        dial_reason: DialReason,
        until: Instant,
        /// The hub found our clock wrong, so `until` is the time for another hello and not for giving up.
        say_again: bool,
    },
    Open {
        next_ask: Instant,
    },
}

impl Uplink {
    pub(crate) fn new(
        now: Instant,
        address: Address,
        dial_reason: DialReason,
        peer: (Identity, SocketAddr, Transport),
    ) -> Self {
        let (hub, socket, transport) = peer;
        Self {
            hub,
            address,
            socket,
            transport,
            stage: Stage::Greeting { dial_reason, until: now, say_again: false },
            timing: LeaseTiming::default(),
            heard: now,
            clock: PeerClock::default(),
            uptime: PeerUptime::default(),
            knows_fills: false,
            lease: Lease::default(),
            denied: None,
            has_old_customers: false,
            is_left: false,
            is_drained: false,
            handover_until: None,
        }
    }

    pub(crate) fn is_greeting(&self) -> bool {
        matches!(self.stage, Stage::Greeting { .. })
    }

    pub(crate) fn goes_by(&self, address: &Address) -> bool {
        *address == self.address || *address == Address::Ip(self.socket)
    }

    fn deadline(&self) -> Instant {
        let by_stage = match self.stage {
            Stage::Greeting { until, .. } => until,
            Stage::Open { next_ask } => next_ask.min(self.heard + self.timing.silence()),
        };
        by_stage.min(self.handover_until.unwrap_or(Instant::NEVER))
    }
}

#[derive(Default)]
pub(crate) struct Uplinks {
    pub(crate) links: BTreeMap<LinkId, Uplink>,
    pub(crate) current: Option<LinkId>,
    /// What the last hub said of requesters from other deployments. Local delivery follows it.
    pub(crate) trusts_requesters: bool,
}

impl Uplinks {
    pub(crate) fn current(&self) -> Option<(LinkId, &Uplink)> {
        self.current.and_then(|link| Some((link, self.links.get(&link)?)))
    }

    pub(crate) fn current_mut(&mut self) -> Option<(LinkId, &mut Uplink)> {
        self.current.and_then(|link| Some((link, self.links.get_mut(&link)?)))
    }

    /// Whether any hub has welcomed us and is still linked, be it the current one or one that we have left.
    pub(crate) fn has_hub(&self) -> bool {
        self.links.values().any(|uplink| !uplink.is_greeting())
    }

    pub(crate) fn handle_drained(&mut self, link: LinkId) {
        if let Some(uplink) = self.links.get_mut(&link) {
            uplink.is_drained = true;
        }
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.links.values().map(Uplink::deadline).min().unwrap_or(Instant::NEVER)
    }
}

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
        if let Some(uplink) = self.uplinks.links.get_mut(&link).filter(|uplink| !uplink.is_left) {
            (uplink.is_left, uplink.handover_until) = (true, (!stopping).then(|| now + HANDOVER));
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
                uplink.handover_until.take_if(|until| has_new_lease || *until <= now);
                (uplink.is_drained && uplink.handover_until.is_none() && self.references.open_on(*link) == 0)
                    .then_some(*link)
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
