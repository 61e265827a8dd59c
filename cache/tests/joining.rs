//! What a hub may say about missing hubs while it joins.
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use imip_cache::{Grantor, LeaseTiming, LeasedCache, Limits, RequestTable};
use imip_wire::control::{CleanBegin, RoundId};
use imip_wire::machine::{LinkId, Outbox};
use imip_wire::{Instant, Name, Pattern};

#[test]
fn a_hub_reports_no_lease_as_expired_until_a_lease_after_it_is_admitted() {
    let (me, missing): (Name, Name) = ("h3".parse().unwrap(), "h2".parse().unwrap());
    let (mut grantor, mut cache) =
        (Grantor::new(me.clone(), LeaseTiming::default()), LeasedCache::new("h3", 0, Limits::HUB, 1, None));
    let (out, round) = (&mut Outbox::default(), RoundId { boot: 1, serial: 1 });
    let at = |millis| Instant::ZERO + Duration::from_millis(millis);
    let reports_at = |grantor: &mut Grantor, millis| {
        grantor.review(&mut Outbox::default(), at(millis));
        grantor.acks(round).unwrap()[&me].contains(&missing)
    };

    let life = LeaseTiming::default().round_life();
    let begin = CleanBegin { round, patterns: [Pattern::everything()].into(), life, missing: vec![missing.clone()] };
    grantor.begin(out, at(0), (&mut cache, &RequestTable::new(Limits::HUB)), Some(LinkId(1)), begin);
    assert!(!reports_at(&mut grantor, 900));
    grantor.join_quorum(at(1000));
    grantor.set_admitted(true);
    assert!(!reports_at(&mut grantor, 3000));
    assert!(reports_at(&mut grantor, 3100));
}
