//! A mid's request on its way out: to the cache, to the hub, or straight to another mid of this server.

use std::time::Duration;

use imip_cache::{Caller, Place, Question, RequestTable, Source, Usage};
use imip_topology::Destination;
use imip_wire::control::Hits;
use imip_wire::machine::{LinkId, ReplyTo, RequestId};
use imip_wire::{Code, Failure, Hop, Instant, Kind, Message, Now, Request, Response, Typed};

use crate::commd::Commd;
use crate::{Mux, Purpose};

/// What a mid may have outstanding before we stop reading from it.
const MID_LIMIT: Usage = Usage { messages: 1024, bytes: 32 << 20 };
/// The same for a mid that has requests in hand, whose answers would be held up too.
const WORKING_MID_LIMIT: Usage = Usage { messages: 16 << 10, bytes: 64 << 20 };
/// Beyond this in all, only mids with little outstanding are read.
const TOTAL_LIMIT: Usage = Usage { messages: 1 << 15, bytes: 192 << 20 };
const FAIR_SHARE: Usage = Usage { messages: 4, bytes: 64 << 10 };

/// How long a request rests after the hub has said `busy`.
const PAUSE: Duration = Duration::from_millis(50);
/// How long it rests while the clock of a new hub is unknown.
const PAUSE_FOR_CLOCK: Duration = Duration::from_millis(10);

impl Mux {
    /// Takes a mid's `request` or `get_or_fill`. Returns whether it was a fresh hit.
    #[inline]
    pub(crate) fn handle_mid_request(
        &mut self,
        now: Instant,
        link: LinkId,
        caller: Caller,
        message: &Message,
    ) -> Result<bool, Failure> {
        let read =
            ReplyTo::required(link, message).and_then(|reply_to| Ok((reply_to, self.read_request(now, message)?)));
        let (reply_to, request) =
            read.inspect_err(|why| self.requests.stats.count_request(why.code.into(), Duration::ZERO))?;
        let Some(reply_to) = self.admit(reply_to) else { return Ok(false) };
        Ok(self.requests.handle(&mut self.out, &mut self.cache, now, (reply_to, caller), request))
    }

    /// Counts the hits that a mid has served itself, and keeps their entries from being evicted as unread.
    pub(crate) fn handle_local_hits(&mut self, message: &Message) -> Result<(), Failure> {
        let Hits { count, slots } = Hits::from_message(message)?;
        self.requests.stats.count_local_hits(u32::try_from(count).unwrap_or(u32::MAX));
        slots.into_iter().for_each(|slot| self.cache.note_local_read(slot));
        Ok(())
    }

    /// Reads a mid's request, keeping nothing that only a daemon may say. One for this very server gets its `from`
    /// here, and the checks that a hub would have made.
    #[inline]
    fn read_request(&self, now: Instant, message: &Message) -> Result<Request, Failure> {
        let mut request = Request::from_message(message)?;
        request.apply_deadline(now)?;
        (request.from, request.hop) = (None, Hop::default());
        Commd::check_type(request.key.kind())?;
        if request.fill.is_some() {
            request.check_fill(&self.config.id)?;
            if !self.uplinks.trusts_requesters {
                request.check_requester(&self.config.id)?;
            }
            return Ok(request);
        } else if request.key.server().is_none() {
            return Ok(request);
        }
        let destination = Destination::of(&request.key, None);
        if destination.is_server(&self.config.id) {
            if !self.uplinks.trusts_requesters {
                request.check_requester(&self.config.id)?;
            }
            if !destination.is_among(&self.customers) {
                let (id, customer) = (&self.config.id, request.key.customer().unwrap_or(""));
                let cause = format!("{id} does not list the customer {customer:?}; see mi_mux --customer");
                return Err(Code::NO_DESTINATION.because(cause));
            }
            request.from = Some(self.from.clone());
        }
        Ok(request)
    }

    /// Sends on, or holds, one request that the cache could not answer. Returns whether there was one.
    pub(crate) fn send_request(&mut self, at: Now) -> bool {
        let now = at.mono;
        let Some(id) = self.requests.pop_to_send(&mut self.out, now) else { return false };
        let Some(pending) = self.requests.get(id) else { return true };
        match self.uplinks.current() {
            // It is about to be ended as timed out.
            _ if pending.is_too_late(now) => {}
            _ if pending.request.fill.is_some() => self.send_fill(now, id),
            _ if pending.caller == Caller::Hub => self.serve(now, id),
            // Only a request that has reached its server says where it is from.
            hub if pending.request.from.is_some() => {
                if pending.request.body.is_empty() && self.leases.note_local_fetch(now) {
                    hub.into_iter().for_each(|(link, _)| self.out.tell(link, &self.leases.ask(&self.cache, at)));
                }
                self.serve(now, id);
            }
            // A hub of this version tells us its clock in its first answer about a lease.
            Some((_, hub)) if hub.knows_fills && pending.awaits_clock(now, hub.uptime) => {
                self.held.rest(id, now + PAUSE_FOR_CLOCK);
            }
            Some((link, hub)) => {
                let (message, deadline) = (pending.to_daemon(now, hub.uptime, Hop::default()), pending.deadline());
                self.references.ask(&mut self.out, link, message, deadline, Purpose::Fetch(id));
                self.requests.sent(&mut self.cache, now, id, Place::AtHub);
            }
            None if self.drain.is_some() => self.turn_away(now, id),
            None => self.held.await_hub(id),
        }
        true
    }

    /// Sends a `get_or_fill` to the hub. Without a hub that could share or store the answer, its asker has the turn.
    fn send_fill(&mut self, now: Instant, id: RequestId) {
        if self.drain.is_some() {
            return self.requests.hand_back(&mut self.out, now, id, None);
        }
        let hub = self.uplinks.current().filter(|(_, hub)| hub.knows_fills && self.cache.has_lease(now));
        let hub = hub.map(|(link, hub)| (link, hub.uptime));
        let question = self.requests.send_fill(&mut self.out, &mut self.cache, now, id, hub);
        self.ask_about_fill(id, question);
    }

    pub(crate) fn ask_about_fill(&mut self, id: RequestId, question: Option<Question>) {
        if let Some(Question { link, message, deadline }) = question {
            self.references.ask(&mut self.out, link, message, deadline, Purpose::Fill(id));
        }
    }

    pub(crate) fn handle_fill_answer(&mut self, now: Now, link: LinkId, id: RequestId, answer: Message) {
        if answer.kind == Kind::Fill && self.drain.is_some() {
            // A mid may hold a turn for long, and the mux could not stop meanwhile.
            RequestTable::decline(&mut self.out, link, &answer);
            return self.requests.hand_back(&mut self.out, now.mono, id, None);
        }
        let from = (link, self.source(link));
        let question = self.requests.handle_fill_answer(&mut self.out, &mut self.cache, now, id, from, answer);
        self.ask_about_fill(id, question);
    }

    pub(crate) fn handle_hub_answer(&mut self, now: Now, link: LinkId, id: RequestId, answer: Message) {
        match answer.kind {
            Kind::Busy if self.uplinks.current == Some(link) => {
                self.requests.came_back(id);
                self.held.rest(id, now.mono + PAUSE);
            }
            Kind::Busy => self.requests.send_again(id),
            _ => {
                let (response, source) = (Response::from_message(answer), self.source(link));
                self.requests.respond(&mut self.out, &mut self.cache, now, id, response, source);
            }
        }
    }

    /// What speaks against storing an answer from this hub or mid.
    pub(crate) fn source(&self, link: LinkId) -> Source {
        match self.uplinks.links.get(&link) {
            Some(uplink) if uplink.clock.is_off => Source::ClockOff,
            uplink => self.leases.source(uplink.map(|_| link)),
        }
    }

    pub(crate) fn expire_requests(&mut self, now: Instant) {
        self.requests.review_waits(&mut self.out, &self.cache, now);
        while let Some((id, pending)) = self.requests.expired(now) {
            if pending.request.fill.is_some() {
                let question = self.requests.expire_fill(&mut self.out, &mut self.cache, now, id);
                self.ask_about_fill(id, question);
                continue;
            }
            let fetch = if let Place::Behind(fetch) = pending.place { fetch } else { id };
            let failure = if self.held.awaits_hub(fetch) {
                self.no_hub(now, "no hub could be reached within the timeout")
            } else {
                Failure::timed_out(pending.request.timeout, &Destination::of(&pending.request.key, None).to_string())
            };
            if let Place::AtServer(mid) = pending.place {
                self.mids.note_timeout(now, mid);
            }
            self.stop_waiting(id);
            self.requests.fail(&mut self.out, &mut self.cache, now, id, &failure);
        }
        while let Some(id) = self.held.pop_rested(now) {
            self.requests.send_again(id);
        }
    }

    /// Code 9, with the latest trouble in reaching a hub.
    pub(crate) fn no_hub(&self, now: Instant, what: &str) -> Failure {
        Code::NO_HUB.because(match self.warnings.current(now).first() {
            Some(trouble) => format!("{what} ({trouble})"),
            None => format!("{what}; see the log of mi_mux"),
        })
    }

    /// Takes a request out of whichever queue it is in.
    pub(crate) fn stop_waiting(&mut self, id: RequestId) {
        self.held.stop_awaiting_hub(id);
        self.waiting.remove(id);
    }

    /// Whether a mid may bring in a large request. What the hubs have sent us is left out of the account, and a mid
    /// with requests in hand always may: it can take this request to answer those.
    pub(crate) fn has_memory_for(&self, link: LinkId, bytes: usize) -> bool {
        let from_hubs: usize = self.uplinks.links.keys().map(|hub| self.requests.in_flight.of(*hub).bytes).sum();
        let from_mids = Usage { messages: 0, bytes: self.requests.in_flight.total().bytes - from_hubs };
        from_mids.has_room_for(bytes, TOTAL_LIMIT) || self.is_working(link)
    }

    /// Whether we wait for an answer from this mid: it has a request in hand, or the turn to fill.
    fn is_working(&self, link: LinkId) -> bool {
        self.mids.is_working(link) || self.requests.holds_turn(link)
    }

    /// Whether a mid must wait before it is read again.
    pub(crate) fn is_asking_too_much(&self, link: LinkId) -> bool {
        let usage = self.requests.in_flight.of(link);
        let is_crowded = self.requests.in_flight.total().reaches(TOTAL_LIMIT);
        usage.reaches(if is_crowded { FAIR_SHARE } else { MID_LIMIT })
            && (!self.is_working(link) || usage.reaches(if is_crowded { MID_LIMIT } else { WORKING_MID_LIMIT }))
    }
}
