//! Keeps checking a peer's wall clock after the hello.

use imip_wire::WallTime;

/// What the last heartbeat showed of a peer's wall clock.
///
/// A link whose clocks have come apart stays up, since requests need no clock. It carries no lease, and nothing that
/// arrives on it is cached, because its `cache_until` would be misread.
#[derive(Clone, Copy, Debug, Default)]
pub struct PeerClock {
    /// How many seconds it is ahead of ours.
    pub offset: f64,
    /// It is further off than the protocol allows.
    pub is_off: bool,
}

impl PeerClock {
    /// Takes in a reading. Returns whether `is_off` has changed.
    pub fn observe(&mut self, theirs: WallTime, ours: WallTime) -> bool {
        let was_off = self.is_off;
        *self = Self { offset: theirs.offset_from(ours), is_off: !theirs.agrees_with(ours) };
        self.is_off != was_off
    }
}
