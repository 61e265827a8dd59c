//! The servers of one deployment, filed so that a request looks only at those that could take it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use imip_wire::{Instant, Name, ServerId};

use crate::destination::lower_case;
use crate::{Destination, Server};

/// Counts requests in flight. Each request holds a clone, so none can be left uncounted or counted for ever.
#[derive(Clone, Debug, Default)]
pub(crate) struct InFlightCount(Arc<()>);

impl InFlightCount {
    pub(crate) fn count(&self) -> u64 {
        Arc::strong_count(&self.0) as u64 - 1
    }
}

/// How many requests of one type we have in flight at one server, and whether it may be sent more.
#[derive(Default)]
pub(crate) struct TypeState {
    pub(crate) capacity: u32,
    pub(crate) in_flight: InFlightCount,
    pub(crate) closed_until: Instant,
    pub(crate) crowded_until: Instant,
    /// The requests that have timed out there since one was last answered, and when the latest did.
    pub(crate) timeouts: (u32, Instant),
}

/// One server at one hub.
pub(crate) struct Listing {
    pub(crate) id: ServerId,
    pub(crate) hub: Name,
    pub(crate) hops: u32,
    /// The round trip from us to its hub.
    pub(crate) hub_round_trip: Duration,
    pub(crate) server: Arc<Server>,
    pub(crate) types: BTreeMap<Arc<str>, TypeState>,
    pub(crate) in_flight: InFlightCount,
    /// The requests in flight at it from all hubs, as its own hub last reported.
    pub(crate) reported_load: u32,
    pub(crate) last_turn: u64,
    /// The same server is listed at another hub, which it joined later.
    superseded: bool,
}

impl Listing {
    fn new(id: ServerId, hub: Name, server: Arc<Server>) -> Self {
        let (types, in_flight, hub_round_trip) = Default::default();
        Self {
            id,
            hub,
            hops: 0,
            hub_round_trip,
            server,
            types,
            in_flight,
            reported_load: 0,
            last_turn: 0,
            superseded: false,
        }
    }

    /// The round trip from us to the server.
    pub(crate) fn distance(&self) -> Duration {
        self.hub_round_trip.saturating_add(self.server.round_trip.unwrap_or_default())
    }

    pub(crate) fn takes(&self, destination: &Destination<'_>) -> bool {
        let is_eligible = if destination.only_here { self.hops == 0 } else { !self.superseded };
        is_eligible && destination.is_served_by(&self.id, &self.server)
    }
}

/// Tells a deployment's listings apart. An older one has a lower number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ListingId(u64);

/// The listings under each word.
#[derive(Default)]
struct WordIndex(HashMap<String, BTreeSet<ListingId>>);

impl WordIndex {
    fn get(&self, word: &str) -> impl Iterator<Item = ListingId> + use<'_> {
        self.0.get(word).into_iter().flatten().copied()
    }

    fn insert(&mut self, word: &str, number: ListingId) {
        self.0.entry(word.to_owned()).or_default().insert(number);
    }

    fn remove(&mut self, word: &str, number: ListingId) {
        if self.0.get_mut(word).is_some_and(|numbers| numbers.remove(&number) && numbers.is_empty()) {
            self.0.remove(word);
        }
    }
}

#[derive(Default)]
pub(crate) struct Deployment {
    pub(crate) listings: HashMap<ListingId, Listing>,
    /// By the server's name in lower case.
    by_name: WordIndex,
    by_type: WordIndex,
    last_number: ListingId,
}

impl Deployment {
    /// The listings with the server's name that the destination gives, or else those that serve its type.
    pub(crate) fn candidates(&self, destination: &Destination<'_>) -> impl Iterator<Item = (ListingId, &Listing)> {
        let numbers = match &destination.server {
            Some(name) => self.by_name.get(&lower_case(name)),
            None => self.by_type.get(&destination.kind),
        };
        numbers.filter_map(|number| Some((number, self.listings.get(&number)?)))
    }

    /// A server's listing at each hub that has one.
    pub(crate) fn of_server(&self, id: &ServerId) -> impl Iterator<Item = (ListingId, &Listing)> {
        let numbers = self.by_name.get(&lower_case(id.server.as_str()));
        numbers.filter_map(move |number| Some((number, self.listings.get(&number).filter(|found| found.id == *id)?)))
    }

    pub(crate) fn get_mut(&mut self, hub: &Name, id: &ServerId) -> Option<&mut Listing> {
        self.listings.get_mut(&self.find(hub, id)?)
    }

    /// Takes in a server's description, and ends its pauses after `busy`. Returns the old description if it offered more.
    pub(crate) fn list(&mut self, hub: &Name, hops: u32, id: &ServerId, server: Arc<Server>) -> Option<Arc<Server>> {
        let number = self.find(hub, id).unwrap_or_else(|| {
            self.last_number.0 += 1;
            self.by_name.insert(&lower_case(id.server.as_str()), self.last_number);
            self.last_number
        });
        let new_listing = || Listing::new(id.clone(), hub.clone(), server.clone());
        let listing = self.listings.entry(number).or_insert_with(new_listing);
        let mut has_shrunk = !Arc::ptr_eq(&listing.server.customers, &server.customers);
        for (kind, _) in listing.types.extract_if(.., |kind, _| !server.serves.contains_key(&**kind)) {
            self.by_type.remove(&kind, number);
            has_shrunk = true;
        }
        for (kind, capacity) in &server.serves {
            let state = listing.types.entry(kind.as_str().into()).or_insert_with(|| {
                self.by_type.insert(kind, number);
                TypeState::default()
            });
            if std::mem::replace(&mut state.capacity, *capacity) != *capacity {
                // Other mids serve the type now.
                state.timeouts = Default::default();
            }
            state.closed_until = Instant::ZERO;
        }
        (listing.hops, listing.reported_load) = (hops, 0);
        let old = std::mem::replace(&mut listing.server, server);
        self.mark_superseded(id);
        has_shrunk.then_some(old)
    }

    /// Takes a server out, and returns what it offered.
    pub(crate) fn unlist(&mut self, hub: &Name, id: &ServerId) -> Option<Arc<Server>> {
        let number = self.find(hub, id)?;
        let gone = self.listings.remove(&number);
        debug_assert!(gone.is_some(), "the index names only listings that exist");
        let gone = gone?;
        self.by_name.remove(&lower_case(id.server.as_str()), number);
        gone.types.keys().for_each(|kind| self.by_type.remove(kind, number));
        self.mark_superseded(id);
        Some(gone.server)
    }

    fn find(&self, hub: &Name, id: &ServerId) -> Option<ListingId> {
        self.of_server(id).find(|(_, listing)| listing.hub == *hub).map(|(number, _)| number)
    }

    /// A mux that has crashed and come back at another hub stays listed at the old one until that notices.
    fn mark_superseded(&mut self, id: &ServerId) {
        let joinings: Vec<_> = self.of_server(id).map(|(number, listing)| (listing.server.since, number)).collect();
        for (since, number) in &joinings {
            if let Some(listing) = self.listings.get_mut(number) {
                listing.superseded = joinings.iter().any(|(other, _)| other > since);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use imip_wire::machine::Transport;
    use imip_wire::{Kind, Message, Request};

    use super::*;

    fn server(types: &[&str]) -> Arc<Server> {
        let (customers, serves) = (Arc::default(), types.iter().map(|kind| (kind.to_string(), 1)).collect());
        Arc::new(Server {
            customers,
            since: 0,
            transport: Transport::Quic,
            mids: 1,
            serves,
            not_caching: None,
            round_trip: None,
        })
    }

    fn candidates(deployment: &Deployment, kind: &str, server: &str) -> Vec<String> {
        let message = Message::new(Kind::Request).with("type", kind).with("identifier", "vic").with("server", server);
        let key = Request::from_message(&message).unwrap().key;
        deployment.candidates(&Destination::of(&key, None)).map(|(_, found)| found.id.server.to_string()).collect()
    }

    #[test]
    fn a_request_looks_only_at_the_server_that_it_names_or_those_that_serve_its_type() {
        let (mut deployment, hub) = (Deployment::default(), "h1".parse().unwrap());
        let ids: Vec<ServerId> = (0..1000).map(|number| format!("vic/Web{number}").parse().unwrap()).collect();
        for id in &ids {
            deployment.list(&hub, 0, id, server(&["commd", "object"]));
            deployment.list(&hub, 0, id, server(&["commd"]));
        }
        deployment.list(&hub, 0, &ids[7], server(&["commd", "object"]));
        assert_eq!(candidates(&deployment, "object", ""), ["Web7"]);
        assert_eq!(candidates(&deployment, "commd", "WEB500"), ["Web500"]);

        assert!(ids.iter().all(|id| deployment.unlist(&hub, id).is_some()));
        assert!(deployment.listings.is_empty() && deployment.by_name.0.is_empty() && deployment.by_type.0.is_empty());
    }
}
