//! Messages and their parts: handing in, reading, removing.

use std::io::Read;

use bytes::Bytes;
use rusqlite::Row;

use super::connection::Store;
use super::partners::Partner;
use crate::error::{Error, Result, fail};
use crate::id::{Link, MessageId};
use crate::message::{Label, MAX_MESSAGE_BYTES, PART_BYTES, Part, Span, checksum};
use crate::name::NodeName;
use crate::sequencer::Direction;

/// So many parts go in one transaction, which bounds both memory and the time for which others wait.
const PARTS_PER_COMMIT: usize = 16;
/// So many archived messages of each partner are remembered by their links.
const RECEIPTS: u64 = 1_000_000;

/// A message's label, and when it came to this node.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StoredMessage {
    pub label: Label,
    pub time: u64,
    /// Grows in the order in which messages came, whoever sent them.
    pub arrival: i64,
}

/// A message's bytes no longer match their checksum, or its row is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Damaged(pub Label);

fn read_stored(row: &Row) -> rusqlite::Result<StoredMessage> {
    let label = Label { seq: row.get(0)?, id: row.get(1)?, prev: row.get(2)?, length: row.get(3)? };
    Ok(StoredMessage { label, time: row.get(4)?, arrival: row.get(5)? })
}

impl Store {
    /// The first message numbered `seq` or higher.
    pub(crate) fn message_from(
        &self,
        node: &NodeName,
        direction: Direction,
        seq: u64,
    ) -> Result<Option<StoredMessage>> {
        let sql = "SELECT seq, id, prev, length, time, rowid FROM message
                   WHERE node = ? AND outgoing = ? AND seq >= ? ORDER BY seq LIMIT 1";
        self.one(sql, (node, direction, seq), read_stored)
    }

    pub(crate) fn message(&self, node: &NodeName, direction: Direction, seq: u64) -> Result<Option<StoredMessage>> {
        Ok(self.message_from(node, direction, seq)?.filter(|message| message.label.seq == seq))
    }

    /// The messages within `span`, read one at a time.
    pub(crate) fn messages(
        &self,
        node: &NodeName,
        direction: Direction,
        span: Span,
    ) -> impl Iterator<Item = Result<StoredMessage>> {
        let mut next = span.first;
        std::iter::from_fn(move || {
            let found = (next <= span.last).then(|| self.message_from(node, direction, next))?.transpose()?;
            next = found.as_ref().map_or(span.last, |message| message.label.seq) + 1;
            (next <= span.last + 1).then_some(found)
        })
    }

    pub(crate) fn first_message(
        &self,
        node: &NodeName,
        direction: Direction,
        span: Span,
    ) -> Result<Option<StoredMessage>> {
        self.messages(node, direction, span).next().transpose()
    }

    pub(crate) fn count_messages(&self, node: &NodeName, direction: Direction, span: Span) -> Result<u64> {
        let sql = "SELECT count(*) FROM message WHERE node = ? AND outgoing = ? AND seq BETWEEN ? AND ?";
        Ok(self.get(sql, (node, direction, span.first, span.last))?.unwrap_or(0))
    }

    pub(crate) fn part(
        &self,
        node: &NodeName,
        direction: Direction,
        label: Label,
        index: u32,
    ) -> Result<Result<Part, Damaged>> {
        let read = |row: &Row| {
            let data = row.get_ref(1)?.as_bytes().ok().map(Bytes::copy_from_slice);
            Ok(row.get(0).ok().zip(data).map(|(checksum, data)| Part { label, index, checksum, data }))
        };
        let inline = "SELECT checksum, body FROM message WHERE node = ? AND outgoing = ? AND seq = ?";
        let apart = "SELECT checksum, data FROM part WHERE node = ? AND outgoing = ? AND id = ? AND position = ?";
        let part = match self.one(inline, (node, direction, label.seq), read)?.flatten() {
            None => self.one(apart, (node, direction, label.id, index), read)?.flatten(),
            whole => whole,
        };
        Ok(part.filter(Part::is_intact).ok_or(Damaged(label)))
    }

    /// Gives a message's bytes to `sink`, a part at a time.
    pub(crate) fn read_message(
        &self,
        node: &NodeName,
        direction: Direction,
        label: Label,
        mut sink: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<Result<(), Damaged>> {
        for index in 0..label.parts() {
            match self.part(node, direction, label, index)? {
                Ok(part) => sink(&part.data)?,
                Err(damaged) => return Ok(Err(damaged)),
            }
        }
        Ok(Ok(()))
    }

    /// Adds a message. Without `whole`, its checksum and bytes, it consists of the parts with its id.
    pub(super) fn put_message(
        &self,
        node: &NodeName,
        direction: Direction,
        Label { seq, id, prev, length }: Label,
        token: Option<&str>,
        whole: Option<(u32, &[u8])>,
    ) -> Result<()> {
        let (checksum, body) = whole.unzip();
        let sql = "INSERT INTO message VALUES (?, ?, ?, ?, ?, ?, unixepoch(), ?, ?, ?)";
        self.run(sql, (node, direction, seq, id, prev, length, token, checksum, body)).map(drop)
    }

    pub(super) fn put_part(
        &self,
        node: &NodeName,
        direction: Direction,
        id: MessageId,
        index: u32,
        sum: u32,
        data: &[u8],
    ) -> Result<()> {
        self.run("REPLACE INTO part VALUES (?, ?, ?, ?, unixepoch(), ?, ?)", (node, direction, id, index, sum, data))
            .map(drop)
    }

    /// How many parts with this id are here, counted from the first up to a gap.
    pub(crate) fn parts_held(&self, node: &NodeName, direction: Direction, id: MessageId) -> Result<u32> {
        let sql = "SELECT position FROM part WHERE node = ? AND outgoing = ? AND id = ? ORDER BY position";
        let held: Vec<u32> = self.all(sql, (node, direction, id), |row| row.get(0))?;
        Ok(held.into_iter().zip(0..).take_while(|(position, expected)| position == expected).count() as u32)
    }

    /// Gives a message of one part the partner's next number. The caller saves the partner.
    pub(crate) fn enqueue(&self, partner: &mut Partner, token: Option<&str>, body: &[u8]) -> Result<u64> {
        let label = Label::after(partner.counters.sent, MessageId::random(), body.len() as u64);
        self.put_message(&partner.name, Direction::Out, label, token, Some((checksum(label.id, 0, body), body)))?;
        partner.counters.sent = label.position();
        Ok(label.seq)
    }

    /// Stores a piece of an outgoing message. `offset` is a multiple of the size of a part.
    pub(crate) fn put_piece(&self, node: &NodeName, id: MessageId, offset: u64, piece: &[u8]) -> Result<()> {
        for (index, data) in ((offset / PART_BYTES as u64) as u32..).zip(piece.chunks(PART_BYTES)) {
            self.put_part(node, Direction::Out, id, index, checksum(id, index, data), data)?;
        }
        Ok(())
    }

    /// Numbers a message whose pieces are stored, unless they do not make up `length`. The caller saves the partner.
    pub(crate) fn enqueue_pieces(
        &self,
        partner: &mut Partner,
        token: Option<&str>,
        id: MessageId,
        length: u64,
    ) -> Result<Option<u64>> {
        let label = Label::after(partner.counters.sent, id, length);
        let sql = "SELECT sum(length(data)) FROM part WHERE node = ? AND outgoing = 1 AND id = ?";
        let stored = self.get::<u64>(sql, (&partner.name, id))?;
        if stored != Some(length) || self.parts_held(&partner.name, Direction::Out, id)? != label.parts() {
            return Ok(None);
        }
        self.put_message(&partner.name, Direction::Out, label, token, None)?;
        self.run("DELETE FROM upload WHERE node = ? AND token = ?", (&partner.name, token))?;
        partner.counters.sent = label.position();
        Ok(Some(label.seq))
    }

    /// The number of the outgoing message that a mid handed in under `token`.
    pub(crate) fn sent_under(&self, node: &NodeName, token: &str) -> Result<Option<u64>> {
        self.get("SELECT seq FROM message WHERE node = ? AND token = ?", (node, token))
    }

    /// The id of the large message that a mid is handing in under `token`.
    pub(crate) fn upload(&self, node: &NodeName, token: Option<&str>) -> Result<MessageId> {
        let Some(token) = token else { return Ok(MessageId::random()) };
        let sql = "INSERT INTO upload VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET id = id RETURNING id";
        Ok(self.get(sql, (node, token, MessageId::random()))?.unwrap_or_default())
    }

    /// Reads a message from `source` into an out-mailbox, and returns its number once it is on disk.
    pub(crate) fn send(
        &self,
        node: &NodeName,
        mut source: impl Read,
        unread: impl Fn(std::io::Error) -> Error,
    ) -> Result<u64> {
        self.partner(node)?;
        let mut read_piece = |piece: &mut Vec<u8>| {
            piece.clear();
            source.by_ref().take((PARTS_PER_COMMIT * PART_BYTES) as u64).read_to_end(piece).map_err(&unread)
        };
        let mut piece = Vec::new();
        if read_piece(&mut piece)? <= PART_BYTES {
            return self.update(node, |partner| {
                self.claim_space(piece.len())?;
                self.enqueue(partner, None, &piece)
            });
        }
        let id = MessageId::random();
        let mut upload = || {
            let mut length = 0;
            while !piece.is_empty() {
                if length + piece.len() as u64 > MAX_MESSAGE_BYTES {
                    fail!("the message is over the limit of 1 GiB; split it");
                }
                self.write(|| self.claim_space(piece.len()).and_then(|()| self.put_piece(node, id, length, &piece)))?;
                length += piece.len() as u64;
                read_piece(&mut piece)?;
            }
            let seq = self.update(node, |partner| self.enqueue_pieces(partner, None, id, length))?;
            seq.ok_or_else(|| Error::new("the start of the message was removed while the rest was read; send it again"))
        };
        upload().inspect_err(|_| {
            // What cannot be removed now is swept later.
            let _ = self.drop_parts(node, Direction::Out, id).and_then(|()| self.shrink());
        })
    }

    /// Removes the parts with this id, unless a message consists of them.
    pub(super) fn drop_parts(&self, node: &NodeName, direction: Direction, id: MessageId) -> Result<()> {
        let sql = "DELETE FROM part WHERE node = ?1 AND outgoing = ?2 AND id = ?3 AND NOT EXISTS
                   (SELECT 1 FROM message WHERE node = ?1 AND outgoing = ?2 AND id = ?3 AND checksum IS NULL)";
        self.run(sql, (node, direction, id)).map(drop)
    }

    /// Removes the messages within `span`, and returns how many there were.
    pub(crate) fn remove_messages(&self, node: &NodeName, direction: Direction, span: Span) -> Result<usize> {
        let within = (node, direction, span.first, span.last);
        let sql = "SELECT id FROM message WHERE node = ? AND outgoing = ? AND seq BETWEEN ? AND ? AND checksum IS NULL";
        let in_parts: Vec<MessageId> = self.all(sql, within, |row| row.get(0))?;
        let count = self.run("DELETE FROM message WHERE node = ? AND outgoing = ? AND seq BETWEEN ? AND ?", within)?;
        in_parts.into_iter().try_for_each(|id| self.drop_parts(node, direction, id))?;
        Ok(count)
    }

    /// Removes the messages up to `last`, keeping the links of incoming ones.
    pub(crate) fn retire(&self, node: &NodeName, direction: Direction, last: u64) -> Result<usize> {
        if direction == Direction::In {
            let forgotten = last.saturating_sub(RECEIPTS);
            for message in self.messages(node, direction, Span { first: forgotten + 1, last }) {
                let position = message?.label.position();
                self.run("REPLACE INTO receipt VALUES (?, ?, ?)", (node, position.seq, position.link))?;
            }
            self.run("DELETE FROM receipt WHERE node = ? AND seq <= ?", (node, forgotten))?;
        }
        self.remove_messages(node, direction, Span { first: 1, last })
    }

    /// The link of an incoming message that is in `in`, or once was.
    pub(crate) fn received_link(&self, node: &NodeName, seq: u64) -> Result<Option<Link>> {
        match self.message(node, Direction::In, seq)? {
            Some(message) => Ok(Some(message.label.position().link)),
            None => {
                self.get("SELECT link FROM receipt WHERE node = ? AND seq = ? AND link != ?", (node, seq, Link::ANY))
            }
        }
    }

    /// Removes the parts of messages that were begun and have not grown since `time`.
    pub(crate) fn sweep_parts(&self, time: u64) -> Result<()> {
        // Whole messages are ruled out by the indexes alone, since there may be gigabytes of them.
        let sql = "SELECT * FROM (SELECT DISTINCT node, outgoing, id FROM part EXCEPT
                                  SELECT node, outgoing, id FROM message WHERE checksum IS NULL) AS begun
                   WHERE (SELECT max(time) FROM part
                          WHERE (node, outgoing, id) = (begun.node, begun.outgoing, begun.id)) < ?";
        for (node, outgoing, id) in self.all(sql, [time], |row| Ok((row.get(0)?, row.get(1)?, row.get(2)?)))? {
            self.drop_parts(&node, if outgoing { Direction::Out } else { Direction::In }, id)?;
        }
        self.run("DELETE FROM upload WHERE id NOT IN (SELECT id FROM part)", ()).map(drop)
    }
}
