//! A message's label and parts, and the chain that ties each message to all those before it.
//!
//! A sequence number alone cannot tell two histories apart: a node restored from a backup gives number 51 to a new
//! message while its partner holds another 51. So each message has a random id, and a *link* made from that id and
//! the link of the message before. Two nodes with the same link at a number have the same messages up to there.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;

use crate::id::{Link, MessageId};

/// The largest message.
pub(crate) const MAX_MESSAGE_BYTES: u64 = 1 << 30;
/// The size of every part of a message but its last.
pub(crate) const PART_BYTES: usize = imip_client::ecs::PIECE_BYTES;
/// The highest sequence number that is read. It leaves room to add two numbers within SQLite's integers.
pub(crate) const MAX_SEQ: u64 = 1 << 60;

/// A place in a pair's history: a number and the link there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Position {
    pub seq: u64,
    pub link: Link,
}

/// All that is known about a message besides its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    pub seq: u64,
    pub id: MessageId,
    /// The link of the message before.
    pub prev: Link,
    pub length: u64,
}

impl Label {
    /// The label of the message that comes next after `position`.
    pub(crate) fn after(position: Position, id: MessageId, length: u64) -> Self {
        Self { seq: position.seq + 1, id, prev: position.link, length }
    }

    /// The position after this message. The link detects accidents, but only a signature detects forgery.
    pub(crate) fn position(&self) -> Position {
        Position { seq: self.seq, link: Link(self.prev.0.wrapping_mul(0x9E37_79B9_7F4A_7C15).wrapping_add(self.id.0)) }
    }

    /// The position before this message.
    pub(crate) fn base(&self) -> Position {
        Position { seq: self.seq.saturating_sub(1), link: self.prev }
    }

    /// An empty message has one, empty, part.
    pub(crate) fn parts(&self) -> u32 {
        self.length.div_ceil(PART_BYTES as u64).max(1) as u32
    }

    pub(crate) fn part_length(&self, index: u32) -> usize {
        self.length.saturating_sub(u64::from(index) * PART_BYTES as u64).min(PART_BYTES as u64) as usize
    }
}

/// A slice of a message, as it is stored and as it travels. The manual and the clients call it a piece.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Part {
    pub label: Label,
    pub index: u32,
    /// Made once, when the message is handed in, and checked at every step up to the application.
    pub checksum: u32,
    pub data: Bytes,
}

impl Part {
    pub(crate) fn is_intact(&self) -> bool {
        self.data.len() == self.label.part_length(self.index)
            && self.checksum == checksum(self.label.id, self.index, &self.data)
    }
}

/// CRC-32 of the id and the index, both big-endian, and the data.
pub(crate) fn checksum(id: MessageId, index: u32, data: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(&id.0.to_be_bytes());
    crc.update(&index.to_be_bytes());
    crc.update(data);
    crc.finalize()
}

/// Sequence numbers from `first` to `last`, both included. Written `7` or `7-12`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub first: u64,
    pub last: u64,
}

impl Span {
    pub(crate) fn only(seq: u64) -> Self {
        Self { first: seq, last: seq }
    }

    /// Every number above `seq`.
    pub(crate) fn above(seq: u64) -> Self {
        Self { first: seq + 1, last: MAX_SEQ }
    }

    /// Reads spans that are separated by commas.
    pub(crate) fn parse_list(text: &str) -> Result<Vec<Self>, &'static str> {
        text.split(',').map(str::parse).collect()
    }

    pub(crate) fn list(spans: &[Self]) -> String {
        spans.iter().map(Self::to_string).collect::<Vec<_>>().join(",")
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last { write!(f, "{}", self.first) } else { write!(f, "{}-{}", self.first, self.last) }
    }
}

impl FromStr for Span {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first @ 1..), Ok(last @ ..=MAX_SEQ)) if first <= last => Ok(Self { first, last }),
            _ => Err("expected a sequence number from 1 up, or a range such as 7-12"),
        }
    }
}
