//! What is kept outside the sequence of messages: `trash`, `out`, and unknown nodes' packets. Each box has a bound.

use super::connection::Store;
use crate::error::Result;
use crate::message::Span;
use crate::name::NodeName;

/// `trash` and `out` hold the start of their latest entries.
const RECENT_ENTRIES: u64 = 1000;
const RECENT_ENTRY_BYTES: usize = 64 << 10;
/// What unknown nodes may leave, all of them together.
const UNKNOWN_NODE_ENTRIES: u64 = 10_000;
const UNKNOWN_NODE_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DeadLetterBox {
    Trash,
    /// Notices to the administrator.
    Out,
    /// Packets from unknown nodes, unopened. The remark is the address that they came from.
    UnknownNodes,
}

impl DeadLetterBox {
    fn mailbox(self) -> &'static str {
        match self {
            Self::Trash => "trash",
            Self::Out => "out",
            Self::UnknownNodes => "store",
        }
    }
}

/// What is known about an entry besides its bytes.
#[derive(Clone, Debug)]
pub(crate) struct DeadLetter {
    pub node: NodeName,
    /// `None` for a meta-message or a notice.
    pub numbers: Option<Span>,
    pub remark: String,
    /// These three are set by the store.
    pub slot: u64,
    pub time: u64,
    pub length: u64,
}

impl DeadLetter {
    pub(crate) fn new(node: NodeName, numbers: Option<Span>, remark: &str) -> Self {
        Self { node, numbers, remark: remark.to_owned(), slot: 0, time: 0, length: 0 }
    }
}

impl Store {
    /// Adds an entry. Returns false if the box for unknown nodes is full. The other boxes drop their oldest entries.
    pub(crate) fn add_dead_letter(
        &self,
        letter_box: DeadLetterBox,
        letter: &DeadLetter,
        mut body: &[u8],
    ) -> Result<bool> {
        let mailbox = letter_box.mailbox();
        let slot = self.get::<u64>("SELECT max(slot) FROM aside WHERE mailbox = ?", [mailbox])?.unwrap_or(0) + 1;
        if letter_box == DeadLetterBox::UnknownNodes {
            let sql = "SELECT count(*) >= ? OR total(length(body)) + ? > ? FROM aside WHERE mailbox = ?";
            if self.get(sql, (UNKNOWN_NODE_ENTRIES, body.len(), UNKNOWN_NODE_BYTES, mailbox))? == Some(true) {
                return Ok(false);
            }
        } else {
            body = &body[..body.len().min(RECENT_ENTRY_BYTES)];
            self.run(
                "DELETE FROM aside WHERE mailbox = ? AND slot <= ?",
                (mailbox, slot.saturating_sub(RECENT_ENTRIES)),
            )?;
        }
        let numbers = letter.numbers.map(|span| span.to_string()).unwrap_or_default();
        let values = (mailbox, slot, &letter.node, numbers, &letter.remark, body);
        self.run("INSERT INTO aside VALUES (?, ?, ?, ?, unixepoch(), ?, ?)", values)?;
        Ok(true)
    }

    /// A box's entries, oldest first.
    pub(crate) fn dead_letters(&self, letter_box: DeadLetterBox) -> Result<Vec<DeadLetter>> {
        let sql = "SELECT node, numbers, remark, slot, time, length(body) FROM aside WHERE mailbox = ? ORDER BY slot";
        self.all(sql, [letter_box.mailbox()], |row| {
            Ok(DeadLetter {
                node: row.get(0)?,
                numbers: row.get::<_, String>(1)?.parse().ok(),
                remark: row.get(2)?,
                slot: row.get(3)?,
                time: row.get(4)?,
                length: row.get(5)?,
            })
        })
    }

    pub(crate) fn dead_letter_body(&self, letter_box: DeadLetterBox, slot: u64) -> Result<Vec<u8>> {
        let sql = "SELECT body FROM aside WHERE mailbox = ? AND slot = ?";
        Ok(self.get(sql, (letter_box.mailbox(), slot))?.unwrap_or_default())
    }

    pub(crate) fn remove_dead_letter(&self, letter_box: DeadLetterBox, slot: u64) -> Result<()> {
        self.run("DELETE FROM aside WHERE mailbox = ? AND slot = ?", (letter_box.mailbox(), slot)).map(drop)
    }
}
