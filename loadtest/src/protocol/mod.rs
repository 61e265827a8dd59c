//! The client side of each system's protocol. Nothing here touches a socket.

pub mod durable;
pub mod imip;
pub mod memcached;
pub mod nats;
pub mod redis;

use anyhow::{Context, Result, ensure};

use crate::object::{MAX_BODY_BYTES, Object};

/// A responder stops answering when this much waits to be sent, which bounds its memory.
const ANSWER_BATCH_BYTES: usize = 256 << 10;

/// The longest control line that is accepted from a server.
const MAX_LINE_BYTES: usize = 64 << 10;

/// Something that the generator asks of a system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Ask for an object.
    Get(Object),
    /// Store an object, in a system that has no responder to fetch it from.
    Put(Object),
    /// Drop objects from every cache.
    Clean(Object, Scope),
}

/// What a clean matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The one object.
    Object,
    /// Its group, by a pattern that starts with wildcards.
    GroupLeading,
    /// Its group, by a pattern that ends with one.
    GroupTrailing,
    /// Its group, by the tag that a responder with tags gives to the group.
    GroupTag,
}

/// Where a body came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The cache of the server that was asked.
    NearCache,
    /// A cache further on.
    FarCache,
    /// The responder.
    Origin,
}

/// How an [`Op`] ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer<'a> {
    /// The body that was asked for.
    Body(&'a [u8], Source),
    /// Stored, or cleaned and confirmed.
    Done,
    /// Not done, for this reason.
    Failed(String),
}

/// What a server said.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event<'a> {
    /// It has accepted the greeting.
    Greeted,
    /// It answered the op with this id.
    Answer(u64, Answer<'a>),
}

/// The protocol state of one connection.
pub trait Session: Send {
    /// Writes what opens the conversation. The server's reply must lead to an [`Event::Greeted`].
    fn greet(&mut self, out: &mut Vec<u8>);

    /// Reads messages from the front of `input`, tells `listener` of them, and writes any replies to `out`. Returns
    /// how many bytes it took; the rest is offered again.
    fn handle_input(&mut self, input: &[u8], out: &mut Vec<u8>, listener: &mut dyn FnMut(Event<'_>)) -> Result<usize>;
}

/// A session that the generator can drive.
pub trait Requester: Session {
    /// Writes `op`. Its answer will carry `id`, which is free again from then on.
    fn ask(&mut self, id: u64, op: Op, out: &mut Vec<u8>) -> Result<()>;
}

/// Splits off a line and its CR LF, if all of it is there.
fn split_line(input: &[u8]) -> Result<Option<(&[u8], &[u8])>> {
    let Some(end) = memchr::memchr(b'\n', input) else {
        ensure!(input.len() <= MAX_LINE_BYTES, "the server sent a line with no end");
        return Ok(None);
    };
    Ok(Some((input[..end].trim_ascii_end(), &input[end + 1..])))
}

/// Splits off as many bytes as the digits of `length` say, and their CR LF, if all are there.
fn split_block<'a>(length: &[u8], input: &'a [u8]) -> Result<Option<(&'a [u8], &'a [u8])>> {
    let bytes = number(length).filter(|bytes| *bytes <= (MAX_BODY_BYTES + MAX_LINE_BYTES) as u64);
    let bytes = bytes.with_context(|| format!("the server announced a length of {}", quote(length)))? as usize;
    let Some((block, rest)) = input.split_at_checked(bytes + 2) else { return Ok(None) };
    Ok(Some((block.strip_suffix(b"\r\n").context("the server sent a body longer than it announced")?, rest)))
}

fn number(digits: &[u8]) -> Option<u64> {
    let add = |sum: u64, digit: &u8| sum.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into());
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())
}

/// Shortens and escapes a server's text for use in an error message.
fn quote(text: &[u8]) -> String {
    format!("\"{}\"", text[..text.len().min(200)].escape_ascii())
}

/// Matches answers to ops in protocols that answer in order and carry no ids.
#[derive(Default)]
struct InOrder(std::collections::VecDeque<u64>);

impl InOrder {
    fn expect(&mut self, id: u64) {
        self.0.push_back(id);
    }

    fn answer<'a>(&mut self, answer: Answer<'a>) -> Result<Event<'a>> {
        let id = self.0.pop_front().with_context(|| match &answer {
            Answer::Failed(reason) => format!("the server said {reason}"),
            _ => "the server answered more than it was asked".to_owned(),
        })?;
        Ok(Event::Answer(id, answer))
    }
}

#[cfg(test)]
mod tests;
