//! The mux's own mids: their hellos, and the requests that they are handed.

use std::sync::Arc;
use std::time::Duration;

use imip_cache::{Caller, Place, Usage};
use imip_topology::{Presence, UNKNOWN_WAIT};
use imip_wire::control::{Busy, Free, HelloMid, Retry, Welcome};
use imip_wire::machine::{Action, LinkId, ReplyTo, RequestId};
use imip_wire::{Code, Failure, Instant, Kind, MAX_TIMEOUT, Message, Now, Request, Response, Typed, VERSION};

use crate::commd::Commd;
use crate::programs::Process;
use crate::{Mux, Purpose};

const MAX_MIDS: usize = 1 << 17;
const HELLO_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a mid that said `busy` is left alone.
const PAUSE: Duration = Duration::from_millis(40);
/// What our mids may have in hand for a hub before it is told `busy`, whatever capacity they claim.
const HUB_LIMIT: Usage = Usage { messages: 1 << 17, bytes: 256 << 20 };

impl Mux {
    pub(crate) fn handle_new_mid(&mut self, now: Instant, link: LinkId, uid: u32, pid: Option<i32>) {
        if self.mids.len() < MAX_MIDS {
            self.commd.connect(link, uid);
            return self.mids.connect(link, Process::new(uid, pid), now + HELLO_TIMEOUT);
        }
        self.out.refuse(
            link,
            None,
            &Code::OVERLOADED.because(format!("this mux has {MAX_MIDS} mids, which is the most")),
        );
        self.out.push(Action::Close(link));
    }

    pub(crate) fn handle_mid_hello(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        let HelloMid { time, capacity, serves, table } = HelloMid::from_message(message)?;
        if let Some(Err(failure)) = time.map(|time| Failure::check_clock(time, now.wall)) {
            if !self.mids.is_greeted(link) {
                self.mids.set_timer(link, Some(now.mono + HELLO_TIMEOUT));
            }
            return Err(failure);
        }
        serves.iter().try_for_each(|kind| Commd::check_type(kind))?;
        let capacity = capacity.map(|capacity| u32::try_from(capacity).unwrap_or(u32::MAX));
        self.mids.greet(now.mono, link, capacity, serves.iter().map(String::as_str).collect())?;
        self.mids.line_up(link, &self.requests.in_flight);
        let (deployment, server) = (Some(self.config.id.deployment.clone()), Some(self.config.id.server.clone()));
        let table = self.config.generations.as_ref().filter(|_| table).map(|table| table.bytes() as u64);
        if table.is_some() {
            self.mids.share_table_with(link);
        }
        let (version, clock) = (Some(VERSION), Some(now.mono.as_nanos()));
        let welcome = Welcome { deployment, server, version, clock, table, ..Welcome::default() };
        self.out.send(link, welcome.to_message().answering(message.my_ref.clone()));
        Ok(())
    }

    /// A mid has shut down its writing side, as `nc` does. It still gets the answers that it is owed.
    pub(crate) fn handle_end_of_input(&mut self, now: Instant, link: LinkId) {
        if self.requests.in_flight.of(link).messages == 0 || !self.mids.is_greeted(link) {
            return self.close(now, link, "it stopped sending");
        }
        self.mids.end(now, link);
        self.lose_questions(now, link);
    }

    pub(crate) fn review_mids(&mut self, now: Instant) {
        self.mids.forgive_suspects(now);
        while let Some(link) = self.mids.pop_timer(now) {
            if self.mids.is_greeted(link) {
                self.mids.line_up(link, &self.requests.in_flight);
            } else {
                self.out.refuse(link, None, &Code::TIMED_OUT.because("no hello_mid came in time"));
                self.close(now, link, "no hello");
            }
        }
    }

    /// Acts on one mid that has got its last outstanding answer. Returns whether there was one.
    pub(crate) fn notice_satisfied_mid(&mut self, now: Instant) -> bool {
        let Some(link) = self.requests.in_flight.pop_satisfied() else { return false };
        if self.mids.has_ended(link) {
            self.close(now, link, "it has all its answers");
        } else {
            self.mids.line_up(link, &self.requests.in_flight);
        }
        true
    }

    /// Tells the hub what our mids can take, if that has changed.
    pub(crate) fn send_offer(&mut self, now: Instant) {
        if self.mids.pop_change(now) {
            self.offer();
        }
    }

    pub(crate) fn offer(&mut self) {
        let Some((link, uplink)) = self.uplinks.current_mut() else { return };
        let mut offer = self.mids.offer();
        offer.serves.push(Commd::offer());
        offer.round_trip = self.search.round_trip();
        if std::mem::take(&mut uplink.has_old_customers) {
            (offer.new_customers, offer.customers) = (true, self.config.customers.clone());
        }
        self.out.tell(link, &offer);
    }

    pub(crate) fn handle_hub_request(&mut self, now: Instant, link: LinkId, message: &Message) -> Result<(), Failure> {
        let (reply_to, mut request) = (ReplyTo::required(link, message)?, Request::from_message(message)?);
        request.apply_deadline(now)?;
        if self.requests.in_flight.of(link).has_room_for(request.bytes(), HUB_LIMIT) {
            self.requests.handle_for_serving(&mut self.cache, now, reply_to, request);
        } else {
            self.out.answer(reply_to, Busy::default().to_message());
        }
        Ok(())
    }

    /// Hands a request to a free mid. Failing that, a hub's goes back at once and a local one waits.
    pub(crate) fn serve(&mut self, now: Instant, id: RequestId) {
        if self.try_to_serve(now, id) {
            return;
        }
        let Some(pending) = self.requests.get(id) else { return };
        let kind: Arc<str> = pending.request.key.kind().into();
        if pending.caller == Caller::Hub {
            if self.mids.presence(&kind) != Presence::Here {
                return self.requests.hand_back(&mut self.out, now, id, None);
            } else if self.waiting.front(&kind).is_none() {
                self.waiting.owe_free(kind, |kind| self.mids.presence(kind) == Presence::Here);
                return self.requests.hand_back(&mut self.out, now, id, Some(Retry::WhenFree));
            }
        }
        self.waiting.push(now, kind, id, pending);
    }

    /// Serves those that waited for one type which has a free mid again. Returns whether there was one.
    pub(crate) fn serve_freed_type(&mut self, now: Instant) -> bool {
        let Some(kind) = self.mids.pop_freed() else { return false };
        while let Some(id) = self.waiting.front(&kind)
            && self.try_to_serve(now, id)
        {
            self.waiting.remove(id);
        }
        if let Some(link) = self.uplinks.current.filter(|_| self.waiting.pop_owed_free(&kind)) {
            self.out.tell(link, &Free { serves: kind.to_string() });
        }
        true
    }

    fn try_to_serve(&mut self, now: Instant, id: RequestId) -> bool {
        let Some(pending) = self.requests.get(id).filter(|pending| !pending.is_too_late(now)) else { return true };
        let Some(mid) = self.mids.pick_up(pending.request.key.kind(), &self.requests.in_flight) else { return false };
        // A mid is still at work on a request that has timed out. It counts as such until no request could be.
        self.references.ask(&mut self.out, mid, pending.to_plain(now), now + MAX_TIMEOUT, Purpose::Serve(id));
        self.requests.sent(&mut self.cache, now, id, Place::AtServer(mid));
        true
    }

    pub(crate) fn handle_mid_answer(&mut self, now: Now, link: LinkId, id: RequestId, answer: Message) {
        self.mids.set_timer(link, (answer.kind == Kind::Busy).then(|| now.mono + PAUSE));
        self.mids.note_answer(link);
        self.mids.put_down(link, &self.requests.in_flight);
        match answer.kind {
            Kind::Busy => self.requests.send_again(id),
            _ if self.requests.get(id).is_some_and(|pending| pending.caller == Caller::Hub) => {
                self.requests.relay(&mut self.out, now, id, Response::from_mid(answer));
            }
            _ => {
                let (response, source) = (Response::from_mid(answer), self.source(link));
                self.requests.respond(&mut self.out, &mut self.cache, now, id, response, source);
            }
        }
    }

    /// Sends back the hub's requests that have waited long enough, and gives up on types that no mid has come for.
    pub(crate) fn review_local_queues(&mut self, now: Instant) {
        while let Some(id) = self.waiting.pop_expired(now) {
            self.requests.hand_back(&mut self.out, now, id, None);
        }
        for kind in self.waiting.types_to_review(now) {
            let Some(awaited_until) = self.waiting.awaited_until(self.mids.presence(&kind)) else { continue };
            while let Some(id) = self.waiting.front(&kind)
                && self.requests.get(id).is_none_or(|pending| awaited_until.max(pending.arrived + UNKNOWN_WAIT) <= now)
            {
                let cause = format!("no mid of {} serves {kind}; start one that does", self.config.id);
                self.waiting.remove(id);
                self.requests.fail(&mut self.out, &mut self.cache, now, id, &Code::NO_DESTINATION.because(cause));
            }
        }
    }
}
