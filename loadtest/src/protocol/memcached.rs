//! memcached's meta commands, the leanest of its protocols: pipelined `mg` and `ms`.

use anyhow::{Result, bail};

use super::{Answer, Event, InOrder, Op, Requester, Session, Source, quote, split_block, split_line};
use crate::clock;
use crate::object::write_number;

/// A memcached client.
#[derive(Default)]
pub struct Client {
    pending: InOrder,
}

impl Session for Client {
    fn greet(&mut self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"mn\r\n");
    }

    fn handle_input(&mut self, input: &[u8], _: &mut Vec<u8>, listener: &mut dyn FnMut(Event<'_>)) -> Result<usize> {
        let mut unread = input;
        while let Some((line, mut rest)) = split_line(unread)? {
            listener(match line {
                [b'V', b'A', b' ', length @ ..] => {
                    let Some((body, after)) = split_block(length, rest)? else { break };
                    rest = after;
                    self.pending.answer(Answer::Body(body, Source::NearCache))?
                }
                b"MN" => Event::Greeted,
                b"HD" => self.pending.answer(Answer::Done)?,
                b"EN" => self.pending.answer(Answer::Failed("the key is not stored".into()))?,
                b"ERROR" => bail!("this memcached has no meta commands; install version 1.6.10 or later"),
                _ => self.pending.answer(Answer::Failed(quote(line)))?,
            });
            unread = rest;
        }
        Ok(input.len() - unread.len())
    }
}

impl Requester for Client {
    fn ask(&mut self, id: u64, op: Op, out: &mut Vec<u8>) -> Result<()> {
        match op {
            Op::Get(object) => {
                out.extend_from_slice(b"mg ");
                object.write_name(b':', out);
                out.extend_from_slice(b" v\r\n");
            }
            Op::Put(object) => {
                out.extend_from_slice(b"ms ");
                object.write_name(b':', out);
                out.push(b' ');
                write_number(object.bytes, out);
                out.extend_from_slice(b"\r\n");
                object.write_body(clock::now(), out);
                out.extend_from_slice(b"\r\n");
            }
            Op::Clean(..) => bail!("memcached has no confirmed clean"),
        }
        self.pending.expect(id);
        Ok(())
    }
}
