//! The steps of `imipctl forget`, which strikes a stopped hub off the roster.

use std::time::Duration;

use imip_topology::Gossip;
use imip_wire::machine::{Outbox, ReplyTo};
use imip_wire::typed::Words;
use imip_wire::{Code, Failure, Instant, Kind, Message, Name};

/// How long a hub that is still heard has to fall silent, and how long the others have to store the new roster.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_FORGETTINGS: usize = 64;

struct Forgetting {
    reply_to: ReplyTo,
    hub: Name,
    stage: Awaiting,
    until: Instant,
}

#[derive(Clone, Copy)]
enum Awaiting {
    Silence,
    /// Its leases, and those of its muxes, are running out.
    Leases,
    Disks,
}

/// The `forget` commands that have not been answered yet.
pub(super) struct Forgettings {
    me: Name,
    lease: Duration,
    open: Vec<Forgetting>,
}

impl Forgettings {
    pub(super) fn new(me: Name, lease: Duration) -> Self {
        Self { me, lease, open: Vec::new() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// For a hub that `is_present` no longer, only the other hubs' disks remain to be waited for.
    pub(super) fn begin(
        &mut self,
        now: Instant,
        reply_to: ReplyTo,
        hub: Name,
        is_present: bool,
    ) -> Result<(), Failure> {
        if self.open.len() >= MAX_FORGETTINGS {
            return Err(Code::OVERLOADED.because("too many hubs are being forgotten; try again"));
        }
        let stage = if is_present { Awaiting::Silence } else { Awaiting::Disks };
        self.open.push(Forgetting { reply_to, hub, stage, until: now + TIMEOUT });
        Ok(())
    }

    /// Moves each command on if it can, and answers those that are over. `lagging` are the hubs that do not have the
    /// roster on disk. Returns the hubs whose leases have run out, which the caller must now strike off.
    pub(super) fn review(&mut self, out: &mut Outbox, now: Instant, gossip: &Gossip, lagging: &[Name]) -> Vec<Name> {
        let mut stopped = Vec::new();
        self.open.retain_mut(|Forgetting { reply_to, hub, stage, until }| {
            let (heard_through, is_due) = (gossip.route(hub).map(|route| &route.next), *until <= now);
            let answer = match (*stage, heard_through) {
                (Awaiting::Silence, Some(_)) | (Awaiting::Leases, None) if !is_due => None,
                (Awaiting::Silence | Awaiting::Leases, Some(next)) => {
                    let hearer = if next == hub { &self.me } else { next };
                    Some(
                        Code::FORBIDDEN
                            .because(format!("{hub} is still heard by {hearer}; stop it first"))
                            .to_message(),
                    )
                }
                (Awaiting::Silence, None) => {
                    (*stage, *until) = (Awaiting::Leases, now + self.lease * 2);
                    None
                }
                (Awaiting::Leases, None) => {
                    (*stage, *until) = (Awaiting::Disks, now + TIMEOUT);
                    stopped.push(hub.clone());
                    None
                }
                (Awaiting::Disks, _) => answer_once_stored(hub, gossip, lagging, is_due),
            };
            answer.map(|answer| out.answer(reply_to.clone(), answer)).is_none()
        });
        stopped
    }
}

/// A hub that cannot be reached is not waited for, but the operator is told what its absence means.
fn answer_once_stored(hub: &Name, gossip: &Gossip, lagging: &[Name], is_due: bool) -> Option<Message> {
    let (slow, away): (Vec<&Name>, _) = lagging.iter().partition(|hub| gossip.reaches(hub));
    if !slow.is_empty() {
        let cause = format!("{} has not stored the change; see its log", Words(&slow));
        return is_due.then(|| Code::TIMED_OUT.because(cause).to_message());
    }
    let done = Message::new(Kind::Done);
    let note = format!("{hub} counts toward the majority until {} is back or forgotten too", Words(&away));
    Some(if away.is_empty() { done } else { done.with("note", note) })
}
