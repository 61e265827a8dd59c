//! What the mux tells operators.

use imip_wire::control::GetStatus;
use imip_wire::machine::{LinkId, ReplyTo};
use imip_wire::report::{LinkStatus, Setup, Status};
use imip_wire::{Code, Failure, Message, NodeId, Now, Typed};

use crate::{Mux, programs};

impl Mux {
    /// What [`Self::status`] is to say of the program around this mux.
    pub fn set_setup(&mut self, setup: Setup) {
        self.setup = setup;
    }

    /// This mux's state and counts.
    pub fn status(&self, now: Now) -> Status {
        let links = self.uplinks.current().map(|(_, uplink)| LinkStatus {
            peer: uplink.hub.to_string(),
            transport: uplink.transport,
            clock_offset: uplink.clock.offset,
        });
        let mut status = Status {
            node: self.from.to_string(),
            uptime: (now.mono - self.started).as_secs_f64(),
            setup: self.setup.clone(),
            cache_limit_bytes: self.config.cache_bytes,
            ready: self.uplinks.current.is_some() && self.drain.is_none(),
            draining: self.drain.is_some(),
            not_caching: self.not_caching(now.mono),
            links: links.into_iter().collect(),
            mids: self.mids.greeted().into(),
            rival_programs: programs::rivals(self.mids.processes(), self.config.program_namer),
            warnings: self.warnings.current(now.mono),
            ..self.requests.status(&self.cache)
        };
        status.queues.waiting = (self.held.len() + self.waiting.len()) as u64;
        status.queues.forwarded = self.references.open() as u64;
        status.queues.cleans = self.cleans.len() as u64;
        status.queues.unconfirmed_cleans = self.cleans.pending().len() as u64;
        status.queues.announcements = self.announcements.count() as u64;
        status
    }

    /// Takes a `get_status` from a mid or a hub.
    pub(crate) fn handle_get_status(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        let reply_to = ReplyTo::required(link, message)?;
        if GetStatus::from_message(message)?.node.is_some_and(|node| node != NodeId::Mux(self.config.id.clone())) {
            return Err(
                Code::FORBIDDEN.because("a mux gives only its own status; for another's, ask a hub as an admin")
            );
        }
        let key = GetStatus::key_in(message)?.map(|key| self.requests.inspect(&self.cache, now.mono, &key));
        self.out.answer(reply_to, Status { key, ..self.status(now) }.to_message());
        Ok(())
    }
}
