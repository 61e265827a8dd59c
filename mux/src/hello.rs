//! Getting a hub: from the decision to dial to the welcome.

use std::net::SocketAddr;
use std::time::Duration;

use imip_cache::{Lease, LeaseTiming};
use imip_wire::control::{HelloMux, NotCaching, Reconnect, Topology, Welcome};
use imip_wire::machine::{Action, DialError, DialId, LinkId, ReplyTo, Transport};
use imip_wire::{Address, Code, Failure, Identity, Instant, Kind, Message, Now, Typed, VERSION};

use crate::Mux;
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
        }
    }

    pub(crate) fn handle_topology(&mut self, link: LinkId, message: &Message) -> Result<(), Failure> {
        let Topology { hubs } = Topology::from_message(message)?;
        if self.uplinks.current == Some(link) && self.search.learn(&hubs) {
            self.saver.touch();
        }
        Ok(())
    }

    pub(crate) fn handle_reconnect(&mut self, link: LinkId, message: &Message) -> Result<(), Failure> {
        let Reconnect { hub } = Reconnect::from_message(message)?;
        let is_greeting =
            |uplink: &Uplink| matches!(uplink.stage, Stage::Greeting { dial_reason: DialReason::Move(_), .. });
        let is_moving = self.search.is_moving() || self.uplinks.links.values().any(is_greeting);
        if !is_moving && self.uplinks.current == Some(link) && self.drain.is_none() {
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

    /// A hub could not be had. Tells whoever should know.
    pub(crate) fn fail_dial(&mut self, now: Instant, address: &Address, dial_reason: DialReason, cause: &str) {
        match dial_reason {
            DialReason::Move(asker) => {
                let trouble = format!("{} stays where it is, since it cannot join {address}: {cause}", self.config.id);
                tracing::warn!("{trouble}");
                if let Some(asker) = asker {
                    self.out.answer(asker, Code::NO_HUB.because(trouble).to_message());
                }
            }
            DialReason::Search if self.needs_hub() => {
                self.warnings.raise(now, address, &format!("cannot join this hub, will keep trying: {cause}"));
                self.search.hurry(now);
            }
            DialReason::Search => {}
        }
    }

    /// Whether we have no hub, or one that says it is cut off from the others.
    fn needs_hub(&self) -> bool {
        self.drain.is_none() && self.uplinks.current().is_none_or(|(_, hub)| hub.denied == Some(NotCaching::Minority))
    }

    fn wants(&self, dial_reason: &DialReason) -> bool {
        if *dial_reason == DialReason::Search { self.needs_hub() } else { self.drain.is_none() }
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
        let dial_reason = match self.uplinks.links.get(&link).map(|uplink| &uplink.stage) {
            Some(Stage::Greeting { dial_reason, .. }) if self.wants(dial_reason) => dial_reason.clone(),
            _ => return self.close(now.mono, link, "another hub was quicker"),
        };
        if let DialReason::Move(Some(asker)) = dial_reason {
            self.out.answer(asker, Message::new(Kind::Done));
        }
        if let Some(old) = self.uplinks.current.replace(link) {
            self.leave(now.mono, old);
        }
        let Some(uplink) = self.uplinks.links.get_mut(&link) else { return };
        tracing::info!(peer = uplink.hub.to_string(), address = %uplink.address, transport = %uplink.transport, "joined a hub");
        uplink.timing = welcome.lease.map_or_else(LeaseTiming::default, |lease| LeaseTiming { lease });
        (uplink.stage, uplink.heard) = (Stage::Open { next_ask: now.mono + uplink.timing.renewal() }, now.mono);
        self.search.found(vec![uplink.address.clone(), uplink.socket.into()]);
        self.uplinks.trusts_requesters = welcome.trusts_requesters;
        self.warnings = Default::default();
        self.offer();
        self.out.tell(link, &Lease::ask(now));
        self.held.take().into_iter().for_each(|id| self.desk.send_again(id));
    }
}
