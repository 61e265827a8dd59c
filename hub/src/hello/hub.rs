//! The hellos between two hubs.

use imip_cache::Lease;
use imip_wire::control::{HelloHub, Roster};
use imip_wire::machine::LinkId;
use imip_wire::{Code, Failure, Identity, Kind, Message, Name, Now, Typed, VERSION};

use super::greetings::OnTimeout;
use crate::Hub;
use crate::links::{Connection, HubLink};

impl Hub {
    pub(super) fn say_hello(&mut self, now: Now, link: LinkId) {
        let (version, boot, lease) = (Some(VERSION), Some(self.boot), Some(self.timing.lease));
        self.out.send(link, HelloHub { time: Some(now.wall), version, boot, lease }.to_message().asking(0));
        self.greetings.set_deadline(link, now.mono + self.timing.silence(), OnTimeout::Close);
    }

    pub(super) fn handle_hub_hello(
        &mut self,
        now: Now,
        link: LinkId,
        name: &Name,
        message: &Message,
    ) -> Result<(), Failure> {
        let hello = HelloHub::from_message(message)?;
        hello.time.map_or(Ok(()), |time| Failure::check_clock(time, now.wall))?;
        let (Some(version), Some(boot)) = (hello.version, hello.boot) else {
            return Err(
                Code::MALFORMED.because("a hub must send version and boot, since hubs depend on each other's leases")
            );
        };
        if hello.lease.map(|lease| lease.as_millis()) != Some(self.timing.lease.as_millis()) {
            let (theirs, ours) = (hello.lease.unwrap_or_default(), self.timing.lease);
            let cause = format!("--lease is {theirs:?} on {name} and {ours:?} on {}; use one value", self.config.name);
            return Err(Code::FORBIDDEN.because(cause));
        }
        if *name == self.config.name {
            return Err(
                Code::FORBIDDEN.because(format!("duplicate hub name {name}; give each hub an identity of its own"))
            );
        }
        self.refuse_if_draining()?;
        // When two hubs dial each other at once, the lower name's own link wins.
        let has_link = self
            .links
            .to_hub(name)
            .is_some_and(|(_, old)| old.boot == boot && now.mono < old.connection.heard + self.timing.renewal() * 2);
        let is_dialling = self.greetings.iter().any(|greeting| {
            greeting.dial.is_some() && matches!(&greeting.connection.identity, Identity::Hub(other) if other == name)
        });
        if self.config.name < *name && (has_link || is_dialling) {
            return Err(Code::OVERLOADED.because("we have a link already"));
        }
        self.out.send(link, self.welcome().to_message().answering(message.my_ref.clone()));
        self.establish_hub(now, link, name, boot, version);
        Ok(())
    }

    pub(super) fn establish_hub(&mut self, now: Now, link: LinkId, name: &Name, boot: u64, version: u32) {
        let Some(greeting) = self.greetings.remove(link) else { return };
        if let Some((old, _)) = self.links.to_hub(name) {
            self.close(now.mono, old, "replaced by a newer link");
        }
        tracing::info!(hub = %name, address = %greeting.connection.address, "linked to a hub");
        self.end_greeting(now.mono, &greeting);
        self.warnings.clear(&greeting.connection.identity);
        let connection = Connection { heard: now.mono, version, ..greeting.connection };
        self.links.hubs.insert(
            link,
            HubLink {
                connection,
                name: name.clone(),
                boot,
                lease: Lease::default(),
                is_leaving: false,
                drained: false,
            },
        );
        // The roster goes first, so that no grant or acknowledgement is judged against an older one.
        self.out.tell(link, &Roster { members: self.membership.roster().members() });
        self.grantor.add_hub(&mut self.out, now.mono, link, name.clone());
        self.gossip.add_link(&mut self.out, now.mono, link, name.clone());
        self.out.tell(link, &self.cache.lease_ask(now));
        self.publish_head_soon(now.mono);
        if self.drain.is_some() {
            self.out.send(link, Message::new(Kind::Leaving));
        }
    }
}
