//! Stopping without failing a request.
//!
//! The mux takes no new work, from the hub or from its mids, and finishes what it has. Everything that it turns away is
//! marked as not taken, so that a client can send it again to the next mux on this socket, whatever its type.

use imip_cache::Place;
use imip_wire::machine::{Action, ReplyTo, RequestId};
use imip_wire::{Code, Instant, Kind, Message};

use crate::not_taken::not_taken;
use crate::{Drain, Mux};

impl Mux {
    pub(crate) fn begin_drain(&mut self, now: Instant) {
        if self.drain.is_some() {
            return;
        }
        tracing::info!("draining");
        self.drain = Some(Drain { give_up_at: now + self.config.drain_timeout, has_exited: false });
        self.commd.begin_stop(now, self.config.drain_timeout);
        if let Some(link) = self.uplinks.current {
            self.leave(now, link);
        }
        // A mid may hold a turn for long, and loses nothing but the storing of what it computes.
        for id in self.requests.select(|pending| pending.place == Place::AtAsker) {
            self.requests.hand_back(&mut self.out, now, id, None);
        }
        self.held.take().into_iter().for_each(|id| self.requests.send_again(id));
    }

    /// Returns the asker, unless we are stopping and have turned it away. A mid with a request in hand may still ask,
    /// since it may need the answer to finish.
    pub(crate) fn admit(&mut self, reply_to: ReplyTo) -> Option<ReplyTo> {
        if self.drain.is_none() || self.mids.is_working(reply_to.link) {
            return Some(reply_to);
        }
        self.out.answer(reply_to, not_taken());
        None
    }

    /// Ends a request that would have to wait for a hub, which a stopping mux does not look for.
    pub(crate) fn turn_away(&mut self, now: Instant, id: RequestId) {
        self.requests.end_with_error(&mut self.out, now, id, Code::OVERLOADED, not_taken());
    }

    /// Lets go of the hub once it has nothing left to do for us, and of everything once the time is up.
    pub(crate) fn continue_drain(&mut self, now: Instant) {
        let Some(drain) = &mut self.drain else { return };
        if drain.give_up_at <= now {
            drain.give_up_at = Instant::NEVER;
            tracing::warn!("stopping with work in hand: --drain-timeout has passed");
            let failure = Code::LOST.because("the mux stopped before the answer came; it may have been carried out");
            self.requests
                .select(|_| true)
                .into_iter()
                .for_each(|id| self.requests.fail(&mut self.out, &mut self.cache, now, id, &failure));
            self.uplinks.current = None;
            for link in self.uplinks.links.keys().copied().collect::<Vec<_>>() {
                self.close(now, link, "stopping");
            }
        }
        if self.requests.is_clear()
            && self.cleans.len() == 0
            && self.commd.has_stopped()
            && self.uplinks.current().is_some_and(|(_, hub)| hub.is_drained)
        {
            self.uplinks.current = None;
        }
    }

    /// Once the last hub has gone, keeps for our next start the cleans that it did not answer.
    pub(crate) fn keep_cleans_if_stopping(&mut self, now: Instant) {
        if self.drain.is_some() && !self.uplinks.has_hub() {
            self.give_up_on_cleans(now, Instant::NEVER);
        }
    }

    pub(crate) fn exit_if_drained(&mut self) {
        let Some(drain) = &mut self.drain else { return };
        if self.uplinks.has_hub()
            || !self.commd.has_stopped()
            || !self.requests.is_clear()
            || self.cleans.len() > 0
            || !self.saver.is_settled()
        {
            return;
        }
        drain.has_exited = true;
        self.mids.links().into_iter().for_each(|link| self.out.send(link, Message::new(Kind::Goodbye)));
        self.out.push(Action::Exit);
    }

    /// Whether [`Action::Exit`] has been given, after which nothing may be taken: `goodbye` has said so.
    pub(crate) fn has_exited(&self) -> bool {
        self.drain.as_ref().is_some_and(|drain| drain.has_exited)
    }
}
