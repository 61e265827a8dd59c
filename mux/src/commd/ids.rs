//! The numbers by which commd's tables refer to each other. None is ever used twice.

use std::fmt;
use std::str::FromStr;

use imip_wire::typed::Spelled;

macro_rules! ids {
    ($($(#[$meta:meta])* $name:ident,)+) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(super) struct $name(pub(super) u64);
    )+};
}

ids! {
    /// One enrollment of a commproc. Its name and id, in contrast, can be enrolled again.
    EnrollmentId,
    /// A message that a commproc of this host has sent.
    SendingId,
    /// A message in a mailbox of this host.
    LetterId,
    /// A pending `ask_commproc` or `get_unique_hostname`.
    QuestionId,
    /// The sending side of the traffic to one host.
    ChannelId,
    /// The receiving side of a channel. The receiving host picks it.
    SessionId,
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for SessionId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl Spelled for SessionId {}
