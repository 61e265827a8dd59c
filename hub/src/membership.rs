//! Keeps the roster in step with the other hubs, and acts on its changes.

use std::collections::BTreeSet;

use imip_cache::Quorum;
use imip_topology::{Changes, Roster};
use imip_wire::control::{self, Membership};
use imip_wire::{Address, Failure, Message, Name, Now, Typed};

use crate::Hub;
use crate::dialler::Seed;

pub(crate) fn quorum_of(roster: &Roster) -> Quorum {
    Quorum::new(roster.members().into_iter().map(|member| (member.name, member.membership)))
}

impl Hub {
    pub(crate) fn handle_roster(&mut self, now: Now, message: &Message) -> Result<(), Failure> {
        let changes = self.roster.merge(control::Roster::from_message(message)?.members);
        self.apply(now, changes);
        Ok(())
    }

    pub(crate) fn apply(&mut self, now: Now, changes: Changes) {
        if changes.lost_state {
            self.warnings.raise(
                now.mono,
                "state",
                "the cluster knows an earlier hub of this name whose state is gone; rejoining",
            );
            self.distrust_own_memory(now.mono, self.timing.lease);
            self.review_lease(now);
        }
        if !changes.changed {
            return;
        }
        self.saver.touch();
        self.quorum = quorum_of(&self.roster);
        // At once, so that it is ahead of every grant and acknowledgement that depends on it.
        let roster = control::Roster { members: self.roster.members() }.to_message();
        self.links.hubs.keys().for_each(|link| self.out.send(*link, roster.clone()));
        for hub in &changes.departed {
            tracing::info!(%hub, "a hub has been forgotten");
            self.grantor.forget_hub(hub);
        }
        if changes.empty_caches {
            self.empty_caches(now.mono);
        }
        if changes.admitted && self.roster.peers().next().is_some() {
            tracing::info!("admitted to the cluster");
            self.grantor.join_quorum(now.mono);
        }
        self.grantor.set_admitted(self.quorum.is_admitted(&self.config.name));
        self.review_lease(now);
        self.grant_denied_asks(now);
        self.rerun_unconfirmed(now.mono);
        self.announce_soon(now.mono);
        self.review_membership(now);
    }

    /// Follows the hubs' addresses, dials those that have no link, and moves the roster on once all have it on disk.
    pub(crate) fn review_membership(&mut self, now: Now) {
        for record in self.gossip.records() {
            if self.roster.set_address(&record.head.hub, &record.head.address) {
                self.saver.touch();
            }
        }
        self.choose_dial_targets();
        if self.roster.awaits_agreement() && self.lagging_hubs().is_empty() {
            let changes = self.roster.agreed();
            self.apply(now, changes);
        }
    }

    /// The present hubs, ourselves included, that are not known to have our roster on disk.
    pub(crate) fn lagging_hubs(&self) -> Vec<Name> {
        let fingerprint = Some(Roster::fingerprint(&self.roster.members()));
        let peers = self.roster.peers().map(|member| &member.name);
        let lagging =
            peers.filter(|hub| self.gossip.record(hub).is_none_or(|record| record.head.stored != fingerprint));
        lagging.chain((self.stored_fingerprint() != fingerprint).then_some(&self.config.name)).cloned().collect()
    }

    /// The roster on our disk, unless we may not have found the cluster yet. New hubs that reach only each other would
    /// otherwise admit each other to a cluster of their own.
    pub(crate) fn stored_fingerprint(&self) -> Option<u64> {
        let stored = self.saver.stored()?;
        self.unreached_seeds().next().is_none().then(|| Roster::fingerprint(&stored.hubs))
    }

    /// While we know no admitted hub: the `--peer` addresses whose rosters we have not seen.
    pub(crate) fn unreached_seeds(&self) -> impl Iterator<Item = &Address> {
        let has_found_cluster =
            self.roster.peers().chain([self.roster.me()]).any(|hub| hub.membership == Membership::Admitted);
        let is_unreached = move |seed: &Seed| match seed {
            _ if has_found_cluster => false,
            Seed::Unreached => true,
            Seed::Itself => false,
            Seed::Hub(name) => self.roster.get(name).is_none(),
        };
        self.dialler.seeds().filter(move |(_, seed)| is_unreached(seed)).map(|(address, _)| address)
    }

    pub(crate) fn choose_dial_targets(&mut self) {
        let lacks_link = |hub: &Name| self.gossip.route(hub).is_none_or(|route| route.hops > 1);
        let known = self.roster.peers().filter(|member| lacks_link(&member.name)).map(|member| &member.address);
        let seeds = self.dialler.seeds().filter(|(_, seed)| match seed {
            Seed::Unreached => true,
            Seed::Itself => false,
            Seed::Hub(name) => lacks_link(name),
        });
        let wanted = known.chain(seeds.map(|(address, _)| address)).filter(|_| self.drain.is_none());
        let wanted: BTreeSet<Address> = wanted.cloned().collect();
        self.dialler.want(wanted);
    }
}
