//! The four-byte codes in an ITS header.

use std::fmt;
use std::str::FromStr;

/// A transaction, return or function code. It is shown, and spelled in request types and fields, with `%XX` for any
/// byte other than a letter, a digit, `$`, `-` or `_`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FourBytes(pub [u8; 4]);

impl FourBytes {
    /// `0000`.
    pub const ZERO: Self = Self(*b"0000");

    /// The number with leading zeros, if it has at most four digits.
    pub fn from_number(number: u32) -> Option<Self> {
        (number <= 9999).then(|| Self([1000, 100, 10, 1].map(|unit| b'0' + (number / unit % 10) as u8)))
    }

    /// The number, if all four bytes are digits.
    pub fn number(self) -> Option<u16> {
        self.0.iter().try_fold(0, |sum, byte| byte.is_ascii_digit().then(|| sum * 10 + u16::from(byte - b'0')))
    }

    /// The bytes.
    pub fn as_bytes(&self) -> &[u8; 4] {
        &self.0
    }
}

impl fmt::Display for FourBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.0).fmt(f)
    }
}

impl fmt::Debug for FourBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for FourBytes {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes: Vec<u8> = percent_encoding::percent_decode_str(text).collect();
        bytes.try_into().map(Self).map_err(|_| "expected four characters, such as 0000")
    }
}

/// Any bytes as one word without a dot.
pub(super) struct Escaped<'a>(pub(super) &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const ESCAPED: &percent_encoding::AsciiSet =
            &percent_encoding::NON_ALPHANUMERIC.remove(b'$').remove(b'-').remove(b'_');
        percent_encoding::percent_encode(self.0, ESCAPED).fmt(f)
    }
}

/// The return codes that ITS itself gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum ReplyCode {
    /// 6000.
    #[error("the length is not numeric")]
    LengthNotNumeric = 6000,
    /// 6002.
    #[error("the length does not fit the message")]
    IllegalLength = 6002,
    /// 6004.
    #[error("the transaction code is not numeric")]
    CodeNotNumeric = 6004,
    /// 6008.
    #[error("the transaction code is reserved")]
    NotDefined = 6008,
    /// 6014.
    #[error("the message is over the size limit")]
    BufferTooSmall = 6014,
    /// 6200.
    #[error("the switch has as many connections or function codes as it may")]
    TooManySockets = 6200,
    /// 6202.
    #[error("the switch has as many $receive requests under way as it may")]
    TooManyReceives = 6202,
    /// 6312.
    #[error("the message is out of turn, or what became of it is unknown")]
    UndefinedState = 6312,
    /// 6316.
    #[error("no server took the message")]
    NoServer = 6316,
    /// 7405.
    #[error("the remote server is not in the hosts file")]
    NotInHostsFile = 7405,
}

impl From<ReplyCode> for FourBytes {
    fn from(code: ReplyCode) -> Self {
        Self::from_number(code as u32).unwrap_or(Self::ZERO)
    }
}
