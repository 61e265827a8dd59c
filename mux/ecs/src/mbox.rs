//! Writes incoming messages as an mboxrd file, which `mail -f` reads: `in_bck` and the archived `in`.
//!
//! A line that starts with `From `, after any number of `>`, gets one more `>`. So every message can be restored to
//! the byte, and an entry that a crash cut short does not hide those after it.

use std::io::{self, Write};
use std::path::Path;

use crate::clock;
use crate::error::{OnFile, Result};
use crate::name::{Mark, NodeName};
use crate::sequencer::Direction;
use crate::store::{Damaged, Store, StoredMessage};

const SEPARATOR: &[u8] = b"From ";

/// Appends one message to `out`, which is the file at `path`.
pub(crate) fn write_entry(
    out: &mut dyn Write,
    path: &Path,
    store: &Store,
    (mark, sender): (&Mark, &NodeName),
    StoredMessage { label, time, .. }: StoredMessage,
) -> Result<Result<(), Damaged>> {
    let (postmark, date) = (clock::format(time, "%a %b %e %T %Y"), clock::format(time, "%a, %d %b %Y %T %z"));
    let header = format!(
        "From {sender} {postmark}\nFrom: {sender}\nDate: {date}\nSubject: {mark}:{sender}:{}\nX-ECS-Length: {}\n\n",
        label.seq, label.length
    );
    out.write_all(header.as_bytes()).on("write", path)?;
    let mut quoter = Quoter { matched: Some(0) };
    let outcome = store.read_message(sender, Direction::In, label, |data| quoter.write(out, data).on("write", path))?;
    quoter.finish(out).on("write", path)?;
    Ok(outcome)
}

struct Quoter {
    /// While the line may still need quoting: how much of the separator has been seen, and held back.
    matched: Option<usize>,
}

impl Quoter {
    fn write(&mut self, out: &mut dyn Write, mut data: &[u8]) -> io::Result<()> {
        while let [byte, rest @ ..] = data {
            match self.matched {
                Some(0) if *byte == b'>' => out.write_all(b">")?,
                Some(matched) if *byte == SEPARATOR[matched] => {
                    self.matched = Some(matched + 1).filter(|matched| *matched < SEPARATOR.len());
                    if self.matched.is_none() {
                        out.write_all(b">From ")?;
                    }
                }
                held => {
                    out.write_all(&SEPARATOR[..held.unwrap_or(0)])?;
                    let newline = data.iter().position(|byte| *byte == b'\n');
                    let (line, rest) = data.split_at(newline.map_or(data.len(), |at| at + 1));
                    out.write_all(line)?;
                    (self.matched, data) = (newline.map(|_| 0), rest);
                    continue;
                }
            }
            data = rest;
        }
        Ok(())
    }

    fn finish(self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(&SEPARATOR[..self.matched.unwrap_or(0)])?;
        out.write_all(b"\n\n")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn separators_are_quoted_wherever_the_parts_are_cut() {
        let body = b"From a\n>>From b\nFromage\n From c\n>\nFro";
        for cut in 0..body.len() {
            let (mut quoter, mut out) = (Quoter { matched: Some(0) }, Vec::new());
            quoter.write(&mut out, &body[..cut]).unwrap();
            quoter.write(&mut out, &body[cut..]).unwrap();
            quoter.finish(&mut out).unwrap();
            assert_eq!(out, b">From a\n>>>From b\nFromage\n From c\n>\nFro\n\n");
        }
    }
}
