//! What a hub may say about missing hubs while it joins.
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use imip_cache::{Desk, Grantor, LeaseTiming};
use imip_wire::control::{CleanBegin, RoundId};
use imip_wire::machine::{LinkId, Outbox};
use imip_wire::{Instant, Name, Pattern};

#[test]
fn a_hub_vouches_for_nobody_until_a_lease_after_it_is_admitted() {
    let (me, missing): (Name, Name) = ("h3".parse().unwrap(), "h2".parse().unwrap());
    let (mut grantor, mut desk) = (Grantor::new(me.clone(), LeaseTiming::default()), Desk::new("h3".into(), 0));
    let (out, round) = (&mut Outbox::default(), RoundId { boot: 1, serial: 1 });
    let at = |millis| Instant::ZERO + Duration::from_millis(millis);
    let vouches_at = |grantor: &mut Grantor, millis| {
        grantor.review(&mut Outbox::default(), at(millis));
        grantor.acks(round).unwrap()[&me].contains(&missing)
    };

    let life = LeaseTiming::default().round_life();
    let begin = CleanBegin { round, pattern: Pattern::everything(), life, missing: vec![missing.clone()] };
    grantor.begin(out, at(0), &mut desk, Some(LinkId(1)), begin);
    assert!(!vouches_at(&mut grantor, 900));
    grantor.join_quorum(at(1000));
    grantor.set_admitted(true);
    assert!(!vouches_at(&mut grantor, 3000));
    assert!(vouches_at(&mut grantor, 3100));
}
