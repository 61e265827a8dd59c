//! Tells accepted numbers that have no message on purpose from those whose message the database has lost.
//!
//! An administrator can give messages up, or register them as having come by other means. The last number of each such
//! gap gets a row in `receipt`. Any other gap is damage, and passing over it would lose a message unnoticed.

use super::connection::Store;
use super::messages::{Damaged, StoredMessage};
use crate::error::Result;
use crate::id::{Link, MessageId};
use crate::message::{Label, Span};
use crate::name::NodeName;
use crate::sequencer::Direction;

impl Store {
    /// Records that the incoming numbers within `span` which have no message are meant to have none.
    pub(crate) fn allow_gaps(&self, node: &NodeName, span: Span) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO receipt SELECT ?1, last, ?4 FROM
                   (SELECT seq - 1 AS last FROM message WHERE node = ?1 AND outgoing = 0 AND seq BETWEEN ?2 AND ?3
                    UNION SELECT ?3)
                   WHERE last >= ?2 AND NOT EXISTS
                   (SELECT 1 FROM message WHERE node = ?1 AND outgoing = 0 AND seq = last)";
        self.run(sql, (node, span.first, span.last, Link::ANY)).map(drop)
    }

    /// Allows the gaps in a database that was written by a program which recorded none.
    pub(super) fn allow_present_gaps(&self) -> Result<()> {
        self.partners()?.iter().try_for_each(|partner| {
            let unprocessed = Span { first: partner.counters.processed + 1, last: partner.counters.received.seq };
            self.allow_gaps(&partner.name, unprocessed)
        })
    }

    /// The first of the accepted messages within `due`, unless one before it has been lost.
    pub(crate) fn next_due(&self, node: &NodeName, due: Span) -> Result<Result<Option<StoredMessage>, Damaged>> {
        let next = self.first_message(node, Direction::In, due)?;
        let gap = Span { last: next.map_or(due.last, |next| next.label.seq.saturating_sub(1)), ..due };
        if gap.first > gap.last {
            return Ok(Ok(next));
        }
        let sql = "SELECT seq FROM receipt WHERE node = ? AND seq BETWEEN ? AND ? ORDER BY seq DESC LIMIT 1";
        let seq = self.get::<u64>(sql, (node, gap.first, gap.last))?.map_or(gap.first, |allowed| allowed + 1);
        let lost = Label { seq, id: MessageId::default(), prev: Link::ANY, length: 0 };
        Ok(if seq > gap.last { Ok(next) } else { Err(Damaged(lost)) })
    }
}
