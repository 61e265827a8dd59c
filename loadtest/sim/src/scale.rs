//! What a large cluster costs, counted in messages between daemons.

use std::time::Duration;

use crate::check::Violation;
use crate::{Answer, Conditions, Manner, Question, World};

/// Hubs repeat their digests this often, so the idle cost is averaged over it.
const IDLE_FOR: Duration = Duration::from_secs(20);

/// The costs of one size of cluster. Heartbeats count only toward the idle cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Costs {
    /// The links between daemons: one for each pair of hubs and one for each mux.
    pub links: u64,
    /// From starting every daemon at the same moment until all cache and every hub sees every server.
    pub time_to_converge: Duration,
    /// Messages until then.
    pub cold_start: u64,
    /// Messages for one more mux, with one mid.
    pub mux_join: u64,
    /// Messages for one clean.
    pub clean: u64,
    /// Messages for one more hub.
    pub hub_join: u64,
    /// Messages in each second in which nobody asks anything.
    pub idle_second: u64,
}

/// Builds a cluster in which each mux has one mid, and measures it.
pub fn measure(hubs: usize, muxes: usize) -> Result<Costs, Violation> {
    let mut world = World::new(1, Conditions { codec: false, event_budget: u64::MAX, ..Conditions::default() });
    let (started, mesh) = (world.now(), world.add_hubs(hubs)?);
    for (number, hub) in (0..muxes).zip(mesh.iter().cycle()) {
        let mux = world.add_mux(&format!("d{}/s{number}", number / 10), &[*hub])?;
        world.add_mid(mux, Manner::origin());
    }
    world.settle()?;
    let (time_to_converge, cold_start) = (world.now() - started, world.traffic().others);

    let mux = world.add_mux("vic/late", &mesh[..1])?;
    let mid = world.add_mid(mux, Manner::origin());
    let mux_join = messages_until_rest(&mut world, cold_start)?;

    let before = world.traffic().others;
    let answer = world.call(mid, Question::clean(1));
    if answer != Answer::Confirmed {
        return Err(Violation::new("recovery", format!("a clean got {answer:?}")));
    }
    let clean = messages_until_rest(&mut world, before)?;

    let before = world.traffic();
    world.run_for(IDLE_FOR);
    let after = world.traffic();
    let idle_second = (after.heartbeats + after.others - before.heartbeats - before.others) / IDLE_FOR.as_secs();

    world.add_hub(&mesh[..1])?;
    let hub_join = messages_until_rest(&mut world, after.others)?;

    let links = (hubs * hubs.saturating_sub(1) / 2 + muxes) as u64;
    Ok(Costs { links, time_to_converge, cold_start, mux_join, clean, hub_join, idle_second })
}

fn messages_until_rest(world: &mut World, before: u64) -> Result<u64, Violation> {
    world.settle()?;
    Ok(world.traffic().others - before)
}
