//! Keeps large bodies from queueing ahead of small messages.
//!
//! Stream priorities order what QUIC has yet to send, but not what already waits in a switch or in the peer's UDP
//! buffer, and CUBIC grows its window until those overflow. So the window is capped at what the path can hold.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// The cap on the shortest paths. It fits the UDP buffer that Linux grants by default.
const LEAST_CAP_BYTES: u64 = 128 << 10;
/// The rate that the cap allows for on longer paths: 4 Gbit/s.
const BYTES_PER_MICROSECOND: u64 = 500;

/// Makes the controller for each connection.
pub(super) struct CappedCubicFactory;

impl ControllerFactory for CappedCubicFactory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(CappedCubic { cubic: Arc::new(CubicConfig::default()).build(now, mtu), cap: LEAST_CAP_BYTES })
    }
}

struct CappedCubic {
    cubic: Box<dyn Controller>,
    cap: u64,
}

fn cap_for(least_rtt: Duration) -> u64 {
    let micros = u64::try_from(least_rtt.as_micros()).unwrap_or(u64::MAX);
    micros.saturating_mul(BYTES_PER_MICROSECOND).max(LEAST_CAP_BYTES)
}

impl Controller for CappedCubic {
    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet_number: u64) {
        self.cubic.on_sent(now, bytes, last_packet_number);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.cap = cap_for(rtt.min());
        // A window that grew on past the cap would not feel the next loss.
        let limited = app_limited || self.cubic.window() >= self.cap;
        self.cubic.on_ack(now, sent, bytes, limited, rtt);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, largest_acked: Option<u64>) {
        self.cubic.on_end_acks(now, in_flight, app_limited, largest_acked);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost_bytes: u64) {
        self.cubic.on_congestion_event(now, sent, is_persistent, lost_bytes);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().min(self.cap)
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), cap: self.cap })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
