//! When nothing is broken any more, the topology converges, caching resumes and every table drains.

use std::collections::BTreeMap;
use std::time::Duration;

use imip_wire::report::{Queues, TopologyReport};

use super::Violation;
use crate::{Answer, Item, NodeId, Question, World};

const TOLERATED_SKEW_SECONDS: f64 = 5.0;
/// Nothing has asked for it before, so no short-lived entry can stand in the way of a hit.
const NEW_OBJECT: u32 = 800;

/// Whether the running daemons form one whole, caching and idle cluster.
pub(crate) fn is_at_rest(world: &World) -> Result<(), Violation> {
    let unrest = |node, what: String| Err(Violation::new("recovery", what).of(world.name(node)));
    if let Some((id, call)) = world.history().calls.iter().enumerate().find(|(_, call)| call.answers.is_empty()) {
        return unrest(call.asker, format!("has no answer to call {id}"));
    }
    for (node, status) in world.nodes().filter_map(|node| Some((node, world.status(node)?))) {
        if let Some(reason) = status.not_caching {
            return unrest(node, format!("is not caching: {}", reason.explain()));
        } else if let Some(link) = status.links.iter().find(|link| link.clock_offset.abs() > TOLERATED_SKEW_SECONDS) {
            // Its lease may still run, but it stores nothing from that link until the next heartbeat.
            return unrest(node, format!("has not seen the clock of {} come right", link.peer));
        } else if !status.ready || status.queues != Queues::default() {
            return unrest(node, format!("is not idle (ready: {}): {:?}", status.ready, status.queues));
        }
    }
    let hubs: Vec<NodeId> = world.hubs().filter(|hub| world.is_running(*hub)).collect();
    let mut first: Option<TopologyReport> = None;
    for (hub, seen) in hubs.iter().filter_map(|hub| Some((*hub, world.topology(*hub)?))) {
        let is_whole = seen.hubs.len() == hubs.len() && seen.hubs.iter().all(|h| h.up && h.caching && h.via.is_none());
        if !is_whole {
            return unrest(hub, format!("does not see the whole mesh: {:?}", seen.hubs));
        }
        if !first.as_ref().map_or_else(|| lists_the_servers(world, &seen), |first| first.servers == seen.servers) {
            return unrest(hub, format!("does not see the servers as they are: {:?}", seen.servers));
        }
        first.get_or_insert(seen);
    }
    Ok(())
}

/// Whether each running mux is listed once, with its running mids and no load.
fn lists_the_servers(world: &World, seen: &TopologyReport) -> bool {
    let mut mids: BTreeMap<&str, u32> =
        world.muxes().filter(|mux| world.is_running(*mux)).map(|mux| (world.name(mux), 0)).collect();
    for mux in world.nodes().filter(|mid| world.is_running(*mid)).filter_map(|mid| world.mux_of(mid)) {
        mids.entry(world.name(mux)).and_modify(|count| *count += 1);
    }
    let mut listed = seen.servers.iter().map(|server| (format!("{}/{}", server.deployment, server.server), server));
    listed.all(|(name, server)| mids.remove(name.as_str()) == Some(server.mids) && server.load == 0) && mids.is_empty()
}

/// Whether a cluster at rest serves each item to each of these mids, and confirms a clean.
pub(crate) fn is_serving(world: &mut World, readers: &[NodeId], items: &[Item]) -> Result<(), Violation> {
    let reads = readers.iter().flat_map(|reader| items.iter().map(move |item| (*reader, *item)));
    let calls: Vec<_> = reads.map(|(reader, item)| world.ask(reader, Question::get(item))).collect();
    if let Some(answer) = calls.into_iter().map(|call| world.wait(call)).find(|answer| !answer.is_response()) {
        return failure("a read", &answer);
    }
    match readers.first().map(|reader| world.call(*reader, Question::clean(NEW_OBJECT))) {
        Some(Answer::Confirmed) | None => Ok(()),
        Some(answer) => failure("a clean", &answer),
    }
}

/// Whether a new object then gets into the cache of each of these mids' muxes.
pub(crate) fn is_caching(world: &mut World, readers: &[NodeId]) -> Result<(), Violation> {
    for reader in readers {
        let mut answer = read_repeatedly(world, *reader);
        if !world.is_near_hit(*reader, &answer) {
            // A mux that has just gone back to its own hub stores nothing until that hub's first grant has come.
            world.run_for(Duration::from_secs(1));
            answer = read_repeatedly(world, *reader);
        }
        if !world.is_near_hit(*reader, &answer) {
            return failure("a repeated read", &answer);
        }
    }
    Ok(())
}

fn failure(what: &str, answer: &Answer) -> Result<(), Violation> {
    Err(Violation::new("recovery", format!("{what} got {answer:?}")))
}

/// Reads three times, since a link that the mux has just left may still tell it to empty its cache.
fn read_repeatedly(world: &mut World, reader: NodeId) -> Answer {
    for _ in 0..2 {
        world.call(reader, Question::read(NEW_OBJECT));
    }
    world.call(reader, Question::read(NEW_OBJECT))
}
