//! The hubs that the mux has been told of, with one address for each.

use std::collections::BTreeMap;

use imip_wire::control::{KnownHub, Topology};
use imip_wire::{Address, Name};

const MAX_HUBS: usize = 256;
/// Older hubs send addresses without names, so nothing tells when such an address has been left for good.
const MAX_UNNAMED_AND_DOWN: usize = 6;

/// In the order in which they should be tried.
#[derive(Default)]
pub(crate) struct LearntHubs(Vec<KnownHub>);

impl LearntHubs {
    /// Reads the two fields of the state file.
    pub(crate) fn restore(addresses: Vec<Address>, names: &BTreeMap<Name, Address>) -> Self {
        let name_of =
            |address: &Address| names.iter().find(|(_, known)| *known == address).map(|(name, _)| name.clone());
        Self(
            addresses.into_iter().take(MAX_HUBS).map(|address| KnownHub { name: name_of(&address), address }).collect(),
        )
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &KnownHub> {
        self.0.iter()
    }

    pub(crate) fn addresses(&self) -> Vec<Address> {
        self.0.iter().map(|hub| hub.address.clone()).collect()
    }

    pub(crate) fn names(&self) -> BTreeMap<Name, Address> {
        self.0.iter().filter_map(|hub| Some((hub.name.clone()?, hub.address.clone()))).collect()
    }

    /// Takes in the hubs that are up. Those that are down stay at the end of the list, since they may be the first to
    /// come back. Returns whether the list has changed.
    pub(crate) fn learn(&mut self, topology: &Topology) -> bool {
        let up = topology.hubs.iter().take(MAX_HUBS).enumerate().map(|(index, address)| {
            let known_as = || self.0.iter().find(|hub| hub.address == *address)?.name.clone();
            KnownHub { name: topology.names.get(index).cloned().or_else(known_as), address: address.clone() }
        });
        let mut hubs: Vec<KnownHub> = up.collect();
        let mut unnamed_left = if topology.names.is_empty() { MAX_UNNAMED_AND_DOWN } else { 0 };
        for hub in self.0.iter().filter(|hub| !topology.hubs.contains(&hub.address)) {
            match &hub.name {
                Some(name) if topology.names.contains(name) || topology.forgotten.contains(name) => continue,
                Some(_) => {}
                None if unnamed_left == 0 => continue,
                None => unnamed_left -= 1,
            }
            hubs.push(hub.clone());
        }
        hubs.truncate(MAX_HUBS);
        std::mem::replace(&mut self.0, hubs) != self.0
    }
}

#[cfg(test)]
mod tests {
    use imip_wire::typed::Words;

    use super::*;

    fn learn(learnt: &mut LearntHubs, up: &str, forgotten: &[&str]) -> String {
        let up: Vec<KnownHub> = up.split(' ').map(|word| word.parse().unwrap()).collect();
        learnt.learn(&Topology {
            hubs: up.iter().map(|hub| hub.address.clone()).collect(),
            names: up.into_iter().filter_map(|hub| hub.name).collect(),
            forgotten: forgotten.iter().map(|name| name.parse().unwrap()).collect(),
        });
        Words(&LearntHubs::restore(learnt.addresses(), &learnt.names()).0).to_string()
    }

    #[test]
    fn a_hub_keeps_one_address_until_it_is_forgotten() {
        let mut learnt = LearntHubs::default();
        learn(&mut learnt, "h1=a:1 h2=b:1 h3=c:1", &[]);
        assert_eq!(learn(&mut learnt, "h2=b:2 h1=a:1", &[]), "h2=b:2 h1=a:1 h3=c:1");
        assert_eq!(learn(&mut learnt, "h1=a:1", &["h3"]), "h1=a:1 h2=b:2");
    }

    #[test]
    fn addresses_without_names_do_not_pile_up() {
        let mut learnt = LearntHubs::default();
        (1..60).for_each(|port| drop(learn(&mut learnt, &format!("a:1 b:{port}"), &[])));
        assert_eq!(learn(&mut learnt, "a:1", &[]), "a:1 b:59 b:58 b:57 b:56 b:55 b:54");
        assert_eq!(learn(&mut learnt, "h1=a:1", &[]), "h1=a:1");
    }
}
