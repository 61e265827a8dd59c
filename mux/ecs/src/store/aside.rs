//! What is kept outside the sequence. Each shelf has a bound.

use super::Store;
use crate::error::Result;
use crate::message::Span;
use crate::name::NodeName;

/// `trash` and `out` hold the start of their latest entries.
const RECENT_ENTRIES: u64 = 1000;
const RECENT_ENTRY_BYTES: usize = 64 << 10;
/// What unknown nodes may leave, all of them together.
const STRANGER_ENTRIES: u64 = 10_000;
const STRANGER_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shelf {
    Trash,
    /// Notices to the administrator.
    Out,
    /// Packets from unknown nodes, unopened. The remark is the address that they came from.
    Strangers,
}

impl Shelf {
    fn mailbox(self) -> &'static str {
        match self {
            Self::Trash => "trash",
            Self::Out => "out",
            Self::Strangers => "store",
        }
    }
}

/// What is known about an entry besides its bytes.
#[derive(Clone, Debug)]
pub(crate) struct Aside {
    pub node: NodeName,
    /// `None` for a meta-message or a notice.
    pub numbers: Option<Span>,
    pub remark: String,
    /// These three are set by the store.
    pub slot: u64,
    pub time: u64,
    pub length: u64,
}

impl Aside {
    pub(crate) fn new(node: NodeName, numbers: Option<Span>, remark: &str) -> Self {
        Self { node, numbers, remark: remark.to_owned(), slot: 0, time: 0, length: 0 }
    }
}

impl Store {
    /// Adds an entry. Returns false if the shelf is full, which only that for unknown nodes can be.
    pub(crate) fn put_aside(&self, shelf: Shelf, aside: &Aside, mut body: &[u8]) -> Result<bool> {
        let mailbox = shelf.mailbox();
        let slot = self.get::<u64>("SELECT max(slot) FROM aside WHERE mailbox = ?", [mailbox])?.unwrap_or(0) + 1;
        if shelf == Shelf::Strangers {
            let sql = "SELECT count(*) >= ? OR total(length(body)) + ? > ? FROM aside WHERE mailbox = ?";
            if self.get(sql, (STRANGER_ENTRIES, body.len(), STRANGER_BYTES, mailbox))? == Some(true) {
                return Ok(false);
            }
        } else {
            body = &body[..body.len().min(RECENT_ENTRY_BYTES)];
            self.run(
                "DELETE FROM aside WHERE mailbox = ? AND slot <= ?",
                (mailbox, slot.saturating_sub(RECENT_ENTRIES)),
            )?;
        }
        let numbers = aside.numbers.map(|span| span.to_string()).unwrap_or_default();
        let values = (mailbox, slot, &aside.node, numbers, &aside.remark, body);
        self.run("INSERT INTO aside VALUES (?, ?, ?, ?, unixepoch(), ?, ?)", values)?;
        Ok(true)
    }

    /// A shelf's entries, oldest first.
    pub(crate) fn shelf(&self, shelf: Shelf) -> Result<Vec<Aside>> {
        let sql = "SELECT node, numbers, remark, slot, time, length(body) FROM aside WHERE mailbox = ? ORDER BY slot";
        self.all(sql, [shelf.mailbox()], |row| {
            Ok(Aside {
                node: row.get(0)?,
                numbers: row.get::<_, String>(1)?.parse().ok(),
                remark: row.get(2)?,
                slot: row.get(3)?,
                time: row.get(4)?,
                length: row.get(5)?,
            })
        })
    }

    pub(crate) fn aside_body(&self, shelf: Shelf, slot: u64) -> Result<Vec<u8>> {
        let sql = "SELECT body FROM aside WHERE mailbox = ? AND slot = ?";
        Ok(self.get(sql, (shelf.mailbox(), slot))?.unwrap_or_default())
    }

    pub(crate) fn remove_aside(&self, shelf: Shelf, slot: u64) -> Result<()> {
        self.run("DELETE FROM aside WHERE mailbox = ? AND slot = ?", (shelf.mailbox(), slot)).map(drop)
    }
}
