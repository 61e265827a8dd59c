//! The two thresholds. Half of the hubs give a lease and more than half confirm a round, so some hub always does both.

use std::collections::{BTreeMap, BTreeSet};

use imip_wire::control::Membership;
use imip_wire::{Instant, Name};

/// The hubs that have acknowledged a round, each with the hubs that it has waited out.
pub type Acks = BTreeMap<Name, BTreeSet<Name>>;

/// The hubs that count toward the thresholds.
#[derive(Clone, Debug, Default)]
pub struct Quorum {
    hubs: BTreeMap<Name, Membership>,
}

impl Quorum {
    /// The quorum of a roster.
    pub fn new(roster: impl IntoIterator<Item = (Name, Membership)>) -> Self {
        Self { hubs: roster.into_iter().filter(|(_, membership)| *membership != Membership::Forgotten).collect() }
    }

    /// Whether this hub's grants and acknowledgements count.
    pub fn is_admitted(&self, hub: &Name) -> bool {
        self.hubs.get(hub) == Some(&Membership::Admitted)
    }

    /// When the lease of `me` runs out, given when each other hub's grant does.
    pub fn lease_until(&self, me: &Name, grants: &BTreeMap<Name, Instant>) -> Instant {
        if !self.is_admitted(me) {
            return Instant::ZERO;
        }
        let others = grants.iter().filter(|(hub, _)| *hub != me && self.is_admitted(hub)).map(|(_, until)| *until);
        let mut ends: Vec<Instant> = others.chain([Instant::NEVER]).collect();
        ends.sort_unstable_by(|a, b| b.cmp(a));
        ends.get(self.hubs.len().div_ceil(2) - 1).copied().unwrap_or(Instant::ZERO)
    }

    /// Whether the admitted hubs among those `chosen` are at least half of all.
    pub fn is_half(&self, chosen: impl Fn(&Name) -> bool) -> bool {
        2 * self.count_admitted(chosen) >= self.hubs.len()
    }

    /// Whether they are more than half.
    pub fn is_majority(&self, chosen: impl Fn(&Name) -> bool) -> bool {
        2 * self.count_admitted(chosen) > self.hubs.len()
    }

    /// The hubs that have not acknowledged.
    pub fn missing<'a>(&'a self, acks: &'a Acks) -> impl Iterator<Item = &'a Name> {
        self.hubs.keys().filter(|hub| !acks.contains_key(*hub))
    }

    /// Those of them that the operator has not declared stopped.
    pub fn unreached<'a>(&'a self, acks: &'a Acks) -> impl Iterator<Item = &'a Name> {
        self.missing(acks).filter(|hub| self.hubs.get(*hub) != Some(&Membership::Departing))
    }

    /// Whether these acknowledgements confirm a round.
    pub fn confirms(&self, acks: &Acks) -> bool {
        // Hubs that know no admitted hub have not found the cluster yet, however well they agree.
        let by_all = self.unreached(acks).next().is_none() && self.count_admitted(|_| true) > 0;
        let covers = |hub: &Name| acks.get(hub).is_some_and(|waited| self.missing(acks).all(|m| waited.contains(m)));
        by_all || self.is_majority(covers)
    }

    fn count_admitted(&self, chosen: impl Fn(&Name) -> bool) -> usize {
        self.hubs.iter().filter(|(hub, membership)| **membership == Membership::Admitted && chosen(hub)).count()
    }
}

#[cfg(test)]
mod tests {
    use Membership::{Admitted, Departing, Joining};

    use super::*;

    fn name(letter: char) -> Name {
        letter.to_string().parse().unwrap()
    }

    fn quorum(memberships: &[Membership]) -> Quorum {
        Quorum::new(('a'..).map(name).zip(memberships.iter().copied()))
    }

    /// Each word is a hub that has acknowledged, followed by those that it waited out.
    fn acks(words: &str) -> Acks {
        let ack = |word: &str| (name(word.chars().next().unwrap()), word.chars().skip(1).map(name).collect());
        words.split(' ').map(ack).collect()
    }

    #[test]
    fn a_round_needs_everyone_or_a_majority_that_has_waited_out_the_rest() {
        let three = quorum(&[Admitted; 3]);
        assert!(three.confirms(&acks("a b c")) && three.confirms(&acks("ac bc")));
        assert!(!three.confirms(&acks("ac b")) && !three.confirms(&acks("abc")));
        assert!(!quorum(&[Admitted; 2]).confirms(&acks("ab")));
        assert!(!quorum(&[Admitted, Joining, Admitted]).confirms(&acks("ac bc")));
        assert!(!quorum(&[Joining]).confirms(&acks("a")));
        assert!(quorum(&[Admitted, Departing]).confirms(&acks("a")));
    }

    #[test]
    fn a_lease_lasts_as_long_as_half_of_the_hubs_grant_it() {
        let at = Instant::from_nanos;
        let grants = BTreeMap::from([(name('b'), at(9)), (name('c'), at(5))]);
        let until = |memberships: &[Membership]| quorum(memberships).lease_until(&name('a'), &grants);
        assert_eq!(
            [until(&[Admitted; 2]), until(&[Admitted; 4]), until(&[Admitted; 5])],
            [Instant::NEVER, at(9), at(5)]
        );
        assert_eq!(until(&[Admitted, Joining, Admitted]), at(5));
        assert_eq!([until(&[Joining, Admitted]), until(&[Admitted; 7])], [Instant::ZERO; 2]);
    }
}
