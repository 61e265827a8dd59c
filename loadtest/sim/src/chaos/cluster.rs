//! Draws a cluster's shape.

use std::time::Duration;

use imip_cache::Limits;
use imip_wire::{Code, StaleWindows};

use super::Dice;
use crate::check::Violation;
use crate::{Manner, NodeId, World};

const MAX_HUBS: usize = 7;
/// Two monotonic clocks may differ in rate by 2%.
const MAX_DRIFT_PERMILLE: u64 = 20;

pub(super) struct Cluster {
    pub(super) hubs: Vec<NodeId>,
    /// Hubs that have not been started, and may join.
    pub(super) spare_hubs: Vec<NodeId>,
    /// Our own muxes.
    pub(super) muxes: Vec<NodeId>,
    pub(super) spec_only_mux: Option<NodeId>,
    /// Whatever serves requests.
    pub(super) origins: Vec<NodeId>,
    /// One mid at each mux, which only asks.
    pub(super) readers: Vec<NodeId>,
    /// The readers and the origins.
    pub(super) askers: Vec<NodeId>,
    /// Bounds so small that a few cleans overflow them, in place of the daemons' own.
    tiny_limits: Option<Limits>,
    /// A size that holds only a few entries, in place of the daemons' own.
    tiny_cache: Option<u64>,
}

impl Cluster {
    pub(super) fn build(world: &mut World, dice: &mut Dice) -> Result<Self, Violation> {
        let count = dice.pick(&[1, 1, 2, 2, 2, 2, 3, 3, 3, 3, 3, 3, 3, 3, 3, 4, 4, 5, 5, 6, MAX_HUBS]);
        let mut hubs = (0..count).map(|_| world.plan_hub()).collect::<Result<Vec<_>, _>>()?;
        let tiny_limits = dice.chance(20).then(|| Limits {
            open_patterns: dice.pick(&[1, 2, 100]),
            logged_patterns: dice.pick(&[1, 3, 100]),
            pending_cleans: dice.pick(&[1, 2, 4]),
            filter_terms: dice.pick(&[8, 24, 64]),
        });
        let tiny_cache = dice.chance(15).then(|| dice.pick(&[2_000, 4_000]));
        for hub in &hubs {
            world.configure_hub(*hub, |config| {
                config.limits = tiny_limits.unwrap_or(config.limits);
                config.cache_bytes = tiny_cache.unwrap_or(config.cache_bytes);
            });
        }
        let spares = dice.pick(&[0, 0, 0, 1, 1, 2]).min(count - 1);
        let spare_hubs = hubs.split_off(count - spares);
        let (have_one_list, expect_hubs) = (dice.chance(30), dice.chance(50).then_some(hubs.len() as u32));
        for (index, hub) in hubs.iter().enumerate() {
            match index {
                _ if have_one_list => world.set_peers(*hub, &hubs),
                0 => {}
                _ => world.set_peers(*hub, &[dice.pick(&hubs[..index])]),
            }
            // Without the setting, a hub whose only peer is itself would spend most of the run waiting.
            let expect_hubs = if have_one_list && hubs.len() == 1 { Some(1) } else { expect_hubs };
            world.configure_hub(*hub, |config| config.expect_hubs = expect_hubs);
            world.start(*hub);
        }
        let (muxes, origins, readers, askers) = Default::default();
        let mut cluster =
            Self { hubs, spare_hubs, muxes, spec_only_mux: None, origins, readers, askers, tiny_limits, tiny_cache };
        for number in 0..dice.0.usize(2..=4) {
            cluster.add_server(world, dice, number)?;
        }
        if dice.chance(20) {
            let mux = world.add_spec_only_mux("vic/plain", &[dice.pick(&cluster.hubs)], Manner::origin())?;
            cluster.spec_only_mux = Some(mux);
            cluster.origins.push(mux);
        }
        cluster.askers = [&cluster.readers[..], &cluster.readers, &cluster.origins].concat();
        for daemon in [cluster.daemons(), cluster.spare_hubs.clone()].concat() {
            world.set_drift(daemon, dice.pick(&[0, 0, 7, MAX_DRIFT_PERMILLE, MAX_DRIFT_PERMILLE]));
        }
        Ok(cluster)
    }

    /// The hubs and our own muxes.
    pub(super) fn daemons(&self) -> Vec<NodeId> {
        [&self.hubs[..], &self.muxes].concat()
    }

    /// Whether its daemons have less room than they would by default.
    pub(super) fn is_small(&self) -> bool {
        self.tiny_limits.is_some() || self.tiny_cache.is_some()
    }

    /// Whatever serves requests or fills.
    pub(super) fn mids(&self) -> Vec<NodeId> {
        [&self.origins[..], &self.readers].concat()
    }

    /// Gives each mid a manner of its own.
    pub(super) fn stir_up(&self, world: &mut World, dice: &mut Dice) {
        let is_reliable = dice.chance(40);
        for mid in self.mids() {
            world.change_manner(mid, |manner| vary(manner, dice, is_reliable));
        }
    }

    /// Makes the mids prompt and their answers long-lived, so that recovery can be told from bad luck.
    pub(super) fn calm_down(&self, world: &mut World) {
        for mid in self.mids() {
            world.change_manner(mid, |manner| {
                *manner = Manner { capacity: manner.capacity, keeps_copies: manner.keeps_copies, ..Manner::origin() };
            });
        }
    }

    fn add_server(&mut self, world: &mut World, dice: &mut Dice, number: usize) -> Result<(), Violation> {
        let mut hubs = self.hubs.clone();
        hubs.rotate_left(number % self.hubs.len());
        hubs.truncate(dice.0.usize(1..=hubs.len()));
        let origins = if number == 0 { dice.0.usize(1..=2) } else { usize::from(dice.chance(40)) };
        let deployment = if origins > 0 { "vic" } else { "snc" };
        let mux = world.add_mux_with(&format!("{deployment}/s{number}"), &hubs, |config| {
            config.limits = self.tiny_limits.unwrap_or(config.limits);
            config.cache_bytes = self.tiny_cache.unwrap_or(config.cache_bytes);
        })?;
        self.muxes.push(mux);
        self.readers.push(world.add_mid(mux, Manner { keeps_copies: dice.chance(50), ..Manner::asker() }));
        for _ in 0..origins {
            let capacity = dice.pick(&[None, Some(1), Some(4), Some(64), Some(64)]);
            self.origins.push(world.add_mid(mux, Manner { capacity, ..Manner::origin() }));
        }
        Ok(())
    }
}

/// A reliable mid may be slow, but all its answers can be cached for long.
fn vary(manner: &mut Manner, dice: &mut Dice, is_reliable: bool) {
    manner.jitter = dice.millis(&[0, 20, 300, 300, 4_000]);
    manner.bulk_percent = dice.pick(&[0, 0, 30]);
    manner.featured_percent = dice.pick(&[0, 50, 50]);
    if is_reliable {
        return;
    }
    manner.ttl = dice.chance(95).then(|| Duration::from_secs(dice.pick(&[1, 1, 3, 3600, 3600, 3600])));
    let [while_revalidating, if_error] = [(); 2].map(|()| dice.millis(&[0, 2_000, 600_000]));
    manner.stale = StaleWindows { while_revalidating, if_error };
    manner.busy_percent = dice.pick(&[0, 0, 0, 30]);
    manner.error_percent = dice.pick(&[0, 0, 30]);
    manner.error = (Code(dice.pick(&[404, 503])), dice.chance(50));
    manner.hang_percent = if dice.chance(2) { 10 } else { 0 };
}
