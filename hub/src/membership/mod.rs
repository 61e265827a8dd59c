//! Which hubs are in the cluster, and how that changes: founding, joining, merging and forgetting.
//!
//! [`Membership`] alone changes the roster, so the quorum and the addresses to dial always agree with it. Each change
//! returns [`Changes`], which the hub must act on before it grants or acknowledges anything more.

mod dialler;
mod forget;
mod founding;

use std::time::Duration;

use imip_cache::Quorum;
use imip_topology::{Changes, Gossip, Roster, Warnings};
use imip_wire::control::{Fingerprint, Generation, KnownHub, Member, Membership as Stage};
use imip_wire::machine::{DialError, DialId, Outbox, ReplyTo};
use imip_wire::{Address, Code, Failure, Instant, Name, Now, Warning};

use self::dialler::{Dialler, Pace};
use self::forget::Forgettings;
use self::founding::{Answerer, Founding, Obstacle};
use crate::config::Config;

/// Hubs that are started together meet within this time, so waiting for them is not worth a warning until then.
const TIME_TO_MEET: Duration = Duration::from_secs(2);

pub(crate) struct Membership {
    roster: Roster,
    quorum: Quorum,
    /// Of the roster that this process has last written to disk.
    stored: Option<Fingerprint>,
    founding: Founding,
    dialler: Dialler,
    forgettings: Forgettings,
    started: Instant,
    is_stopping: bool,
}

impl Membership {
    /// `saved` is the roster from the state file, which is empty if there is none.
    pub(crate) fn new(config: &Config, saved: &[Member], now: Now, random: fastrand::Rng) -> Self {
        let roster = first_roster(config, saved, now);
        Self {
            quorum: quorum_of(&roster),
            roster,
            stored: None,
            founding: Founding::new(config),
            dialler: Dialler::new(random),
            forgettings: Forgettings::new(config.name.clone(), config.lease),
            started: now.mono,
            is_stopping: false,
        }
    }

    pub(crate) fn roster(&self) -> &Roster {
        &self.roster
    }

    pub(crate) fn quorum(&self) -> &Quorum {
        &self.quorum
    }

    /// Whether our own grants and acknowledgements count.
    pub(crate) fn is_admitted(&self) -> bool {
        self.quorum.is_admitted(&self.roster.me().name)
    }

    /// Replaces `--peer` and `--expect-hubs`.
    pub(crate) fn configure(&mut self, peers: &[Address], expect_hubs: Option<u32>) {
        self.founding.configure(peers, expect_hubs);
    }

    /// Takes in the hubs that a mux knows of. Returns whether they may be of use.
    pub(crate) fn add_hints(&mut self, hubs: &[KnownHub]) -> bool {
        !hubs.is_empty() && self.founding.add_hints(&self.roster, hubs)
    }

    /// Takes in another hub's roster.
    pub(crate) fn merge(&mut self, theirs: Vec<Member>) -> Changes {
        self.change(|roster| roster.merge(theirs))
    }

    /// Takes each hub's own word for its address. Returns whether any has moved.
    pub(crate) fn follow_addresses(&mut self, gossip: &Gossip) -> bool {
        let heads = gossip.records().map(|record| &record.head);
        heads.fold(false, |moved, head| self.roster.set_address(&head.hub, &head.address) | moved)
    }

    /// This roster has reached the disk.
    pub(crate) fn set_stored(&mut self, members: &[Member]) {
        self.stored = Some(Roster::fingerprint(members));
    }

    /// What we tell the others of the roster on our disk. While no cluster may be founded we tell them nothing, so that
    /// nobody is admitted.
    pub(crate) fn stored_fingerprint(&self, now: Instant) -> Option<Fingerprint> {
        self.stored.filter(|_| self.founding.obstacle(now, &self.roster).is_none())
    }

    /// Admits us, and finishes forgetting the departing hubs, once every hub has the roster on disk.
    pub(crate) fn advance(&mut self, now: Instant, gossip: &Gossip) -> Changes {
        if !self.roster.awaits_agreement() || !self.lagging_hubs(now, gossip).is_empty() {
            return Changes::default();
        }
        if !self.roster.has_cluster() {
            tracing::info!(hubs = self.roster.peers().count() + 1, "founding a cluster");
        }
        self.change(Roster::agreed)
    }

    /// While we know of no cluster: the `--peer` addresses whose rosters we have not seen.
    pub(crate) fn unreached_peers(&self) -> impl Iterator<Item = &Address> {
        self.founding.unreached_peers(&self.roster).filter(|_| !self.roster.has_cluster())
    }

    /// Tells operators what we are waiting for, or that we may have founded a second cluster.
    pub(crate) fn warn_of_founding(&self, now: Instant, warnings: &mut Warnings) {
        let trouble = match self.founding.obstacle(now, &self.roster) {
            // Each peer that does not answer has a warning of its own.
            Some(Obstacle::UnreachedPeers(_)) => None,
            Some(Obstacle::TooFewHubs { .. }) if now < self.started + TIME_TO_MEET => None,
            Some(obstacle) => Some(obstacle.to_string()),
            None => self.founding.doubt(&self.roster),
        };
        match trouble {
            Some(trouble) => warnings.raise(now, Warning::FOUNDING, &trouble),
            None => warnings.clear(Warning::FOUNDING),
        }
    }

    /// Starts on an operator's `forget`, which [`Self::review_forgettings`] carries on and answers.
    pub(crate) fn begin_forgetting(&mut self, now: Instant, reply_to: ReplyTo, hub: Name) -> Result<Changes, Failure> {
        if hub == self.roster.me().name {
            return Err(Code::FORBIDDEN.because(format!("{hub} cannot forget itself; stop it and ask another hub")));
        }
        let (is_known, hinted) = (self.roster.get(&hub).is_some(), self.founding.hinted_address(&hub).cloned());
        if !is_known && hinted.is_none() {
            return Err(Code::NO_DESTINATION.because(format!("no hub is named {hub}; imipctl topology lists them")));
        }
        let is_present = self.roster.peers().any(|member| member.name == hub);
        self.forgettings.begin(now, reply_to, hub.clone(), is_present)?;
        Ok(match hinted.filter(|_| !is_known) {
            Some(address) => self.change(|roster| roster.forget_unknown(hub, address)),
            None => Changes::default(),
        })
    }

    pub(crate) fn is_forgetting(&self) -> bool {
        !self.forgettings.is_empty()
    }

    pub(crate) fn review_forgettings(&mut self, out: &mut Outbox, now: Instant, gossip: &Gossip) -> Vec<Changes> {
        if !self.is_forgetting() {
            return Vec::new();
        }
        let lagging = self.lagging_hubs(now, gossip);
        let stopped = self.forgettings.review(out, now, gossip, &lagging);
        stopped.iter().map(|hub| self.change(|roster| roster.forget(hub))).collect()
    }

    /// From now on, dials the hubs that have no link and the seeds that may lead to further hubs.
    pub(crate) fn choose_dial_targets(&mut self, gossip: &Gossip) {
        let is_linked = |hub: &Name| gossip.route(hub).is_some_and(|route| route.hops == 1);
        let unlinked = self.roster.peers().filter(|member| !is_linked(&member.name));
        let wanted = unlinked.map(|member| (&member.address, Pace::Eager));
        let wanted = wanted.chain(self.founding.seeds(&self.roster, is_linked));
        self.dialler.want(wanted.filter(|_| !self.is_stopping));
    }

    /// The hub is about to stop, and wants no new links.
    pub(crate) fn stop_dialling(&mut self) {
        self.is_stopping = true;
        self.dialler.want(std::iter::empty());
    }

    pub(crate) fn dial_if_due(&mut self, out: &mut Outbox, now: Instant) {
        self.dialler.dial_if_due(out, now);
    }

    /// A dial has opened a link to `hub`. The attempt lasts until [`Self::finish_dial`].
    pub(crate) fn handle_dial_answer(&mut self, now: Instant, dial: DialId, hub: &Name) {
        if let Some(address) = self.dialler.address_of(dial) {
            self.founding.record(now, address, &Answerer::Hub(hub.clone()));
        }
    }

    /// The link of a dial has been welcomed or closed.
    pub(crate) fn finish_dial(&mut self, now: Instant, dial: DialId, warnings: &mut Warnings) {
        self.dialler.finish(now, dial).into_iter().for_each(|address| warnings.clear(address));
    }

    pub(crate) fn handle_dial_failure(
        &mut self,
        now: Instant,
        dial: DialId,
        error: &DialError,
        warnings: &mut Warnings,
    ) {
        let Some(address) = self.dialler.finish(now, dial) else { return };
        let answerer = if *error == DialError::Itself { Answerer::Itself } else { Answerer::Nobody };
        self.founding.record(now, &address, &answerer);
        let is_of_a_member = self.roster.peers().any(|member| member.address == address);
        match error {
            DialError::Itself => warnings.clear(address),
            DialError::Failed(cause) if self.founding.is_hint(&address) && !is_of_a_member => {
                tracing::debug!(%address, "cannot reach a hub that a mux knows of: {cause}");
            }
            DialError::Failed(cause) => {
                warnings.raise(now, address, &format!("cannot reach this hub, will keep trying: {cause}"));
            }
        }
    }

    /// When the next dial is due.
    pub(crate) fn deadline(&self) -> Instant {
        self.dialler.deadline()
    }

    fn change(&mut self, edit: impl FnOnce(&mut Roster) -> Changes) -> Changes {
        let changes = edit(&mut self.roster);
        if changes.changed {
            self.quorum = quorum_of(&self.roster);
        }
        debug_assert!(changes.changed || !changes.empty_caches, "only a change to the roster empties the caches");
        debug_assert!(!(changes.merging && self.is_admitted()), "a hub that meets another cluster joins again");
        changes
    }

    /// The present hubs, ourselves included, that are not known to have our roster on disk.
    fn lagging_hubs(&self, now: Instant, gossip: &Gossip) -> Vec<Name> {
        let fingerprint = Some(Roster::fingerprint(&self.roster.members()));
        let peers = self.roster.peers().map(|member| &member.name);
        let lagging = peers.filter(|hub| gossip.record(hub).is_none_or(|record| record.head.stored != fingerprint));
        let ourselves = (self.stored_fingerprint(now) != fingerprint).then_some(&self.roster.me().name);
        lagging.chain(ourselves).cloned().collect()
    }
}

/// The roster of a hub that starts with these `saved` entries, which are none if it has no state.
fn first_roster(config: &Config, saved: &[Member], now: Now) -> Roster {
    let (name, address) = (config.name.clone(), config.address.clone());
    let me = match saved.iter().find(|member| member.name == name) {
        Some(me) => Member { address, ..me.clone() },
        None => {
            let membership = if Founding::is_immediate(config) { Stage::Admitted } else { Stage::Joining };
            Member { name, generation: Generation(now.wall.as_micros()), membership, address, merging: false }
        }
    };
    Roster::new(me, saved.iter().cloned())
}

fn quorum_of(roster: &Roster) -> Quorum {
    Quorum::new(roster.members().into_iter().map(|member| (member.name, member.membership)))
}
