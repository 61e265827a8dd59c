//! QUIC's congestion control: CUBIC, with two changes.
//!
//! - **The window is capped at what the path can hold.** Stream priorities order what QUIC has yet to send, but not what
//!   already waits in a switch or in the peer's UDP buffer. CUBIC alone grows its window until those overflow, so large
//!   bodies would queue ahead of small messages.
//! - **Occasional loss is not taken for congestion while no queue has built up.** CUBIC alone slows a long path with 1%
//!   of random loss to a few Mbit/s.
//!
//! Both depend on the base RTT: the round trip when nothing is queued. `docs/performance-links.md` has the figures.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// The cap on the shortest paths. It fits the UDP buffer that Linux grants by default.
const LEAST_CAP_BYTES: u64 = 128 << 10;
/// The rate that the cap allows for on longer paths: 4 Gbit/s.
const BYTES_PER_MICROSECOND: u64 = 500;
/// A round trip that exceeds the base RTT by a quarter and by this much shows a queue, or a longer route.
const RTT_NOISE: Duration = Duration::from_millis(1);
/// Measuring the base RTT again costs about two round trips, so it is done at most once in this time.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// On a long path, the interval is this many round trips instead.
const PROBE_INTERVAL_RTTS: u32 = 64;
/// The window while the base RTT is measured.
const PROBE_PACKETS: u64 = 4;
/// A higher base RTT is believed only after this many samples, since a busy peer may be slow to acknowledge a few.
const PROBE_SAMPLES: u8 = 12;
/// Without a queue, up to one byte in this many may be lost before the window shrinks.
const TOLERATED_LOSS_ONE_IN: u64 = 25;
/// This many more packets may be lost, since packets that are sent together are often lost together.
const TOLERATED_BURST_PACKETS: u64 = 16;
/// The loss rate is taken over about this many packets.
const LOSS_HISTORY_PACKETS: u64 = 1024;

/// Makes the controller for each connection.
pub(super) struct CappedCubicFactory;

impl ControllerFactory for CappedCubicFactory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let cubic = Arc::new(CubicConfig::default()).build(now, mtu);
        Box::new(CappedCubic { cubic, mtu, base_rtt: BaseRtt::new(now), losses: LossRate::new(now), has_queue: false })
    }
}

struct CappedCubic {
    cubic: Box<dyn Controller>,
    mtu: u16,
    base_rtt: BaseRtt,
    losses: LossRate,
    /// Whether the smoothed RTT was well above the base at the last acknowledgement.
    has_queue: bool,
}

impl CappedCubic {
    fn cap(&self) -> u64 {
        let micros = u64::try_from(self.base_rtt.value.as_micros()).unwrap_or(u64::MAX);
        micros.saturating_mul(BYTES_PER_MICROSECOND).max(LEAST_CAP_BYTES)
    }

    fn probe_window(&self) -> u64 {
        PROBE_PACKETS * u64::from(self.mtu)
    }
}

impl Controller for CappedCubic {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        if self.base_rtt.sample(now, sent) == Route::Longer {
            // What CUBIC has learnt of the old route would keep it slow on the new one, so it starts slow start again.
            let mut config = CubicConfig::default();
            config.initial_window(self.cubic.window());
            self.cubic = Arc::new(config).build(now, self.mtu);
        }
        self.losses.record_acked(sent, bytes, self.mtu);
        self.has_queue = self.base_rtt.is_exceeded_by(rtt.get());
        if self.has_queue && !app_limited {
            self.base_rtt.probe_if_due(now);
        }
        // A window that grew while it was not in use would not feel the next loss.
        let is_limited = app_limited || self.base_rtt.is_probing() || self.cubic.window() >= self.cap();
        self.cubic.on_ack(now, sent, bytes, is_limited, rtt);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, _app_limited: bool, _largest_acked: Option<u64>) {
        if in_flight < self.probe_window() {
            self.base_rtt.queue_is_empty(now);
        }
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost_bytes: u64) {
        self.losses.record_lost(sent, lost_bytes);
        // With no bytes lost, a router has marked a packet (ECN), which always means congestion.
        if is_persistent || lost_bytes == 0 || self.has_queue || self.losses.is_high(self.mtu) {
            self.cubic.on_congestion_event(now, sent, is_persistent, lost_bytes);
            self.losses.restart(now, sent);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu;
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().min(if self.base_rtt.is_probing() { self.probe_window() } else { self.cap() })
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), ..*self })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

/// The round trip of the path when nothing is queued on it.
///
/// Any shorter sample lowers it. Longer samples may come from a queue of our own making or from a longer route, and
/// the only way to tell is a probe: let the queue drain, and measure again.
#[derive(Clone, Copy, Debug)]
struct BaseRtt {
    value: Duration,
    probe: Probe,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Probe {
    /// The last probe ended at this time.
    Ended(Instant),
    Draining,
    /// Packets that were sent from this time on have met no queue. All samples so far exceed the base RTT.
    Measuring {
        since: Instant,
        samples: u8,
        least: Duration,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Route {
    Same,
    /// A probe has found the base RTT more than doubled.
    Longer,
}

impl BaseRtt {
    fn new(now: Instant) -> Self {
        Self { value: Duration::MAX, probe: Probe::Ended(now) }
    }

    /// Takes in the acknowledgement of a packet.
    fn sample(&mut self, now: Instant, sent: Instant) -> Route {
        let (earlier, sample) = (self.value, now.saturating_duration_since(sent));
        self.value = earlier.min(sample);
        if let Probe::Measuring { since, samples, least } = self.probe
            && sent >= since
        {
            let (samples, least) = (samples + 1, least.min(sample));
            if !self.is_exceeded_by(sample) {
                self.probe = Probe::Ended(now);
            } else if samples < PROBE_SAMPLES {
                self.probe = Probe::Measuring { since, samples, least };
            } else {
                *self = Self { value: least, probe: Probe::Ended(now) };
            }
        }
        if self.value.saturating_sub(RTT_NOISE) / 2 > earlier { Route::Longer } else { Route::Same }
    }

    fn is_exceeded_by(&self, rtt: Duration) -> bool {
        rtt.saturating_sub(self.value) > self.value / 4 + RTT_NOISE
    }

    fn probe_if_due(&mut self, now: Instant) {
        let interval = PROBE_INTERVAL.max(self.value.saturating_mul(PROBE_INTERVAL_RTTS));
        if matches!(self.probe, Probe::Ended(ended) if now.saturating_duration_since(ended) >= interval) {
            self.probe = Probe::Draining;
        }
    }

    fn queue_is_empty(&mut self, now: Instant) {
        if self.probe == Probe::Draining {
            self.probe = Probe::Measuring { since: now, samples: 0, least: Duration::MAX };
        }
    }

    fn is_probing(&self) -> bool {
        !matches!(self.probe, Probe::Ended(_))
    }
}

/// The share of recent bytes that were lost, among those sent since the window last shrank.
#[derive(Clone, Copy, Debug)]
struct LossRate {
    since: Instant,
    acked_bytes: u64,
    lost_bytes: u64,
}

impl LossRate {
    fn new(since: Instant) -> Self {
        Self { since, acked_bytes: 0, lost_bytes: 0 }
    }

    fn record_acked(&mut self, sent: Instant, bytes: u64, mtu: u16) {
        if sent >= self.since {
            self.acked_bytes += bytes;
        }
        if self.acked_bytes > LOSS_HISTORY_PACKETS * u64::from(mtu) {
            (self.acked_bytes, self.lost_bytes) = (self.acked_bytes / 2, self.lost_bytes / 2);
        }
    }

    fn record_lost(&mut self, sent: Instant, bytes: u64) {
        if sent >= self.since {
            self.lost_bytes += bytes;
        }
    }

    fn is_high(&self, mtu: u16) -> bool {
        self.lost_bytes > self.acked_bytes / TOLERATED_LOSS_ONE_IN + TOLERATED_BURST_PACKETS * u64::from(mtu)
    }

    /// The window has been told of a loss. Like CUBIC, this reacts once for each round trip.
    fn restart(&mut self, now: Instant, lost_packet_sent: Instant) {
        if lost_packet_sent >= self.since {
            *self = Self::new(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MTU: u16 = 1400;
    const MILLISECOND: Duration = Duration::from_millis(1);

    /// The base RTT after an hour on a short path, and the time then.
    fn short_path() -> (BaseRtt, Instant) {
        let start = Instant::now();
        let mut base = BaseRtt::new(start);
        assert_eq!(base.sample(start + MILLISECOND, start), Route::Same);
        (base, start + Duration::from_secs(3600))
    }

    #[test]
    fn a_queue_never_raises_the_base_rtt_but_a_longer_route_does() {
        for (drained_rtt, route) in [(MILLISECOND, Route::Same), (100 * MILLISECOND, Route::Longer)] {
            let (mut base, now) = short_path();
            assert!(base.is_exceeded_by(100 * MILLISECOND));
            base.probe_if_due(now);
            base.sample(now, now - 100 * MILLISECOND);
            base.queue_is_empty(now);
            base.sample(now, now - 100 * MILLISECOND);
            assert_eq!((base.value, base.is_probing()), (MILLISECOND, true));

            (1..PROBE_SAMPLES).for_each(|_| assert_eq!(base.sample(now + 200 * MILLISECOND, now), Route::Same));
            assert_eq!(base.sample(now + drained_rtt, now), route);
            base.probe_if_due(now + PROBE_INTERVAL / 2);
            assert_eq!((base.value, base.is_probing()), (drained_rtt, false));
        }
    }

    #[test]
    fn occasional_loss_is_tolerated_and_heavy_loss_is_noticed_soon_after_any_history() {
        let (now, packet) = (Instant::now(), u64::from(MTU));
        let mut losses = LossRate::new(now);
        let mut is_high_after = |acked, lost| {
            (0..acked).for_each(|_| losses.record_acked(now, packet, MTU));
            losses.record_lost(now, lost * packet);
            losses.is_high(MTU)
        };
        assert!(!(0..1000).any(|_| is_high_after(500, 10)));
        assert!((0..60).any(|_| is_high_after(9, 1)));
    }

    #[test]
    fn the_window_shrinks_for_ecn_a_burst_of_losses_or_a_dead_path_but_not_for_one_loss() {
        let packet = u64::from(MTU);
        for (lost, is_persistent, shrinks) in
            [(packet, false, false), (0, false, true), (20 * packet, false, true), (packet, true, true)]
        {
            let now = Instant::now();
            let mut controller = Arc::new(CappedCubicFactory).build(now, MTU);
            controller.on_congestion_event(now, now, is_persistent, lost);
            assert_eq!(controller.window() < controller.initial_window(), shrinks, "{lost} {is_persistent}");
        }
    }
}
