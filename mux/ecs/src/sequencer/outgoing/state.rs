//! What the sending side knows of the partner's position.

use super::batch::Cursor;
use crate::message::Position;

#[derive(Debug)]
pub(super) enum State {
    /// The partner's position is to be asked.
    Asking,
    /// The partner has not added this node. Each message is sent once, for it to keep until it has.
    Offering,
    /// The two histories differ, and the place where they part is being sought.
    Forked(Fork),
    /// The partner needs the messages after `from` up to `to`, which this node does not hold.
    Stuck {
        from: u64,
        to: Position,
    },
    Flowing(Cursor),
}

/// A binary search for the last message that both histories share.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fork {
    /// Where the partner stands.
    pub theirs: Position,
    /// The histories agree up to this number.
    pub shared: u64,
    /// They differ at this number.
    pub differing: u64,
    /// The number at which the partner's link is asked for next.
    pub probe: u64,
}
