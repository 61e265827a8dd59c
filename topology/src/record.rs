//! What one hub says about itself. Only that hub writes it; every other holds a copy.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use imip_wire::control::{AddServer, HubRecord, NotCaching, Stamp};
use imip_wire::machine::Transport;
use imip_wire::typed::Pair;
use imip_wire::{Message, Name, ServerId, Typed};

/// One hub's record.
#[derive(Clone, Debug)]
pub struct Record {
    /// Everything but its servers. Its `stamp` is the whole record's.
    pub head: HubRecord,
    /// The servers that are connected to it.
    pub servers: BTreeMap<ServerId, Arc<Server>>,
}

/// A server, as its hub describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    /// Its customers; none means any.
    pub customers: Arc<BTreeSet<String>>,
    /// When it joined, in microseconds since the epoch.
    pub since: u64,
    /// What its link runs over.
    pub transport: Transport,
    /// How many mids it has.
    pub mids: u32,
    /// Each type that it serves, with its capacity.
    pub serves: BTreeMap<String, u32>,
    /// Why it gets no lease, if the reason is its own.
    pub not_caching: Option<NotCaching>,
    /// The round trip between it and its hub, if that is long enough to matter.
    pub round_trip: Option<Duration>,
}

impl Server {
    pub(crate) fn from_message(add: AddServer) -> (ServerId, Self) {
        let AddServer {
            deployment, server, customers, since, transport, mids, serves, not_caching, round_trip, ..
        } = add;
        let customers = Arc::new(customers.into_iter().collect());
        (
            ServerId { deployment, server },
            Self { customers, since, transport, mids, serves: Self::types(serves), not_caching, round_trip },
        )
    }

    pub(crate) fn to_message(&self, hub: &Name, id: &ServerId, stamp: Option<Stamp>) -> Message {
        AddServer {
            hub: hub.clone(),
            stamp,
            deployment: id.deployment.clone(),
            server: id.server.clone(),
            customers: self.customers.iter().cloned().collect(),
            since: self.since,
            transport: self.transport,
            mids: self.mids,
            serves: self.type_words(),
            not_caching: self.not_caching,
            round_trip: self.round_trip,
        }
        .to_message()
    }

    /// Reads the words of a `serves` field. A type with no capacity is not served.
    pub fn types(words: Vec<Pair<String, u32>>) -> BTreeMap<String, u32> {
        words.into_iter().map(|Pair(kind, capacity)| (kind, capacity)).filter(|(_, capacity)| *capacity > 0).collect()
    }

    pub(crate) fn type_words(&self) -> Vec<Pair<String, u32>> {
        self.serves.iter().map(|(kind, capacity)| Pair(kind.clone(), *capacity)).collect()
    }
}

impl Record {
    /// The messages that carry the whole record.
    pub(crate) fn to_messages(&self) -> impl Iterator<Item = Message> {
        let servers = self.servers.iter().map(|(id, server)| server.to_message(&self.head.hub, id, None));
        servers.chain([HubRecord { whole: true, ..self.head.clone() }.to_message()])
    }
}
