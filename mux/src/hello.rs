//! Getting a hub: from the decision to dial to the welcome.

use std::net::SocketAddr;
use std::time::Duration;

use imip_cache::{Lease, Terms};
use imip_wire::control::{HelloMux, NotCaching, Reconnect, Topology, Welcome};
use imip_wire::machine::{Action, Asker, DialError, DialId, LinkId, Transport};
use imip_wire::{Address, Code, Failure, Identity, Instant, Kind, Message, Now, Typed, VERSION};

use crate::Mux;
use crate::search::Errand;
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

    pub(crate) fn take_topology(&mut self, link: LinkId, message: &Message) -> Result<(), Failure> {
        let Topology { hubs } = Topology::from_message(message)?;
        if self.uplinks.current == Some(link) && self.search.learn(&hubs) {
            self.saver.touch();
        }
        Ok(())
    }

    pub(crate) fn take_reconnect(&mut self, link: LinkId, message: &Message) -> Result<(), Failure> {
        let Reconnect { hub } = Reconnect::from_message(message)?;
        let is_greeting = |uplink: &Uplink| matches!(uplink.stage, Stage::Greeting { errand: Errand::Move(_), .. });
        let is_moving = self.search.is_moving() || self.uplinks.links.values().any(is_greeting);
        if !is_moving && self.uplinks.current == Some(link) && self.drain.is_none() {
            self.search.dial(&mut self.out, hub, Errand::Move(Asker::of(link, message)));
        } else if message.my_ref.is_some() {
            return Err(Code::OVERLOADED.because(format!("{} is already moving or stopping", self.config.id)));
        }
        Ok(())
    }

    pub(crate) fn take_dial_failure(&mut self, now: Instant, dial: DialId, error: &DialError) {
        if let Some((address, errand)) = self.search.finish(dial) {
            self.fail_errand(now, &address, errand, &error.to_string());
        }
    }

    pub(crate) fn take_uplink(
        &mut self,
        now: Now,
        link: LinkId,
        dial: Option<DialId>,
        peer: (Identity, SocketAddr, Transport),
    ) {
        match dial.and_then(|dial| self.search.finish(dial)) {
            Some((address, errand)) if self.wants(&errand) => {
                self.uplinks.links.insert(link, Uplink::new(now.mono, address, errand, peer));
                self.say_hello(now, link);
            }
            _ => self.out.push(Action::Close(link)),
        }
    }

    pub(crate) fn say_hello(&mut self, now: Now, link: LinkId) {
        let Some(uplink) = self.uplinks.links.get_mut(&link) else { return };
        let Stage::Greeting { errand, until, say_again } = &mut uplink.stage else { return };
        (*until, *say_again, uplink.has_old_customers) = (now.mono + WELCOME_TIMEOUT, false, false);
        let hello = HelloMux {
            time: Some(now.wall),
            deployment: Some(self.config.id.deployment.to_string()),
            server: Some(self.config.id.server.to_string()),
            customers: self.config.customers.clone(),
            version: Some(VERSION),
            boot: Some(self.boot),
            needs_majority: *errand == Errand::Search && self.uplinks.current.is_some(),
        };
        self.out.send(link, hello.to_message().asking(0));
    }

    pub(crate) fn receive_before_welcome(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        match message.kind {
            Kind::Welcome => self.take_welcome(now, link, &Welcome::from_message(message)?),
            Kind::Error => self.take_refusal(now.mono, link, &Failure::from_message(message)),
            _ => return Err(Failure::unexpected(&message.kind)),
        }
        Ok(())
    }

    /// A hub could not be had. Tells whoever should know.
    pub(crate) fn fail_errand(&mut self, now: Instant, address: &Address, errand: Errand, cause: &str) {
        match errand {
            Errand::Move(asker) => {
                let trouble = format!("{} stays where it is, since it cannot join {address}: {cause}", self.config.id);
                tracing::warn!("{trouble}");
                if let Some(asker) = asker {
                    self.out.answer(asker, Code::NO_HUB.because(trouble).to_message());
                }
            }
            Errand::Search if self.needs_hub() => {
                self.warnings.raise(now, address, &format!("cannot join this hub, will keep trying: {cause}"));
                self.search.hurry(now);
            }
            Errand::Search => {}
        }
    }

    /// Whether we have no hub, or one that says it is cut off from the others.
    fn needs_hub(&self) -> bool {
        self.drain.is_none() && self.uplinks.current().is_none_or(|(_, hub)| hub.denied == Some(NotCaching::Minority))
    }

    fn wants(&self, errand: &Errand) -> bool {
        if *errand == Errand::Search { self.needs_hub() } else { self.drain.is_none() }
    }

    fn take_refusal(&mut self, now: Instant, link: LinkId, failure: &Failure) {
        let Some(uplink) = self.uplinks.links.get_mut(&link) else { return };
        match &mut uplink.stage {
            Stage::Greeting { errand: Errand::Search, until, say_again } if failure.code == Code::CLOCK => {
                (*until, *say_again) = (now + HELLO_AGAIN_AFTER, true);
                let address = uplink.address.clone();
                self.fail_errand(now, &address, Errand::Search, &failure.message);
            }
            _ => self.close(now, link, &failure.message),
        }
    }

    fn take_welcome(&mut self, now: Now, link: LinkId, welcome: &Welcome) {
        let errand = match self.uplinks.links.get(&link).map(|uplink| &uplink.stage) {
            Some(Stage::Greeting { errand, .. }) if self.wants(errand) => errand.clone(),
            _ => return self.close(now.mono, link, "another hub was quicker"),
        };
        if let Errand::Move(Some(asker)) = errand {
            self.out.answer(asker, Message::new(Kind::Done));
        }
        if let Some(old) = self.uplinks.current.replace(link) {
            self.leave(now.mono, old);
        }
        let Some(uplink) = self.uplinks.links.get_mut(&link) else { return };
        tracing::info!(peer = uplink.hub.to_string(), address = %uplink.address, transport = %uplink.transport, "joined a hub");
        uplink.terms = welcome.lease.map_or_else(Terms::default, |lease| Terms { lease });
        (uplink.stage, uplink.heard) = (Stage::Open { next_ask: now.mono + uplink.terms.renewal() }, now.mono);
        self.search.found(vec![uplink.address.clone(), uplink.socket.into()]);
        self.uplinks.trusts_requesters = welcome.trusts_requesters;
        self.warnings = Default::default();
        self.offer();
        self.out.tell(link, &Lease::ask(now));
        self.held.take().into_iter().for_each(|id| self.desk.send_again(id));
    }
}
