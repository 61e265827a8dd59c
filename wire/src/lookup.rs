//! A mid's request as the cache sees it, read where it lies in the input.
//!
//! Most of a hit's cost would be in building a [`Message`](crate::Message) and a [`Request`](crate::Request), and
//! another message for the answer. So a mux first offers the bytes of the key to its cache. Those bytes need no
//! checking: only a key in its one spelling is ever stored, so any other misses and is then read in full.

use crate::header::read_reference;
use crate::message::encode_header;
use crate::scan::{find, printable_line};
use crate::time::Seconds;
use crate::{Kind, Ref};

/// What a request asks of a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lookup<'a> {
    /// The key's lines, as [`Key::as_str`](crate::Key::as_str) gives them.
    pub key: &'a [u8],
    /// It is a `get_or_fill`.
    pub is_fill: bool,
    /// A copy whose `version` is this word counts as missing.
    pub replaces: Option<&'a str>,
}

/// A whole `request` or `get_or_fill` that a hit would answer without further checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnreadRequest<'a> {
    /// What it asks.
    pub lookup: Lookup<'a>,
    /// How many bytes of the input it takes.
    pub length: usize,
    reference: u64,
}

/// The fields that say how to ask, and make no difference to a fresh hit.
#[derive(Clone, Copy)]
enum Manner {
    Timeout,
    Traceparent,
    Idempotent,
    Wait,
    Coalesce,
}

impl<'a> UnreadRequest<'a> {
    /// How many are offered to a cache at once. It fetches their entries from memory side by side.
    pub const BATCH: usize = 16;
    /// From this size a body is cheaper to share than to copy, so it goes out in a message.
    const SHARED_BODY_BYTES: usize = 4 << 10;

    /// The request that starts `input`, if all of it is there and it is written as the clients write it: the key's
    /// lines, then each [`Manner`] at most once.
    #[inline]
    pub(crate) fn at_start_of(input: &'a [u8]) -> Option<Self> {
        let (is_fill, rest) = match input.strip_prefix(b"request . ") {
            Some(rest) => (false, rest),
            None => (true, input.strip_prefix(b"get_or_fill . ")?),
        };
        let (Some(Ref::Number(reference)), fields) = read_reference(rest, b'\n')? else { return None };
        let mut rest = fields;
        while *rest.first()? != b'\n' && Manner::split(rest, is_fill).is_none() {
            // The mux checks these fields against settings that can change while an answer is cached.
            let needs_check = rest.starts_with(b"server: ") || (is_fill && rest.starts_with(b"requester: "));
            if needs_check || !rest[0].is_ascii_lowercase() {
                return None;
            }
            rest = &rest[find(b'\n', rest)? + 1..];
        }
        let (key, mut given) = (&fields[..fields.len() - rest.len()], [false; 5]);
        while *rest.first()? != b'\n' {
            let (manner, after) = Manner::split(rest, is_fill)?;
            let (value, after) = after.split_at(printable_line(after)?);
            if !manner.allows(value) || std::mem::replace(&mut given[manner as usize], true) {
                return None;
            }
            rest = &after[1..];
        }
        Some(Self { lookup: Lookup { key, is_fill, replaces: None }, length: input.len() - rest.len() + 1, reference })
    }

    /// Appends the answer that has these header `lines` to `out`, unless its body is too large to copy.
    #[inline]
    pub fn encode_answer(&self, kind: &Kind, lines: &str, body: &[u8], out: &mut Vec<u8>) -> bool {
        let is_small = body.len() < Self::SHARED_BODY_BYTES;
        if is_small {
            encode_header(kind, [&Some(self.reference.into()), &None], lines, body.len(), out);
            out.extend_from_slice(body);
        }
        is_small
    }
}

impl Manner {
    /// The field that starts `lines`, if it is one of these, and what follows its key.
    #[inline(always)]
    fn split(lines: &[u8], is_fill: bool) -> Option<(Self, &[u8])> {
        // The first letters decide, so that a line of the key costs one comparison and not five.
        let (manner, rest) = match lines.first_chunk()? {
            b"ti" => (Self::Timeout, lines.strip_prefix(b"timeout: ")),
            b"tr" => (Self::Traceparent, lines.strip_prefix(b"traceparent: ")),
            b"id" => (Self::Idempotent, lines.strip_prefix(b"idempotent: ")),
            b"wa" if is_fill => (Self::Wait, lines.strip_prefix(b"wait: ")),
            b"co" if is_fill => (Self::Coalesce, lines.strip_prefix(b"coalesce: ")),
            _ => return None,
        };
        Some((manner, rest?))
    }

    #[inline]
    fn allows(self, value: &[u8]) -> bool {
        match self {
            Self::Timeout => Seconds::from_decimal(value).is_some(),
            Self::Traceparent => true,
            Self::Idempotent | Self::Wait | Self::Coalesce => matches!(value, b"yes" | b"no"),
        }
    }
}
