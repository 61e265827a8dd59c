//! The mux's part in the promise: it holds a lease from its hub, and obeys rounds on every link.

use imip_wire::control::{CleanAck, CleanBegin, CleanEnd, LeaseDenied, LeaseGrant, NotCaching};
use imip_wire::machine::LinkId;
use imip_wire::{Failure, Instant, Kind, Message, Now, Typed};

use crate::Mux;

impl Mux {
    /// Takes a `lease_grant` or `lease_denied`.
    pub(crate) fn handle_lease_answer(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        let (time, answer) = match message.kind {
            Kind::LeaseGrant => LeaseGrant::from_message(message).map(|grant| (grant.time, Ok(grant)))?,
            _ => LeaseDenied::from_message(message).map(|denial| (denial.time, Err(denial.reason)))?,
        };
        let Some(uplink) = self.uplinks.links.get_mut(&link) else { return Ok(()) };
        uplink.clock.observe(now, &uplink.hub, time, &mut self.warnings);
        let answer = if uplink.clock.is_off { Err(NotCaching::Clock) } else { answer };
        uplink.denied = answer.as_ref().err().copied();
        if let Ok(grant) = answer {
            if uplink.lease.is_new() && !self.desk.has_lease(now.mono) {
                self.desk.empty(now.mono);
            }
            uplink.lease.extend(now.mono, &grant);
            self.desk.set_lease(self.uplinks.lease_until());
            self.observe_round_trip(link, now.mono - Instant::from_nanos(grant.asked));
        }
        Ok(())
    }

    /// Takes a `clean_begin`, `clean_end` or `cache_empty`.
    pub(crate) fn handle_round_message(
        &mut self,
        now: Instant,
        link: LinkId,
        message: &Message,
    ) -> Result<(), Failure> {
        match message.kind {
            Kind::CleanBegin => {
                let CleanBegin { round, pattern, life, .. } = CleanBegin::from_message(message)?;
                self.desk.begin_round(now, round, &pattern, now + life);
                self.out.tell(link, &CleanAck { round, hub: None, waited_out: Vec::new() });
            }
            Kind::CleanEnd => self.desk.end_round(CleanEnd::from_message(message)?.round),
            _ => self.desk.empty(now),
        }
        Ok(())
    }

    pub(crate) fn not_caching(&self, now: Instant) -> Option<NotCaching> {
        let reason = self.uplinks.current().map(|(_, uplink)| uplink.denied.unwrap_or(NotCaching::NoLease));
        (!self.desk.has_lease(now)).then(|| reason.unwrap_or(NotCaching::NoHub))
    }
}
