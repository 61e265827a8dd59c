//! Rations the memory for the large bodies that mids are in the middle of sending.
//!
//! Each connection could otherwise hold a body of the largest size, and connections cost a mid next to nothing. A mid
//! whose body has no room is not read until it has. A message that waits too long, or keeps its room too long while
//! others wait, is answered with code 7 and passed over.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_wire::machine::LinkId;
use imip_wire::{Code, Failure, Kind, MAX_TIMEOUT, Message, fits_reserve};

/// A smaller body needs no room: it takes no more than the kernel's buffer for its connection.
const LARGE_BODY_BYTES: usize = 256 << 10;
/// How long a body may keep its room while others wait, for each `TURN_BYTES` of it.
const TURN: Duration = Duration::from_secs(5);
const TURN_BYTES: usize = 16 << 20;

/// A link's need of room for one body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Claim {
    /// Tells this body from the link's next one.
    serial: u64,
    pub(super) bytes: usize,
    pub(super) is_request: bool,
}

impl Claim {
    /// The claim of a message with this header and a body of this size, if that is large.
    pub(super) fn of(serial: u64, header: &Message, bytes: usize) -> Option<Self> {
        (bytes > LARGE_BODY_BYTES).then_some(Self { serial, bytes, is_request: header.kind == Kind::Request })
    }

    /// How long it may have this standing before its message is refused.
    pub(super) fn patience(self, standing: Standing) -> Option<Duration> {
        match standing {
            Standing::Free => None,
            Standing::Pressed => Some(TURN.saturating_mul(self.bytes.div_ceil(TURN_BYTES) as u32)),
            Standing::Waiting => Some(MAX_TIMEOUT),
        }
    }
}

/// The answer to a message whose claim has run out of time.
pub(super) fn refusal() -> Failure {
    Code::OVERLOADED.because("the mux has no memory to spare for this large body; send it again, and all at once")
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
    waiting: BTreeMap<(usize, u64), (LinkId, Claim)>,
    last_ticket: u64,
    is_short: bool,
}

impl Room {
    pub(super) fn new(limit_bytes: usize) -> Self {
        let (holders, waiting) = Default::default();
        Self { limit_bytes, taken_bytes: 0, holders, waiting, last_ticket: 0, is_short: false }
    }

    pub(super) fn ask(&mut self, link: LinkId, claim: Claim) {
        self.last_ticket += 1;
        self.waiting.insert((claim.bytes, self.last_ticket), (link, claim));
    }

    pub(super) fn leave(&mut self, link: LinkId) {
        match self.holders.remove(&link) {
            Some(bytes) => self.taken_bytes -= bytes,
            None => self.waiting.retain(|_, (waiter, _)| *waiter != link),
        }
    }

    /// Lets in those that fit and are `welcome`. Returns the links whose standing now asks for action.
    pub(super) fn admit(&mut self, welcome: impl Fn(LinkId, Claim) -> bool) -> Vec<LinkId> {
        let (was_short, mut admitted) = (std::mem::take(&mut self.is_short), Vec::new());
        for (&(bytes, ticket), &(link, _)) in self.waiting.iter().filter(|(_, (link, claim))| welcome(*link, *claim)) {
            if !self.fits(bytes) {
                self.is_short = true;
                break;
            }
            self.taken_bytes += bytes;
            self.holders.insert(link, bytes);
            admitted.push((bytes, ticket));
        }
        let admitted = admitted.iter().filter_map(|place| self.waiting.remove(place)).map(|(link, _)| link).collect();
        if self.is_short && !was_short { self.holders.keys().copied().collect() } else { admitted }
    }

    /// A body larger than all the room has it to itself.
    fn fits(&self, bytes: usize) -> bool {
        self.taken_bytes == 0
            || self.taken_bytes + bytes <= self.limit_bytes
            || fits_reserve(bytes, self.taken_bytes, self.limit_bytes)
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

    fn claim(bytes: usize) -> Claim {
        Claim { serial: 0, bytes, is_request: true }
    }

    #[test]
    fn a_small_body_passes_the_large_ones_that_fill_the_room() {
        let (mut room, [holder, large, small]) = (Room::new(1000), [1, 2, 3].map(LinkId));
        for (link, bytes) in [(holder, 1000), (large, 32), (small, 30)] {
            room.ask(link, claim(bytes));
            room.admit(|_, _| true);
        }
        assert_eq!([holder, large, small].map(|link| room.standing(link)), [Pressed, Waiting, Pressed]);
    }

    #[test]
    fn the_smallest_welcome_body_goes_first_and_one_too_large_goes_alone() {
        let (mut room, [huge, large, small, unwelcome]) = (Room::new(10), [1, 2, 3, 4].map(LinkId));
        [(huge, 99), (large, 8), (small, 3), (unwelcome, 1)]
            .into_iter()
            .for_each(|(link, size)| room.ask(link, claim(size)));
        for (next, standing) in [(small, Pressed), (large, Pressed), (huge, Free)] {
            assert_eq!(room.admit(|link, _| link != unwelcome), [next]);
            assert_eq!([room.standing(next), room.standing(unwelcome)], [standing, Waiting]);
            room.leave(next);
        }
        room.leave(unwelcome);
        assert!(room.admit(|_, _| true).is_empty() && room.taken_bytes == 0);
    }
}
