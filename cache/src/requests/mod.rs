//! A request's stay at one node, from its arrival to its one answer.
//!
//! This file has the way in and the ways out. `coalescing.rs` lets equal requests share a fetch, and `fills.rs` has the
//! turns of `get_or_fill`. Whether an answer may be stored or shared is the [`LeasedCache`]'s decision alone.

mod coalescing;
mod fills;
mod pending;
mod recent;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use coalescing::{Flight, Waiters};
pub use fills::Question;
use foldhash::HashMap;
use imip_wire::control::{Busy, Retry};
use imip_wire::generations::{COPY_FIELD, CopyStamp};
use imip_wire::machine::{Action, LinkId, Outbox, ReplyTo, RequestId};
use imip_wire::report::{KeyReport, Outcome, Stats, Status};
use imip_wire::{Code, Failure, Instant, Key, Loss, MAX_MIDS_PER_REQUEST, MAX_TIMEOUT, Message, Now, Pattern};
use imip_wire::{Request, Response, Table, Typed, UnreadRequest, Why};
pub use pending::{Caller, PendingRequest, Place};
use recent::RecentReasons;

use crate::leased_cache::{Accept, Hit, is_replaced};
use crate::{InFlight, LeasedCache, Limits, MuxFilters, Permit, Source};

/// The fetches that renew expired copies are accounted to this link, which does not exist.
const RENEWALS: LinkId = LinkId(u64::MAX);
const MAX_RENEWALS: usize = 4096;

/// Takes in requests and sees that each gets exactly one answer: from the cache, from an equal request's fetch, or
/// from wherever the node sends it.
pub struct RequestTable {
    /// What each link has outstanding. The hub or mux also counts its cleans here.
    pub in_flight: InFlight,
    /// Request counters and latencies. The hub or mux also records its cleans here.
    pub stats: Stats,
    /// What a hub has handed to each of its muxes.
    pub filters: MuxFilters,
    pending: Table<PendingRequest, RequestId>,
    flights: HashMap<Key, Flight>,
    wait_timers: Table<RequestId>,
    recent: RecentReasons,
    /// The turns that each link holds.
    turns: InFlight,
    to_send: VecDeque<RequestId>,
}

impl RequestTable {
    /// An empty table.
    pub fn new(limits: Limits) -> Self {
        Self {
            in_flight: InFlight::default(),
            stats: Stats::default(),
            filters: MuxFilters::new(limits.filter_terms),
            pending: Table::default(),
            flights: HashMap::default(),
            wait_timers: Table::default(),
            recent: RecentReasons::default(),
            turns: InFlight::default(),
            to_send: VecDeque::new(),
        }
    }

    /// Takes in a `request` or `get_or_fill`. Returns true if it was a fresh hit, which leaves nothing else to do.
    #[inline]
    pub fn handle(
        &mut self,
        out: &mut Outbox,
        cache: &mut LeasedCache,
        now: Instant,
        from: (ReplyTo, Caller),
        request: Request,
    ) -> bool {
        let accept = if request.hop.renews { Accept::Fresh } else { Accept::WhileRevalidating };
        let hit = request.lookup().and_then(|it| cache.lookup(now, it, accept, from.1 == Caller::CachingMid));
        let is_fresh = hit.as_ref().is_some_and(|hit| !hit.is_stale);
        let is_to_renew = hit.is_some() && !is_fresh && !self.is_fetching(&request.key);
        // Only the asker of a `get_or_fill` can renew its copy, so the first one to find it expired gets the turn.
        let Some(hit) = hit.filter(|_| !(is_to_renew && request.fill.is_some())) else {
            let id = self.insert(cache, now, from, request);
            self.pending.get_mut(id).into_iter().for_each(|pending| pending.has_stale_copy = is_to_renew);
            self.join_or_fetch(out, now, id);
            return false;
        };
        let (reply_to, caller) = from;
        tracing::debug!(key = ?request.key.as_str(), stale = hit.is_stale, "hit");
        self.stats.count_hits(1);
        let answer = self.hit_for(reply_to.link, caller, &request.key, hit);
        out.answer(reply_to, answer);
        if is_to_renew {
            self.renew(cache, now, caller, request);
        }
        is_fresh
    }

    /// Appends to `out` the answers to a mid's requests, up to the first that is no fresh hit, and returns how many that
    /// were. The others must be decoded and go to [`RequestTable::handle`].
    pub fn encode_hits(
        &mut self,
        out: &mut Vec<u8>,
        cache: &mut LeasedCache,
        now: Instant,
        caller: Caller,
        requests: &[UnreadRequest],
    ) -> usize {
        debug_assert!(!caller.is_daemon(), "a daemon's answer has hop fields, and counts for its filter");
        cache.prefetch(requests);
        let is_answered = |request: &&UnreadRequest| {
            let hit = cache.lookup(now, request.lookup, Accept::Fresh, caller == Caller::CachingMid);
            hit.is_some_and(|hit| hit.encode(request, out))
        };
        let log = |request: &&UnreadRequest| {
            tracing::debug!(key = ?String::from_utf8_lossy(request.lookup.key), stale = false, "hit");
        };
        let hits = requests.iter().take_while(is_answered).inspect(log).count();
        self.stats.count_hits(hits as u64);
        hits
    }

    /// Takes in a request that has reached its server, and so is past every cache.
    pub fn handle_for_serving(&mut self, cache: &mut LeasedCache, now: Instant, reply_to: ReplyTo, request: Request) {
        let id = self.insert(cache, now, (reply_to, Caller::Hub), request);
        self.to_send.push_back(id);
    }

    /// The next request that the node must send on, queue, or give the turn for.
    #[inline]
    pub fn pop_to_send(&mut self, out: &mut Outbox, now: Instant) -> Option<RequestId> {
        loop {
            let id = self.to_send.pop_front()?;
            match self.pending.get(id) {
                Some(pending) if pending.place != Place::Here => {}
                Some(pending) if pending.is_abandoned => self.end(out, now, id, None, Waiters::ElectAnother),
                Some(_) => return Some(id),
                None => {}
            }
        }
    }

    /// A request that has not been answered yet.
    pub fn get(&self, id: RequestId) -> Option<&PendingRequest> {
        self.pending.get(id)
    }

    /// Notes that the node is sending a request on, which is when it takes its permit.
    pub fn sent(&mut self, cache: &mut LeasedCache, now: Instant, id: RequestId, place: Place) {
        if let Some(pending) = self.pending.get_mut(id) {
            tracing::debug!(key = ?pending.request.key.as_str(), to = ?place, "miss");
            (pending.place, pending.sent) = (place, cache.permit(now));
        }
    }

    /// The request has come back without having been carried out, and the node keeps it for now.
    pub fn came_back(&mut self, id: RequestId) {
        if let Some(pending) = self.pending.get_mut(id) {
            pending.place = Place::Here;
        }
    }

    /// The same, and it is to be sent again at once.
    pub fn send_again(&mut self, id: RequestId) {
        self.came_back(id);
        self.to_send.push_back(id);
    }

    /// Something has died under the request. It is sent again if that is safe and this node's to decide.
    pub fn lost(&mut self, out: &mut Outbox, cache: &mut LeasedCache, now: Instant, id: RequestId, loss: Loss) {
        let Some(pending) = self.pending.get_mut(id) else { return };
        pending.servers_lost += u32::from(loss == Loss::Server);
        if pending.caller == Caller::Hub {
            self.end(out, now, id, Some((Outcome::Lost, loss.to_message())), Waiters::ElectAnother);
        } else if !pending.request.is_repeatable() || pending.servers_lost >= MAX_MIDS_PER_REQUEST {
            self.fail(out, cache, now, id, &loss.failure());
        } else {
            self.stats.retries += 1;
            self.send_again(id);
        }
    }

    /// Answers with the next hop's `response` or `error`, and stores and shares it as far as the cache allows.
    pub fn respond(
        &mut self,
        out: &mut Outbox,
        cache: &mut LeasedCache,
        now: Now,
        id: RequestId,
        mut response: Response,
        source: Source,
    ) {
        if response.code.is_some_and(Code::is_outage)
            && self.answer_from_cache(out, cache, now.mono, id, Accept::IfError)
        {
            return;
        }
        let Some(pending) = self.pending.get_mut(id) else { return };
        let landing = cache.land(now, &pending.request, pending.sent, &mut response, source);
        pending.why.not_stored = landing.not_stored;
        if pending.request.body.is_empty() {
            self.recent.note(now.mono, &pending.request.key, landing.not_stored);
        }
        response.is_fenced = response.cache_until.is_some() && !landing.is_current();
        let then = match response.code {
            _ if landing.is_shareable => Waiters::ElectAnother,
            Some(code) if code == Code::TIMED_OUT || pending.request.fill.is_some() => Waiters::ElectAnother,
            _ => Waiters::GoSideBySide,
        };
        for waiter_id in self.waiters_of_key(id) {
            let Some(waiter) = self.pending.get_mut(waiter_id) else { continue };
            match landing.check_waiter(waiter.arrival) {
                Ok(()) if waiter.request.lookup().is_some_and(|it| is_replaced(it, response.fields.as_str())) => {}
                Ok(()) => {
                    let answer = self.answer_for(waiter_id, response.clone(), landing.stamp);
                    self.end(out, now.mono, waiter_id, answer.map(|answer| (Outcome::Shared, answer)), then);
                }
                Err(reason) => waiter.why.not_shared = Some(reason),
            }
        }
        let outcome = response.code.map_or(Outcome::Fetched, Outcome::from);
        let answer = self.answer_for(id, response, landing.stamp);
        self.end(out, now.mono, id, answer.map(|answer| (outcome, answer)), then);
    }

    /// Passes a mid's answer back to the hub that asked. The hubs decide what is cached of it.
    pub fn relay(&mut self, out: &mut Outbox, now: Now, id: RequestId, mut response: Response) {
        response.ttl_left = ttl_by_own_clock(now, &response);
        let outcome = response.code.map_or(Outcome::Fetched, Outcome::from);
        self.end(out, now.mono, id, Some((outcome, response.into_hop_message())), Waiters::GoSideBySide);
    }

    /// Answers with an error of this node's own, unless an expired copy may stand in.
    pub fn fail(&mut self, out: &mut Outbox, cache: &mut LeasedCache, now: Instant, id: RequestId, failure: &Failure) {
        if failure.code == Code::TIMED_OUT {
            self.note_timed_out_waiter(id);
            self.replace_outlasted_fetch(out, now, id);
        }
        if !(failure.code.is_outage() && self.answer_from_cache(out, cache, now, id, Accept::IfError)) {
            self.end_with_error(out, now, id, failure.code, failure.to_message());
        }
    }

    /// Gives a request that has not been carried out back to the daemon that sent it.
    pub fn hand_back(&mut self, out: &mut Outbox, now: Instant, id: RequestId, retry: Option<Retry>) {
        self.end(out, now, id, Some((Outcome::Busy, Busy { retry }.to_message())), Waiters::ElectAnother);
    }

    /// Ends a request with an `error` that the node has made itself.
    pub fn end_with_error(&mut self, out: &mut Outbox, now: Instant, id: RequestId, code: Code, error: Message) {
        let then =
            if matches!(code, Code::TIMED_OUT | Code::LOST) { Waiters::ElectAnother } else { Waiters::GoSideBySide };
        self.end(out, now, id, Some((code.into(), error)), then);
    }

    /// Drops the requests of a link that has closed, and returns them. Those already sent on run their course, since
    /// others may be waiting on them.
    pub fn abandon(&mut self, out: &mut Outbox, now: Instant, link: LinkId) -> Vec<RequestId> {
        self.release_turns_from(out, link);
        if self.in_flight.of(link).messages == 0 {
            return Vec::new();
        }
        let ids = self.select(|pending| pending.reply_to.link == link);
        // All are marked first, so that none of them is elected to fetch for the others.
        ids.iter().for_each(|id| self.pending.get_mut(*id).into_iter().for_each(|pending| pending.is_abandoned = true));
        for id in ids.iter().rev() {
            if self.pending.get(*id).is_some_and(|pending| !matches!(pending.place, Place::AtHub | Place::AtServer(_)))
            {
                self.end(out, now, *id, None, Waiters::ElectAnother);
            }
        }
        ids
    }

    /// The requests that are `wanted`, oldest first.
    pub fn select(&self, wanted: impl Fn(&PendingRequest) -> bool) -> Vec<RequestId> {
        self.pending.select(wanted)
    }

    /// Whether an answer may still come from a hub for a fetch that was sent before this permit was taken.
    pub fn awaits_hub_from_before(&self, permit: Permit) -> bool {
        self.pending.values().any(|pending| pending.place == Place::AtHub && pending.sent.precedes(permit))
    }

    /// The muxes that wait for something which one of these patterns names. A round visits them although they hold no
    /// match yet, so that their later requests do not queue behind a fetch that is fenced.
    pub(crate) fn muxes_fetching(&self, patterns: &[Pattern]) -> BTreeSet<LinkId> {
        let untagged: Vec<&Pattern> = patterns.iter().filter(|pattern| pattern.tags().len() == 0).collect();
        let from_muxes =
            self.pending.values().take_while(|_| !untagged.is_empty()).filter(|it| it.caller == Caller::Mux);
        let matching =
            from_muxes.filter(|pending| untagged.iter().any(|pattern| pattern.matches(&pending.request.key)));
        matching.map(|pending| pending.reply_to.link).collect()
    }

    /// A request whose time is up. The node must end it, or for a `get_or_fill` call [`RequestTable::expire_fill`].
    pub fn expired(&self, now: Instant) -> Option<(RequestId, &PendingRequest)> {
        self.pending.expired(now).and_then(|id| Some((id, self.pending.get(id)?)))
    }

    /// When [`RequestTable::expired`] or [`RequestTable::review_waits`] next has something to do.
    pub fn deadline(&self) -> Instant {
        self.pending.deadline().min(self.wait_timers.deadline())
    }

    /// Whether every request has been answered.
    pub fn is_clear(&self) -> bool {
        self.pending.is_empty()
    }

    /// The part of a node's status that is about its requests and its cache.
    pub fn status(&self, cache: &LeasedCache) -> Status {
        let mut status = Status { tally: self.stats.clone(), ..Status::default() };
        (status.cache_entries, status.cache_bytes, status.queues.rounds) = cache.size();
        status.queues.requests = self.pending.len() as u64;
        status.queues.fetches = self.flights.len() as u64;
        status
    }

    /// Whether a key is cached here, and if not, why.
    pub fn inspect(&self, cache: &LeasedCache, now: Instant, key: &Key) -> KeyReport {
        let keys = [false, true].map(|is_fill| key.for_fill(is_fill));
        let latest = keys.iter().filter_map(|key| self.recent.get(key)).max_by_key(|(_, at)| *at);
        KeyReport {
            is_fetching: keys.iter().any(|key| self.is_fetching(key)),
            not_stored: latest.map(|(reason, at)| (reason.to_string(), (now - at).as_secs_f64())),
            ..cache.inspect(now, key)
        }
    }

    fn insert(
        &mut self,
        cache: &mut LeasedCache,
        now: Instant,
        from: (ReplyTo, Caller),
        request: Request,
    ) -> RequestId {
        let ((reply_to, caller), permit) = (from, cache.permit(now));
        let (deadline, bytes) = (now + request.timeout, request.bytes());
        self.in_flight.acquire(reply_to.link, bytes);
        let pending = PendingRequest {
            reply_to,
            caller,
            request,
            arrived: now,
            place: Place::Here,
            deadline,
            arrival: permit,
            sent: permit,
            fetching_since: now,
            wait_timer: None,
            turn: None,
            has_stale_copy: false,
            why: Why::default(),
            bytes,
            servers_lost: 0,
            is_abandoned: false,
        };
        self.pending.insert(deadline, pending)
    }

    /// Starts the one fetch that renews an expired copy. Nobody waits for its answer.
    fn renew(&mut self, cache: &mut LeasedCache, now: Instant, caller: Caller, mut request: Request) {
        if self.in_flight.of(RENEWALS).messages < MAX_RENEWALS {
            (request.timeout, request.hop.renews, request.hop.uncoalesced) = (MAX_TIMEOUT, true, false);
            let id = self.insert(cache, now, (ReplyTo { link: RENEWALS, reference: 0.into() }, caller), request);
            self.lead(id);
            self.send_again(id);
        }
    }

    /// Ends a request, and those that wait for it, with this node's own copy if it has one that `accept` allows.
    fn answer_from_cache(
        &mut self,
        out: &mut Outbox,
        cache: &mut LeasedCache,
        now: Instant,
        id: RequestId,
        accept: Accept,
    ) -> bool {
        let is_behind = |waiter: &RequestId| self.pending.get(*waiter).is_some_and(|it| it.place == Place::Behind(id));
        let waiters: Vec<RequestId> = self.waiters_of_key(id).into_iter().filter(is_behind).collect();
        let mut is_answered = false;
        for id in waiters.into_iter().chain([id]) {
            let Some(pending) = self.pending.get(id) else { return false };
            let (link, caller, key) = (pending.reply_to.link, pending.caller, pending.request.key.clone());
            let hit =
                pending.request.lookup().and_then(|it| cache.lookup(now, it, accept, caller == Caller::CachingMid));
            is_answered = hit.is_some();
            if let Some(answer) = hit.map(|hit| self.hit_for(link, caller, &key, hit)) {
                self.end(out, now, id, Some((Outcome::Hit, answer)), Waiters::ElectAnother);
            }
        }
        is_answered
    }

    #[inline]
    fn hit_for(&mut self, link: LinkId, caller: Caller, key: &Key, hit: Hit) -> Message {
        self.stats.stale_hits += u64::from(hit.is_stale);
        if caller == Caller::Mux {
            self.filters.note_handed(link, &key.subject(hit.lines));
        }
        if caller.is_daemon() { hit.to_response().into_hop_message() } else { hit.to_response().into_message() }
    }

    /// A fetched answer in the form that this request's caller reads. A hub either remembers that its mux may store
    /// the answer, or tells it not to.
    fn answer_for(&mut self, id: RequestId, response: Response, stamp: Option<CopyStamp>) -> Option<Message> {
        let PendingRequest { reply_to, caller, request, .. } = self.pending.get(id)?;
        Some(match (caller, stamp) {
            (Caller::CachingMid, Some(stamp)) => response.into_message().with(COPY_FIELD, stamp),
            (Caller::Plain | Caller::CachingMid, _) => response.into_message(),
            // A hub sees every round itself.
            (Caller::Hub, _) => Response { is_fenced: false, ..response }.into_hop_message(),
            (Caller::Mux, _) => {
                if response.cache_until.is_some() && !response.is_fenced {
                    self.filters.note_handed(reply_to.link, &request.key.subject(response.fields.as_str()));
                }
                response.into_hop_message()
            }
        })
    }

    /// The one way out for a request that has been inserted.
    fn end(
        &mut self,
        out: &mut Outbox,
        now: Instant,
        id: RequestId,
        answer: Option<(Outcome, Message)>,
        then: Waiters,
    ) {
        self.stop_waiting(id);
        let Some(pending) = self.pending.remove(id) else { return };
        let PendingRequest { reply_to, request, why, .. } = pending;
        self.in_flight.release(reply_to.link, pending.bytes);
        if let Some(turn) = pending.turn {
            self.end_turn(out, reply_to.link, *turn);
        }
        self.stats.count_reasons(why);
        tracing::debug!(key = ?request.key.as_str(), outcome = answer.as_ref().map(|(it, _)| it.as_str()), %why, "done");
        if let Some((outcome, message)) = answer.filter(|_| !pending.is_abandoned && reply_to.link != RENEWALS) {
            self.stats.count_request(outcome, now - pending.arrived);
            if why != Why::default() {
                out.push(Action::Explain(why));
            }
            out.answer(reply_to, message);
        }
        if !matches!(pending.place, Place::Behind(_)) {
            self.end_fetch(out, now, id, &request.key, then);
        }
    }
}

/// The time to live of a mid's answer. Only its own mux shares its wall clock, so that is where it is worked out.
fn ttl_by_own_clock(now: Now, response: &Response) -> Option<Duration> {
    response.cache_until.map(|until| until.since_epoch().saturating_sub(now.wall.since_epoch()))
}
