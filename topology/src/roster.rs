//! Which hubs belong to the cluster.
//!
//! Each name's entry only ever moves forward, to a later stage or a later generation, so two rosters merge by taking
//! the further entry for each name, in any order and any number of times.
//!
//! A hub is admitted only when every hub has it on disk. So an admitted hub that hears of an admitted stranger has met
//! another cluster. Neither side's majorities and leases were counted with the other's hubs, so every hub of both sides
//! empties its caches and joins again, in a new generation that is marked as `merging`.

use std::collections::BTreeMap;

use imip_wire::control::{Fingerprint, Generation, Member, Membership};
use imip_wire::{Address, Name, stable_hash};

/// Forgotten hubs stay in the roster, so that they cannot come back from an old copy of it.
const MAX_NAMES: usize = 1024;

/// The known hubs, ourselves among them.
#[derive(Clone, Debug)]
pub struct Roster {
    me: Member,
    others: BTreeMap<Name, Member>,
    /// The generation that we left for a merge. Copies of it are still on their way, and are no sign of lost state.
    generation_before_merge: Option<Generation>,
}

/// What a change to the roster means for the hub.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    /// The roster must be saved and passed on.
    pub changed: bool,
    /// Cleans may have been confirmed, or given up on, without us.
    pub empty_caches: bool,
    /// We have been admitted.
    pub admitted: bool,
    /// The cluster knew an earlier hub of our name, whose state we do not have.
    pub lost_state: bool,
    /// We have met another cluster, and are joining again.
    pub merging: bool,
    /// The list of forgotten hubs is longer, even if only by a hub that we never knew.
    pub forgotten: bool,
    /// These hubs were present, and have been forgotten.
    pub departed: Vec<Name>,
}

impl Roster {
    /// A roster of `me` and `others`. An entry for ourselves among the others is ignored.
    pub fn new(me: Member, others: impl IntoIterator<Item = Member>) -> Self {
        let others = others.into_iter().filter(|other| other.name != me.name);
        Self { others: others.map(|other| (other.name.clone(), other)).collect(), me, generation_before_merge: None }
    }

    /// Our own entry.
    pub fn me(&self) -> &Member {
        &self.me
    }

    /// Every entry, by name.
    pub fn members(&self) -> Vec<Member> {
        let mut members: Vec<Member> = self.others.values().chain([&self.me]).cloned().collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members
    }

    /// The other hubs that have not been forgotten.
    pub fn peers(&self) -> impl Iterator<Item = &Member> {
        self.others.values().filter(|member| is_present(member))
    }

    /// The hubs that have been forgotten.
    pub fn forgotten(&self) -> impl Iterator<Item = &Name> {
        self.others.values().filter(|member| !is_present(member)).map(|member| &member.name)
    }

    /// Whether any hub in it is part of a cluster. If none is, they have yet to find one or to found one.
    pub fn has_cluster(&self) -> bool {
        self.others.values().chain([&self.me]).any(has_been_admitted)
    }

    /// Another hub's entry.
    pub fn get(&self, hub: &Name) -> Option<&Member> {
        self.others.get(hub)
    }

    /// The fingerprint of a roster with these entries.
    pub fn fingerprint(members: &[Member]) -> Fingerprint {
        Fingerprint(stable_hash(
            members.iter().map(|member| format!("{} {} {}", member.name, member.generation, is_present(member))),
        ))
    }

    /// Takes in another hub's roster.
    pub fn merge(&mut self, theirs: Vec<Member>) -> Changes {
        let mut changes = Changes::default();
        // A hub that was forgotten has missed the admissions since then, and its strangers are of its own cluster.
        let is_forgotten = theirs.iter().any(|member| {
            member.name == self.me.name && member.generation == self.me.generation && !is_present(member)
        });
        let was_admitted = self.me.membership == Membership::Admitted && !is_forgotten;
        let generation = self.me.generation;
        for member in theirs {
            if member.name == self.me.name {
                self.merge_own(&member, &mut changes);
                continue;
            }
            let known = self.others.get(&member.name);
            if known.map_or(self.others.len() >= MAX_NAMES, |known| progress(known) >= progress(&member)) {
                continue;
            }
            let same_hub = known.filter(|known| known.generation == member.generation);
            let counted = known.is_some_and(|known| known.membership != Membership::Forgotten);
            changes.merging |= was_admitted && same_hub.is_none() && has_been_admitted(&member);
            // A hub that is gone, or back as a new one, will never run the cleans that it still owed.
            changes.empty_caches |= counted && (!is_present(&member) || same_hub.is_none());
            changes.forgotten |= known.is_none_or(is_present) && !is_present(&member);
            if known.is_some_and(is_present) && !is_present(&member) {
                changes.departed.push(member.name.clone());
            }
            let address = same_hub.map_or(&member.address, |known| &known.address).clone();
            self.others.insert(member.name.clone(), Member { address, ..member });
            changes.changed = true;
        }
        if changes.merging {
            self.generation_before_merge = Some(generation);
            self.me.merging = true;
            self.join_again(self.me.generation, &mut changes);
        }
        changes
    }

    /// Strikes a hub off.
    pub fn forget(&mut self, hub: &Name) -> Changes {
        let departing =
            self.others.get(hub).map(|member| Member { membership: Membership::Departing, ..member.clone() });
        self.merge(departing.into_iter().collect())
    }

    /// Records as forgotten a hub that we know of only through a mux. If it does exist, its own entry is later.
    pub fn forget_unknown(&mut self, name: Name, address: Address) -> Changes {
        self.merge(vec![Member {
            name,
            generation: Generation(0),
            membership: Membership::Forgotten,
            address,
            merging: false,
        }])
    }

    /// Whether an entry waits for every present hub to have this roster on disk.
    pub fn awaits_agreement(&self) -> bool {
        self.me.membership == Membership::Joining
            || self.others.values().any(|member| member.membership == Membership::Departing)
    }

    /// Every present hub has this roster on disk, so we are admitted and the departing hubs are forgotten.
    pub fn agreed(&mut self) -> Changes {
        let departing = self.others.values().filter(|member| member.membership == Membership::Departing);
        let forgotten = departing.map(|member| Member { membership: Membership::Forgotten, ..member.clone() });
        let admitted = Member { membership: Membership::Admitted, ..self.me.clone() };
        self.merge(forgotten.chain([admitted]).collect())
    }

    /// Takes a hub's own word for its address. Returns whether it is new.
    pub fn set_address(&mut self, hub: &Name, address: &Address) -> bool {
        let moved = self.others.get_mut(hub).filter(|member| member.address != *address);
        moved.map(|member| member.address = address.clone()).is_some()
    }

    fn merge_own(&mut self, theirs: &Member, changes: &mut Changes) {
        let is_ours = [Some(self.me.generation), self.generation_before_merge].contains(&Some(theirs.generation));
        changes.lost_state |= !is_ours && is_present(theirs);
        if progress(theirs) <= progress(&self.me) {
            return;
        }
        changes.changed = true;
        if theirs.generation == self.me.generation && is_present(theirs) {
            self.me.membership = theirs.membership;
            changes.admitted = true;
            // During the merge, a mux may have come to us with a cache from a hub that had not yet heard of it.
            changes.empty_caches |= std::mem::take(&mut self.me.merging);
        } else {
            self.me.merging |= theirs.merging && is_present(theirs);
            self.join_again(theirs.generation, changes);
        }
    }

    fn join_again(&mut self, after: Generation, changes: &mut Changes) {
        self.me.generation = Generation(after.0.saturating_add(1));
        self.me.membership = Membership::Joining;
        changes.empty_caches = true;
    }
}

fn progress(member: &Member) -> (Generation, Membership) {
    (member.generation, member.membership)
}

fn has_been_admitted(member: &Member) -> bool {
    member.membership == Membership::Admitted || (member.membership == Membership::Joining && member.merging)
}

fn is_present(member: &Member) -> bool {
    member.membership <= Membership::Admitted
}

#[cfg(test)]
mod tests {
    use super::*;

    fn members(words: &str) -> Vec<Member> {
        words.split(' ').map(|word| format!("{word},127.0.0.1:1").parse().unwrap()).collect()
    }

    fn roster(words: &str) -> Roster {
        Roster::new(members(words).remove(0), members(words))
    }

    #[test]
    fn an_old_copy_cannot_bring_a_forgotten_hub_back() {
        let mut roster = roster("a,1,admitted b,1,admitted");
        assert!(roster.forget(&"b".parse().unwrap()).empty_caches);
        assert_eq!(roster.merge(members("a,1,joining b,1,admitted")), Changes::default());
        assert_eq!(roster.peers().count(), 0);
    }

    #[test]
    fn a_forgotten_hub_returns_as_new() {
        let mut roster = roster("b,1,admitted a,1,admitted");
        assert!(roster.merge(members("a,1,admitted b,1,forgotten")).empty_caches);
        assert_eq!(roster.members(), members("a,1,admitted b,2,joining"));
    }

    #[test]
    fn every_hub_of_two_clusters_joins_again_once() {
        let (mut a, mut b) = (roster("a,1,admitted b,1,admitted"), roster("b,1,admitted a,1,admitted"));
        let mut c = roster("c,1,admitted");
        assert!(c.merge(a.members()).merging);
        // The first that `a` hears of `c` is that it is joining already.
        assert!(a.merge(c.members()).merging && b.merge(a.members()).merging);
        assert_eq!(c.merge(members("a,1,admitted c,1,admitted")), Changes::default());
        assert!(!c.merge(b.members()).merging && c.has_cluster());
        assert_eq!(c.me().to_string(), "c,2,joining,127.0.0.1:1,merging");
        assert!(c.agreed().empty_caches);
        assert_eq!(c.me().to_string(), "c,2,admitted,127.0.0.1:1");
    }

    #[test]
    fn a_forgotten_hub_does_not_take_later_hubs_for_another_cluster() {
        let mut roster = roster("b,1,admitted a,1,admitted");
        assert!(!roster.merge(members("a,1,admitted b,1,forgotten c,1,admitted")).merging);
    }

    #[test]
    fn a_hub_learns_that_it_has_lost_its_state() {
        assert!(roster("b,7,joining").merge(members("a,1,admitted b,1,admitted")).lost_state);
        assert!(!roster("b,7,joining").merge(members("a,1,admitted b,1,forgotten")).lost_state);
    }
}
