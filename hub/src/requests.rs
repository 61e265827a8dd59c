//! A request's way through the hub.
//!
//! The first hub that a request reaches chooses its server and sees it through: it queues the request, tries other
//! servers, and sends it again after a loss. Any later hub only carries it toward that server, and hands it back with
//! `busy` if it cannot.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use imip_cache::{Caller, PendingRequest, Place, Usage};
use imip_topology::{Destination, Presence, UNKNOWN_WAIT};
use imip_wire::control::{Busy, Free, Retry};
use imip_wire::machine::{LinkId, ReplyTo, RequestId};
use imip_wire::report::Outcome;
use imip_wire::{Code, Failure, Hop, Instant, Kind, Loss, Message, Now, Request, Response, Typed};

use crate::links::{Links, Service};
use crate::{Forward, Hub, Purpose};

/// What one of our daemons may have outstanding before it is told `busy`.
const DAEMON_LIMIT: Usage = Usage { messages: 1 << 16, bytes: 256 << 20 };
/// What a spec-only mux or an admin may before we stop reading from it.
const PLAIN_LIMIT: Usage = Usage { messages: 4096, bytes: 64 << 20 };
/// Beyond this in all, only links with little outstanding get more in.
const TOTAL_LIMIT: Usage = Usage { messages: 1 << 18, bytes: 1 << 30 };
const FAIR_SHARE: Usage = Usage { messages: 16, bytes: 64 << 10 };

/// How long a request queues at its server's hub before the first hub looks for a better server.
const QUEUE_TIMEOUT: Duration = Duration::from_millis(100);
/// A large body costs more to send again, so it waits a millisecond longer for each of these.
const BYTES_PER_EXTRA_MILLI: usize = 8 << 10;

/// The next hop answers a timeout itself, a little after we do. Until then its server counts as occupied.
const ANSWER_GRACE: Duration = Duration::from_secs(1);

fn destination_of(request: &Request) -> Destination<'_> {
    Destination::of(&request.key, request.hop.target.as_ref().map(|(server, _)| server))
}

impl Hub {
    pub(crate) fn handle_mux_request(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        let Some(mux) = self.links.muxes.get_mut(&link) else { return Ok(()) };
        let read = ReplyTo::required(link, message).and_then(|reply_to| {
            let mut request = Request::from_message(message)?;
            request.check_fill(&mux.id)?;
            request.apply_deadline(now)?;
            if !self.config.trust_requesters {
                request.check_requester(&mux.id)?;
            }
            Ok((reply_to, request))
        });
        let (reply_to, mut request) =
            read.inspect_err(|why| self.requests.stats.count_request(why.code.into(), Duration::ZERO))?;
        mux.requests += 1;
        request.from = Some(mux.from.clone());
        let caller = if mux.boot.is_some() { Caller::Mux } else { Caller::Plain };
        let Hop { uncoalesced, max_fetch_age, renews, .. } = request.hop;
        request.hop = Hop { uncoalesced, max_fetch_age, renews, ..Hop::default() };
        self.handle_request(now, reply_to, caller, request);
        Ok(())
    }

    pub(crate) fn handle_hub_request(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        let mut request = Request::from_message(message)?;
        request.apply_deadline(now)?;
        if request.hop.target.is_none() && request.fill.is_none() {
            return Err(Code::MALFORMED.because("a request from a hub must name its server in imip_to"));
        }
        self.handle_request(now, ReplyTo::required(link, message)?, Caller::Hub, request);
        Ok(())
    }

    fn handle_request(&mut self, now: Instant, reply_to: ReplyTo, caller: Caller, request: Request) {
        if caller.is_daemon() && !self.has_room_for(reply_to.link, &request) {
            self.requests.stats.count_request(Outcome::Busy, Duration::ZERO);
            return self.out.answer(reply_to, Busy::default().to_message());
        }
        self.requests.handle(&mut self.out, &mut self.cache, now, (reply_to, caller), request);
    }

    /// Sends on, or queues, every request that the cache could not answer.
    pub(crate) fn send_requests(&mut self, now: Instant) {
        while let Some(id) = self.requests.pop_to_send(&mut self.out, now) {
            if !self.try_to_send(now, id) {
                self.queue(now, id);
            }
        }
    }

    /// Returns false if the request is still here, because no server has room for it.
    fn try_to_send(&mut self, now: Instant, id: RequestId) -> bool {
        let Some(pending) = self.requests.get(id) else { return true };
        let (request, me) = (&pending.request, &self.config.name);
        let to_daemon = |links: &Links, link, hop| {
            pending.to_daemon(now, links.connection(link).map(|it| it.uptime).unwrap_or_default(), hop)
        };
        // A daemon's clock comes with its first ask for a lease, a moment after its link has opened.
        let awaits_clock = |links: &Links, link| {
            links.is_versioned(link) && links.connection(link).is_some_and(|it| pending.awaits_clock(now, it.uptime))
        };
        let is_usable = |links: &Links, link| links.takes_requests(link) && !awaits_clock(links, link);
        let (link, message, choice) = match &request.hop.target {
            _ if self.drain.is_some() && pending.caller.is_daemon() => return self.hand_back(now, id, None),
            // It is about to be ended as timed out.
            _ if pending.is_too_late(now) => return true,
            _ if request.fill.is_some() => {
                self.send_fill(now, id);
                return true;
            }
            Some((_, hub)) if hub != me => {
                let route = self.gossip.route(hub).filter(|route| is_usable(&self.links, route.link));
                let Some((route, relays)) = route.zip(request.hop.relays.checked_sub(1)) else {
                    return self.hand_back(now, id, None);
                };
                (route.link, to_daemon(&self.links, route.link, Hop { relays, ..request.hop.clone() }), None)
            }
            _ => {
                let Some(choice) = self.gossip.directory.choose(now, &destination_of(request)) else { return false };
                if choice.hub == *me {
                    let link = self.links.servers.get(&choice.id).copied();
                    let Some(link) = link.filter(|link| !awaits_clock(&self.links, *link)) else { return false };
                    let Some(mux) = self.links.muxes.get_mut(&link) else { return false };
                    mux.requests += 1;
                    let message = if mux.boot.is_some() {
                        to_daemon(&self.links, link, Hop::default())
                    } else {
                        pending.to_plain(now)
                    };
                    (link, message, Some(choice))
                } else {
                    let route = self.gossip.route(&choice.hub).filter(|route| is_usable(&self.links, route.link));
                    let Some(route) = route else { return false };
                    let for_body = Duration::from_millis((request.body.len() / BYTES_PER_EXTRA_MILLI) as u64);
                    let hop = Hop {
                        target: Some((choice.id.server.clone(), choice.hub.clone())),
                        relays: route.hops - 1,
                        queue_timeout: if choice.is_last_resort { QUEUE_TIMEOUT + for_body } else { Duration::ZERO },
                        ..Hop::default()
                    };
                    (route.link, to_daemon(&self.links, route.link, hop), Some(choice))
                }
            }
        };
        let place =
            if choice.as_ref().is_some_and(|choice| choice.hub == *me) { Place::AtServer(link) } else { Place::AtHub };
        let purpose = Purpose::Request(Forward { request: id, choice });
        self.references.ask(&mut self.out, link, message, pending.deadline() + ANSWER_GRACE, purpose);
        self.requests.sent(&mut self.cache, now, id, place);
        true
    }

    fn queue(&mut self, now: Instant, id: RequestId) {
        let Some(pending) = self.requests.get(id) else { return };
        let destination = destination_of(&pending.request);
        if pending.caller == Caller::Hub {
            let queued_until = pending.arrived + pending.request.hop.queue_timeout;
            if self.gossip.directory.presence(&destination) != Presence::Here {
                return self.requests.hand_back(&mut self.out, now, id, None);
            } else if queued_until <= now {
                return self.requests.hand_back(&mut self.out, now, id, Some(Retry::Queued));
            }
            self.waiting.limit(id, queued_until);
        } else if self.links.muxes.get(&pending.reply_to.link).is_some_and(|mux| mux.service == Service::Moving) {
            return self.requests.hand_back(&mut self.out, now, id, None);
        }
        self.waiting.queues.push(destination.to_static(), pending.seniority(), id);
    }

    fn hand_back(&mut self, now: Instant, id: RequestId, retry: Option<Retry>) -> bool {
        self.waiting.queues.remove(id);
        self.requests.hand_back(&mut self.out, now, id, retry);
        true
    }

    /// Gives back the queued requests of `link`, or with `None` those of all our daemons, to be tried elsewhere.
    pub(crate) fn hand_back_queued(&mut self, now: Instant, link: Option<LinkId>) {
        let is_queued_daemons = |pending: &PendingRequest| {
            pending.place == Place::Here
                && pending.caller.is_daemon()
                && link.is_none_or(|link| pending.reply_to.link == link)
        };
        for id in self.requests.select(is_queued_daemons) {
            self.hand_back(now, id, None);
        }
    }

    pub(crate) fn handle_request_answer(&mut self, now: Now, link: LinkId, forward: Forward, answer: Message) {
        let Forward { request: id, choice } = forward;
        match (&choice, &answer.kind) {
            (None, _) | (_, Kind::Busy) => {}
            (Some(choice), Kind::Error) if Failure::from_message(&answer).code == Code::TIMED_OUT => {
                self.gossip.directory.note_timeout(now.mono, choice);
            }
            (Some(choice), _) => self.gossip.directory.note_answer(now.mono, choice),
        }
        // Dropping the claim makes room at the server, which is what the queues of its deployment wait for.
        let server = choice.map(|choice| (choice.hub, choice.id));
        let is_versioned = self.links.is_versioned(link);
        let queues = self
            .requests
            .get(id)
            .filter(|_| !self.waiting.is_empty())
            .map(|pending| destination_of(&pending.request).first_of_its_kind());
        match answer.kind {
            Kind::Busy => {
                let retry = Busy::from_message(&answer).ok().and_then(|busy| busy.retry).filter(|_| is_versioned);
                match server.zip(self.requests.get(id)) {
                    Some(((hub, server), pending)) => {
                        self.gossip.directory.mark_busy(now.mono, &hub, &server, pending.request.key.kind(), retry);
                        self.requests.send_again(id);
                    }
                    None => self.requests.hand_back(&mut self.out, now.mono, id, retry),
                }
                // It goes back to its place in the queue before that is served.
                self.send_requests(now.mono);
            }
            _ => match Loss::of(&answer).filter(|_| is_versioned && answer.kind != Kind::Response) {
                Some(loss) => self.requests.lost(&mut self.out, &mut self.cache, now.mono, id, loss),
                None => {
                    let (response, source) = (Response::from_message(answer), self.links.source(link));
                    self.requests.respond(&mut self.out, &mut self.cache, now, id, response, source);
                }
            },
        }
        if let Some(first) = queues {
            let same_kind =
                |other: &&Destination<'_>| other.filed_under == first.filed_under && other.kind == first.kind;
            let keys = self.waiting.queues.keys_from(first.clone()).take_while(same_kind).cloned().collect();
            self.serve_queues(now.mono, keys);
        }
    }

    pub(crate) fn handle_free(&mut self, link: LinkId, message: &Message) -> Result<(), Failure> {
        let Free { serves } = Free::from_message(message)?;
        if let Some(mux) = self.links.muxes.get(&link) {
            self.gossip.directory.mark_free(&self.config.name, &mux.id, &serves);
        }
        Ok(())
    }

    pub(crate) fn serve_all_queues(&mut self, now: Instant) {
        self.serve_queues(now, self.waiting.queues.keys().cloned().collect());
    }

    /// Sends what can be sent from these queues, the longest-waiting first.
    fn serve_queues(&mut self, now: Instant, keys: Vec<Destination<'static>>) {
        let front = |hub: &Self, index: usize| Some(Reverse((hub.waiting.queues.front(&keys[index])?, index)));
        let mut fronts: BinaryHeap<_> = (0..keys.len()).filter_map(|index| front(self, index)).collect();
        while let Some(Reverse(((_, id), index))) = fronts.pop() {
            if self.try_to_send(now, id) {
                self.waiting.queues.remove(id);
                fronts.extend(front(self, index));
            }
        }
    }

    /// Tries again the servers whose pause is over, and gives up on destinations that have not turned up.
    pub(crate) fn review_queues(&mut self, now: Instant) {
        self.serve_all_queues(now);
        for destination in self.waiting.queues.keys().cloned().collect::<Vec<_>>() {
            let presence = self.gossip.directory.presence(&destination);
            let Some(awaited_until) = self.waiting.awaited_until(presence) else { continue };
            while let Some((_, id)) = self.waiting.queues.front(&destination) {
                match self.requests.get(id) {
                    Some(pending) if pending.caller == Caller::Hub => {
                        self.requests.hand_back(&mut self.out, now, id, None)
                    }
                    Some(pending) if now < awaited_until.max(pending.arrived + UNKNOWN_WAIT) => break,
                    _ => self.requests.fail(
                        &mut self.out,
                        &mut self.cache,
                        now,
                        id,
                        &self.gossip.directory.explain_absence(&destination),
                    ),
                }
                self.waiting.queues.remove(id);
            }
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
            let failure = Failure::timed_out(pending.request.timeout, &destination_of(&pending.request).to_string());
            self.waiting.queues.remove(id);
            self.requests.fail(&mut self.out, &mut self.cache, now, id, &failure);
        }
        while let Some(id) = self.waiting.pop_expired(now) {
            self.requests.hand_back(&mut self.out, now, id, Some(Retry::Queued));
        }
        while let Some((_, purpose)) = self.references.pop_expired(now) {
            let (reply_to, cause) = match purpose {
                Purpose::Request(Forward { choice, .. }) => {
                    choice.iter().for_each(|choice| self.gossip.directory.note_timeout(now, choice));
                    continue;
                }
                Purpose::Fill(_) => continue,
                Purpose::Announce(id) => {
                    self.announcements.queue(id);
                    continue;
                }
                Purpose::Move(reply_to) => (reply_to, "the mux did not answer; imipctl topology shows where it is now"),
                Purpose::Status(reply_to) => (reply_to, "the node did not answer in time"),
            };
            self.out.answer(reply_to, Code::TIMED_OUT.because(cause).to_message());
        }
    }

    pub(crate) fn abandon_requests(&mut self, now: Instant, link: LinkId) {
        for id in self.requests.abandon(&mut self.out, now, link) {
            self.waiting.queues.remove(id);
        }
    }

    /// Whether a link that cannot be told `busy` must wait before it is read again.
    pub(crate) fn is_asking_too_much(&self, link: LinkId) -> bool {
        let limit = if self.requests.in_flight.total().reaches(TOTAL_LIMIT) { FAIR_SHARE } else { PLAIN_LIMIT };
        self.requests.in_flight.of(link).reaches(limit)
            || self.cleans.is_window_full(link)
            || (self.cleans.is_full() && self.requests.in_flight.of(link).messages > 0)
    }

    fn has_room_for(&self, daemon: LinkId, request: &Request) -> bool {
        let (in_flight, bytes) = (&self.requests.in_flight, request.bytes());
        let limit = if in_flight.total().has_room_for(bytes, TOTAL_LIMIT) { DAEMON_LIMIT } else { FAIR_SHARE };
        in_flight.of(daemon).has_room_for(bytes, limit)
    }
}
