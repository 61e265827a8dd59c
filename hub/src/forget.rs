//! `imipctl forget`: striking a stopped hub off the roster.

use std::time::Duration;

use imip_wire::control::Forget;
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::typed::Words;
use imip_wire::{Code, Failure, Instant, Kind, Message, Name, Now, Typed};

use crate::Hub;

/// How long a hub that is still heard has to fall silent, and the other hubs have to store the new roster.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_FORGETTINGS: usize = 64;

pub(crate) struct Forgetting {
    asker: ReplyTo,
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

impl Hub {
    pub(crate) fn handle_forget(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        let (asker, Forget { hub }) = (ReplyTo::required(link, message)?, Forget::from_message(message)?);
        if hub == self.config.name {
            return Err(Code::FORBIDDEN.because(format!("{hub} cannot forget itself; stop it and ask another hub")));
        }
        if self.roster.get(&hub).is_none() {
            let unknown =
                || Code::NO_DESTINATION.because(format!("no hub is named {hub}; imipctl topology lists them"));
            let address = self.founding.hinted_address(&hub).ok_or_else(unknown)?.clone();
            let changes = self.roster.forget_unknown(hub.clone(), address);
            self.apply(now, changes);
            self.resend_topologies();
        }
        if self.forgettings.len() >= MAX_FORGETTINGS {
            return Err(Code::OVERLOADED.because("too many hubs are being forgotten; try again"));
        }
        let is_present = self.roster.peers().any(|member| member.name == hub);
        let stage = if is_present { Awaiting::Silence } else { Awaiting::Disks };
        self.forgettings.push(Forgetting { asker, hub, stage, until: now.mono + PATIENCE });
        Ok(())
    }

    pub(crate) fn review_forgettings(&mut self, now: Now) {
        for mut forgetting in std::mem::take(&mut self.forgettings) {
            match self.advance(now, &mut forgetting) {
                Some(answer) => self.out.answer(forgetting.asker, answer),
                None => self.forgettings.push(forgetting),
            }
        }
    }

    /// Moves on to the next stage if it can. Returns the answer once there is one.
    fn advance(&mut self, now: Now, Forgetting { hub, stage, until, .. }: &mut Forgetting) -> Option<Message> {
        let (is_heard, is_due) = (self.gossip.route(hub).map(|route| &route.next), *until <= now.mono);
        match (*stage, is_heard) {
            (Awaiting::Silence, Some(_)) if !is_due => {}
            (Awaiting::Silence | Awaiting::Leases, Some(next)) => {
                let hearer = if next == hub { &self.config.name } else { next };
                return Some(
                    Code::FORBIDDEN.because(format!("{hub} is still heard by {hearer}; stop it first")).to_message(),
                );
            }
            (Awaiting::Silence, None) => (*stage, *until) = (Awaiting::Leases, now.mono + self.timing.lease * 2),
            (Awaiting::Leases, None) if !is_due => {}
            (Awaiting::Leases, None) => {
                (*stage, *until) = (Awaiting::Disks, now.mono + PATIENCE);
                let changes = self.roster.forget(hub);
                self.apply(now, changes);
            }
            (Awaiting::Disks, _) => {
                let (slow, away): (Vec<Name>, _) =
                    self.lagging_hubs(now.mono).into_iter().partition(|hub| self.gossip.reaches(hub));
                let done = Message::new(Kind::Done);
                return match (slow.is_empty(), away.is_empty()) {
                    (true, true) => Some(done),
                    (true, false) => Some(done.with(
                        "note",
                        format_args!(
                            "{hub} counts toward the majority until {} is back or forgotten too",
                            Words(&away)
                        ),
                    )),
                    (false, _) => is_due.then(|| {
                        Code::TIMED_OUT
                            .because(format!("{} has not stored the change; see its log", Words(&slow)))
                            .to_message()
                    }),
                };
            }
        }
        None
    }
}
