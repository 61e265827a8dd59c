//! Keeps checking a peer's wall clock after the hello.

use imip_wire::{Failure, Identity, Now, WallTime};

use crate::Warnings;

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
    /// Takes in a reading, and keeps a warning up for as long as it is off. Returns whether `is_off` has changed.
    pub fn observe(&mut self, now: Now, peer: &Identity, theirs: WallTime, warnings: &mut Warnings) -> bool {
        let (was_off, verdict) = (self.is_off, Failure::check_clock(theirs, now.wall));
        *self = Self { offset: theirs.offset_from(now.wall), is_off: verdict.is_err() };
        match verdict {
            Err(failure) => warnings.raise(now.mono, peer, &failure.message),
            Ok(()) if was_off => warnings.clear(peer),
            Ok(()) => {}
        }
        self.is_off != was_off
    }
}
