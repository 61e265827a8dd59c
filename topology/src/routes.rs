//! The way to each hub.

use std::collections::{BTreeMap, VecDeque};

use imip_wire::Name;
use imip_wire::machine::LinkId;

use crate::Record;

/// How a hub is reached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// The link to send on.
    pub link: LinkId,
    /// The hub at its other end.
    pub next: Name,
    /// How many links lie between us and the hub.
    pub hops: u32,
}

/// The shortest routes from `me`, over our own links and those that the records list. A draining hub relays nothing.
pub(crate) fn shortest<'a>(
    me: &Name,
    own_links: impl Iterator<Item = (LinkId, &'a Name)>,
    records: &BTreeMap<Name, Record>,
) -> BTreeMap<Name, Route> {
    let direct = own_links.map(|(link, hub)| (hub.clone(), Route { link, next: hub.clone(), hops: 1 }));
    let mut routes: BTreeMap<Name, Route> = direct.collect();
    let mut frontier: VecDeque<(Name, Route)> = routes.clone().into_iter().collect();
    while let Some((hub, route)) = frontier.pop_front() {
        let relays_to = records.get(&hub).filter(|record| !record.head.draining).map(|record| &record.head.links);
        for further in relays_to.into_iter().flatten() {
            if further != me && !routes.contains_key(further) {
                let route = Route { hops: route.hops + 1, ..route.clone() };
                routes.insert(further.clone(), route.clone());
                frontier.push_back((further.clone(), route));
            }
        }
    }
    routes
}
