//! Rations the memory for the large bodies that mids are in the middle of sending.
//!
//! Each connection could otherwise hold a body of the largest size, and connections cost a mid next to nothing. A mid
//! whose body has no room is not read until it has. One that has room and stalls while others wait is soon closed.

use std::collections::BTreeMap;

use imip_wire::machine::LinkId;

/// A smaller body needs no room: it takes no more than the kernel's buffer for its connection.
pub(super) const LARGE_BODY_BYTES: usize = 256 << 10;

/// A link's need of room for one body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Claim {
    /// Tells this body from the link's next one.
    pub(super) serial: u64,
    pub(super) bytes: usize,
}

/// How a link stands with its claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// It has room, or needs none.
    Free,
    /// It has room that others wait for.
    Pressed,
    /// It must not be read.
    Waiting,
}

#[derive(Debug)]
pub(super) struct Room {
    limit_bytes: usize,
    taken_bytes: usize,
    holders: BTreeMap<LinkId, usize>,
    /// The smallest first, and then the oldest, so that a crowd of the largest bodies holds up no smaller one.
    waiting: BTreeMap<(usize, u64), LinkId>,
    last_ticket: u64,
    is_short: bool,
}

impl Room {
    pub(super) fn new(limit_bytes: usize) -> Self {
        let (holders, waiting) = Default::default();
        Self { limit_bytes, taken_bytes: 0, holders, waiting, last_ticket: 0, is_short: false }
    }

    pub(super) fn ask(&mut self, link: LinkId, bytes: usize) {
        self.last_ticket += 1;
        self.waiting.insert((bytes, self.last_ticket), link);
    }

    pub(super) fn leave(&mut self, link: LinkId) {
        match self.holders.remove(&link) {
            Some(bytes) => self.taken_bytes -= bytes,
            None => self.waiting.retain(|_, waiter| *waiter != link),
        }
    }

    /// Lets in those that fit and are `welcome`. Returns the links whose standing now asks for action.
    pub(super) fn admit(&mut self, welcome: impl Fn(LinkId, usize) -> bool) -> Vec<LinkId> {
        let (was_short, mut admitted) = (std::mem::take(&mut self.is_short), Vec::new());
        for (&(bytes, ticket), &link) in self.waiting.iter().filter(|((bytes, _), link)| welcome(**link, *bytes)) {
            // A body larger than all the room has it to itself.
            if self.taken_bytes > 0 && self.taken_bytes + bytes > self.limit_bytes {
                self.is_short = true;
                break;
            }
            self.taken_bytes += bytes;
            self.holders.insert(link, bytes);
            admitted.push((bytes, ticket));
        }
        let admitted = admitted.iter().filter_map(|place| self.waiting.remove(place)).collect();
        if self.is_short && !was_short { self.holders.keys().copied().collect() } else { admitted }
    }

    /// The standing of a link that has asked.
    pub(super) fn standing(&self, link: LinkId) -> Standing {
        match (self.holders.contains_key(&link), self.is_short) {
            (true, false) => Standing::Free,
            (true, true) => Standing::Pressed,
            (false, _) => Standing::Waiting,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Standing::{Free, Pressed, Waiting};
    use super::*;

    #[test]
    fn the_smallest_welcome_body_goes_first_and_one_too_large_goes_alone() {
        let (mut room, [huge, large, small, unwelcome]) = (Room::new(10), [1, 2, 3, 4].map(LinkId));
        [(huge, 99), (large, 8), (small, 3), (unwelcome, 1)].into_iter().for_each(|(link, size)| room.ask(link, size));
        for (next, standing) in [(small, Pressed), (large, Pressed), (huge, Free)] {
            assert_eq!(room.admit(|link, _| link != unwelcome), [next]);
            assert_eq!([room.standing(next), room.standing(unwelcome)], [standing, Waiting]);
            room.leave(next);
        }
        room.leave(unwelcome);
        assert!(room.admit(|_, _| true).is_empty() && room.taken_bytes == 0);
    }
}
