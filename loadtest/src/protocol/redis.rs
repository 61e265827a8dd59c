//! Redis's RESP: pipelined `GET` and `SET`.

use anyhow::{Result, bail};

use super::{Answer, Asker, Heard, InOrder, Op, Source, Speaker, quote, split_block, split_line};
use crate::clock;
use crate::object::write_number;

/// A Redis client.
#[derive(Default)]
pub struct Client {
    pending: InOrder,
    key: Vec<u8>,
}

impl Speaker for Client {
    fn greet(&mut self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"*1\r\n$4\r\nPING\r\n");
    }

    fn hear(&mut self, input: &[u8], _: &mut Vec<u8>, listener: &mut dyn FnMut(Heard<'_>)) -> Result<usize> {
        let mut unread = input;
        while let Some((line, mut rest)) = split_line(unread)? {
            listener(match line {
                b"+PONG" => Heard::Greeted,
                b"+OK" => self.pending.answer(Answer::Done)?,
                b"$-1" => self.pending.answer(Answer::Failed("the key is not stored".into()))?,
                [b'$', length @ ..] => {
                    let Some((body, after)) = split_block(length, rest)? else { break };
                    rest = after;
                    self.pending.answer(Answer::Body(body, Source::NearCache))?
                }
                [b'-', reason @ ..] => self.pending.answer(Answer::Failed(quote(reason)))?,
                _ => bail!("{} is not what Redis answers", quote(line)),
            });
            unread = rest;
        }
        Ok(input.len() - unread.len())
    }
}

impl Asker for Client {
    fn ask(&mut self, id: u64, op: Op, out: &mut Vec<u8>) -> Result<()> {
        let (command, object): (&[u8], _) = match op {
            Op::Get(object) => (b"*2\r\n$3\r\nGET\r\n", object),
            Op::Put(object) => (b"*3\r\n$3\r\nSET\r\n", object),
            Op::Clean(..) => bail!("Redis has no confirmed clean"),
        };
        self.key.clear();
        object.write_name(b':', &mut self.key);
        out.extend_from_slice(command);
        write_string(self.key.len(), out, |out| out.extend_from_slice(&self.key));
        if let Op::Put(_) = op {
            write_string(object.bytes, out, |out| object.write_body(clock::now(), out));
        }
        self.pending.expect(id);
        Ok(())
    }
}

fn write_string(length: usize, out: &mut Vec<u8>, content: impl FnOnce(&mut Vec<u8>)) {
    out.push(b'$');
    write_number(length, out);
    out.extend_from_slice(b"\r\n");
    content(out);
    out.extend_from_slice(b"\r\n");
}
