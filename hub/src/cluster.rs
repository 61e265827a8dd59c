//! What a change of membership means for the hub's leases, caches and links.

use imip_topology::Changes;
use imip_wire::control::{self, Forget};
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::{Failure, Message, Now, Typed};

use crate::Hub;

impl Hub {
    pub(crate) fn handle_roster(&mut self, now: Now, message: &Message) -> Result<(), Failure> {
        let changes = self.membership.merge(control::Roster::from_message(message)?.members);
        self.apply(now, changes);
        Ok(())
    }

    pub(crate) fn handle_forget(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        let (reply_to, Forget { hub }) = (ReplyTo::required(link, message)?, Forget::from_message(message)?);
        let changes = self.membership.begin_forgetting(now.mono, reply_to, hub)?;
        self.apply(now, changes);
        Ok(())
    }

    pub(crate) fn review_forgettings(&mut self, now: Now) {
        for changes in self.membership.review_forgettings(&mut self.out, now.mono, &self.gossip) {
            self.apply(now, changes);
        }
    }

    /// Follows the hubs' addresses, dials those that have no link, and moves the roster on once all have it on disk.
    pub(crate) fn review_membership(&mut self, now: Now) {
        if self.membership.follow_addresses(&self.gossip) {
            self.saver.touch();
        }
        self.membership.choose_dial_targets(&self.gossip);
        self.membership.warn_of_founding(now.mono, &mut self.warnings);
        let changes = self.membership.advance(now.mono, &self.gossip);
        self.apply(now, changes);
    }

    fn apply(&mut self, now: Now, changes: Changes) {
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
        // The roster is sent at once, so that it is ahead of every grant and acknowledgement that depends on it.
        let roster = control::Roster { members: self.membership.roster().members() }.to_message();
        self.links.hubs.keys().for_each(|link| self.out.send(*link, roster.clone()));
        for hub in &changes.departed {
            tracing::info!(%hub, "a hub has been forgotten");
            self.grantor.forget_hub(hub);
        }
        if changes.forgotten {
            self.resend_topologies();
        }
        if changes.merging {
            tracing::warn!("met hubs of another cluster; all hubs of both empty their caches and join again as one");
        }
        if changes.empty_caches {
            self.empty_caches(now.mono);
        }
        if changes.admitted && self.membership.roster().peers().next().is_some() {
            tracing::info!("admitted to the cluster");
            self.grantor.join_quorum(now.mono);
        }
        self.grantor.set_admitted(self.membership.is_admitted());
        self.review_lease(now);
        self.grant_denied_asks(now);
        self.rerun_unconfirmed(now.mono);
        self.publish_head_soon(now.mono);
        self.review_membership(now);
    }
}
