//! Opening a link, saying what it can take, and moving it.
//!
//! Four bare messages belong here too. `drained` answers [`Leaving`]. `pong` answers `ping`. `goodbye`, from a mux to a
//! mid, says that whatever it has not answered it has not taken.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::typed::{Pair, Spelled, messages, word_enum};
use crate::{Address, Name, WallTime};

word_enum! {
    /// When to try again after `busy`. Without one, after a pause.
    Retry {
        /// When the mux sends `free`.
        WhenFree = "when_free",
        /// At once, if need be: the server is taken by others' requests, and its hub can queue this one.
        Queued = "queued",
    }
}

/// A hub that a mux knows of. Written `NAME=ADDRESS`, or `ADDRESS` if the mux has not been told its name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KnownHub {
    /// Its name.
    pub name: Option<Name>,
    /// Where it was last known to listen.
    pub address: Address,
}

impl Spelled for KnownHub {}

impl fmt::Display for KnownHub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "{name}={}", self.address),
            None => self.address.fmt(f),
        }
    }
}

impl FromStr for KnownHub {
    type Err = String;

    fn from_str(word: &str) -> Result<Self, String> {
        if word.contains('=') {
            word.parse().map(|Pair(name, address)| Self { name: Some(name), address })
        } else {
            word.parse().map(|address| Self { name: None, address }).map_err(|error| error.to_string())
        }
    }
}

messages! {
    /// A mid introduces itself, or changes what it takes.
    #[derive(Default)]
    HelloMid {
        /// The mid's wall clock.
        time: Option<WallTime>,
        /// How many requests it takes at once. Without it: one, and only while it awaits no answer of its own.
        capacity: Option<u64>,
        /// The request types that it answers; none means `object user ACL`.
        serves: Vec<String>,
        /// It wants the mux's table of generations, to serve hits from its own memory.
        table: bool,
    }

    /// A mid tells its mux of the hits that it has served from its own memory since it last did so.
    #[derive(Default)]
    Hits {
        /// How many.
        count: u64,
        /// The slots of the entries that were read.
        slots: Vec<u32>,
    }

    /// A mux introduces itself to a hub.
    #[derive(Default)]
    HelloMux {
        /// The mux's wall clock.
        time: Option<WallTime>,
        /// Must agree with the certificate.
        deployment: Option<String>,
        /// Must agree with the certificate.
        server: Option<String>,
        /// The customers that it has; none means any.
        customers: Vec<String>,
        /// Absent from a mux that knows only the original specification.
        version: Option<u32>,
        /// Drawn at each start, to tell a redial from a second process with the same name.
        boot: Option<u64>,
        /// It has a hub already, and wants this one only if this one reaches most of the cluster.
        needs_majority: bool,
        /// It has a working hub, and wants to return to this one only if this one caches and has room.
        returning: bool,
        /// The other hubs that it knows of. A hub that is alone dials them.
        hubs: Vec<KnownHub>,
    }

    /// A hub introduces itself to another.
    HelloHub {
        /// The dialler's wall clock.
        time: Option<WallTime>,
        /// The protocol's version.
        version: Option<u32>,
        /// Drawn at each start.
        boot: Option<u64>,
        /// The length of its leases, on which all hubs must agree.
        lease: Option<Duration>,
    }

    /// The answer to a hello.
    #[derive(Default)]
    Welcome {
        /// To a mid: the mux's deployment.
        deployment: Option<Name>,
        /// To a mid: the mux's server.
        server: Option<Name>,
        /// The protocol's version.
        version: Option<u32>,
        /// To a mid: the mux's monotonic clock, in nanoseconds.
        clock: Option<u64>,
        /// To a mid that asked for the table of generations: its size in bytes. Its descriptor comes with this message.
        table: Option<u64>,
        /// From a hub: drawn at each start.
        boot: Option<u64>,
        /// From a hub: the length of its leases.
        lease: Option<Duration>,
        /// From a hub: it lets a server ask for requesters of other deployments.
        trusts_requesters: bool,
    }

    /// What a mux can take. Its first one on a link makes the hub route to it.
    #[derive(Default)]
    Offer {
        /// How many mids are connected.
        mids: u32,
        /// Each type that is served, with how many such requests its mids take at once.
        serves: Vec<Pair<String, u32>>,
        /// The customers have changed to `customers`.
        new_customers: bool,
        /// See `new_customers`.
        customers: Vec<String>,
        /// The round trip to the hub, if that is long enough to matter.
        round_trip: Option<Duration>,
    }

    /// The request was not carried out and should be tried elsewhere, or later.
    #[derive(Default)]
    Busy {
        /// When this destination is worth trying again.
        retry: Option<Retry>,
    }

    /// A mux that answered `busy` has a free mid again.
    Free {
        /// The type that it can take.
        serves: String,
    }

    /// Send me no new requests. The answer, `drained`, comes once those already sent have been answered.
    #[derive(Default)]
    Leaving {
        /// From a mux: it is stopping, not moving, so its own queued requests have nowhere else to go.
        stopping: bool,
    }

    /// The hubs that are up, in the order that this mux should prefer them.
    #[derive(Default)]
    Topology {
        /// Their addresses.
        hubs: Vec<Address>,
        /// Their names, in the same order. Older hubs send none.
        names: Vec<Name>,
        /// The hubs that have been forgotten, whose addresses the mux should drop.
        forgotten: Vec<Name>,
    }

    /// A hub asks a mux to move. With a my-ref, the mux answers `done` or `error`.
    Reconnect {
        /// Where to.
        hub: Address,
    }
}
