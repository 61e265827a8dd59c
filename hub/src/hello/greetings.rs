//! The links that are open and have not been welcomed yet, each with a deadline.

use std::collections::BTreeMap;

use imip_wire::control::HelloMux;
use imip_wire::machine::{DialId, LinkId};
use imip_wire::{Instant, Ref, ServerId};

use crate::links::Connection;

const MAX_GREETINGS: usize = 4096;

pub(crate) struct Greeting {
    pub(super) connection: Connection,
    /// The dial that opened it, if we did.
    pub(super) dial: Option<DialId>,
    deadline: Instant,
    on_timeout: OnTimeout,
}

/// What to do with a greeting at its deadline.
pub(super) enum OnTimeout {
    Close,
    SayHelloAgain,
    /// Its name is held by the mux on `incumbent`, which by then has not answered our ping.
    Replace {
        incumbent: LinkId,
        id: ServerId,
        hello: Box<HelloMux>,
        my_ref: Option<Ref>,
    },
}

#[derive(Default)]
pub(crate) struct Greetings {
    by_link: BTreeMap<LinkId, Greeting>,
    /// No greeting's deadline is before this.
    earliest: Option<Instant>,
}

impl Greetings {
    pub(super) fn is_full(&self) -> bool {
        self.by_link.len() >= MAX_GREETINGS
    }

    /// Takes a new link, which is to be closed at `deadline`.
    pub(super) fn insert(&mut self, link: LinkId, connection: Connection, dial: Option<DialId>, deadline: Instant) {
        let old = self.by_link.insert(link, Greeting { connection, dial, deadline, on_timeout: OnTimeout::Close });
        debug_assert!(old.is_none(), "a link is opened only once");
        self.set_deadline(link, deadline, OnTimeout::Close);
    }

    pub(super) fn get(&self, link: LinkId) -> Option<&Greeting> {
        self.by_link.get(&link)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Greeting> {
        self.by_link.values()
    }

    pub(crate) fn remove(&mut self, link: LinkId) -> Option<Greeting> {
        self.by_link.remove(&link)
    }

    pub(super) fn set_deadline(&mut self, link: LinkId, deadline: Instant, on_timeout: OnTimeout) {
        if let Some(greeting) = self.by_link.get_mut(&link) {
            (greeting.deadline, greeting.on_timeout) = (deadline, on_timeout);
            self.earliest = Some(self.deadline().min(deadline));
        }
    }

    /// The greetings that wait to replace the mux on `link`, each with its name and the my-ref of its hello.
    pub(super) fn rivals_of(&self, link: LinkId) -> Vec<(LinkId, ServerId, Option<Ref>)> {
        let rivals = self.by_link.iter().filter_map(|(rival, greeting)| match &greeting.on_timeout {
            OnTimeout::Replace { incumbent, id, my_ref, .. } if *incumbent == link => {
                Some((*rival, id.clone(), my_ref.clone()))
            }
            _ => None,
        });
        rivals.collect()
    }

    /// The greetings whose deadline has come. The caller must remove each, or give it a new deadline.
    pub(super) fn expire(&mut self, now: Instant) -> Vec<(LinkId, OnTimeout)> {
        if now < self.deadline() {
            return Vec::new();
        }
        self.earliest = self.iter().map(|greeting| greeting.deadline).filter(|deadline| now < *deadline).min();
        let due = self.by_link.iter_mut().filter(|(_, greeting)| greeting.deadline <= now);
        due.map(|(link, greeting)| (*link, std::mem::replace(&mut greeting.on_timeout, OnTimeout::Close))).collect()
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.earliest.unwrap_or(Instant::NEVER)
    }
}
