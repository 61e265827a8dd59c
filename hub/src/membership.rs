//! Keeps the roster in step with the other hubs, and acts on its changes.

use imip_cache::Quorum;
use imip_topology::{Changes, Roster};
use imip_wire::control::{self, Member, Membership};
use imip_wire::{Address, Failure, Instant, Message, Name, Now, Typed, Warning};

use crate::Hub;
use crate::config::Config;
use crate::dialler::Pace;
use crate::founding::{Founding, Obstacle};

/// The roster of a hub that starts with these `saved` entries, which are none if it has no state.
pub(crate) fn first_roster(config: &Config, saved: &[Member], now: Now) -> Roster {
    let (name, address) = (config.name.clone(), config.address.clone());
    let me = match saved.iter().find(|member| member.name == name) {
        Some(me) => Member { address, ..me.clone() },
        None => {
            let membership = if Founding::is_immediate(config) { Membership::Admitted } else { Membership::Joining };
            Member { name, generation: now.wall.as_micros(), membership, address, merging: false }
        }
    };
    Roster::new(me, saved.iter().cloned())
}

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
        if !changes.departed.is_empty() {
            self.resend_topologies();
        }
        if changes.merging {
            tracing::warn!("met hubs of another cluster; all hubs of both empty their caches and join again as one");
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
        self.warn_of_founding(now.mono);
        if self.roster.awaits_agreement() && self.lagging_hubs(now.mono).is_empty() {
            if !self.roster.has_cluster() {
                tracing::info!(hubs = self.roster.peers().count() + 1, "founding a cluster");
            }
            let changes = self.roster.agreed();
            self.apply(now, changes);
        }
    }

    /// The present hubs, ourselves included, that are not known to have our roster on disk.
    pub(crate) fn lagging_hubs(&self, now: Instant) -> Vec<Name> {
        let fingerprint = Some(Roster::fingerprint(&self.roster.members()));
        let peers = self.roster.peers().map(|member| &member.name);
        let lagging =
            peers.filter(|hub| self.gossip.record(hub).is_none_or(|record| record.head.stored != fingerprint));
        lagging.chain((self.stored_fingerprint(now) != fingerprint).then_some(&self.config.name)).cloned().collect()
    }

    /// The roster on our disk. It is held back while no cluster may be founded, so that nobody is admitted.
    pub(crate) fn stored_fingerprint(&self, now: Instant) -> Option<u64> {
        let stored = self.saver.stored()?;
        self.founding.obstacle(now, &self.roster).is_none().then(|| Roster::fingerprint(&stored.hubs))
    }

    /// While we know of no cluster: the `--peer` addresses whose rosters we have not seen.
    pub(crate) fn unreached_seeds(&self) -> impl Iterator<Item = &Address> {
        self.founding.unreached_peers(&self.roster).filter(|_| !self.roster.has_cluster())
    }

    pub(crate) fn choose_dial_targets(&mut self) {
        let is_linked = |hub: &Name| self.gossip.route(hub).is_some_and(|route| route.hops == 1);
        let unlinked = self.roster.peers().filter(|member| !is_linked(&member.name));
        let wanted = unlinked.map(|member| (&member.address, Pace::Eager));
        let wanted = wanted.chain(self.founding.seeds(&self.roster, is_linked));
        self.dialler.want(wanted.filter(|_| self.drain.is_none()));
    }

    fn warn_of_founding(&mut self, now: Instant) {
        let trouble = match self.founding.obstacle(now, &self.roster) {
            // Each peer that does not answer has a warning of its own.
            Some(Obstacle::UnreachedPeers(_)) => None,
            // Hubs that are started together meet within moments, which is no trouble.
            Some(Obstacle::TooFewHubs { .. }) if now < self.started + self.timing.lease => None,
            Some(obstacle) => Some(obstacle.to_string()),
            None => self.founding.doubt(&self.roster),
        };
        match trouble {
            Some(trouble) => self.warnings.raise(now, Warning::FOUNDING, &trouble),
            None => self.warnings.clear(Warning::FOUNDING),
        }
    }
}
