//! The sequencer's [`Ledger`], on the database.

use super::connection::Store;
use super::dead_letters::{DeadLetter, DeadLetterBox};
use crate::error::Result;
use crate::id::{Link, MessageId};
use crate::message::{Label, Part, Position, Span};
use crate::name::NodeName;
use crate::sequencer::{Counters, Direction, Ledger};

/// One partner's share of the store. The owner of the counters must save them.
pub(crate) struct StoreLedger<'a> {
    pub store: &'a Store,
    pub node: &'a NodeName,
    pub counters: &'a mut Counters,
}

impl Ledger for StoreLedger<'_> {
    fn counters(&mut self) -> &mut Counters {
        self.counters
    }

    fn label_from(&self, direction: Direction, seq: u64) -> Result<Option<Label>> {
        Ok(self.store.message_from(self.node, direction, seq)?.map(|message| message.label))
    }

    fn part(&self, direction: Direction, label: Label, index: u32) -> Result<Option<Part>> {
        Ok(self.store.part(self.node, direction, label, index)?.ok())
    }

    fn keep(&mut self, &Part { label, index, checksum, ref data }: &Part) -> Result<()> {
        if label.parts() == 1 {
            return self.store.put_message(self.node, Direction::In, label, None, Some((checksum, data)));
        }
        self.store.put_part(self.node, Direction::In, label.id, index, checksum, data)?;
        if self.parts_held(label.id)? >= label.parts() {
            self.store.put_message(self.node, Direction::In, label, None, None)?;
        }
        Ok(())
    }

    fn parts_held(&self, id: MessageId) -> Result<u32> {
        self.store.parts_held(self.node, Direction::In, id)
    }

    fn received_link(&self, seq: u64) -> Result<Option<Link>> {
        self.store.received_link(self.node, seq)
    }

    fn trash(&mut self, part: &Part, why: &str) -> Result<()> {
        let letter = DeadLetter::new(self.node.clone(), Some(Span::only(part.label.seq)), why);
        self.store.add_dead_letter(DeadLetterBox::Trash, &letter, &part.data).map(drop)
    }

    fn discard(&mut self, label: Label) -> Result<()> {
        self.store.remove_messages(self.node, Direction::In, Span::only(label.seq)).map(drop)
    }

    fn give_up(&mut self, span: Span) -> Result<()> {
        self.store.allow_gaps(self.node, span)
    }

    fn renumber(&mut self, after: u64, onto: Position) -> Result<Position> {
        let (store, node) = (self.store, self.node);
        // The old and the new numbers may overlap, so the messages pass through negative ones.
        store.run("UPDATE message SET seq = -seq WHERE node = ? AND outgoing = 1 AND seq > ?", (node, after))?;
        let oldest =
            "SELECT rowid, id FROM message WHERE node = ? AND outgoing = 1 AND seq < 0 ORDER BY seq DESC LIMIT 1";
        let mut last = onto;
        while let Some((row, id)) = store.one(oldest, [node], |row| Ok((row.get::<_, i64>(0)?, row.get(1)?)))? {
            let label = Label::after(last, id, 0);
            store.run("UPDATE message SET seq = ?, prev = ? WHERE rowid = ?", (label.seq, label.prev, row))?;
            last = label.position();
        }
        Ok(last)
    }
}
