//! A request's stay at one node, from its arrival to its one answer.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use foldhash::HashMap;
use imip_wire::control::{Busy, Retry, RoundId};
use imip_wire::machine::{LinkId, Outbox, ReplyTo};
use imip_wire::report::{Outcome, Stats, Status};
use imip_wire::{Code, Failure, HOP_PREFIX, Instant, Key, Kind, Loss, MAX_MIDS_PER_REQUEST, Message, Now};
use imip_wire::{Pattern, Request, Response, Table, Typed};

use crate::bars::Bars;
use crate::store::Store;
use crate::{Ask, Caller, InFlight, Place, RequestId};

/// What becomes of the requests that waited on a fetch which brought nothing to share.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Waiters {
    /// The fetch never got its answer, so one of them fetches for the rest.
    ElectAnother,
    /// The answer was not cacheable, so each needs its own.
    GoSideBySide,
}

/// Takes in requests and sees that each gets exactly one answer: from the store, from an equal request's fetch, or
/// from wherever the node sends it.
pub struct Desk {
    /// What each link has outstanding. The node counts its cleans in here too.
    pub in_flight: InFlight,
    /// What has been done. Likewise.
    pub tally: Stats,
    node: String,
    store: Store,
    bars: Bars,
    lease_until: Instant,
    asks: Table<Ask>,
    /// The fetches that may be joined and stored. To bar a fetch is to take it out of here, for good.
    fetches: HashMap<Key, RequestId>,
    to_send: VecDeque<RequestId>,
}

impl Desk {
    /// A desk that signs its hits with `node`. It has no lease yet.
    pub fn new(node: String, cache_bytes: u64) -> Self {
        Self {
            in_flight: InFlight::default(),
            tally: Stats::default(),
            node,
            store: Store::new(cache_bytes),
            bars: Bars::default(),
            lease_until: Instant::ZERO,
            asks: Table::default(),
            fetches: HashMap::default(),
            to_send: VecDeque::new(),
        }
    }

    /// The answer to a mid's `request` that is nothing but the key of a much-read entry, found without reading it.
    pub fn answer_hot(&mut self, now: Instant, request: &Message) -> Option<Message> {
        if !self.has_lease(now) || !request.body.is_empty() || request.my_ref.is_none() {
            return None;
        }
        let Response { fields, body, .. } = self.store.get_hot(now, &request.fields)?;
        let hit = Message::with_fields(Kind::Response, fields.clone()).with_body(body.clone());
        self.tally.count_request(Outcome::Hit, Duration::ZERO);
        Some(hit.answering(request.my_ref.clone()))
    }

    /// Takes in a request that may use the cache.
    pub fn take(&mut self, out: &mut Outbox, now: Instant, asker: ReplyTo, caller: Caller, request: Request) {
        if let Some(hit) = self.look_up(now, &request) {
            self.tally.count_request(Outcome::Hit, Duration::ZERO);
            return out.answer(asker, response_for(caller, hit));
        }
        let id = self.enter(now, asker, caller, request);
        self.join_or_fetch(now, id);
    }

    /// Takes in a request that has reached its server, and so is past every cache.
    pub fn take_for_serving(&mut self, now: Instant, asker: ReplyTo, request: Request) {
        let id = self.enter(now, asker, Caller::Hub, request);
        self.to_send.push_back(id);
    }

    /// The next request that the node must send on or queue.
    pub fn pop_to_send(&mut self, out: &mut Outbox, now: Instant) -> Option<RequestId> {
        loop {
            let id = self.to_send.pop_front()?;
            match self.asks.get(id) {
                Some(ask) if ask.abandoned => self.end(out, now, id, None, Waiters::ElectAnother),
                Some(_) => return Some(id),
                None => {}
            }
        }
    }

    /// A request that has not been answered yet.
    pub fn get(&self, id: RequestId) -> Option<&Ask> {
        self.asks.get(id)
    }

    /// Notes that the node has sent a request on.
    pub fn sent(&mut self, id: RequestId, place: Place) {
        if let Some(ask) = self.asks.get_mut(id) {
            ask.place = place;
        }
    }

    /// The request has come back without having been carried out, and is to be sent again.
    pub fn send_again(&mut self, id: RequestId) {
        self.sent(id, Place::Here);
        self.to_send.push_back(id);
    }

    /// Something has died under the request. It is sent again if that is safe and this node's to decide.
    pub fn lost(&mut self, out: &mut Outbox, now: Instant, id: RequestId, loss: Loss) {
        let Some(ask) = self.asks.get_mut(id) else { return };
        ask.servers_lost += u32::from(loss == Loss::Server);
        let error = match ask.caller {
            Caller::Hub => loss.to_message(),
            _ if !ask.request.is_repeatable() || ask.servers_lost >= MAX_MIDS_PER_REQUEST => {
                loss.failure().to_message()
            }
            _ => {
                self.tally.retries += 1;
                return self.send_again(id);
            }
        };
        self.end(out, now, id, Some((Outcome::Lost, error)), Waiters::ElectAnother);
    }

    /// Answers with the next hop's response, and stores and shares it if it is cacheable.
    pub fn respond(&mut self, out: &mut Outbox, now: Now, id: RequestId, mut response: Response) {
        let Some(ask) = self.asks.get_mut(id) else { return };
        let caller = ask.caller;
        let life = response.cache_until.and_then(|until| until.since_epoch().checked_sub(now.wall.since_epoch()));
        let life = life.map(|life| life.min(response.ttl_left.unwrap_or(life))).filter(|life| !life.is_zero());
        if response.cache_until.is_some() {
            // The next daemon's wall clock may have stepped since the last heartbeat, so it is told what we make of it.
            response.ttl_left = Some(life.unwrap_or_default());
        }
        if let Some(life) = life {
            let waiters = std::mem::take(&mut ask.waiters);
            if self.fetches.get(&ask.request.key) == Some(&id) {
                let mut fields = response.fields.without(|key| key == "cache_hit").to_builder();
                fields.push("cache_hit", &self.node);
                let stored = Response { fields: fields.finish(), ..response.clone() };
                self.store.insert(now.mono, ask.request.key.clone(), stored, life);
            }
            // They joined before any bar, so no clean that was confirmed before they asked can have missed this.
            for waiter in waiters {
                let shared =
                    self.asks.get(waiter).map(|ask| (Outcome::Shared, response_for(ask.caller, response.clone())));
                self.end(out, now.mono, waiter, shared, Waiters::GoSideBySide);
            }
        }
        self.end(out, now.mono, id, Some((Outcome::Fetched, response_for(caller, response))), Waiters::GoSideBySide);
    }

    /// Answers with an `error` from the next hop, keeping its fields and body.
    pub fn pass_error(&mut self, out: &mut Outbox, now: Instant, id: RequestId, error: Message) {
        let Some(code) = error.fields.get("code").and_then(|code| code.parse().ok()).map(Code) else {
            return self.fail(out, now, id, &Failure::from_message(&error));
        };
        let fields = error.fields.without(|key| key.starts_with(HOP_PREFIX) || key == "not_taken");
        self.end_with_error(out, now, id, code, Message { fields, my_ref: None, ..error });
    }

    /// Answers with an error of this node's own.
    pub fn fail(&mut self, out: &mut Outbox, now: Instant, id: RequestId, failure: &Failure) {
        self.end_with_error(out, now, id, failure.code, failure.to_message());
    }

    /// Gives a request that has not been carried out back to the daemon that sent it.
    pub fn hand_back(&mut self, out: &mut Outbox, now: Instant, id: RequestId, retry: Option<Retry>) {
        self.end(out, now, id, Some((Outcome::Busy, Busy { retry }.to_message())), Waiters::ElectAnother);
    }

    /// Ends a request with an answer that the node has made itself.
    pub fn end_with_error(&mut self, out: &mut Outbox, now: Instant, id: RequestId, code: Code, error: Message) {
        let waiters = if code == Code::TIMED_OUT { Waiters::ElectAnother } else { Waiters::GoSideBySide };
        self.end(out, now, id, Some((code.into(), error)), waiters);
    }

    /// Drops the requests of a link that has closed, and returns them. Those already sent on run their course, since
    /// others may be waiting on them.
    pub fn abandon(&mut self, out: &mut Outbox, now: Instant, link: LinkId) -> Vec<RequestId> {
        let ids =
            if self.in_flight.of(link).messages == 0 { Vec::new() } else { self.select(|ask| ask.asker.link == link) };
        // Youngest first, so that waiters are gone before the fetches that they would be elected to take over.
        for id in ids.iter().rev() {
            match self.asks.get_mut(*id) {
                Some(ask) if matches!(ask.place, Place::AtHub | Place::AtServer) => ask.abandoned = true,
                _ => self.end(out, now, *id, None, Waiters::ElectAnother),
            }
        }
        ids
    }

    /// The requests that are `wanted`, oldest first.
    pub fn select(&self, wanted: impl Fn(&Ask) -> bool) -> Vec<RequestId> {
        self.asks.select(wanted)
    }

    /// A request whose time is up. The node must end it.
    pub fn expired(&self, now: Instant) -> Option<RequestId> {
        self.asks.expired(now)
    }

    /// Lets the cache be used until then, and no longer.
    pub fn set_lease(&mut self, until: Instant) {
        self.lease_until = until;
    }

    /// Whether the cache may be used.
    pub fn has_lease(&self, now: Instant) -> bool {
        now < self.lease_until
    }

    /// Drops what matches, and bars the fetches that match, both those in flight and those that start before `until`.
    pub fn begin_round(&mut self, now: Instant, round: RoundId, pattern: &Pattern, until: Instant) {
        self.bars.raise(round, pattern, until);
        self.clean(now, pattern);
    }

    /// Lifts a round's bar from fetches that start from now on.
    pub fn end_round(&mut self, round: RoundId) {
        self.bars.lift(round);
    }

    /// Drops everything and bars every fetch in flight, for a node that may have missed a clean.
    pub fn empty(&mut self, now: Instant) {
        self.clean(now, &Pattern::everything());
    }

    /// Does the housekeeping that is due.
    pub fn tidy(&mut self, now: Instant) {
        self.store.sweep(now);
        self.bars.drop_lapsed(now);
    }

    /// When [`Desk::expired`] or [`Desk::tidy`] next has something to do.
    pub fn deadline(&self) -> Instant {
        self.asks.deadline().min(self.store.deadline()).min(self.bars.deadline())
    }

    /// Whether every request has been answered.
    pub fn is_clear(&self) -> bool {
        self.asks.is_empty()
    }

    /// The desk's part of the node's status.
    pub fn status(&self) -> Status {
        let mut status = Status { node: self.node.clone(), tally: self.tally.clone(), ..Status::default() };
        (status.cache_entries, status.cache_bytes) = self.store.size();
        status.queues.requests = self.asks.len() as u64;
        status.queues.fetches = self.fetches.len() as u64;
        status.queues.rounds = self.bars.len() as u64;
        status
    }

    fn clean(&mut self, now: Instant, pattern: &Pattern) {
        self.store.clean(now, pattern);
        self.fetches.retain(|key, _| !pattern.matches(key));
    }

    fn look_up(&mut self, now: Instant, request: &Request) -> Option<Response> {
        (request.body.is_empty() && self.has_lease(now)).then(|| self.store.get(now, &request.key))?
    }

    fn enter(&mut self, now: Instant, asker: ReplyTo, caller: Caller, request: Request) -> RequestId {
        self.in_flight.take(asker.link, request.bytes());
        let (place, waiters) = (Place::Here, BTreeSet::new());
        let ask = Ask { asker, caller, request, arrived: now, place, waiters, servers_lost: 0, abandoned: false };
        self.asks.insert(ask.deadline(), ask)
    }

    fn join_or_fetch(&mut self, now: Instant, id: RequestId) {
        let Some(Ask { request, caller, .. }) = self.asks.get(id) else { return };
        if request.body.is_empty() && !request.hop.uncoalesced && self.has_lease(now) {
            let from_hub = *caller == Caller::Hub;
            match self.fetches.get(&request.key).copied() {
                Some(fetch) => {
                    // Two hubs that each waited on the other's fetch would wait for ever.
                    if let Some(fetcher) = self.asks.get_mut(fetch).filter(|ask| !from_hub || ask.place != Place::AtHub)
                    {
                        fetcher.waiters.insert(id);
                        return self.sent(id, Place::Behind(fetch));
                    }
                }
                None if self.bars.covers(now, &request.key) => {}
                None => drop(self.fetches.insert(request.key.clone(), id)),
            }
        }
        self.send_again(id);
    }

    /// The one way out for a request that has entered.
    fn end(
        &mut self,
        out: &mut Outbox,
        now: Instant,
        id: RequestId,
        answer: Option<(Outcome, Message)>,
        then: Waiters,
    ) {
        let Some(ask) = self.asks.remove(id) else { return };
        self.in_flight.release(ask.asker.link, ask.request.bytes());
        if let Place::Behind(fetch) = ask.place {
            self.asks.get_mut(fetch).map(|fetcher| fetcher.waiters.remove(&id));
        } else if self.fetches.get(&ask.request.key) == Some(&id) {
            self.fetches.remove(&ask.request.key);
        }
        if let Some((outcome, message)) = answer.filter(|_| !ask.abandoned) {
            self.tally.count_request(outcome, now - ask.arrived);
            out.answer(ask.asker, message);
        }
        let mut waiters: Vec<RequestId> = ask.waiters.into_iter().collect();
        if then == Waiters::ElectAnother {
            // The most patient goes first and so becomes the fetcher: it will outlast the others.
            waiters.sort_by_key(|waiter| std::cmp::Reverse(self.asks.get(*waiter).map(Ask::deadline)));
        }
        for waiter in waiters {
            if let Some(ask) = self.asks.get_mut(waiter) {
                ask.request.hop.uncoalesced = then == Waiters::GoSideBySide;
                self.join_or_fetch(now, waiter);
            }
        }
    }
}

fn response_for(caller: Caller, response: Response) -> Message {
    if caller == Caller::Plain { response.into_message() } else { response.into_hop_message() }
}
