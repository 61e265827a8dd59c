//! How much each link has asked for that is not yet answered.

use foldhash::HashMap;
use imip_wire::fits_reserve;
use imip_wire::machine::LinkId;

/// A number of unanswered messages, and the memory that they hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Requests and cleans.
    pub messages: usize,
    /// Their headers and bodies.
    pub bytes: usize,
}

impl Usage {
    /// The cleans that one mux may have running. Each fences fetches all over the cluster, and travels on every link's
    /// control lane, ahead of all requests.
    pub const CLEAN_WINDOW: Self = Self { messages: 256, bytes: 64 << 10 };

    /// Whether either figure has come up to `limit`'s.
    #[inline]
    pub fn reaches(self, limit: Self) -> bool {
        self.messages >= limit.messages || self.bytes >= limit.bytes
    }

    /// Whether a message of this size may be added: below the limit, or into the reserve behind it.
    pub fn has_room_for(self, bytes: usize, limit: Self) -> bool {
        self.messages < limit.messages && (self.bytes < limit.bytes || fits_reserve(bytes, self.bytes, limit.bytes))
    }
}

/// The [`Usage`] of each link, which a node compares with its limits.
#[derive(Debug, Default)]
pub struct InFlight {
    per_link: HashMap<LinkId, Usage>,
    total: Usage,
    satisfied: Vec<LinkId>,
}

impl InFlight {
    /// Counts a message in.
    pub fn acquire(&mut self, link: LinkId, bytes: usize) {
        for usage in [self.per_link.entry(link).or_default(), &mut self.total] {
            usage.messages += 1;
            usage.bytes += bytes;
        }
    }

    /// Adds to the size of a message that has been counted in.
    pub(crate) fn grow(&mut self, link: LinkId, bytes: usize) {
        self.per_link.entry(link).or_default().bytes += bytes;
        self.total.bytes += bytes;
    }

    /// Counts a message out again.
    pub fn release(&mut self, link: LinkId, bytes: usize) {
        let Some(of_link) = self.per_link.get_mut(&link) else {
            return debug_assert!(false, "only what was acquired is released");
        };
        for usage in [&mut *of_link, &mut self.total] {
            usage.messages -= 1;
            usage.bytes -= bytes;
        }
        if of_link.messages == 0 {
            self.per_link.remove(&link);
            self.satisfied.push(link);
        }
    }

    /// What `link` has outstanding.
    #[inline]
    pub fn of(&self, link: LinkId) -> Usage {
        self.per_link.get(&link).copied().unwrap_or_default()
    }

    /// What all links have outstanding.
    #[inline]
    pub fn total(&self) -> Usage {
        self.total
    }

    /// A link whose last outstanding message has been answered. The node takes all of these after each event.
    pub fn pop_satisfied(&mut self) -> Option<LinkId> {
        self.satisfied.pop()
    }
}
