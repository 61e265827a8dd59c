//! A link from its opening to its welcome.

mod greetings;
mod hub;
mod mux;

use std::time::Duration;

use imip_topology::PeerClock;
use imip_wire::control::{Busy, Welcome};
use imip_wire::machine::{Action, DialError, DialId, LinkId, Peer, ReplyTo};
use imip_wire::{Code, Failure, Identity, Instant, Kind, Message, Now, PeerUptime, Typed, VERSION};

pub(crate) use self::greetings::Greetings;
use self::greetings::{Greeting, OnTimeout};
use crate::Hub;
use crate::links::{Connection, Holder};

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a peer whose clock was wrong has to set it and say hello again.
const CLOCK_FIX_TIMEOUT: Duration = Duration::from_secs(60);
const HELLO_AGAIN_AFTER: Duration = Duration::from_secs(1);

const MAX_ADMINS: usize = 256;

impl Hub {
    pub(crate) fn handle_new_link(&mut self, now: Now, link: LinkId, peer: Peer, dial: Option<DialId>) {
        let Peer::Remote { identity, address, transport } = peer else { return self.out.push(Action::Close(link)) };
        let is_admin = matches!(identity, Identity::Admin(_));
        let is_full = if is_admin { self.links.admins.len() >= MAX_ADMINS } else { self.greetings.is_full() };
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
        self.greetings.insert(link, connection, dial, now.mono + HELLO_TIMEOUT);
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
        let Some(greeting) = self.greetings.get(link) else { return Ok(()) };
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
                self.greetings.set_deadline(link, now.mono + CLOCK_FIX_TIMEOUT, OnTimeout::Close);
            }
            if failure.code != Code::OVERLOADED {
                self.warnings.raise(now.mono, &identity, &format!("refused: {}", failure.message));
            }
        })
    }

    pub(crate) fn review_greetings(&mut self, now: Now) {
        for (link, on_timeout) in self.greetings.expire(now.mono) {
            match on_timeout {
                OnTimeout::Close => {
                    self.out.refuse(link, None, &Code::TIMED_OUT.because("no hello was welcomed in time"));
                    self.close(now.mono, link, "no hello");
                }
                OnTimeout::SayHelloAgain => self.say_hello(now, link),
                OnTimeout::Replace { incumbent, id, hello, my_ref } => {
                    self.replace_mux(now.mono, incumbent);
                    self.establish_mux(now, link, &id, *hello, my_ref);
                }
            }
        }
    }

    /// A greeting's link has been welcomed or closed.
    pub(crate) fn end_greeting(&mut self, now: Instant, greeting: &Greeting) {
        if let Some(dial) = greeting.dial {
            self.membership.finish_dial(now, dial, &mut self.warnings);
            self.membership.choose_dial_targets(&self.gossip);
        }
    }

    fn handle_refusal(&mut self, now: Instant, link: LinkId, peer: &Identity, failure: &Failure) {
        if failure.code != Code::OVERLOADED {
            self.warnings.raise(now, peer, &format!("it refuses us: {}", failure.message));
        }
        if failure.code == Code::CLOCK && self.greetings.get(link).is_some_and(|greeting| greeting.dial.is_some()) {
            self.greetings.set_deadline(link, now + HELLO_AGAIN_AFTER, OnTimeout::SayHelloAgain);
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
