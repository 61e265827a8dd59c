//! What a large cluster costs, counted in messages between daemons.

use std::time::Duration;

use crate::check::Violation;
use crate::{Answer, Conditions, Manner, NodeId, Question, World};

/// Hubs repeat their digests this often, so the idle cost is averaged over it.
const IDLE_FOR: Duration = Duration::from_secs(20);

const HOLDERS: usize = 10;
const BUSY_CLEANS: u64 = 500;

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
    /// Messages for one clean of an object that no cache holds.
    pub clean: u64,
    /// Messages for each clean, when there are a thousand a second of an object that ten muxes keep reading. Their
    /// reads are included.
    pub busy_clean: u64,
    /// Messages for one more hub.
    pub hub_join: u64,
    /// Messages in each second in which nobody asks anything.
    pub idle_second: u64,
}

/// Builds a cluster in which each mux has one mid, and measures it.
pub fn measure(hubs: usize, muxes: usize) -> Result<Costs, Violation> {
    let mut world = World::new(1, Conditions { codec: false, event_budget: u64::MAX, ..Conditions::default() });
    let (started, mesh) = (world.now(), world.add_hubs(hubs)?);
    let mut mids = Vec::new();
    for (number, hub) in (0..muxes).zip(mesh.iter().cycle()) {
        let mux = world.add_mux(&format!("d{}/s{number}", number / 10), &[*hub])?;
        mids.push(world.add_mid(mux, Manner::origin()));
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

    let busy_clean = messages_for_busy_clean(&mut world, &mids)?;

    let before = world.traffic();
    world.run_for(IDLE_FOR);
    let after = world.traffic();
    let idle_second = (after.heartbeats + after.others - before.heartbeats - before.others) / IDLE_FOR.as_secs();

    world.add_hub(&mesh[..1])?;
    let hub_join = messages_until_rest(&mut world, after.others)?;

    let links = (hubs * hubs.saturating_sub(1) / 2 + muxes) as u64;
    Ok(Costs { links, time_to_converge, cold_start, mux_join, clean, busy_clean, hub_join, idle_second })
}

/// The cleans come from all over the cluster, and each holder reads the object twenty times a second.
fn messages_for_busy_clean(world: &mut World, mids: &[NodeId]) -> Result<u64, Violation> {
    let (before, mut cleans) = (world.traffic().others, Vec::new());
    for (millis, writer) in (0..BUSY_CLEANS).zip(mids.iter().cycle()) {
        if millis % 50 == 0 {
            mids.iter().take(HOLDERS).for_each(|holder| _ = world.ask(*holder, Question::read(1)));
        }
        cleans.push(world.ask(*writer, Question::clean(1)));
        world.run_for(Duration::from_millis(1));
    }
    let messages = messages_until_rest(world, before)?;
    world.check()?;
    match cleans.into_iter().map(|clean| world.wait(clean)).find(|answer| *answer != Answer::Confirmed) {
        Some(answer) => Err(Violation::new("recovery", format!("a clean got {answer:?}"))),
        None => Ok(messages / BUSY_CLEANS),
    }
}

fn messages_until_rest(world: &mut World, before: u64) -> Result<u64, Violation> {
    world.settle()?;
    Ok(world.traffic().others - before)
}
