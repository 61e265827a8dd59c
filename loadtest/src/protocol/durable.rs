//! Durable, ordered messages, as ECS and JetStream carry them: a sender at one server and a consumer at another.
//!
//! A sender gets `Done` for each message that is on its server's disk. A consumer gets each message's `Body`, and
//! `Done` with a count once it has acknowledged that many and its server has confirmed it.

use std::io::Write;

use anyhow::{Context, Result, bail, ensure};
use imip_wire::{Failure, Kind, Message};

use super::imip::Mid;
use super::nats::{self, Frame, Inbox};
use super::{Answer, Event, Session, Source, number, quote};

/// The subject of JetStream's stream.
pub const SUBJECT: &str = "load.durable";
/// The subject on which JetStream's consumer delivers.
pub const DELIVERY: &str = "load.delivered";
/// The most messages that a consumer has unacknowledged.
pub const TAKE_WINDOW: u64 = 4096;

/// A session that sends messages.
pub trait Sender: Session {
    /// Writes message `number`, which follows `number - 1`. They count from 1.
    fn send(&mut self, number: u64, body: &[u8], out: &mut Vec<u8>) -> Result<()>;
}

/// A mid of the ECS node `node` on the server `DEPLOYMENT/s0`. Its partner is `partner`.
pub struct EcsMid {
    mid: Mid,
    node: &'static str,
    partner: &'static str,
    /// How many messages it has taken; `None` for a sender.
    taken: Option<u64>,
    is_taking: bool,
}

impl EcsMid {
    /// A mid that sends messages.
    pub fn sender(node: &'static str, partner: &'static str) -> Self {
        Self { mid: Mid::new(&[]), node, partner, taken: None, is_taking: false }
    }

    /// A mid that takes and acknowledges every message.
    pub fn consumer(node: &'static str, partner: &'static str) -> Self {
        Self { taken: Some(0), ..Self::sender(node, partner) }
    }

    fn begin(&self, verb: &str, my_ref: u64, out: &mut Vec<u8>) -> Result<()> {
        let (node, deployment) = (self.node, self.mid.deployment());
        Ok(write!(
            out,
            "request . {my_ref}\ntype: ecs_{verb}:EMDIS:{node}\nidentifier: {deployment}\nserver: s0\nidempotent: yes\n"
        )?)
    }
}

/// Gives the messages in the answer to a take to `listener`, and returns their number.
fn split_taken(mut body: &[u8], listener: &mut dyn FnMut(Event<'_>)) -> Option<u64> {
    let mut count = 0;
    while !body.is_empty() {
        let (line, rest) = body.split_at(memchr::memchr(b'\n', body)?);
        let (message, rest) = rest[1..].split_at_checked(number(line.rsplit(|byte| *byte == b' ').next()?)? as usize)?;
        listener(Event::Answer(0, Answer::Body(message, Source::Origin)));
        (body, count) = (rest, count + 1);
    }
    Some(count)
}

fn response(message: Message) -> Result<(u64, Message)> {
    ensure!(message.kind == Kind::Response, "ECS said: {}", Failure::from_message(&message));
    Ok((message.answers().context("an answer has no reference")?, message))
}

impl Session for EcsMid {
    fn greet(&mut self, out: &mut Vec<u8>) {
        self.mid.greet(out);
    }

    fn handle_input(&mut self, input: &[u8], out: &mut Vec<u8>, listener: &mut dyn FnMut(Event<'_>)) -> Result<usize> {
        let (mut unread, partner) = (input, self.partner);
        while let Some(message) = self.mid.next(&mut unread, listener)? {
            // A take has the reference 0; a send has its number, and an acknowledgement the count so far.
            match (response(message)?, self.taken) {
                ((0, message), Some(before)) => {
                    let taken =
                        before + split_taken(&message.body, listener).context("a take's answer is cut short")?;
                    (self.taken, self.is_taking) = (Some(taken), false);
                    if taken > before {
                        self.begin("ack", taken, out)?;
                        write!(out, "sender: {partner}\nseq_num: {taken}\n\n")?;
                    }
                }
                ((reference, _), _) => listener(Event::Answer(reference, Answer::Done)),
            }
        }
        if let Some(taken) = self.taken.filter(|_| !self.is_taking && !self.mid.deployment().is_empty()) {
            self.is_taking = true;
            self.begin("take", 0, out)?;
            write!(out, "max: {TAKE_WINDOW}\nafter: {partner}={taken}\n\n")?;
        }
        Ok(input.len() - unread.len())
    }
}

impl Sender for EcsMid {
    fn send(&mut self, number: u64, body: &[u8], out: &mut Vec<u8>) -> Result<()> {
        self.begin("send", number, out)?;
        if number > 1 {
            writeln!(out, "after: {:012}", number - 1)?;
        }
        write!(out, "to: {}\nid: {number:012}\nbody_length: {}\n\n", self.partner, body.len())?;
        Ok(out.write_all(body)?)
    }
}

/// A JetStream client. It publishes, calls the API, and acknowledges what a consumer delivers to it.
#[derive(Default)]
pub struct JetStream {
    inbox: Inbox,
    /// How many messages it has taken; `None` unless it is a consumer.
    taken: Option<u64>,
}

impl JetStream {
    /// A client that subscribes to [`DELIVERY`].
    pub fn consumer() -> Self {
        Self { taken: Some(0), ..Self::default() }
    }

    /// Writes a request, whose answer carries `id`.
    pub fn request(&self, subject: &str, id: u64, body: &[u8], out: &mut Vec<u8>) {
        let addresses = |out: &mut Vec<u8>| self.inbox.write_addresses(subject, id, out);
        nats::publish(addresses, body.len(), |out| out.extend_from_slice(body), out);
    }
}

impl Session for JetStream {
    fn greet(&mut self, out: &mut Vec<u8>) {
        nats::connect(&self.inbox.wildcard(), out);
        if self.taken.is_some() {
            out.extend_from_slice(format!("SUB {DELIVERY} 2\r\n").as_bytes());
        }
    }

    fn handle_input(&mut self, input: &[u8], out: &mut Vec<u8>, listener: &mut dyn FnMut(Event<'_>)) -> Result<usize> {
        let (mut unread, mut last_delivered) = (input, None);
        while let Some(frame) = nats::next_frame(&mut unread, out)? {
            let Frame::Message(message) = frame else {
                listener(Event::Greeted);
                continue;
            };
            match (self.inbox.id(message.subject), &mut self.taken) {
                (None, Some(taken)) => {
                    (*taken, last_delivered) = (*taken + 1, Some(message.reply_to));
                    listener(Event::Answer(0, Answer::Body(message.payload, Source::Origin)));
                }
                (Some(id), _)
                    if message.headers.is_empty() && memchr::memmem::find(message.payload, b"\"error\"").is_none() =>
                {
                    listener(Event::Answer(id, Answer::Done));
                }
                _ => bail!("JetStream said {} {}", quote(message.headers), quote(message.payload)),
            }
        }
        // One acknowledgement covers all before it, as with ECS.
        if let Some((subject, taken)) = last_delivered.zip(self.taken) {
            self.request(str::from_utf8(subject)?, taken, b"+ACK", out);
        }
        Ok(input.len() - unread.len())
    }
}

impl Sender for JetStream {
    fn send(&mut self, number: u64, body: &[u8], out: &mut Vec<u8>) -> Result<()> {
        self.request(SUBJECT, number, body, out);
        Ok(())
    }
}
