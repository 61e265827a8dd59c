//! Getting a hub: from the decision to dial to the welcome.

use std::net::SocketAddr;
use std::time::Duration;

use imip_cache::LeaseTiming;
use imip_wire::control::{HelloMux, NotCaching, Reconnect, Topology, Welcome};
use imip_wire::machine::{Action, DialError, DialId, LinkId, ReplyTo, Transport};
use imip_wire::{Address, Code, Failure, Identity, Instant, Kind, Message, Now, Typed, VERSION};

use crate::Mux;
use crate::home::Visit;
use crate::search::DialReason;
use crate::uplink::{Stage, Uplink};

const WELCOME_TIMEOUT: Duration = Duration::from_secs(3);
const HELLO_AGAIN_AFTER: Duration = Duration::from_secs(1);

impl Mux {
    pub(crate) fn dial_if_due(&mut self, now: Instant) {
        if self.needs_hub() {
            let talking_to = |hub: &Address| self.uplinks.links.values().any(|uplink| uplink.goes_by(hub));
            self.search.step(&mut self.out, now, talking_to);
        } else {
            self.search.stop();
            if self.wants(&DialReason::Return) {
                self.search.return_if_due(&mut self.out, now);
            }
        }
    }

    /// Takes in a heartbeat's round trip. The hub hears of it in an `offer`, and prefers servers that are nearer.
    pub(crate) fn observe_round_trip(&mut self, link: LinkId, sample: Duration) {
        if self.uplinks.current == Some(link) && self.search.observe_round_trip(sample) {
            self.mids.mark_changed();
        }
    }

    pub(crate) fn handle_topology(&mut self, link: LinkId, message: &Message) -> Result<(), Failure> {
        let topology = Topology::from_message(message)?;
        if self.uplinks.current == Some(link) && self.search.learn(&topology) {
            self.saver.touch();
        }
        Ok(())
    }

    pub(crate) fn handle_reconnect(&mut self, link: LinkId, message: &Message) -> Result<(), Failure> {
        let Reconnect { hub } = Reconnect::from_message(message)?;
        if !self.is_moving() && self.uplinks.current == Some(link) && self.drain.is_none() {
            self.search.dial(&mut self.out, hub, DialReason::Move(ReplyTo::of(link, message)));
        } else if message.my_ref.is_some() {
            return Err(Code::OVERLOADED.because(format!("{} is already moving or stopping", self.config.id)));
        }
        Ok(())
    }

    pub(crate) fn handle_dial_failure(&mut self, now: Instant, dial: DialId, error: &DialError) {
        if let Some((address, dial_reason)) = self.search.finish(dial) {
            self.fail_dial(now, &address, dial_reason, &error.to_string());
        }
    }

    pub(crate) fn handle_new_uplink(
        &mut self,
        now: Now,
        link: LinkId,
        dial: Option<DialId>,
        peer: (Identity, SocketAddr, Transport),
    ) {
        match dial.and_then(|dial| self.search.finish(dial)) {
            Some((address, dial_reason)) if self.wants(&dial_reason) => {
                self.uplinks.links.insert(link, Uplink::new(now.mono, address, dial_reason, peer));
                self.say_hello(now, link);
            }
            _ => self.out.push(Action::Close(link)),
        }
    }

    pub(crate) fn say_hello(&mut self, now: Now, link: LinkId) {
        let Some(uplink) = self.uplinks.links.get_mut(&link) else { return };
        let Stage::Greeting { dial_reason, until, say_again } = &mut uplink.stage else { return };
        (*until, *say_again, uplink.has_old_customers) = (now.mono + WELCOME_TIMEOUT, false, false);
        let hello = HelloMux {
            time: Some(now.wall),
            deployment: Some(self.config.id.deployment.to_string()),
            server: Some(self.config.id.server.to_string()),
            customers: self.config.customers.clone(),
            version: Some(VERSION),
            boot: Some(self.boot),
            needs_majority: *dial_reason == DialReason::Search && self.uplinks.current.is_some(),
            returning: *dial_reason == DialReason::Return,
            hubs: self.search.known_hubs(&uplink.socket.into()),
        };
        self.out.send(link, hello.to_message().asking(0));
    }

    pub(crate) fn receive_before_welcome(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        match message.kind {
            Kind::Welcome => self.handle_welcome(now, link, &Welcome::from_message(message)?),
            Kind::Error => self.handle_refusal(now.mono, link, &Failure::from_message(message)),
            _ => return Err(Failure::unexpected(&message.kind)),
        }
        Ok(())
    }

    /// A dial or its hello has failed. Tells whoever asked for the move, or warns if we are still without a hub.
    pub(crate) fn fail_dial(&mut self, now: Instant, address: &Address, dial_reason: DialReason, cause: &str) {
        match dial_reason {
            DialReason::Move(reply_to) => {
                let trouble = format!("{} stays where it is, since it cannot join {address}: {cause}", self.config.id);
                tracing::warn!("{trouble}");
                if let Some(reply_to) = reply_to {
                    self.out.answer(reply_to, Code::NO_HUB.because(trouble).to_message());
                }
            }
            DialReason::Search if self.needs_hub() => {
                self.warnings.raise(now, address, &format!("cannot join this hub, will keep trying: {cause}"));
                self.search.hurry(now);
            }
            DialReason::Search => {}
            DialReason::Return => tracing::debug!(%address, "cannot return to this hub yet: {cause}"),
        }
    }

    /// Whether we have no hub, or one that says it is cut off from the others.
    fn needs_hub(&self) -> bool {
        self.drain.is_none() && self.uplinks.current().is_none_or(|(_, hub)| hub.denied == Some(NotCaching::Minority))
    }

    fn wants(&self, dial_reason: &DialReason) -> bool {
        match dial_reason {
            DialReason::Search => self.needs_hub(),
            DialReason::Move(_) => self.drain.is_none(),
            DialReason::Return => self.drain.is_none() && !self.is_moving(),
        }
    }

    /// Whether we are carrying out a `reconnect`.
    fn is_moving(&self) -> bool {
        let is_greeting =
            |uplink: &Uplink| matches!(uplink.stage, Stage::Greeting { dial_reason: DialReason::Move(_), .. });
        self.search.is_moving() || self.uplinks.links.values().any(is_greeting)
    }

    fn handle_refusal(&mut self, now: Instant, link: LinkId, failure: &Failure) {
        let Some(uplink) = self.uplinks.links.get_mut(&link) else { return };
        match &mut uplink.stage {
            Stage::Greeting { dial_reason: DialReason::Search, until, say_again } if failure.code == Code::CLOCK => {
                (*until, *say_again) = (now + HELLO_AGAIN_AFTER, true);
                let address = uplink.address.clone();
                self.fail_dial(now, &address, DialReason::Search, &failure.message);
            }
            _ => self.close(now, link, &failure.message),
        }
    }

    fn handle_welcome(&mut self, now: Now, link: LinkId, welcome: &Welcome) {
        let Some(uplink) = self.uplinks.links.get(&link) else { return };
        let (dial_reason, until, name) = match (&uplink.stage, &uplink.hub) {
            (Stage::Greeting { dial_reason, until, .. }, Identity::Hub(name)) if self.wants(dial_reason) => {
                (dial_reason.clone(), *until, name.clone())
            }
            _ => return self.close(now.mono, link, "another hub was quicker"),
        };
        let timing = welcome.lease.map_or_else(LeaseTiming::default, |lease| LeaseTiming { lease });
        let round_trip = (now.mono + WELCOME_TIMEOUT) - until;
        let visit = Visit { name, address: uplink.address.clone(), round_trip, timing };
        if dial_reason == DialReason::Return && !self.search.accepts_as_home(&visit) {
            return self.close(now.mono, link, "it is another hub, or further away than the one that we have");
        }
        self.search.found(visit, uplink.socket.into(), &dial_reason);
        if let DialReason::Move(Some(reply_to)) = dial_reason {
            self.out.answer(reply_to, Message::new(Kind::Done));
        }
        if let Some(old) = self.uplinks.current.replace(link) {
            self.leave(now.mono, old);
        }
        let Some(uplink) = self.uplinks.links.get_mut(&link) else { return };
        tracing::info!(peer = uplink.hub.to_string(), address = %uplink.address, transport = %uplink.transport, "joined a hub");
        uplink.timing = timing;
        uplink.knows_fills = welcome.version >= Some(2);
        (uplink.stage, uplink.heard) = (Stage::Open { next_ask: now.mono + uplink.timing.renewal() }, now.mono);
        self.uplinks.trusts_requesters = welcome.trusts_requesters;
        self.warnings = Default::default();
        self.offer();
        self.out.tell(link, &self.leases.ask(&self.cache, now));
        self.held.take().into_iter().for_each(|id| self.requests.send_again(id));
    }
}
