//! What hubs tell each other about who is where.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::NotCaching;
use crate::machine::Transport;
use crate::typed::{Pair, Spelled, messages, word_enum};
use crate::{Address, Name, ServerId};

/// Which state of a hub's record this is. Later is greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    /// Grows with each start of the hub.
    pub incarnation: u64,
    /// Grows by one with each change.
    pub version: u64,
}

impl Stamp {
    /// The stamp of the next change.
    pub fn next(self) -> Self {
        Self { version: self.version.wrapping_add(1), ..self }
    }
}

impl Spelled for Stamp {}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.incarnation, self.version)
    }
}

impl FromStr for Stamp {
    type Err = &'static str;

    fn from_str(word: &str) -> Result<Self, Self::Err> {
        two_numbers(word).map(|(incarnation, version)| Self { incarnation, version })
    }
}

pub(super) fn two_numbers(word: &str) -> Result<(u64, u64), &'static str> {
    word.split_once('.').and_then(|(a, b)| Some((a.parse().ok()?, b.parse().ok()?))).ok_or("expected NUMBER.NUMBER")
}

word_enum! {
    /// The stages of a hub's life in the cluster, in the only order that it passes through them.
    Membership {
        /// It counts toward thresholds, but its grants and acknowledgements do not count.
        Joining = "joining",
        /// Every known hub has it on disk.
        Admitted = "admitted",
        /// It has been forgotten, but counts toward thresholds until every known hub has that on disk.
        Departing = "departing",
        /// It counts for nothing.
        Forgotten = "forgotten",
    }
}

/// Declares a number that must not be mixed up with others, and is written as a plain number.
macro_rules! number {
    ($(#[$meta:meta])* $name:ident) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl Spelled for $name {}

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = std::num::ParseIntError;

            fn from_str(word: &str) -> Result<Self, Self::Err> {
                word.parse().map(Self)
            }
        }
    };
}

number! {
    /// Tells apart the hubs that have had one name. It grows whenever the name joins as a new hub.
    Generation
}

number! {
    /// A hash that is equal for rosters that agree on which hubs are present and which are gone.
    Fingerprint
}

/// One hub in the roster. Written `NAME,GENERATION,MEMBERSHIP,ADDRESS`, and then `,merging` if it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Its name.
    pub name: Name,
    /// Which hub of that name it is.
    pub generation: Generation,
    /// Its stage.
    pub membership: Membership,
    /// Where it was last known to listen.
    pub address: Address,
    /// It was admitted, has met hubs of another cluster, and is joining again together with them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub merging: bool,
}

impl Spelled for Member {}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let merging = if self.merging { ",merging" } else { "" };
        write!(f, "{},{},{},{}{merging}", self.name, self.generation, self.membership, self.address)
    }
}

impl FromStr for Member {
    type Err = &'static str;

    fn from_str(word: &str) -> Result<Self, Self::Err> {
        let mut parts = word.split(',');
        let mut read = || {
            Some(Self {
                name: parts.next()?.parse().ok()?,
                generation: parts.next()?.parse().ok()?,
                membership: parts.next()?.parse().ok()?,
                address: parts.next()?.parse().ok()?,
                merging: parts.any(|flag| flag == "merging"),
            })
        };
        read().ok_or("expected NAME,GENERATION,MEMBERSHIP,ADDRESS")
    }
}

messages! {
    /// Every hub that the sender knows of. Sent first on a link, and whenever it changes.
    Roster {
        /// The hubs.
        members: Vec<Member>,
    }

    /// The records that the sender wants from this link. The receiver sends those of which it has a newer state, and
    /// from then on every change to them.
    Digest {
        /// Each hub, with the stamp of the sender's copy.
        want: Vec<Pair<Name, Stamp>>,
    }

    /// The head of a hub's record: everything but its servers.
    HubRecord {
        /// The owner.
        hub: Name,
        /// The record's stamp after this change.
        stamp: Stamp,
        /// This ends a whole record, whose servers are the unstamped `add_server`s before it.
        whole: bool,
        /// Where it listens.
        address: Address,
        /// The hubs that it has a link to.
        links: Vec<Name>,
        /// The fingerprint of the roster on its disk.
        stored: Option<Fingerprint>,
        /// Why it is not caching.
        not_caching: Option<NotCaching>,
        /// It is about to stop.
        draining: bool,
        /// How much of its time it spends working, in percent.
        cpu_percent: u32,
        /// How many more muxes it wants, if it has a limit.
        room: Option<u32>,
        /// The requests in the hands of each of its servers that has any.
        loads: Vec<Pair<ServerId, u32>>,
    }

    /// A server has joined a hub, or changed its customers.
    AddServer {
        /// The owner of the record.
        hub: Name,
        /// The record's stamp after this change; absent inside a whole record.
        stamp: Option<Stamp>,
        /// The server's deployment.
        deployment: Name,
        /// The server's name.
        server: Name,
        /// Its customers; none means any.
        customers: Vec<String>,
        /// When it joined, in microseconds since the epoch. Of two entries for one server, the later is used.
        since: u64,
        /// What its link runs over.
        transport: Transport,
        /// As in `update_server`.
        mids: u32,
        /// As in `update_server`.
        serves: Vec<Pair<String, u32>>,
        /// As in `update_server`.
        not_caching: Option<NotCaching>,
        /// As in `update_server`.
        round_trip: Option<Duration>,
    }

    /// A server's mids have changed.
    UpdateServer {
        /// The owner of the record.
        hub: Name,
        /// The record's stamp after this change.
        stamp: Stamp,
        /// The server.
        id: ServerId,
        /// How many mids it has.
        mids: u32,
        /// Each type that it serves, with its capacity.
        serves: Vec<Pair<String, u32>>,
        /// Why it gets no lease, if the reason is its own and not its hub's.
        not_caching: Option<NotCaching>,
        /// The round trip between it and its hub, if that is long enough to matter.
        round_trip: Option<Duration>,
    }

    /// A server has left a hub.
    RemoveServer {
        /// The owner of the record.
        hub: Name,
        /// The record's stamp after this change.
        stamp: Stamp,
        /// The server's deployment.
        deployment: Name,
        /// The server's name.
        server: Name,
    }
}
