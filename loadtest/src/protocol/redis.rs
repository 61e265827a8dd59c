//! Redis's RESP: pipelined `GET` and `SET`.

use std::collections::{HashSet, VecDeque};

use anyhow::{Context, Result, bail};

use super::{Answer, Event, InOrder, Op, Requester, Session, Source, quote, split_block, split_line};
use crate::clock;
use crate::object::{CACHE_FOR, Object, write_number};

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const GET: &[u8] = b"*2\r\n$3\r\nGET\r\n";

/// A Redis client.
#[derive(Default)]
pub struct Client {
    pending: InOrder,
    key: Vec<u8>,
}

impl Session for Client {
    fn greet(&mut self, out: &mut Vec<u8>) {
        out.extend_from_slice(PING);
    }

    fn handle_input(&mut self, input: &[u8], _: &mut Vec<u8>, listener: &mut dyn FnMut(Event<'_>)) -> Result<usize> {
        let mut unread = input;
        while let Some(reply) = next_reply(&mut unread)? {
            listener(match reply {
                Reply::Pong => Event::Greeted,
                Reply::Stored => self.pending.answer(Answer::Done)?,
                Reply::Missing => self.pending.answer(Answer::Failed("the key is not stored".into()))?,
                Reply::Value(body) => self.pending.answer(Answer::Body(body, Source::NearCache))?,
                Reply::Error(reason) => self.pending.answer(Answer::Failed(quote(reason)))?,
            });
        }
        Ok(input.len() - unread.len())
    }
}

impl Requester for Client {
    fn ask(&mut self, id: u64, op: Op, out: &mut Vec<u8>) -> Result<()> {
        let (command, object): (&[u8], _) = match op {
            Op::Get(object) => (GET, object),
            Op::Put(object) => (b"*3\r\n$3\r\nSET\r\n", object),
            Op::Clean(..) => bail!("Redis has no confirmed clean"),
        };
        write_command(command, object, &mut self.key, out);
        if let Op::Put(_) = op {
            write_string(object.bytes, out, |out| object.write_body(clock::now(), out));
        }
        self.pending.expect(id);
        Ok(())
    }
}

/// Uses Redis as an application does: after a miss it makes the body itself and stores it with an expiry. A miss
/// therefore looks like an answer from the origin, as it does in IMIP.
#[derive(Default)]
pub struct CacheAside {
    /// The ops whose `GET` or `SET` awaits its reply, in order.
    pending: VecDeque<(u64, Object)>,
    /// The objects whose `SET` is on its way. A further miss shares that fetch, as it would in IMIP.
    storing: HashSet<Object>,
    scratch: Vec<u8>,
}

impl CacheAside {
    fn store(&mut self, id: u64, object: Object, out: &mut Vec<u8>) {
        write_command(b"*5\r\n$3\r\nSET\r\n", object, &mut self.scratch, out);
        write_string(object.bytes, out, |out| object.write_body(clock::now(), out));
        for word in ["EX", itoa::Buffer::new().format(CACHE_FOR.as_secs())] {
            write_string(word.len(), out, |out| out.extend_from_slice(word.as_bytes()));
        }
        self.pending.push_back((id, object));
    }

    fn make_body(&mut self, object: Object) -> &[u8] {
        self.scratch.clear();
        object.write_body(clock::now(), &mut self.scratch);
        &self.scratch
    }
}

impl Session for CacheAside {
    fn greet(&mut self, out: &mut Vec<u8>) {
        out.extend_from_slice(PING);
    }

    fn handle_input(&mut self, input: &[u8], out: &mut Vec<u8>, listener: &mut dyn FnMut(Event<'_>)) -> Result<usize> {
        let mut unread = input;
        while let Some(reply) = next_reply(&mut unread)? {
            if let Reply::Pong = reply {
                listener(Event::Greeted);
                continue;
            }
            let (id, object) = self.pending.pop_front().context("Redis answered more than it was asked")?;
            let answer = match reply {
                Reply::Value(body) => Answer::Body(body, Source::NearCache),
                Reply::Missing if self.storing.insert(object) => {
                    self.store(id, object, out);
                    continue;
                }
                Reply::Missing => Answer::Body(self.make_body(object), Source::FarCache),
                Reply::Error(reason) => Answer::Failed(quote(reason)),
                Reply::Stored | Reply::Pong => {
                    self.storing.remove(&object);
                    Answer::Body(self.make_body(object), Source::Origin)
                }
            };
            listener(Event::Answer(id, answer));
        }
        Ok(input.len() - unread.len())
    }
}

impl Requester for CacheAside {
    fn ask(&mut self, id: u64, op: Op, out: &mut Vec<u8>) -> Result<()> {
        let Op::Get(object) = op else { bail!("a cache-aside client only reads") };
        write_command(GET, object, &mut self.scratch, out);
        self.pending.push_back((id, object));
        Ok(())
    }
}

enum Reply<'a> {
    Pong,
    Stored,
    Missing,
    Value(&'a [u8]),
    Error(&'a [u8]),
}

/// Takes the next reply from the front of `input`, if all of it is there.
#[inline]
fn next_reply<'a>(input: &mut &'a [u8]) -> Result<Option<Reply<'a>>> {
    let Some((line, mut rest)) = split_line(input)? else { return Ok(None) };
    let reply = match line {
        b"+PONG" => Reply::Pong,
        b"+OK" => Reply::Stored,
        b"$-1" => Reply::Missing,
        [b'$', length @ ..] => {
            let Some((body, after)) = split_block(length, rest)? else { return Ok(None) };
            rest = after;
            Reply::Value(body)
        }
        [b'-', reason @ ..] => Reply::Error(reason),
        _ => bail!("{} is not what Redis answers", quote(line)),
    };
    *input = rest;
    Ok(Some(reply))
}

/// Writes a command up to and including its key. `key` is a buffer to reuse.
fn write_command(command: &[u8], object: Object, key: &mut Vec<u8>, out: &mut Vec<u8>) {
    key.clear();
    object.write_name(b':', key);
    out.extend_from_slice(command);
    write_string(key.len(), out, |out| out.extend_from_slice(key));
}

fn write_string(length: usize, out: &mut Vec<u8>, content: impl FnOnce(&mut Vec<u8>)) {
    out.push(b'$');
    write_number(length, out);
    out.extend_from_slice(b"\r\n");
    content(out);
    out.extend_from_slice(b"\r\n");
}
