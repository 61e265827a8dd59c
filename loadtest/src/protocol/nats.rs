//! The NATS client protocol, and request-reply over it as the official clients do it: one wildcard subscription takes
//! all of a connection's replies, and responders form a queue group.

use anyhow::{Context, Result, bail};

use super::{
    ANSWER_BATCH_BYTES, Answer, Event, Op, Requester, Session, Source, number, quote, split_block, split_line,
};
use crate::clock;
use crate::object::{Object, write_number};

/// One subject for all requests, with the object's name as the payload: NATS caches its routing by subject.
const SUBJECT: &str = "load.object";

/// A message that a subscription delivered.
#[derive(Debug, PartialEq, Eq)]
pub struct Delivery<'a> {
    /// Where it was published.
    pub subject: &'a [u8],
    /// Where an answer goes; empty if none is wanted.
    pub reply_to: &'a [u8],
    /// Its header block; empty if it has none.
    pub headers: &'a [u8],
    /// Its payload.
    pub payload: &'a [u8],
}

/// What a server sends that a client acts on.
#[derive(Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// `MSG` or `HMSG`.
    Message(Delivery<'a>),
    /// The server has dealt with everything before our `PING`.
    Pong,
}

/// Writes `CONNECT`, a `SUB` for `subscription` (a subject, then perhaps a queue group), and a `PING`.
pub fn connect(subscription: &str, out: &mut Vec<u8>) {
    let options = r#"{"verbose":false,"pedantic":false,"protocol":1,"headers":true,"no_responders":true}"#;
    out.extend_from_slice(format!("CONNECT {options}\r\nSUB {subscription} 1\r\nPING\r\n").as_bytes());
}

/// Writes a `PUB`. `addresses` writes the subject and perhaps a reply subject; `payload` writes `length` bytes.
pub fn publish(
    addresses: impl FnOnce(&mut Vec<u8>),
    length: usize,
    payload: impl FnOnce(&mut Vec<u8>),
    out: &mut Vec<u8>,
) {
    out.extend_from_slice(b"PUB ");
    addresses(out);
    out.push(b' ');
    write_number(length, out);
    out.extend_from_slice(b"\r\n");
    payload(out);
    out.extend_from_slice(b"\r\n");
}

/// Takes the next whole frame from the front of `input`, answering any `PING` on the way.
pub fn next_frame<'a>(input: &mut &'a [u8], out: &mut Vec<u8>) -> Result<Option<Frame<'a>>> {
    while let Some((line, rest)) = split_line(input)? {
        let mut words = line.split(|byte| *byte == b' ').filter(|word| !word.is_empty());
        match words.next().unwrap_or_default() {
            verb @ (b"MSG" | b"HMSG") => {
                let malformed = || format!("{} is not a NATS message", quote(line));
                let Some((block, rest)) = split_block(words.next_back().with_context(malformed)?, rest)? else { break };
                let header_bytes = if verb == b"HMSG" { words.next_back().and_then(number) } else { Some(0) };
                let parts = header_bytes.and_then(|bytes| block.split_at_checked(bytes.try_into().ok()?));
                let (headers, payload) = parts.with_context(malformed)?;
                let subject = words.next().with_context(malformed)?;
                *input = rest;
                let reply_to = words.nth(1).unwrap_or_default();
                return Ok(Some(Frame::Message(Delivery { subject, reply_to, headers, payload })));
            }
            b"PONG" => {
                *input = rest;
                return Ok(Some(Frame::Pong));
            }
            b"PING" => out.extend_from_slice(b"PONG\r\n"),
            b"INFO" | b"+OK" => {}
            _ => bail!("NATS said {}", quote(line)),
        }
        *input = rest;
    }
    Ok(None)
}

/// The subjects on which one connection gets its replies.
pub struct Inbox(String);

impl Default for Inbox {
    fn default() -> Self {
        Self(format!("_INBOX.{:016x}.", fastrand::u64(..)))
    }
}

impl Inbox {
    /// The subscription that covers them all.
    pub fn wildcard(&self) -> String {
        format!("{}*", self.0)
    }

    /// Writes `subject`, then the reply subject for the op `id`.
    pub fn write_addresses(&self, subject: &str, id: u64, out: &mut Vec<u8>) {
        for part in [subject, " ", &self.0] {
            out.extend_from_slice(part.as_bytes());
        }
        write_number(id, out);
    }

    /// The op that a message on `subject` answers.
    pub fn id(&self, subject: &[u8]) -> Option<u64> {
        number(subject.strip_prefix(self.0.as_bytes())?)
    }
}

/// Asks for objects.
#[derive(Default)]
pub struct Client {
    pub(super) inbox: Inbox,
    name: Vec<u8>,
}

impl Session for Client {
    fn greet(&mut self, out: &mut Vec<u8>) {
        connect(&self.inbox.wildcard(), out);
    }

    fn handle_input(&mut self, input: &[u8], out: &mut Vec<u8>, listener: &mut dyn FnMut(Event<'_>)) -> Result<usize> {
        let mut unread = input;
        while let Some(frame) = next_frame(&mut unread, out)? {
            let Frame::Message(reply) = frame else {
                listener(Event::Greeted);
                continue;
            };
            let id = self.inbox.id(reply.subject).with_context(|| format!("a reply on {}", quote(reply.subject)))?;
            // Our responder sends no headers, so these are the server's status, such as 503 for "no responders".
            let answer = match reply.headers {
                [] => Answer::Body(reply.payload, Source::Origin),
                status => Answer::Failed(quote(status.trim_ascii())),
            };
            listener(Event::Answer(id, answer));
        }
        Ok(input.len() - unread.len())
    }
}

impl Requester for Client {
    fn ask(&mut self, id: u64, op: Op, out: &mut Vec<u8>) -> Result<()> {
        let Op::Get(object) = op else { bail!("NATS has no cache to store in or to clean") };
        self.name.clear();
        object.write_name(b' ', &mut self.name);
        let addresses = |out: &mut Vec<u8>| self.inbox.write_addresses(SUBJECT, id, out);
        publish(addresses, self.name.len(), |out| out.extend_from_slice(&self.name), out);
        Ok(())
    }
}

/// Answers requests for objects.
pub struct Origin;

impl Session for Origin {
    fn greet(&mut self, out: &mut Vec<u8>) {
        connect(&format!("{SUBJECT} origins"), out);
    }

    fn handle_input(&mut self, input: &[u8], out: &mut Vec<u8>, listener: &mut dyn FnMut(Event<'_>)) -> Result<usize> {
        let (mut unread, now) = (input, clock::now());
        while out.len() < ANSWER_BATCH_BYTES
            && let Some(frame) = next_frame(&mut unread, out)?
        {
            let Frame::Message(request) = frame else {
                listener(Event::Greeted);
                continue;
            };
            let object = str::from_utf8(request.payload).ok().and_then(Object::from_name);
            let object = object.with_context(|| format!("{} is not an object's name", quote(request.payload)))?;
            publish(
                |out| out.extend_from_slice(request.reply_to),
                object.bytes,
                |out| object.write_body(now, out),
                out,
            );
        }
        Ok(input.len() - unread.len())
    }
}
