//! A link from its opening to its welcome.

mod hub;
mod mux;

use std::time::Duration;

use imip_topology::PeerClock;
use imip_wire::control::{Busy, HelloMux, Welcome};
use imip_wire::machine::{Action, DialError, DialId, LinkId, Peer, ReplyTo};
use imip_wire::{Code, Failure, Identity, Instant, Kind, Message, Now, PeerUptime, Ref, ServerId, Typed, VERSION};

use crate::Hub;
use crate::leases::Holder;
use crate::links::Connection;

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a peer whose clock was wrong has to set it and say hello again.
const CLOCK_FIX_TIMEOUT: Duration = Duration::from_secs(60);
const HELLO_AGAIN_AFTER: Duration = Duration::from_secs(1);

const MAX_GREETINGS: usize = 4096;
const MAX_ADMINS: usize = 256;

pub(crate) struct Greeting {
    connection: Connection,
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
        hello: Box<HelloMux>,
        my_ref: Option<Ref>,
    },
}

impl Hub {
    pub(crate) fn handle_new_link(&mut self, now: Now, link: LinkId, peer: Peer, dial: Option<DialId>) {
        let Peer::Remote { identity, address, transport } = peer else { return self.out.push(Action::Close(link)) };
        let is_admin = matches!(identity, Identity::Admin(_));
        let is_full =
            if is_admin { self.links.admins.len() >= MAX_ADMINS } else { self.links.greetings.len() >= MAX_GREETINGS };
        if is_full && dial.is_none() {
            self.out.refuse(link, None, &Code::OVERLOADED.because("this hub has too many connections; try again"));
            return self.out.push(Action::Close(link));
        }
        if is_admin {
            self.links.admins.insert(link, identity);
            return;
        }
        let (heard, clock) = (now.mono, PeerClock::default());
        let connection = Connection {
            identity: identity.clone(),
            address,
            transport,
            heard,
            clock,
            version: 0,
            uptime: PeerUptime::default(),
            holder: Holder::new(now.mono),
        };
        self.links.greetings.insert(link, Greeting { connection, dial, until: Instant::NEVER, then: Then::Close });
        self.await_greeting(link, now.mono + HELLO_TIMEOUT, Then::Close);
        if let (Some(dial), Identity::Hub(name)) = (dial, identity) {
            self.membership.handle_dial_answer(now.mono, dial, &name);
            if self.links.to_hub(&name).is_some() || self.drain.is_some() {
                self.close(now.mono, link, "not needed");
            } else {
                self.say_hello(now, link);
            }
            self.review_membership(now);
        }
    }

    pub(crate) fn handle_dial_failure(&mut self, now: Now, dial: DialId, error: &DialError) {
        self.membership.handle_dial_failure(now.mono, dial, error, &mut self.warnings);
        self.review_membership(now);
    }

    pub(crate) fn receive_before_welcome(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        let Some(greeting) = self.links.greetings.get(&link) else { return Ok(()) };
        let (identity, dialled) = (greeting.connection.identity.clone(), greeting.dial.is_some());
        let outcome = match (&message.kind, &identity) {
            (Kind::HelloMux, Identity::Mux(id)) => self.handle_mux_hello(now, link, id, message),
            (Kind::HelloHub, Identity::Hub(name)) => self.handle_hub_hello(now, link, name, message),
            (Kind::Welcome, Identity::Hub(name)) if dialled => Welcome::from_message(message).map(|welcome| {
                self.establish_hub(now, link, name, welcome.boot.unwrap_or_default(), welcome.version.unwrap_or(1))
            }),
            (Kind::Error, _) => {
                self.handle_refusal(now.mono, link, &identity, &Failure::from_message(message));
                Ok(())
            }
            // It has overtaken the welcome, which travels on another lane.
            (Kind::Request | Kind::GetOrFill, _) if dialled => {
                self.out.answer(ReplyTo::required(link, message)?, Busy::default().to_message());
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
                self.warnings.raise(now.mono, &identity, &format!("refused: {}", failure.message));
            }
        })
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
                    self.establish_mux(now, link, &id, *hello, my_ref);
                }
            }
        }
        self.links.next_greeting_review = self.links.greetings.values().map(|greeting| greeting.until).min();
    }

    /// A greeting is over, whichever way.
    pub(crate) fn end_greeting(&mut self, now: Instant, greeting: &Greeting) {
        if let Some(dial) = greeting.dial {
            self.membership.finish_dial(now, dial, &mut self.warnings);
            self.membership.choose_dial_targets(&self.gossip);
        }
    }

    fn await_greeting(&mut self, link: LinkId, until: Instant, then: Then) {
        if let Some(greeting) = self.links.greetings.get_mut(&link) {
            (greeting.until, greeting.then) = (until, then);
            self.links.next_greeting_review = Some(self.links.next_greeting_review.map_or(until, |due| due.min(until)));
        }
    }

    fn handle_refusal(&mut self, now: Instant, link: LinkId, peer: &Identity, failure: &Failure) {
        if failure.code != Code::OVERLOADED {
            self.warnings.raise(now, peer, &format!("it refuses us: {}", failure.message));
        }
        if failure.code == Code::CLOCK
            && self.links.greetings.get(&link).is_some_and(|greeting| greeting.dial.is_some())
        {
            self.await_greeting(link, now + HELLO_AGAIN_AFTER, Then::SayHelloAgain);
        } else {
            self.close(now, link, "refused");
        }
    }

    fn welcome(&self) -> Welcome {
        Welcome {
            version: Some(VERSION),
            boot: Some(self.boot),
            lease: Some(self.timing.lease),
            trusts_requesters: self.config.trust_requesters,
            ..Welcome::default()
        }
    }

    fn refuse_if_draining(&self) -> Result<(), Failure> {
        self.drain.as_ref().map_or(Ok(()), |_| Err(Code::OVERLOADED.because("this hub is stopping")))
    }
}
