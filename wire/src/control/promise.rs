//! Leases and the rounds of a clean.
//!
//! Three bare messages belong here too. `lease_release` gives back every lease granted on its link. `cache_empty` tells
//! a mux that its hub may have missed a clean. `caught_up` tells a holder that it has now been sent every round that it
//! can have missed since its last lease ran out.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use crate::pattern::OneLine;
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
        /// How long ago its last lease ran out; zero while one runs. Absent if it has never had one.
        lapsed_for: Option<Duration>,
        /// From a mux: the hub that granted that lease. One of another cluster has not shown it our rounds.
        granted_by: Option<Name>,
        /// From a mux: it keeps answers that never pass its hub, so it must be sent every round.
        keeps_local: bool,
    }

    /// A lease is granted.
    LeaseGrant {
        /// Echoed from the ask.
        asked: u64,
        /// How long it runs from then.
        length: Duration,
        /// The grantor's wall clock.
        time: WallTime,
        /// The grantor's monotonic clock, in nanoseconds.
        clock: Option<u64>,
        /// To a mux: the hub wants a `cache_summary` that quotes this number.
        wants_summary: Option<u64>,
        /// To a mux that said `keeps_local`: it has been sent the open rounds, and will be sent all others.
        unfiltered: bool,
    }

    /// No lease can be granted for now. The grantor sends one unasked as soon as it can.
    LeaseDenied {
        /// Why.
        reason: NotCaching,
        /// The grantor's wall clock.
        time: WallTime,
        /// The grantor's monotonic clock, in nanoseconds.
        clock: Option<u64>,
        /// To a mux: it gets no lease for a while, because cleans have had to wait for it.
        probation: bool,
    }

    /// A mux says what it holds, so that its hub can leave it out of other rounds. The body is a Bloom filter.
    CacheSummary {
        /// From the grant's `wants_summary`.
        number: u64,
    }

    /// A node has dropped and fenced what the round matches; so have a hub's muxes, or they were waited out.
    CleanAck {
        /// The round.
        round: RoundId,
        /// The hub that says so, which may be further away than the sender. Absent from a mux.
        hub: Option<Name>,
        /// Missing hubs that hold no lease from that hub which is older than the round.
        waited_out: Vec<Name>,
        /// How many copies each of the round's patterns has dropped, at a hub and its muxes together.
        dropped: Vec<u64>,
        /// From a hub: it and all its muxes can read a round with several patterns.
        reads_batches: bool,
    }

    /// The round is over, and its fence is lifted.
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

impl LeaseDenied {
    /// What hub and mux both tell operators of a mux on probation.
    pub const PROBATION: &str =
        "gets no lease for now, because cleans keep having to wait for it; look for stalls or crashes on its server";
}

/// The first phase of a round: drop what matches, and fence matching fetches.
///
/// One pattern is written as in a `cache_clean`. Several are each written on a `clean` line, beside the fields of one
/// pattern that covers them all, which is what a node of version 1 reads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CleanBegin {
    /// The round.
    pub round: RoundId,
    /// What it cleans: one pattern or more.
    pub patterns: Arc<[Pattern]>,
    /// The time that it has left. Zero for a round that is over, and is replayed to a holder that may have missed it.
    pub life: Duration,
    /// Hubs that have not acknowledged. The receiver passes the round on to them, and waits them out.
    pub missing: Vec<Name>,
}

impl Typed for CleanBegin {
    fn from_message(message: &Message) -> Result<Self, Failure> {
        let fields = &message.fields;
        let lines = fields.iter().filter(|(key, _)| *key == "clean");
        let listed = lines.map(|(key, line)| OneLine::read(key, Some(line)).map(|OneLine(pattern)| pattern));
        let listed: Arc<[Pattern]> = listed.collect::<Result<_, _>>()?;
        Ok(Self {
            round: Value::read("round", fields.get("round"))?,
            patterns: if listed.is_empty() { [Pattern::read(fields)?].into() } else { listed },
            life: Value::read("life", fields.get("life"))?,
            missing: Value::read("missing", fields.get("missing"))?,
        })
    }

    fn to_message(&self) -> Message {
        let mut fields = FieldsBuilder::with_capacity(128);
        self.round.write("round", &mut fields);
        self.life.write("life", &mut fields);
        self.missing.write("missing", &mut fields);
        let cover = self.patterns.iter().cloned().reduce(|cover, pattern| cover.covering(&pattern));
        cover.unwrap_or_else(Pattern::everything).write(&mut fields);
        if self.patterns.len() > 1 {
            self.patterns.iter().for_each(|pattern| OneLine(pattern.clone()).write("clean", &mut fields));
        }
        Message::with_fields(Kind::CleanBegin, fields.finish())
    }
}

/// A writer says that it is about to change something, and will then clean it. The answer is `announced`.
///
/// A daemon passes it on with a number of its own in `imip_announcement`. If the clean is run, it sends `settle_clean`
/// with the same pattern and number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AnnounceClean {
    /// What the writer will clean.
    pub pattern: Pattern,
    /// When the clean is run if it has not been settled.
    pub timeout: Duration,
}

impl AnnounceClean {
    /// The longest `timeout`.
    pub const MAX_TIMEOUT: Duration = Duration::from_secs(600);
}

impl Typed for AnnounceClean {
    fn from_message(message: &Message) -> Result<Self, Failure> {
        let timeout = Option::read("timeout", message.fields.get("timeout"))?.unwrap_or(crate::MAX_TIMEOUT);
        if timeout > Self::MAX_TIMEOUT {
            let most = Self::MAX_TIMEOUT.as_secs();
            return Err(crate::Code::MALFORMED.because(format!("the timeout of an announcement is {most} s at most")));
        }
        Ok(Self { pattern: Pattern::from_fields(&message.fields)?, timeout })
    }

    fn to_message(&self) -> Message {
        let mut fields = FieldsBuilder::default();
        self.pattern.write(&mut fields);
        self.timeout.write("timeout", &mut fields);
        Message::with_fields(Kind::AnnounceClean, fields.finish())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_of_several_patterns_reads_to_version_1_as_one_that_covers_them() {
        let patterns = [Pattern::from_key("Forum 1"), Pattern::from_key("Forum 2").with_tag_words(["a"])].into();
        let begin =
            CleanBegin { round: RoundId { boot: 1, serial: 2 }, patterns, life: Duration::ZERO, missing: vec![] };
        let message = begin.to_message();
        assert_eq!(CleanBegin::from_message(&message), Ok(begin));
        assert_eq!(Pattern::read(&message.fields), Ok(Pattern::from_key("Forum")));
    }
}
