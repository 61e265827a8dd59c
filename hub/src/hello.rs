//! A link from its opening to its welcome.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use imip_cache::Lease;
use imip_topology::{PeerClock, Server};
use imip_wire::control::{Busy, HelloHub, HelloMux, NotCaching, Roster, Welcome};
use imip_wire::machine::{Action, Asker, DialError, DialId, LinkId, Peer};
use imip_wire::{
    Code, Failure, Identity, Instant, Kind, Message, Name, Now, READ_TYPES, Ref, ServerId, Typed, VERSION, Warning,
};

use crate::Hub;
use crate::dialler::Seed;
use crate::links::{HubLink, Line, MuxLink, Service};

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a peer whose clock was wrong has to set it and say hello again.
const CLOCK_FIX_TIMEOUT: Duration = Duration::from_secs(60);
const HELLO_AGAIN_AFTER: Duration = Duration::from_secs(1);
/// How long a connected mux has to show that it is alive when another process claims its name.
const RIVAL_WAIT: Duration = Duration::from_millis(300);

const MAX_GREETINGS: usize = 4096;
const MAX_ADMINS: usize = 256;
const MAX_MUXES: usize = 1 << 15;
/// A spec-only mux does not say how many mids it has. It is sent this many requests of a type at once, at most.
const SPEC_ONLY_CAPACITY: u32 = 256;

pub(crate) struct Greeting {
    line: Line,
    dial: Option<DialId>,
    until: Instant,
    then: Then,
}

/// What to do with a greeting whose time has come.
enum Then {
    Close,
    SayHelloAgain,
    /// Its name was taken, by a mux that has not answered our ping.
    Replace {
        incumbent: LinkId,
        id: ServerId,
        hello: HelloMux,
        my_ref: Option<Ref>,
    },
}

impl Hub {
    pub(crate) fn take_link(&mut self, now: Now, link: LinkId, peer: Peer, dial: Option<DialId>) {
        let Peer::Remote { identity, address, transport } = peer else { return self.out.push(Action::Close(link)) };
        let is_admin = matches!(identity, Identity::Admin(_));
        let is_full =
            if is_admin { self.links.admins.len() >= MAX_ADMINS } else { self.links.greetings.len() >= MAX_GREETINGS };
        if is_full && dial.is_none() {
            self.out.refuse(link, None, &Code::OVERLOADED.because("this hub has too many connections; try again"));
            return self.out.push(Action::Close(link));
        }
        if is_admin {
            self.links.admins.insert(link);
            return;
        }
        let (heard, clock) = (now.mono, PeerClock::default());
        let line = Line { identity: identity.clone(), address, transport, heard, clock, denied_ask: None };
        self.links.greetings.insert(link, Greeting { line, dial, until: Instant::NEVER, then: Then::Close });
        self.await_greeting(link, now.mono + HELLO_TIMEOUT, Then::Close);
        if let (Some(dial), Identity::Hub(name)) = (dial, identity) {
            self.dialler.found(dial, Seed::Hub(name.clone()));
            if self.links.to_hub(&name).is_some() || self.drain.is_some() {
                self.close(now.mono, link, "not needed");
            } else {
                self.say_hello(now, link);
            }
            self.review_membership(now);
        }
    }

    pub(crate) fn take_dial_failure(&mut self, now: Now, dial: DialId, error: &DialError) {
        if *error == DialError::Itself {
            self.dialler.found(dial, Seed::Itself);
        }
        if let (Some(address), DialError::Failed(cause)) = (self.dialler.finish(now.mono, dial), error) {
            self.warn(now.mono, address, &format!("cannot reach this hub, will keep trying: {cause}"));
        }
        self.review_membership(now);
    }

    pub(crate) fn receive_before_welcome(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        let Some(greeting) = self.links.greetings.get(&link) else { return Ok(()) };
        let (identity, dialled) = (greeting.line.identity.clone(), greeting.dial.is_some());
        let outcome = match (&message.kind, &identity) {
            (Kind::HelloMux, Identity::Mux(id)) => self.take_mux_hello(now, link, id, message),
            (Kind::HelloHub, Identity::Hub(name)) => self.take_hub_hello(now, link, name, message),
            (Kind::Welcome, Identity::Hub(name)) if dialled => Welcome::from_message(message)
                .map(|welcome| self.establish_hub(now, link, name, welcome.boot.unwrap_or_default())),
            (Kind::Error, _) => {
                self.take_refusal(now.mono, link, &identity, &Failure::from_message(message));
                Ok(())
            }
            // It has overtaken the welcome, which travels on another lane.
            (Kind::Request, _) if dialled => {
                self.out.answer(Asker::required(link, message)?, Busy::default().to_message());
                Ok(())
            }
            (
                Kind::HelloMux | Kind::HelloHub | Kind::GetTopology | Kind::GetStatus | Kind::MoveServer | Kind::Forget,
                _,
            ) => Err(Code::FORBIDDEN.because(format!("the certificate of {identity} does not allow {}", message.kind))),
            (Kind::Unknown(_), _) => return Err(Failure::unexpected(&message.kind)),
            _ => return Err(Code::MALFORMED.because(format!("{} came before a hello was welcomed", message.kind))),
        };
        outcome.inspect_err(|failure| {
            if failure.code == Code::CLOCK {
                self.await_greeting(link, now.mono + CLOCK_FIX_TIMEOUT, Then::Close);
            }
            if failure.code != Code::OVERLOADED {
                self.warn(now.mono, &identity, &format!("refused: {}", failure.message));
            }
        })
    }

    /// A mux that has been welcomed says hello again, which is how a spec-only mux changes its customers.
    pub(crate) fn take_further_hello(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        let Some(mux) = self.links.muxes.get_mut(&link) else { return Ok(()) };
        let hello = read_mux_hello(now, &mux.id, message)?;
        mux.server.customers = Arc::new(hello.customers.into_iter().collect());
        mux.hellos += 1;
        self.out.send(link, Welcome::default().to_message().answering(message.my_ref.clone()));
        if mux.hellos == 1 {
            self.publish_server(now.mono, link);
        }
        Ok(())
    }

    /// A mux has answered our ping, so whoever else claims its name is a duplicate.
    pub(crate) fn refuse_rivals(&mut self, now: Instant, alive: LinkId) -> Result<(), Failure> {
        let Some(address) = self.links.line(alive).map(|line| line.address.ip()) else { return Ok(()) };
        let rivals = self.links.greetings.iter().filter_map(|(link, greeting)| match &greeting.then {
            Then::Replace { incumbent, id, my_ref, .. } if *incumbent == alive => {
                Some((*link, id.clone(), my_ref.clone()))
            }
            _ => None,
        });
        for (link, id, my_ref) in rivals.collect::<Vec<_>>() {
            let cause = format!(
                "{}: {id} is already connected from {address}; give each mux an identity of its own",
                Warning::DUPLICATE_SERVER
            );
            self.warn(now, Identity::Mux(id), &format!("refused: {cause}"));
            self.out.refuse(link, my_ref, &Code::FORBIDDEN.because(cause));
            self.close(now, link, "duplicate name");
        }
        Ok(())
    }

    pub(crate) fn review_greetings(&mut self, now: Now) {
        if self.links.next_greeting_review.is_none_or(|due| now.mono < due) {
            return;
        }
        let due = self.links.greetings.iter_mut().filter(|(_, greeting)| greeting.until <= now.mono);
        let due = due.map(|(link, greeting)| (*link, std::mem::replace(&mut greeting.then, Then::Close)));
        for (link, then) in due.collect::<Vec<_>>() {
            match then {
                Then::Close => {
                    self.out.refuse(link, None, &Code::TIMED_OUT.because("no hello was welcomed in time"));
                    self.close(now.mono, link, "no hello");
                }
                Then::SayHelloAgain => self.say_hello(now, link),
                Then::Replace { incumbent, id, hello, my_ref } => {
                    self.replace_mux(now.mono, incumbent);
                    self.establish_mux(now, link, &id, hello, my_ref);
                }
            }
        }
        self.links.next_greeting_review = self.links.greetings.values().map(|greeting| greeting.until).min();
    }

    /// A greeting is over, whichever way.
    pub(crate) fn end_greeting(&mut self, now: Instant, greeting: &Greeting) {
        if let Some(address) = greeting.dial.and_then(|dial| self.dialler.finish(now, dial)) {
            self.warnings.clear(&address.to_string());
            self.choose_dial_targets();
        }
    }

    fn await_greeting(&mut self, link: LinkId, until: Instant, then: Then) {
        if let Some(greeting) = self.links.greetings.get_mut(&link) {
            (greeting.until, greeting.then) = (until, then);
            self.links.next_greeting_review = Some(self.links.next_greeting_review.map_or(until, |due| due.min(until)));
        }
    }

    fn say_hello(&mut self, now: Now, link: LinkId) {
        let (version, boot, lease) = (Some(VERSION), Some(self.boot), Some(self.terms.lease));
        self.out.send(link, HelloHub { time: Some(now.wall), version, boot, lease }.to_message().asking(0));
        self.await_greeting(link, now.mono + self.terms.silence(), Then::Close);
    }

    fn take_refusal(&mut self, now: Instant, link: LinkId, peer: &Identity, failure: &Failure) {
        if failure.code != Code::OVERLOADED {
            self.warn(now, peer, &format!("it refuses us: {}", failure.message));
        }
        if failure.code == Code::CLOCK
            && self.links.greetings.get(&link).is_some_and(|greeting| greeting.dial.is_some())
        {
            self.await_greeting(link, now + HELLO_AGAIN_AFTER, Then::SayHelloAgain);
        } else {
            self.close(now, link, "refused");
        }
    }

    fn take_hub_hello(&mut self, now: Now, link: LinkId, name: &Name, message: &Message) -> Result<(), Failure> {
        let hello = HelloHub::from_message(message)?;
        hello.time.map_or(Ok(()), |time| Failure::check_clock(time, now.wall))?;
        let (Some(_), Some(boot)) = (hello.version, hello.boot) else {
            return Err(
                Code::MALFORMED.because("a hub must send version and boot, since hubs depend on each other's leases")
            );
        };
        if hello.lease.map(|lease| lease.as_millis()) != Some(self.terms.lease.as_millis()) {
            let (theirs, ours) = (hello.lease.unwrap_or_default(), self.terms.lease);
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
            .is_some_and(|(_, old)| old.boot == boot && now.mono < old.line.heard + self.terms.renewal() * 2);
        let is_dialling = self.links.greetings.values().any(|greeting| {
            greeting.dial.is_some() && matches!(&greeting.line.identity, Identity::Hub(other) if other == name)
        });
        if self.config.name < *name && (has_link || is_dialling) {
            return Err(Code::OVERLOADED.because("we have a link already"));
        }
        self.out.send(link, self.welcome().to_message().answering(message.my_ref.clone()));
        self.establish_hub(now, link, name, boot);
        Ok(())
    }

    fn establish_hub(&mut self, now: Now, link: LinkId, name: &Name, boot: u64) {
        let Some(greeting) = self.links.greetings.remove(&link) else { return };
        if let Some((old, _)) = self.links.to_hub(name) {
            self.close(now.mono, old, "replaced by a newer link");
        }
        tracing::info!(hub = %name, address = %greeting.line.address, "linked to a hub");
        self.end_greeting(now.mono, &greeting);
        self.warnings.clear(&greeting.line.identity.to_string());
        let line = Line { heard: now.mono, ..greeting.line };
        self.links.hubs.insert(
            link,
            HubLink { line, name: name.clone(), boot, lease: Lease::default(), is_leaving: false, drained: false },
        );
        // The roster goes first, so that no grant or acknowledgement is judged against an older one.
        self.out.tell(link, &Roster { members: self.roster.members() });
        self.grantor.add_hub(&mut self.out, now.mono, link, name.clone());
        self.gossip.add_link(&mut self.out, now.mono, link, name.clone());
        self.out.tell(link, &Lease::ask(now));
        self.announce_soon(now.mono);
        if self.drain.is_some() {
            self.out.send(link, Message::new(Kind::Leaving));
        }
    }

    fn take_mux_hello(&mut self, now: Now, link: LinkId, id: &ServerId, message: &Message) -> Result<(), Failure> {
        let hello = read_mux_hello(now, id, message)?;
        self.refuse_if_draining()?;
        if self.links.muxes.len() >= MAX_MUXES {
            return Err(Code::OVERLOADED.because(format!("this hub has {MAX_MUXES} muxes, which is the most")));
        }
        if hello.needs_majority && !self.quorum.is_majority(|hub| self.gossip.reaches(hub)) {
            return Err(Code::OVERLOADED.because("this hub does not reach most of the cluster"));
        }
        let my_ref = message.my_ref.clone();
        let incumbent = self.links.servers.get(id).and_then(|link| Some((*link, self.links.muxes.get(link)?.boot)));
        match incumbent {
            Some((incumbent, None)) => self.replace_mux(now.mono, incumbent),
            // Either the mux has restarted, or two have one name. Only the second answers a ping.
            Some((incumbent, boot)) if boot != hello.boot => {
                self.out.send(incumbent, Message::new(Kind::Ping));
                self.await_greeting(
                    link,
                    now.mono + RIVAL_WAIT,
                    Then::Replace { incumbent, id: id.clone(), hello, my_ref },
                );
                return Ok(());
            }
            _ => {}
        }
        self.establish_mux(now, link, id, hello, my_ref);
        Ok(())
    }

    fn replace_mux(&mut self, now: Instant, old: LinkId) {
        if self.links.muxes.contains_key(&old) {
            let cause = "another mux has connected under this server's name";
            self.out.refuse(old, None, &Code::FORBIDDEN.because(cause));
            self.close(now, old, cause);
        }
    }

    fn establish_mux(&mut self, now: Now, link: LinkId, id: &ServerId, hello: HelloMux, my_ref: Option<Ref>) {
        let Some(Greeting { line, .. }) = self.links.greetings.remove(&link) else { return };
        self.warnings.clear(&line.identity.to_string());
        let boot = hello.version.and(hello.boot);
        let read_types = READ_TYPES.iter().map(|kind| (kind.to_string(), SPEC_ONLY_CAPACITY));
        let server = Server {
            customers: Arc::new(hello.customers.into_iter().collect()),
            since: now.wall.as_micros(),
            transport: line.transport,
            mids: 0,
            serves: if boot.is_some() { BTreeMap::new() } else { read_types.collect() },
            not_caching: boot.is_none().then_some(NotCaching::SpecOnly),
        };
        let (line, from) = (Line { heard: now.mono, ..line }, id.to_string().into());
        let mux =
            MuxLink { line, id: id.clone(), from, boot, server, service: Service::NotYet, requests: 0, hellos: 0 };
        self.links.muxes.insert(link, mux);
        let welcome = if boot.is_some() { self.welcome() } else { Welcome::default() };
        self.out.send(link, welcome.to_message().answering(my_ref));
        self.out.tell(link, &self.topology_for(id));
        match boot {
            Some(_) => self.grantor.add_mux(&mut self.out, now.mono, link),
            None => self.put_in_service(now.mono, link),
        }
        if self.drain.is_some() {
            self.send_mux_away(now.mono, link);
        }
    }

    fn welcome(&self) -> Welcome {
        Welcome {
            version: Some(VERSION),
            boot: Some(self.boot),
            lease: Some(self.terms.lease),
            trusts_requesters: self.config.trust_requesters,
            ..Welcome::default()
        }
    }

    fn refuse_if_draining(&self) -> Result<(), Failure> {
        self.drain.as_ref().map_or(Ok(()), |_| Err(Code::OVERLOADED.because("this hub is stopping")))
    }
}

fn read_mux_hello(now: Now, id: &ServerId, message: &Message) -> Result<HelloMux, Failure> {
    let hello = HelloMux::from_message(message)?;
    for (field, claimed, certified) in
        [("deployment", &hello.deployment, &id.deployment), ("server", &hello.server, &id.server)]
    {
        if claimed.as_deref().is_some_and(|claimed| claimed != certified.as_str()) {
            return Err(Code::FORBIDDEN
                .because(format!("the hello names another {field} than the certificate, which is for {id}")));
        }
    }
    hello.time.map_or(Ok(()), |time| Failure::check_clock(time, now.wall))?;
    Ok(hello)
}
