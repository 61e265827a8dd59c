//! The order in which a mux should try the hubs.

use imip_wire::{Name, ServerId, stable_hash};

/// A hub's rank for one server; lower is better. This is rendezvous hashing: every hub works out the same order, the
/// muxes of a hub that fails spread evenly over the rest, and no other mux's order changes.
pub fn preference(server: &ServerId, hub: &Name) -> u64 {
    stable_hash([server.deployment.as_str(), server.server.as_str(), hub.as_str()].map(str::as_bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn first_choices_are_spread_evenly() {
        let hubs: Vec<Name> = (1..=4).map(|n| format!("h{n}").parse().unwrap()).collect();
        let mut chosen = [0; 4];
        for number in 0..1000 {
            let server = format!("vic/web{number}").parse().unwrap();
            chosen[(0..4).min_by_key(|hub| preference(&server, &hubs[*hub])).unwrap()] += 1;
        }
        assert!(chosen.iter().all(|count| (200..300).contains(count)), "{chosen:?}");
    }
}
