//! Leases and the rounds of a clean.
//!
//! Two bare messages belong here too. `lease_release` gives back every lease granted on its link. `cache_empty` tells
//! a mux that its hub may have missed a clean.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::typed::{Spelled, Value, messages, word_enum};
use crate::{Failure, FieldsBuilder, Kind, Message, Name, Pattern, Typed, WallTime};

word_enum! {
    /// Why a node forwards instead of using its cache.
    NotCaching {
        /// A hub, for three leases after it restarted.
        Restarted = "restarted",
        /// A hub that not every known hub has on disk yet.
        Joining = "joining",
        /// A hub that reaches fewer than half of the known hubs.
        Minority = "minority",
        /// A lease is late.
        NoLease = "no_lease",
        /// The wall clocks of holder and grantor are too far apart.
        Clock = "clock",
        /// A mux that has no hub.
        NoHub = "no_hub",
        /// A mux that knows only the original specification, and so holds no lease.
        SpecOnly = "spec_only",
    }
}

impl NotCaching {
    /// The reason, for an operator.
    pub fn explain(self) -> &'static str {
        match self {
            Self::Restarted => "the hub restarted less than three leases ago",
            Self::Joining => "the hub is new and not every known hub has admitted it yet",
            Self::Minority => "the hub reaches fewer than half of the known hubs",
            Self::NoLease => "its lease has not been renewed",
            Self::Clock => "its clock is more than 5 s from its grantor's",
            Self::NoHub => "the mux has no hub",
            Self::SpecOnly => "the mux sent no version, so it holds no lease",
        }
    }
}

/// Names one round: the `boot` of the hub that runs it, and a count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RoundId {
    /// Drawn by the hub at its start.
    pub boot: u64,
    /// Counts that hub's rounds.
    pub serial: u64,
}

impl Spelled for RoundId {}

impl fmt::Display for RoundId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.boot, self.serial)
    }
}

impl FromStr for RoundId {
    type Err = &'static str;

    fn from_str(word: &str) -> Result<Self, Self::Err> {
        super::gossip::two_numbers(word).map(|(boot, serial)| Self { boot, serial })
    }
}

messages! {
    /// A holder asks for a lease. It doubles as the link's heartbeat and clock check.
    LeaseAsk {
        /// The holder's monotonic clock in nanoseconds. The lease runs from this moment.
        asked: u64,
        /// The holder's wall clock.
        time: WallTime,
    }

    /// A lease is granted.
    LeaseGrant {
        /// Echoed from the ask.
        asked: u64,
        /// How long it runs from then.
        length: Duration,
        /// The grantor's wall clock.
        time: WallTime,
    }

    /// No lease can be granted for now. The grantor sends one unasked as soon as it can.
    LeaseDenied {
        /// Why.
        reason: NotCaching,
        /// The grantor's wall clock.
        time: WallTime,
    }

    /// A node has dropped and barred what the round matches; so have a hub's muxes, or they were waited out.
    CleanAck {
        /// The round.
        round: RoundId,
        /// The hub that says so, which may be further away than the sender. Absent from a mux.
        hub: Option<Name>,
        /// Missing hubs that hold no lease from that hub which is older than the round.
        waited_out: Vec<Name>,
    }

    /// The round is over, and its bar is lifted.
    CleanEnd {
        /// The round.
        round: RoundId,
    }

    /// The answer to `cache_clean`.
    #[derive(Default)]
    Cleaned {
        /// Hubs that may still serve the old object. Empty when the clean is confirmed.
        unreached: Vec<String>,
        /// How many copies were dropped, summed over the nodes that answered and count them.
        dropped: Option<u64>,
    }
}

/// The first phase of a round: drop what matches, and bar matching fetches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CleanBegin {
    /// The round.
    pub round: RoundId,
    /// What it cleans.
    pub pattern: Pattern,
    /// The time that it has left.
    pub life: Duration,
    /// Hubs that have not acknowledged. The receiver passes the round on to them, and waits them out.
    pub missing: Vec<Name>,
}

impl Typed for CleanBegin {
    fn from_message(message: &Message) -> Result<Self, Failure> {
        let fields = &message.fields;
        Ok(Self {
            round: Value::read("round", fields.get("round"))?,
            pattern: Pattern::read(fields)?,
            life: Value::read("life", fields.get("life"))?,
            missing: Value::read("missing", fields.get("missing"))?,
        })
    }

    fn to_message(&self) -> Message {
        let mut fields = FieldsBuilder::with_capacity(128);
        self.round.write("round", &mut fields);
        self.pattern.write(&mut fields);
        self.life.write("life", &mut fields);
        self.missing.write("missing", &mut fields);
        Message::with_fields(Kind::CleanBegin, fields.finish())
    }
}
