//! A cache loses no entry without a cause. A lapse of its lease is none, and nor is a clean of something else.

use super::Violation;
use crate::{NodeId, Question, World};

/// Objects that only a clean of everything covers.
const UNTOUCHED: std::ops::Range<u32> = 900..902;

/// Reads the untouched objects, and returns those of these mids whose muxes then have them all.
pub(crate) fn warm(world: &mut World, readers: &[NodeId]) -> Vec<NodeId> {
    missed(world, readers);
    let cold = missed(world, readers);
    readers.iter().copied().filter(|reader| !cold.contains(reader)).collect()
}

/// Whether the muxes of these mids still have them, unless they have been restarted. It is for the caller to know that
/// the run had no other cause: a clean of everything, a small cache, or a hub that lacks a log of the rounds.
pub(crate) fn is_still_warm(world: &mut World, readers: &[NodeId]) -> Result<(), Violation> {
    let has_stayed_up = |reader: &NodeId| !world.history().has_stopped(world.mux_of(*reader), world.now());
    let readers: Vec<NodeId> = readers.iter().copied().filter(has_stayed_up).collect();
    match missed(world, &readers).first().and_then(|reader| world.mux_of(*reader)) {
        Some(mux) => Err(Violation::new("lost entry", "has lost an object that nobody cleaned").of(world.name(mux))),
        None => Ok(()),
    }
}

/// The mids for which a read of an untouched object goes beyond their own server.
fn missed(world: &mut World, readers: &[NodeId]) -> Vec<NodeId> {
    let reads = readers.iter().flat_map(|reader| UNTOUCHED.map(move |object| (*reader, object)));
    let mut calls: Vec<_> = reads.map(|(reader, object)| (reader, world.ask(reader, Question::read(object)))).collect();
    calls.retain(|(reader, call)| {
        let answer = world.wait(*call);
        !world.is_near_hit(*reader, &answer)
    });
    calls.into_iter().map(|(reader, _)| reader).collect()
}
