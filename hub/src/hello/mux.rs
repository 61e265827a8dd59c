//! A mux's hello, and what happens when its name is taken.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use imip_topology::Server;
use imip_wire::control::{HelloMux, NotCaching, Welcome};
use imip_wire::machine::LinkId;
use imip_wire::{Code, Failure, Identity, Instant, Kind, Message, Now, READ_TYPES, Ref, ServerId, Typed, Warning};

use super::greetings::{Greeting, OnTimeout};
use crate::Hub;
use crate::links::{Connection, Holder, MuxLink, Service};

const MAX_MUXES: usize = 1 << 15;
/// A spec-only mux does not say how many mids it has. It is sent this many requests of a type at once, at most.
const SPEC_ONLY_CAPACITY: u32 = 256;
/// How long a connected mux has to show that it is alive when another process claims its name.
const RIVAL_WAIT: Duration = Duration::from_millis(300);
/// How often a mux is told that its name is also in use at another hub. A warning lasts longer than this.
const REMIND_EVERY: Duration = Duration::from_secs(10);

impl Hub {
    pub(super) fn handle_mux_hello(
        &mut self,
        now: Now,
        link: LinkId,
        id: &ServerId,
        message: &Message,
    ) -> Result<(), Failure> {
        let hello = read_mux_hello(now, id, message)?;
        self.refuse_if_draining()?;
        if self.links.muxes.len() >= MAX_MUXES {
            return Err(Code::OVERLOADED.because(format!("this hub has {MAX_MUXES} muxes, which is the most")));
        }
        if self.membership.add_hints(&hello.hubs) {
            self.review_membership(now);
        }
        if hello.returning && !self.welcomes_returning_muxes() {
            return Err(Code::OVERLOADED.because("this hub is not caching, or has no room"));
        }
        if hello.needs_majority && !self.membership.quorum().is_majority(|hub| self.gossip.reaches(hub)) {
            return Err(Code::OVERLOADED.because("this hub does not reach most of the cluster"));
        }
        let my_ref = message.my_ref.clone();
        let incumbent = self.links.servers.get(id).and_then(|link| Some((*link, self.links.muxes.get(link)?.boot)));
        match incumbent {
            Some((incumbent, None)) => self.replace_mux(now.mono, incumbent),
            // Either the mux has restarted, or two have one name. Only the second answers a ping.
            Some((incumbent, boot)) if boot != hello.boot => {
                self.out.send(incumbent, Message::new(Kind::Ping));
                self.greetings.set_deadline(
                    link,
                    now.mono + RIVAL_WAIT,
                    OnTimeout::Replace { incumbent, id: id.clone(), hello: hello.into(), my_ref },
                );
                return Ok(());
            }
            _ => {}
        }
        self.establish_mux(now, link, id, hello, my_ref);
        Ok(())
    }

    pub(super) fn replace_mux(&mut self, now: Instant, old: LinkId) {
        if self.links.muxes.contains_key(&old) {
            let cause = "another mux has connected under this server's name";
            self.out.refuse(old, None, &Code::FORBIDDEN.because(cause));
            self.close(now, old, cause);
        }
    }

    pub(super) fn establish_mux(
        &mut self,
        now: Now,
        link: LinkId,
        id: &ServerId,
        hello: HelloMux,
        my_ref: Option<Ref>,
    ) {
        let Some(Greeting { connection, .. }) = self.greetings.remove(link) else { return };
        self.warnings.clear(&connection.identity);
        let boot = hello.version.and(hello.boot);
        let read_types = READ_TYPES.iter().map(|kind| (kind.to_string(), SPEC_ONLY_CAPACITY));
        let server = Server {
            customers: Arc::new(hello.customers.into_iter().collect()),
            since: now.wall.as_micros(),
            transport: connection.transport,
            mids: 0,
            serves: if boot.is_some() { BTreeMap::new() } else { read_types.collect() },
            not_caching: boot.is_none().then_some(NotCaching::SpecOnly),
            round_trip: None,
        };
        // A mux asks for a lease only once it is welcomed, which can be long after its link has opened.
        let holder = Holder::new(now.mono);
        let connection = Connection { heard: now.mono, version: hello.version.unwrap_or(0), holder, ..connection };
        let (reads_batches, from) = (connection.is_current(), id.to_string().into());
        let mux = MuxLink {
            connection,
            id: id.clone(),
            from,
            boot,
            server,
            service: Service::NotYet,
            requests: 0,
            hellos: 0,
            duplicate_due: None,
        };
        self.links.muxes.insert(link, mux);
        let welcome = if boot.is_some() { self.welcome() } else { Welcome::default() };
        self.out.send(link, welcome.to_message().answering(my_ref));
        self.out.tell(link, &self.topology_for(id));
        match boot {
            Some(_) => self.grantor.add_mux(&mut self.out, now.mono, link, id.clone(), reads_batches),
            None => self.put_in_service(now.mono, link),
        }
        if self.drain.is_some() {
            self.send_mux_away(now.mono, link);
        }
    }

    /// A mux that has been welcomed says hello again, which is how a spec-only mux changes its customers.
    pub(crate) fn handle_further_hello(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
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
        let Some(address) = self.links.connection(alive).map(|connection| connection.address.ip()) else {
            return Ok(());
        };
        for (link, id, my_ref) in self.greetings.rivals_of(alive) {
            let cause = duplicate(&id, format_args!("already connected from {address}"));
            self.warnings.raise(now, Identity::Mux(id), &format!("refused: {cause}"));
            self.out.refuse(link, my_ref, &Code::FORBIDDEN.because(cause));
            self.close(now, link, "duplicate name");
        }
        Ok(())
    }

    /// Warns, here and at the mux, of each name that another hub lists too. Neither hub can tell which is the right
    /// one, so both stay, and requests go to the one that joined later.
    pub(crate) fn warn_of_duplicates(&mut self, now: Instant) {
        for (link, mux) in self.links.muxes.iter_mut().filter(|(_, mux)| mux.service == Service::Serving) {
            let Some(hub) = self.gossip.directory.other_hub_of(&mux.id) else {
                mux.duplicate_due = None;
                continue;
            };
            // A mux that has moved or crashed stays listed at its old hub until that finds it silent.
            if *mux.duplicate_due.get_or_insert(now + self.timing.silence() * 2) <= now {
                mux.duplicate_due = Some(now + REMIND_EVERY);
                let cause = duplicate(&mux.id, format_args!("also connected to {hub}"));
                self.warnings.raise(now, &mux.connection.identity, &cause);
                if mux.boot.is_some() {
                    self.out.refuse(*link, None, &Code::FORBIDDEN.because(cause));
                }
            }
        }
    }
}

fn duplicate(id: &ServerId, connected: fmt::Arguments) -> String {
    format!("{}: {id} is {connected}; give each mux an identity of its own", Warning::DUPLICATE_SERVER)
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
