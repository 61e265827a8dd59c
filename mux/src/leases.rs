//! The mux's part in the promise: it holds a lease from one hub at a time, and obeys rounds on every link.
//!
//! That hub may leave the mux out of the rounds that cannot concern it. So the mux stores only what that hub knows of:
//! what was in its summary, and what the hub has handed to it since. To store anything else, it first asks to be sent
//! every round.

use std::time::Duration;

use imip_cache::{Lease, LeasedCache, Permit, RequestTable, Source};
use imip_wire::control::{CacheSummary, CleanAck, CleanBegin, CleanEnd, LeaseAsk, LeaseGrant};
use imip_wire::machine::{LinkId, Outbox};
use imip_wire::{Failure, Instant, Kind, Message, Name, Now, Typed};

/// For this long after a fetch from one of its own mids, the mux wants to be sent every round.
const KEEPS_LOCAL_FOR: Duration = Duration::from_secs(600);

/// How far the mux has come with a summary that its hub wants.
#[derive(Clone, Copy, Default)]
enum Summarizing {
    #[default]
    Idle,
    /// The fetches from before this permit must land first, since the hub will forget what it has handed to those.
    Waiting(u64, Permit),
    Sent(u64),
}

#[derive(Default)]
pub(crate) struct Leases {
    /// The link whose lease we rely on. It may have closed, since its hub waits the lease out.
    granting: Option<LinkId>,
    /// The hub at the other end of that link.
    granted_by: Option<Name>,
    /// That hub has a summary of ours, and may be leaving us out of rounds.
    is_filtered: bool,
    summarizing: Summarizing,
    keeps_local_until: Instant,
}

impl Leases {
    /// The message that asks for a lease from now.
    pub(crate) fn ask(&self, cache: &LeasedCache, now: Now) -> LeaseAsk {
        LeaseAsk {
            keeps_local: now.mono < self.keeps_local_until,
            granted_by: self.granted_by.clone(),
            ..cache.lease_ask(now)
        }
    }

    pub(crate) fn relies_on(&self, link: LinkId) -> bool {
        self.granting == Some(link)
    }

    /// Takes a grant, whose link has so far granted `lease`. A new link's first one replaces the old link's lease.
    pub(crate) fn accept(
        &mut self,
        cache: &mut LeasedCache,
        now: Instant,
        from: (LinkId, Option<&Name>),
        lease: &mut Lease,
        grant: &LeaseGrant,
    ) {
        let (link, hub) = from;
        if !self.relies_on(link) {
            if lease.may_have_missed_rounds() && !cache.has_lease(now) {
                cache.empty(now);
            }
            // The old hub may have left us out of a round that a fetch in flight should have seen.
            cache.void_permits();
            *self = Self {
                granting: Some(link),
                granted_by: hub.cloned(),
                keeps_local_until: self.keeps_local_until,
                ..Self::default()
            };
        }
        if grant.unfiltered && std::mem::take(&mut self.is_filtered) {
            cache.void_permits();
        }
        lease.extend(now, grant);
        cache.set_lease(now, lease.until());
    }

    /// The `cache_summary` that an accepted grant asks for, once it can be given.
    pub(crate) fn summary(
        &mut self,
        cache: &mut LeasedCache,
        requests: &RequestTable,
        now: Instant,
        grant: &LeaseGrant,
    ) -> Option<Message> {
        let number = grant.wants_summary.filter(|_| self.keeps_local_until <= now)?;
        let since = match self.summarizing {
            Summarizing::Sent(sent) if sent == number => return None,
            Summarizing::Waiting(wanted, since) if wanted == number => since,
            _ => cache.permit(now),
        };
        if requests.awaits_hub_from_before(since) {
            self.summarizing = Summarizing::Waiting(number, since);
            return None;
        }
        (self.summarizing, self.is_filtered) = (Summarizing::Sent(number), true);
        Some(CacheSummary { number }.to_message().with_body(cache.summary()))
    }

    /// One of our own mids is about to give an answer that may be cacheable. Returns whether the hub must be told now.
    pub(crate) fn note_local_fetch(&mut self, now: Instant) -> bool {
        std::mem::replace(&mut self.keeps_local_until, now + KEEPS_LOCAL_FOR) <= now
    }

    /// What speaks against storing an answer from this hub, or with `None` from one of our own mids.
    pub(crate) fn source(&self, hub: Option<LinkId>) -> Source {
        if hub.map_or(!self.is_filtered, |link| self.relies_on(link)) { Source::Trusted } else { Source::HubUnaware }
    }

    /// Gives a link's lease back. We stop relying on it before we say so.
    pub(crate) fn release(&mut self, out: &mut Outbox, cache: &mut LeasedCache, now: Instant, link: LinkId) {
        if self.granting.take_if(|granting| *granting == link).is_some() {
            cache.set_lease(now, Instant::ZERO);
        }
        out.send(link, Message::new(Kind::LeaseRelease));
    }
}

/// Carries out a `clean_begin`, `clean_end` or `cache_empty`.
pub(crate) fn obey_round(
    out: &mut Outbox,
    cache: &mut LeasedCache,
    now: Instant,
    link: LinkId,
    message: &Message,
) -> Result<(), Failure> {
    match message.kind {
        Kind::CleanBegin => match CleanBegin::from_message(message)? {
            replay if replay.life.is_zero() => _ = cache.replay_round(now, &replay),
            CleanBegin { round, patterns, life, .. } => {
                let dropped = cache.begin_round(now, round, &patterns, now + life);
                out.tell(link, &CleanAck { round, hub: None, waited_out: Vec::new(), dropped, reads_batches: false });
            }
        },
        Kind::CleanEnd => cache.end_round(now, CleanEnd::from_message(message)?.round),
        _ => cache.empty(now),
    }
    Ok(())
}
