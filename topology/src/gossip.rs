//! Spreads the hubs' records.
//!
//! A hub takes each record from one source: the next hub on its route to the owner, which in a full mesh is the owner
//! itself. A `digest` tells the source which records are wanted and how old the copies are. The source sends those
//! that are behind whole, and from then on every change. A change therefore costs one message for each hub. A copy that
//! skips a version asks again, and digests are repeated now and then to repair whatever else was missed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use imip_wire::control::{AddServer, Digest, HubRecord, RemoveServer, Stamp, UpdateServer};
use imip_wire::machine::{LinkId, Outbox};
use imip_wire::typed::Pair;
use imip_wire::{Address, Failure, Instant, Kind, Message, Name, ServerId, Typed};

use crate::{Directory, Record, RoundTrip, Route, Server, routes};

const DIGEST_EVERY: Duration = Duration::from_secs(20);
const MAX_SERVERS_PER_HUB: usize = 1 << 16;

struct Neighbour {
    hub: Name,
    /// The records that it takes from us.
    subscribed: BTreeSet<Name>,
    /// The records that we last asked it for.
    wanted: Vec<Name>,
    /// We have seen a gap and sent a digest, so the changes that follow the gap need no further one.
    repairing: bool,
    /// The servers of a whole record that it is in the middle of sending.
    arriving: BTreeMap<ServerId, Arc<Server>>,
    round_trip: RoundTrip,
}

/// One hub's copy of every reachable hub's record, and the routes and the directory that follow from them.
pub struct Gossip {
    /// The servers that requests can be sent to.
    pub directory: Directory,
    me: Name,
    own: Record,
    copies: BTreeMap<Name, Record>,
    neighbours: BTreeMap<LinkId, Neighbour>,
    routes: BTreeMap<Name, Route>,
    next_digest: Instant,
    heads_changed: bool,
}

impl Gossip {
    /// A hub that knows only itself. `incarnation` is greater than at any earlier start.
    pub fn new(me: Name, address: Address, incarnation: u64) -> Self {
        let head = HubRecord {
            hub: me.clone(),
            stamp: Stamp { incarnation, version: 0 },
            whole: false,
            address,
            links: Vec::new(),
            stored: None,
            not_caching: None,
            draining: false,
            cpu_percent: 0,
            room: None,
            loads: Vec::new(),
        };
        Self {
            directory: Directory::default(),
            me,
            own: Record { head, servers: BTreeMap::new() },
            copies: BTreeMap::new(),
            neighbours: BTreeMap::new(),
            routes: BTreeMap::new(),
            next_digest: Instant::ZERO,
            heads_changed: false,
        }
    }

    /// Our own record.
    pub fn own(&self) -> &Record {
        &self.own
    }

    /// The record of a reachable hub, or our own.
    pub fn record(&self, hub: &Name) -> Option<&Record> {
        if *hub == self.me { Some(&self.own) } else { self.copies.get(hub) }
    }

    /// Our own record and those of the reachable hubs.
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        [&self.own].into_iter().chain(self.copies.values())
    }

    /// The way to another hub.
    pub fn route(&self, hub: &Name) -> Option<&Route> {
        self.routes.get(hub)
    }

    /// Whether `hub` is us, or has a route.
    pub fn reaches(&self, hub: &Name) -> bool {
        *hub == self.me || self.routes.contains_key(hub)
    }

    /// Whether a route or a record's head has changed since the last call.
    pub fn pop_changed(&mut self) -> bool {
        std::mem::take(&mut self.heads_changed)
    }

    /// A link to a hub has been welcomed.
    pub fn add_link(&mut self, out: &mut Outbox, now: Instant, link: LinkId, hub: Name) {
        let (subscribed, wanted, arriving, round_trip) = Default::default();
        self.neighbours.insert(link, Neighbour { hub, subscribed, wanted, repairing: false, arriving, round_trip });
        self.reroute(out, now);
    }

    /// A link to a hub has closed.
    pub fn remove_link(&mut self, out: &mut Outbox, now: Instant, link: LinkId) {
        if self.neighbours.remove(&link).is_some() {
            self.reroute(out, now);
        }
    }

    /// Takes in how long the hub on `link` took to answer a heartbeat.
    pub fn observe_round_trip(&mut self, link: LinkId, sample: Duration) {
        if self.neighbours.get_mut(&link).is_some_and(|neighbour| neighbour.round_trip.observe(sample)) {
            self.update_round_trips();
        }
    }

    /// Brings our own head up to date, and announces it if it has changed.
    pub fn update_head(&mut self, out: &mut Outbox, edit: impl FnOnce(&mut HubRecord)) {
        let mut head = self.own.head.clone();
        head.links = self.routes.iter().filter(|(_, route)| route.hops == 1).map(|(hub, _)| hub.clone()).collect();
        edit(&mut head);
        if head != self.own.head {
            head.stamp = head.stamp.next();
            self.publish(out, &self.me, &head.to_message());
            self.own.head = head;
            self.heads_changed = true;
        }
    }

    /// Adds one of our own servers, or changes it.
    pub fn set_server(&mut self, out: &mut Outbox, now: Instant, id: &ServerId, server: Server) {
        let (hub, stamp) = (self.me.clone(), self.own.head.stamp.next());
        let message = match self.own.servers.get(id) {
            Some(old) if **old == server => return,
            Some(old) if Arc::ptr_eq(&old.customers, &server.customers) => {
                let Server { mids, not_caching, round_trip, .. } = server;
                let (id, serves) = (id.clone(), server.type_words());
                UpdateServer { hub, stamp, id, mids, serves, not_caching, round_trip }.to_message()
            }
            _ => server.to_message(&hub, id, Some(stamp)),
        };
        let server = Arc::new(server);
        self.directory.list(now, &self.me, 0, id, server.clone());
        self.own.servers.insert(id.clone(), server);
        self.own.head.stamp = stamp;
        self.publish(out, &self.me, &message);
    }

    /// Withdraws one of our own servers.
    pub fn remove_server(&mut self, out: &mut Outbox, now: Instant, id: &ServerId) {
        if self.own.servers.remove(id).is_some() {
            self.directory.unlist(now, &self.me, id);
            self.own.head.stamp = self.own.head.stamp.next();
            let ServerId { deployment, server } = id.clone();
            let message = RemoveServer { hub: self.me.clone(), stamp: self.own.head.stamp, deployment, server };
            self.publish(out, &self.me, &message.to_message());
        }
    }

    /// Takes in a `digest`, `hub_record`, `add_server`, `update_server` or `remove_server`.
    pub fn receive(&mut self, out: &mut Outbox, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        match message.kind {
            Kind::Digest => self.serve_digest(out, link, Digest::from_message(message)?),
            Kind::HubRecord => {
                let head = HubRecord::from_message(message)?;
                if head.whole {
                    self.handle_whole(out, now, link, head);
                } else if self.advance(out, link, &head.hub, head.stamp, message) {
                    self.handle_head(out, now, head);
                }
            }
            Kind::AddServer => {
                let add = AddServer::from_message(message)?;
                let (hub, stamp) = (add.hub.clone(), add.stamp);
                let (id, server) = Server::from_message(add);
                if let Some(stamp) = stamp {
                    if self.advance(out, link, &hub, stamp, message) {
                        self.handle_server(now, &hub, id, Some(server));
                    }
                } else if let Some(from) = self.neighbours.get_mut(&link)
                    && from.arriving.len() < MAX_SERVERS_PER_HUB
                {
                    from.arriving.insert(id, Arc::new(server));
                }
            }
            Kind::UpdateServer => {
                let UpdateServer { hub, stamp, id, mids, serves, not_caching, round_trip } =
                    UpdateServer::from_message(message)?;
                if self.advance(out, link, &hub, stamp, message) {
                    let old = self.copies.get(&hub).and_then(|record| record.servers.get(&id));
                    let new = old.map(|old| Server {
                        mids,
                        serves: Server::types(serves),
                        not_caching,
                        round_trip,
                        ..(**old).clone()
                    });
                    self.handle_server(now, &hub, id, new);
                }
            }
            Kind::RemoveServer => {
                let RemoveServer { hub, stamp, deployment, server } = RemoveServer::from_message(message)?;
                if self.advance(out, link, &hub, stamp, message) {
                    self.handle_server(now, &hub, ServerId { deployment, server }, None);
                }
            }
            _ => return Err(Failure::unexpected(&message.kind)),
        }
        Ok(())
    }

    /// Repeats the digests, if that is due.
    pub fn repair(&mut self, out: &mut Outbox, now: Instant) {
        if self.next_digest <= now {
            self.next_digest = now + DIGEST_EVERY;
            for (link, neighbour) in &mut self.neighbours {
                neighbour.repairing = false;
                out.tell(*link, &digest(&neighbour.wanted, &self.copies));
            }
        }
    }

    fn serve_digest(&mut self, out: &mut Outbox, link: LinkId, Digest { want }: Digest) {
        let Some(neighbour) = self.neighbours.get_mut(&link) else { return };
        let wanted: BTreeSet<Name> = want.iter().map(|Pair(hub, _)| hub.clone()).collect();
        let is_repair = wanted == neighbour.subscribed;
        let before = std::mem::replace(&mut neighbour.subscribed, wanted);
        // A hub that is joining changes its list with each new link, while the records that it asked for earlier are
        // still on their way. Sending those again would cost every server once for every hub.
        for Pair(hub, theirs) in want.iter().filter(|Pair(hub, _)| is_repair || !before.contains(hub)) {
            let is_behind = |ours: Stamp| ours > *theirs || (*hub == self.me && ours != *theirs);
            let record = self.record(hub).filter(|record| is_behind(record.head.stamp));
            record.into_iter().flat_map(Record::to_messages).for_each(|message| out.send(link, message));
        }
    }

    /// Whether a change is the next for our copy. If so the copy is stamped and the change passed on.
    fn advance(&mut self, out: &mut Outbox, link: LinkId, hub: &Name, stamp: Stamp, change: &Message) -> bool {
        match self.copies.get_mut(hub).map(|copy| &mut copy.head.stamp) {
            Some(ours) if ours.next() == stamp => {
                *ours = stamp;
                self.publish(out, hub, change);
                return true;
            }
            Some(ours) if stamp <= *ours => {}
            _ => {
                if let Some(source) = self.neighbours.get_mut(&link).filter(|from| from.wanted.contains(hub))
                    && !std::mem::replace(&mut source.repairing, true)
                {
                    out.tell(link, &digest(&source.wanted, &self.copies));
                }
            }
        }
        false
    }

    fn handle_whole(&mut self, out: &mut Outbox, now: Instant, link: LinkId, head: HubRecord) {
        let Some(source) = self.neighbours.get_mut(&link) else { return };
        source.repairing = false;
        let (hub, servers) = (head.hub.clone(), std::mem::take(&mut source.arriving));
        let ours = self.copies.get(&hub).map(|copy| copy.head.stamp);
        // The owner is believed even if its incarnation has gone backwards.
        let reborn = source.hub == hub && ours.is_some_and(|ours| ours.incarnation != head.stamp.incarnation);
        if !self.routes.contains_key(&hub) || (ours >= Some(head.stamp) && !reborn) {
            return;
        }
        let record = Record { head: HubRecord { whole: false, ..head }, servers };
        record.to_messages().for_each(|message| self.publish(out, &hub, &message));
        self.directory.list_hub(now, &hub, self.listed_at(&record), &record);
        self.copies.insert(hub, record);
        self.reroute(out, now);
    }

    fn handle_head(&mut self, out: &mut Outbox, now: Instant, head: HubRecord) {
        let Some(copy) = self.copies.get_mut(&head.hub) else { return };
        let moves_routes = head.links != copy.head.links || head.draining != copy.head.draining;
        self.directory.set_loads(&head.hub, &copy.head.loads, &head.loads);
        copy.head = head;
        self.heads_changed = true;
        if moves_routes {
            self.reroute(out, now);
        }
    }

    fn handle_server(&mut self, now: Instant, hub: &Name, id: ServerId, server: Option<Server>) {
        let hops = self.copies.get(hub).and_then(|copy| self.listed_at(copy));
        let Some(copy) = self.copies.get_mut(hub) else { return };
        match server.map(Arc::new) {
            Some(server) if copy.servers.len() < MAX_SERVERS_PER_HUB => {
                hops.into_iter().for_each(|hops| self.directory.list(now, hub, hops, &id, server.clone()));
                copy.servers.insert(id, server);
            }
            _ => {
                self.directory.unlist(now, hub, &id);
                copy.servers.remove(&id);
            }
        }
    }

    /// How far away a record's servers are, if requests may be sent to them.
    fn listed_at(&self, record: &Record) -> Option<u32> {
        self.routes.get(&record.head.hub).filter(|_| !record.head.draining).map(|route| route.hops)
    }

    fn reroute(&mut self, out: &mut Outbox, now: Instant) {
        let own_links = self.neighbours.iter().map(|(link, neighbour)| (*link, &neighbour.hub));
        self.routes = routes::shortest(&self.me, own_links, &self.copies);
        self.heads_changed = true;
        for (hub, copy) in &self.copies {
            let hops = self.listed_at(copy);
            if self.directory.hops_to(hub) != hops {
                self.directory.list_hub(now, hub, hops, copy);
            }
        }
        self.copies.retain(|hub, _| self.routes.contains_key(hub));
        self.update_round_trips();
        let mut wanted: BTreeMap<LinkId, Vec<Name>> = BTreeMap::new();
        self.routes.iter().for_each(|(hub, route)| wanted.entry(route.link).or_default().push(hub.clone()));
        for (link, neighbour) in &mut self.neighbours {
            let wanted = wanted.remove(link).unwrap_or_default();
            if wanted != neighbour.wanted {
                out.tell(*link, &digest(&wanted, &self.copies));
                neighbour.wanted = wanted;
            }
        }
    }

    /// A hub that is reached through others counts as being as far away as the first of them.
    fn update_round_trips(&mut self) {
        for (hub, route) in &self.routes {
            let round_trip = self.neighbours.get(&route.link).and_then(|next| next.round_trip.get());
            self.directory.set_round_trip(hub, round_trip.unwrap_or_default());
        }
    }

    fn publish(&self, out: &mut Outbox, hub: &Name, message: &Message) {
        let subscribers = self.neighbours.iter().filter(|(_, neighbour)| neighbour.subscribed.contains(hub));
        subscribers.for_each(|(link, _)| out.send(*link, message.clone()));
    }
}

fn digest(wanted: &[Name], copies: &BTreeMap<Name, Record>) -> Digest {
    let stamp = |hub| copies.get(hub).map_or_else(Stamp::default, |copy: &Record| copy.head.stamp);
    Digest { want: wanted.iter().map(|hub| Pair(hub.clone(), stamp(hub))).collect() }
}
