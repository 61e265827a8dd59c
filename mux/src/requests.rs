//! A mid's request on its way out: to the cache, to the hub, or straight to another mid of this server.

use std::collections::BTreeSet;
use std::time::Duration;

use imip_cache::{Caller, Place, RequestId, Usage};
use imip_topology::Destination;
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::{Code, Failure, Hop, Instant, Kind, Message, Now, Request, Response, Table};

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

/// The requests that cannot go to a hub yet.
#[derive(Default)]
pub(crate) struct Held {
    for_a_hub: BTreeSet<RequestId>,
    resting: Table<RequestId>,
}

impl Held {
    pub(crate) fn len(&self) -> usize {
        self.for_a_hub.len() + self.resting.len()
    }

    /// Takes out those that wait for a hub, oldest first.
    pub(crate) fn take(&mut self) -> BTreeSet<RequestId> {
        std::mem::take(&mut self.for_a_hub)
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.resting.deadline()
    }
}

impl Mux {
    /// Answers a mid's request for a much-read object, which changes nothing else. Returns whether `message` was one.
    pub(crate) fn answer_hot(&mut self, now: Instant, link: LinkId, message: &Message) -> bool {
        let may_be = message.kind == Kind::Request && self.drain.is_none() && self.mids.is_greeted(link);
        let hit = may_be.then(|| self.desk.answer_hot(now, message)).flatten();
        hit.map(|hit| self.out.send(link, hit)).is_some()
    }

    pub(crate) fn handle_mid_request(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        let read = ReplyTo::required(link, message).and_then(|asker| Ok((asker, self.read_request(message)?)));
        let (asker, request) =
            read.inspect_err(|why| self.desk.tally.count_request(why.code.into(), Duration::ZERO))?;
        if let Some(asker) = self.admit(asker) {
            self.desk.take(&mut self.out, now, asker, Caller::Plain, request);
        }
        Ok(())
    }

    /// Reads a mid's request, keeping nothing that only a daemon may say. One for this very server gets its `from`
    /// here, and the checks that a hub would have made.
    fn read_request(&self, message: &Message) -> Result<Request, Failure> {
        let mut request = Request { from: None, hop: Hop::default(), ..Request::from_message(message)? };
        Commd::check_type(request.key.kind())?;
        if request.key.server().is_none() {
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

    /// Sends on, or holds, one request that the desk could not answer itself. Returns whether there was one.
    pub(crate) fn send_request(&mut self, now: Instant) -> bool {
        let Some(id) = self.desk.pop_to_send(&mut self.out, now) else { return false };
        match (self.desk.get(id), self.uplinks.current) {
            // Only a request that has reached its server says where it is from.
            (Some(ask), _) if ask.request.from.is_some() || ask.caller == Caller::Hub => self.serve(now, id),
            (Some(ask), Some(hub)) => {
                let (message, deadline) = (ask.to_daemon(now, Hop::default()), ask.deadline());
                self.references.ask(&mut self.out, hub, message, deadline, Purpose::Fetch(id));
                self.desk.sent(id, Place::AtHub);
            }
            (_, None) if self.drain.is_some() => self.turn_away(now, id),
            _ => drop(self.held.for_a_hub.insert(id)),
        }
        true
    }

    pub(crate) fn handle_hub_answer(&mut self, now: Now, link: LinkId, id: RequestId, answer: Message) {
        match answer.kind {
            Kind::Response => {
                let mut response = Response::from_message(answer);
                if self.uplinks.links.get(&link).is_some_and(|uplink| uplink.clock.is_off) {
                    response.cache_until = None;
                }
                self.desk.respond(&mut self.out, now, id, response);
            }
            Kind::Busy if self.uplinks.current == Some(link) => {
                self.desk.sent(id, Place::Here);
                self.held.resting.insert(now.mono + PAUSE, id);
            }
            Kind::Busy => self.desk.send_again(id),
            _ => self.desk.pass_error(&mut self.out, now.mono, id, Message { kind: Kind::Error, ..answer }),
        }
    }

    pub(crate) fn expire_requests(&mut self, now: Instant) {
        while let Some((id, ask)) = self.desk.expired(now).and_then(|id| Some((id, self.desk.get(id)?))) {
            let fetch = if let Place::Behind(fetch) = ask.place { fetch } else { id };
            let failure = if self.held.for_a_hub.contains(&fetch) {
                self.no_hub(now, "no hub could be reached within the timeout")
            } else {
                Failure::timed_out(ask.request.timeout, &Destination::of(&ask.request.key, None).to_string())
            };
            self.stop_waiting(id);
            self.desk.fail(&mut self.out, now, id, &failure);
        }
        while let Some(id) = self.held.resting.pop_expired(now) {
            self.desk.send_again(id);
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
        self.held.for_a_hub.remove(&id);
        self.serving.remove(id);
    }

    /// Whether a mid may bring in a large request. What the hubs have sent us is left out of the account, and a mid
    /// with requests in hand always may: it can take this request to answer those.
    pub(crate) fn has_memory_for(&self, link: LinkId, bytes: usize) -> bool {
        let from_hubs: usize = self.uplinks.links.keys().map(|hub| self.desk.in_flight.of(*hub).bytes).sum();
        let from_mids = Usage { messages: 0, bytes: self.desk.in_flight.total().bytes - from_hubs };
        from_mids.has_room_for(bytes, TOTAL_LIMIT) || self.mids.is_working(link)
    }

    /// Whether a mid must wait before it is read again.
    pub(crate) fn is_asking_too_much(&self, link: LinkId) -> bool {
        let usage = self.desk.in_flight.of(link);
        let is_crowded = self.desk.in_flight.total().reaches(TOTAL_LIMIT);
        usage.reaches(if is_crowded { FAIR_SHARE } else { MID_LIMIT })
            && (!self.mids.is_working(link) || usage.reaches(if is_crowded { MID_LIMIT } else { WORKING_MID_LIMIT }))
    }
}
