//! The random 64-bit numbers of the protocol. Each is written as 16 hexadecimal digits.

use std::fmt;
use std::str::FromStr;

macro_rules! ids {
    ($($(#[$meta:meta])* $name:ident,)+) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl FromStr for $name {
            type Err = std::num::ParseIntError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                u64::from_str_radix(text, 16).map(Self)
            }
        }
    )+};
}

ids! {
    /// Identifies a message. Unlike its sequence number, it never changes.
    MessageId,
    /// A hash of the ids of a message and of all those before it.
    Link,
    /// Ties an answer to the packet that it answers.
    Nonce,
    /// Identifies one version of a partner's settings.
    Revision,
}

impl MessageId {
    pub(crate) fn random() -> Self {
        Self(rand::random())
    }
}

impl Revision {
    pub(crate) fn random() -> Self {
        Self(rand::random())
    }
}

impl Link {
    /// The link before the first message, and at a number that was set by hand. It matches every other link.
    pub(crate) const ANY: Self = Self(0);

    pub(crate) fn matches(self, other: Self) -> bool {
        self == other || self == Self::ANY || other == Self::ANY
    }
}
