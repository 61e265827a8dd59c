//! Withholds leases from muxes that keep cleans waiting.
//!
//! A clean waits for every mux that holds a lease and may hold a match. One that keeps stalling or crashing would slow
//! every such clean, and keep its fence up all over the cluster. Without a lease it forwards, and holds up nobody.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_wire::{Instant, ServerId};

/// This many strikes, with no quiet spell between them, start a probation.
const STRIKES: u32 = 3;
/// A quiet spell, in leases.
const QUIET_LEASES: u32 = 3;
/// A probation lasts this many leases after the last strike.
const PROBATION_LEASES: u32 = 5;
const MAX_RECORDS: usize = 1 << 15;

#[derive(Default)]
struct Record {
    strikes: u32,
    last_strike: Instant,
}

/// Kept by the server's name, so that a mux does not escape it by restarting.
pub(crate) struct Probation {
    lease: Duration,
    records: BTreeMap<ServerId, Record>,
}

impl Probation {
    pub(crate) fn new(lease: Duration) -> Self {
        Self { lease, records: BTreeMap::new() }
    }

    /// A round has had to wait for this mux, or would have if it had held a lease.
    pub(crate) fn strike(&mut self, now: Instant, server: &ServerId) {
        let lease = self.lease;
        self.records.retain(|_, record| now < record.forgotten_at(lease));
        if self.records.len() < MAX_RECORDS || self.records.contains_key(server) {
            let record = self.records.entry(server.clone()).or_default();
            (record.strikes, record.last_strike) = (record.strikes.saturating_add(1), now);
        }
    }

    pub(crate) fn applies(&self, now: Instant, server: &ServerId) -> bool {
        let record = self.records.get(server).filter(|record| record.strikes >= STRIKES);
        record.is_some_and(|record| now < record.last_strike + self.lease * PROBATION_LEASES)
    }
}

impl Record {
    /// After a probation the record stays for as long again, so that one more strike renews it.
    fn forgotten_at(&self, lease: Duration) -> Instant {
        self.last_strike + lease * if self.strikes >= STRIKES { 2 * PROBATION_LEASES } else { QUIET_LEASES }
    }
}
