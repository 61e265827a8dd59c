//! What the sequencer keeps about one partner, and where.

use crate::error::Result;
use crate::id::{Link, MessageId};
use crate::message::{Label, Part, Position, Span};

/// The direction in which a message travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Direction {
    In,
    Out,
}

/// The numbers of one pair of nodes, as this node sees them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counters {
    /// The last message that was accepted. The tables call its number `in_seq`.
    pub received: Position,
    /// The application has had every message up to here.
    pub processed: u64,
    /// This node has acknowledged the partner's messages up to here.
    pub acknowledged: u64,
    /// The last message handed in for the partner: `out_seq`.
    pub sent: Position,
    pub progress: PeerProgress,
}

/// What is learnt from the partner and can be learnt again, so it need not reach the disk at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PeerProgress {
    /// The partner has our messages up to here on its disk, and their links match ours.
    pub delivered: u64,
    /// The partner has acknowledged our messages up to here. It is never above `delivered`.
    pub ack_seq: u64,
    /// The highest number that the partner is known to have used.
    pub announced: u64,
    /// When the partner was last heard, in seconds since the epoch.
    pub last_in: u64,
    /// When something was last sent to it.
    pub last_out: u64,
    /// When the messages now missing were first missed.
    pub missed_at: u64,
    /// How many RE_SENDs have asked for them.
    pub resends: u64,
}

/// One partner's counters and messages. The caller makes all that one step changed durable before it sends
/// anything that the step produced.
pub(crate) trait Ledger {
    fn counters(&mut self) -> &mut Counters;

    /// The first whole message numbered `seq` or higher.
    fn label_from(&self, direction: Direction, seq: u64) -> Result<Option<Label>>;

    /// One part of a message. `None` if it is missing or damaged.
    fn part(&self, direction: Direction, label: Label, index: u32) -> Result<Option<Part>>;

    /// Stores a part that has arrived, and the message itself once it is whole. No other message has its number.
    fn keep(&mut self, part: &Part) -> Result<()>;

    /// How many parts of an incoming message are here, counted from the first up to a gap.
    fn parts_held(&self, id: MessageId) -> Result<u32>;

    /// The link of a message that was accepted, also once it is archived.
    fn received_link(&self, seq: u64) -> Result<Option<Link>>;

    /// Puts a copy in the `trash` mailbox.
    fn trash(&mut self, part: &Part, why: &str) -> Result<()>;

    /// Removes an incoming message.
    fn discard(&mut self, label: Label) -> Result<()>;

    /// Records that these incoming numbers are accepted even without their messages.
    fn give_up(&mut self, span: Span) -> Result<()>;

    /// Moves the outgoing messages above `after` so that they follow `onto`, which is not below `after`. Returns the
    /// position of the last.
    fn renumber(&mut self, after: u64, onto: Position) -> Result<Position>;

    fn label(&self, direction: Direction, seq: u64) -> Result<Option<Label>> {
        Ok(self.label_from(direction, seq)?.filter(|label| label.seq == seq))
    }

    /// The first `most` runs of incoming numbers within `span` for which there is no message.
    fn missing(&self, span: Span, most: usize) -> Result<Vec<Span>> {
        let (mut missing, mut first) = (Vec::new(), span.first);
        while first <= span.last && missing.len() < most {
            let held =
                self.label_from(Direction::In, first)?.map_or(span.last + 1, |label| label.seq.min(span.last + 1));
            if held > first {
                missing.push(Span { first, last: held - 1 });
            }
            first = held + 1;
        }
        Ok(missing)
    }
}
