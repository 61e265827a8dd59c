//! The turns of `get_or_fill`, whose asker is its own origin.
//!
//! A miss travels to the key's home hub like any fetch, and `fill` comes back along the same path to give the asker the
//! turn. Each hop takes its permit as `fill` passes, which is before the asker reads its data. The asker's answer then
//! goes up to the home hub, and comes down again as the answer to the `get_or_fill`, stored at each hop.
//!
//! Wherever the way up fails, that node gives the turn itself. A cache that is down costs hits and never an answer.

use imip_wire::control::Busy;
use imip_wire::machine::{LinkId, Outbox, ReplyTo, RequestId};
use imip_wire::report::Outcome;
use imip_wire::{Code, Hop, Instant, Kind, MAX_TIMEOUT, Message, Now, PeerUptime, Response, Typed};

use super::pending::Turn;
use super::{Place, RequestTable, Waiters, ttl_by_own_clock};
use crate::leased_cache::Accept;
use crate::{LeasedCache, Source};

/// A mid's turns count among its unanswered requests, and must leave room for it to be read.
const MAX_TURNS_PER_MID: usize = 4096;
const MAX_TURNS_OF_MIDS: usize = 16 << 10;

/// A message that the node must send under a fresh reference. Its answer goes to
/// [`RequestTable::handle_fill_answer`], and the loss of its link to [`RequestTable::lose_fill_link`].
#[must_use]
pub struct Question {
    /// Where it goes.
    pub link: LinkId,
    /// What is asked.
    pub message: Message,
    /// How long its answer is waited for.
    pub deadline: Instant,
}

impl RequestTable {
    /// Whether this link's asker is computing something for us.
    pub fn holds_turn(&self, link: LinkId) -> bool {
        self.turns.of(link).messages > 0
    }

    /// Sends a `get_or_fill` up to `hub`, given as its link and its clock. Without one, its asker has the turn.
    pub fn send_fill(
        &mut self,
        out: &mut Outbox,
        cache: &mut LeasedCache,
        now: Instant,
        id: RequestId,
        hub: Option<(LinkId, PeerUptime)>,
    ) -> Option<Question> {
        let Some((link, uptime)) = hub else { return self.give_turn(out, cache, now, id, None) };
        let pending = self.pending.get(id)?;
        let (message, deadline) = (pending.to_daemon(now, uptime, Hop::default()), pending.deadline());
        self.sent(cache, now, id, Place::AtHub);
        Some(Question { link, message, deadline })
    }

    /// Gives the asker of a `get_or_fill` the turn. `upstream` is the hub that has given it to us, if one has.
    fn give_turn(
        &mut self,
        out: &mut Outbox,
        cache: &mut LeasedCache,
        now: Instant,
        id: RequestId,
        upstream: Option<ReplyTo>,
    ) -> Option<Question> {
        self.stop_waiting(id);
        let pending = self.pending.get_mut(id)?;
        debug_assert!(pending.request.fill.is_some() && pending.turn.is_none(), "a get_or_fill has one turn");
        let (ReplyTo { link, reference }, deadline) = (pending.reply_to.clone(), now + MAX_TIMEOUT);
        (pending.turn, pending.deadline) = (Some(Box::new(Turn { upstream, answer: None })), deadline);
        let has_room =
            self.turns.of(link).messages < MAX_TURNS_PER_MID && self.turns.total().messages < MAX_TURNS_OF_MIDS;
        let is_refused = pending.is_abandoned || !(has_room || pending.caller.is_daemon());
        self.turns.acquire(link, 0);
        self.pending.postpone(id, deadline);
        self.sent(cache, now, id, Place::AtAsker);
        if is_refused {
            self.hand_back(out, now, id, None);
            return None;
        }
        Some(Question { link, message: Message::new(Kind::Fill).answering(reference), deadline })
    }

    /// Takes what has come on `link` about a `get_or_fill`: from the hub that it was sent to, or from the asker that has
    /// the turn.
    pub fn handle_fill_answer(
        &mut self,
        out: &mut Outbox,
        cache: &mut LeasedCache,
        now: Now,
        id: RequestId,
        from: (LinkId, Source),
        answer: Message,
    ) -> Option<Question> {
        let (link, source) = from;
        match self.pending.get(id).map(|pending| (pending.place, pending.reply_to.link == link)) {
            Some((Place::AtAsker, true)) => self.handle_filled(out, cache, now, id, source, answer),
            Some((Place::AtHub, false)) => self.handle_upstream(out, cache, now, id, from, answer),
            _ => {
                Self::decline(out, link, &answer);
                None
            }
        }
    }

    /// What we asked on `link` about a `get_or_fill` will never be answered.
    pub fn lose_fill_link(
        &mut self,
        out: &mut Outbox,
        cache: &mut LeasedCache,
        now: Instant,
        id: RequestId,
        link: LinkId,
    ) -> Option<Question> {
        match self.pending.get(id).map(|pending| (pending.place, pending.reply_to.link == link))? {
            (Place::AtAsker, true) => self.hand_back(out, now, id, None),
            (Place::AtHub, false) => return self.expire_fill(out, cache, now, id),
            _ => {}
        }
        None
    }

    /// Answers a daemon's `fill`, or what it has filled in, that has come too late to be of use.
    pub fn decline(out: &mut Outbox, link: LinkId, late: &Message) {
        if let Some(reply_to) = ReplyTo::of(link, late) {
            out.answer(reply_to, Busy::default().to_message());
        }
    }

    /// A `get_or_fill` can wait no longer. One that has not had the turn gets it now. One that has used it gets its own
    /// answer, which nobody stores.
    pub fn expire_fill(
        &mut self,
        out: &mut Outbox,
        cache: &mut LeasedCache,
        now: Instant,
        id: RequestId,
    ) -> Option<Question> {
        match self.pending.get_mut(id)?.turn.as_mut().map(|turn| turn.answer.take()) {
            None => {
                self.note_timed_out_waiter(id);
                return self.give_turn(out, cache, now, id, None);
            }
            Some(Some(own)) => {
                let outcome = own.code.map_or(Outcome::Fetched, Outcome::from);
                let answer = self.answer_for(id, Response { is_fenced: true, ..own }, None);
                self.end(out, now, id, answer.map(|answer| (outcome, answer)), Waiters::ElectAnother);
            }
            Some(None) => {
                let cause = format!("the turn to fill has lasted {} s, which is the most", MAX_TIMEOUT.as_secs());
                self.fail(out, cache, now, id, &Code::TIMED_OUT.because(cause));
            }
        }
        None
    }

    /// Gives back the turns that a hub has given us, because its link is closing. Their askers keep them.
    pub fn release_turns_from(&mut self, out: &mut Outbox, hub: LinkId) {
        if self.turns.total().messages == 0 {
            return;
        }
        let is_from_hub = |turn: &Turn| turn.upstream.as_ref().is_some_and(|upstream| upstream.link == hub);
        for id in self.select(|pending| pending.turn.as_deref().is_some_and(is_from_hub)) {
            let upstream = self.pending.get_mut(id).and_then(|pending| pending.turn.as_mut()?.upstream.take());
            upstream.into_iter().for_each(|upstream| out.answer(upstream, Busy::default().to_message()));
        }
    }

    pub(super) fn end_turn(&mut self, out: &mut Outbox, link: LinkId, turn: Turn) {
        self.turns.release(link, 0);
        self.turns.pop_satisfied();
        if let Some(upstream) = turn.upstream {
            out.answer(upstream, Busy::default().to_message());
        }
    }

    /// The asker has used its turn, or has given it up.
    fn handle_filled(
        &mut self,
        out: &mut Outbox,
        cache: &mut LeasedCache,
        now: Now,
        id: RequestId,
        source: Source,
        answer: Message,
    ) -> Option<Question> {
        let pending = self.pending.get_mut(id)?;
        if pending.caller.is_daemon() {
            // Our `fill` has used up the reference of its `get_or_fill`, so it gives a new one if it still waits.
            pending.is_abandoned |= answer.my_ref.is_none();
            pending.reply_to.reference = answer.my_ref.clone().unwrap_or(0.into());
        }
        if answer.kind == Kind::Busy {
            self.hand_back(out, now.mono, id, None);
            return None;
        }
        let mut response =
            if pending.caller.is_daemon() { Response::from_message(answer) } else { Response::from_mid(answer) };
        let turn = pending.turn.as_mut()?;
        let Some(ReplyTo { link, reference }) = turn.upstream.take() else {
            self.respond(out, cache, now, id, response, source);
            return None;
        };
        if source == Source::ClockOff {
            response.ttl_left = Some(std::time::Duration::ZERO);
        } else if !pending.caller.is_daemon() {
            response.ttl_left = ttl_by_own_clock(now, &response);
        }
        let (bytes, asker) = (response.fields.as_str().len() + response.body.len(), pending.reply_to.link);
        (turn.answer, pending.place) = (Some(response.clone()), Place::AtHub);
        pending.bytes += bytes;
        self.in_flight.grow(asker, bytes);
        Some(Question { link, message: response.into_hop_message().answering(reference), deadline: pending.deadline })
    }

    /// The hub has answered the `get_or_fill`, or what we passed up to it.
    fn handle_upstream(
        &mut self,
        out: &mut Outbox,
        cache: &mut LeasedCache,
        now: Now,
        id: RequestId,
        from: (LinkId, Source),
        answer: Message,
    ) -> Option<Question> {
        let (pending, (link, source)) = (self.pending.get_mut(id)?, from);
        let is_cached_error = answer.kind == Kind::Error && answer.fields.get("cache_until").is_some();
        if answer.kind == Kind::Response || is_cached_error {
            self.respond(out, cache, now, id, Response::from_message(answer), source);
        } else if let Some(turn) = &mut pending.turn {
            match turn.answer.take() {
                Some(own) => self.respond(out, cache, now, id, own, Source::HubUnaware),
                None => self.end(out, now.mono, id, None, Waiters::ElectAnother),
            }
        } else if answer.kind == Kind::Busy && std::mem::take(&mut pending.has_stale_copy) {
            if !self.answer_from_cache(out, cache, now.mono, id, Accept::WhileRevalidating) {
                self.send_again(id);
            }
        } else if answer.kind == Kind::Busy && pending.request.fill.as_ref().is_some_and(|fill| !fill.waits) {
            self.hand_back(out, now.mono, id, None);
        } else {
            let upstream = ReplyTo::of(link, &answer).filter(|_| answer.kind == Kind::Fill);
            return self.give_turn(out, cache, now.mono, id, upstream);
        }
        None
    }
}
