//! The order in which a mux should try the hubs.

use imip_wire::{Name, ServerId};

/// A hub's rank for one server; lower is better. This is rendezvous hashing: every hub works out the same order, the
/// muxes of a hub that fails spread evenly over the rest, and no other mux's order changes.
pub fn preference(server: &ServerId, hub: &Name) -> u64 {
    stable_hash([server.deployment.as_str(), server.server.as_str(), hub.as_str()].map(str::as_bytes))
}

/// A hash that is the same in every process and release: FNV-1a over the parts, then MurmurHash3's finalizer.
pub(crate) fn stable_hash(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u64 {
    let mut hash = 0xcbf2_9ce4_8422_2325_u64;
    for part in parts {
        for byte in part.as_ref().iter().chain(&[0xff]) {
            hash = (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
        }
    }
    for multiplier in [0xff51_afd7_ed55_8ccd, 0xc4ce_b9fe_1a85_ec53] {
        hash = (hash ^ (hash >> 33)).wrapping_mul(multiplier);
    }
    hash ^ (hash >> 33)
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
