//! The `error` message.

use std::fmt;

use crate::typed::word_enum;
use crate::{FieldsBuilder, Kind, MAX_CLOCK_OFFSET, Message, WallTime, Warning};

/// An error code. 100 and up are the application's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Code(pub u32);

impl Code {
    /// The clocks are not synchronized.
    pub const CLOCK: Self = Self(1);
    /// A malformed or unexpected message.
    pub const MALFORMED: Self = Self(2);
    /// Over a size limit.
    pub const TOO_LARGE: Self = Self(3);
    /// No such destination.
    pub const NO_DESTINATION: Self = Self(4);
    /// Timed out.
    pub const TIMED_OUT: Self = Self(5);
    /// Forbidden.
    pub const FORBIDDEN: Self = Self(6);
    /// Overloaded.
    pub const OVERLOADED: Self = Self(7);
    /// Lost on the way; it may have been carried out.
    pub const LOST: Self = Self(8);
    /// No hub within the timeout.
    pub const NO_HUB: Self = Self(9);
    /// The lowest code that applications use.
    pub const APPLICATION: Self = Self(100);

    /// Whether an expired copy may stand in for an answer with this code, under `stale_if_error`.
    pub fn is_outage(self) -> bool {
        matches!(self.0, 4 | 5 | 7 | 8 | 500..=599)
    }

    /// A failure with this code. `message` gives the cause, in words that a person can act on.
    pub fn because(self, message: impl Into<String>) -> Failure {
        Failure { code: self, message: message.into() }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What an `error` message says.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message} (code {code})")]
pub struct Failure {
    /// The kind of failure.
    pub code: Code,
    /// Its cause.
    pub message: String,
}

impl Failure {
    /// Code 1, if a peer's clock is too far from ours.
    pub fn check_clock(theirs: WallTime, ours: WallTime) -> Result<(), Self> {
        if theirs.agrees_with(ours) {
            return Ok(());
        }
        let offset = theirs.offset_from(ours);
        Err(Code::CLOCK.because(format!(
            "{}: the sender's is {:.0} s {}, and {} s is the most; run NTP on both servers",
            Warning::SKEW,
            offset.abs(),
            if offset > 0.0 { "ahead" } else { "behind" },
            MAX_CLOCK_OFFSET.as_secs(),
        )))
    }

    /// Code 2, for a message that has no place on this connection.
    pub fn unexpected(kind: &Kind) -> Self {
        Code::MALFORMED.because(match kind {
            Kind::Unknown(word) => format!("unknown message type {:?}", excerpt(word)),
            known => format!("{known} is not expected on this connection"),
        })
    }

    /// Code 5.
    pub fn timed_out(timeout: std::time::Duration, waiting_for: &str) -> Self {
        Code::TIMED_OUT
            .because(format!("timed out after {} s, waiting for {waiting_for}", crate::time::Seconds(timeout)))
    }

    /// Reads an `error`. One without a readable code counts as malformed.
    pub fn from_message(message: &Message) -> Self {
        let code = message.fields.get("code").and_then(|code| code.parse().ok()).map_or(Code::MALFORMED, Code);
        code.because(message.fields.get("message").unwrap_or("no cause was given"))
    }

    /// The `error`, as yet without a your-ref.
    pub fn to_message(&self) -> Message {
        let mut fields = FieldsBuilder::with_capacity(self.message.len() + 32);
        fields.push("code", self.code);
        fields.push("message", excerpt_of(&self.message, 2048));
        Message::with_fields(Kind::Error, fields.finish())
    }
}

word_enum! {
    /// What died under a request. It travels with code 8 as far as the first hub, which decides on a retry.
    Loss {
        /// The mid or its mux, which the request itself may have killed.
        Server = "server",
        /// A hub, or a link between hubs.
        Hub = "hub",
    }
}

impl Loss {
    /// The loss that an `error` from one of our daemons reports.
    pub fn of(message: &Message) -> Option<Self> {
        message.fields.get("imip_lost")?.parse().ok()
    }

    /// The `error` for the asker, once the request will not be sent again.
    pub fn failure(self) -> Failure {
        Code::LOST.because(match self {
            Self::Server => "the mid or mux that had the request went away; it may have been carried out",
            Self::Hub => "a hub went away under the request; it may have been carried out",
        })
    }

    /// The `error` for the previous hub.
    pub fn to_message(self) -> Message {
        self.failure().to_message().with("imip_lost", self)
    }
}

/// The start of someone else's text, short enough to quote.
pub fn excerpt(text: &str) -> &str {
    excerpt_of(text, 80)
}

fn excerpt_of(text: &str, bytes: usize) -> &str {
    &text[..text.floor_char_boundary(bytes)]
}
