//! A message as it is framed, and how it is written.

use std::fmt::Display;

use bytes::{BufMut, Bytes};

use crate::{Fields, Kind, Ref};

/// The smallest body that travels on [`Lane::Bulk`].
const BULK_BYTES: usize = 16 << 10;

/// One message, framed but not yet understood.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The type.
    pub kind: Kind,
    /// In an answer: the my-ref of the message that it answers.
    pub your_ref: Option<Ref>,
    /// Present when the sender wants an answer.
    pub my_ref: Option<Ref>,
    /// The header's fields, other than `body_length`.
    pub fields: Fields,
    /// The body; empty when there is none.
    pub body: Bytes,
}

/// The ordered streams of a link between daemons. No order holds between lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Lane {
    /// Hellos, gossip, leases and cleans. The promise rests on their order.
    Control,
    /// Requests and their answers.
    Small,
    /// Requests and answers with large bodies.
    Bulk,
}

impl Lane {
    /// Every lane, each at the index `lane as usize`.
    pub const ALL: [Self; 3] = [Self::Control, Self::Small, Self::Bulk];
}

impl Message {
    /// A message with no references, fields or body.
    pub fn new(kind: Kind) -> Self {
        Self::with_fields(kind, Fields::default())
    }

    /// A message with no references or body.
    #[inline]
    pub fn with_fields(kind: Kind, fields: Fields) -> Self {
        Self { kind, your_ref: None, my_ref: None, fields, body: Bytes::new() }
    }

    /// Sets the your-ref.
    #[inline]
    pub fn answering(self, your_ref: impl Into<Option<Ref>>) -> Self {
        Self { your_ref: your_ref.into(), ..self }
    }

    /// Sets the my-ref.
    #[inline]
    pub fn asking(self, my_ref: u64) -> Self {
        Self { my_ref: Some(my_ref.into()), ..self }
    }

    /// Adds a field, as [`crate::FieldsBuilder::push`] does.
    pub fn with(self, key: &'static str, value: impl Display) -> Self {
        let mut fields = self.fields.to_builder();
        fields.push(key, value);
        Self { fields: fields.finish(), ..self }
    }

    /// Sets the body.
    #[inline]
    pub fn with_body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    /// The your-ref, if it could be a reference that we handed out.
    #[inline]
    pub fn answers(&self) -> Option<u64> {
        self.your_ref.as_ref()?.number()
    }

    /// The lane that this message takes on a link that has lanes.
    #[inline]
    pub fn lane(&self) -> Lane {
        match self.kind {
            Kind::Request | Kind::Response | Kind::Error if self.body.len() >= BULK_BYTES => Lane::Bulk,
            Kind::Request | Kind::Response | Kind::Error | Kind::Busy | Kind::Free | Kind::Traced => Lane::Small,
            Kind::GetOrFill | Kind::Fill => Lane::Small,
            _ => Lane::Control,
        }
    }

    /// Writes everything but the body, which must follow.
    #[inline]
    pub fn encode_header(&self, out: &mut impl BufMut) {
        encode_header(&self.kind, [&self.your_ref, &self.my_ref], self.fields.as_str(), self.body.len(), out);
    }

    /// Writes the whole message.
    #[inline]
    pub fn encode(&self, out: &mut impl BufMut) {
        self.encode_header(out);
        out.put_slice(&self.body);
    }
}

/// Writes a header that has this your-ref and my-ref, and these `lines` of fields.
#[inline]
pub(crate) fn encode_header(
    kind: &Kind,
    references: [&Option<Ref>; 2],
    lines: &str,
    body_bytes: usize,
    out: &mut impl BufMut,
) {
    out.put_slice(kind.as_str().as_bytes());
    for reference in references {
        out.put_u8(b' ');
        match reference {
            None => out.put_u8(b'.'),
            Some(Ref::Number(number)) => put_decimal(out, *number),
            Some(Ref::Word(word)) => out.put_slice(word.as_bytes()),
        }
    }
    out.put_u8(b'\n');
    out.put_slice(lines.as_bytes());
    if body_bytes > 0 {
        out.put_slice(b"body_length: ");
        put_decimal(out, body_bytes as u64);
        out.put_u8(b'\n');
    }
    out.put_u8(b'\n');
}

#[inline]
fn put_decimal(out: &mut impl BufMut, number: u64) {
    out.put_slice(itoa::Buffer::new().format(number).as_bytes());
}
