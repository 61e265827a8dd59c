//! Notices a mux that is there but does not answer, such as a frozen one.

use std::time::Duration;

use imip_wire::Instant;

/// Silence is counted in ticks and not in elapsed time. So a pause of this process, after which the mux's answer may
/// be waiting unread, counts as one tick only.
const TICK: Duration = Duration::from_millis(250);
const TICKS_UNTIL_PING: u32 = 2;
const TICKS_UNTIL_UNRESPONSIVE: u32 = 8;

/// What a silence calls for.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Alarm {
    /// Ask the mux for a sign of life.
    Ping,
    /// Stop waiting for it.
    Unresponsive,
}

#[derive(Debug, Default)]
pub(super) struct Watchdog {
    next_tick: Option<Instant>,
    silent_ticks: u32,
}

impl Watchdog {
    /// Starts counting, unless it is counting already.
    pub(super) fn start(&mut self, now: Instant) {
        self.next_tick.get_or_insert(now + TICK);
    }

    /// Ends the silence: the mux has sent something, or has proved to be absent.
    pub(super) fn reset(&mut self) {
        self.silent_ticks = 0;
    }

    pub(super) fn is_unresponsive(&self) -> bool {
        self.silent_ticks >= TICKS_UNTIL_UNRESPONSIVE
    }

    pub(super) fn deadline(&self) -> Instant {
        self.next_tick.unwrap_or(Instant::NEVER)
    }

    /// Counts a tick if one is due. Counting stops when no call depends on it, which `is_needed` tells.
    pub(super) fn handle_timeout(&mut self, now: Instant, is_needed: bool) -> Option<Alarm> {
        self.next_tick.take_if(|tick| *tick <= now)?;
        if !is_needed {
            self.reset();
            return None;
        }
        self.silent_ticks += 1;
        if self.is_unresponsive() {
            return Some(Alarm::Unresponsive);
        }
        self.start(now);
        (self.silent_ticks == TICKS_UNTIL_PING).then_some(Alarm::Ping)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_of_our_own_is_not_the_silence_of_the_mux() {
        let (mut watchdog, mut now) = (Watchdog::default(), Instant::ZERO);
        watchdog.start(now);
        let alarms = (0..8).map(|_| {
            now = now + Duration::from_secs(60);
            watchdog.handle_timeout(now, true)
        });
        let alarms: Vec<_> = alarms.enumerate().filter_map(|(tick, alarm)| Some((tick, alarm?))).collect();
        assert_eq!(alarms, [(1, Alarm::Ping), (7, Alarm::Unresponsive)]);
        assert!(watchdog.is_unresponsive());
        watchdog.reset();
        assert!(!watchdog.is_unresponsive());
    }
}
