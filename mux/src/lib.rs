//! The mux, as a state machine without I/O.
//!
//! To follow a request, read `requests.rs` for its way out and `serving.rs` for its way in to a mid. This file holds
//! the state and hands each event to the module whose business it is.

mod clean_queue;
mod cleans;
pub mod commd;
mod config;
mod drain;
mod held;
mod hello;
mod home;
mod hubs;
mod learnt;
mod leases;
mod mids;
mod not_taken;
mod programs;
mod report;
mod requests;
mod saving;
mod search;
mod serving;
mod state;
mod uplink;
mod waiting;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use config::Config;
use imip_cache::{AnnouncementId, Announcements, LeasedCache, RequestTable};
use imip_topology::Warnings;
use imip_wire::machine::{Action, Event, LinkId, Machine, Outbox, Peer, RequestId};
use imip_wire::report::Setup;
use imip_wire::state::{Saver, StateError};
use imip_wire::{
    Address, Code, Failure, Fault, Instant, Kind, Loss, Message, Now, PendingCleans, References, Table, UnreadRequest,
};
pub use programs::ProgramNamer;

use crate::clean_queue::{CleanId, CleanQueue};
use crate::commd::{Aliases, AliasesTicket, Commd};
use crate::held::Held;
use crate::learnt::LearntHubs;
use crate::leases::Leases;
use crate::mids::Mids;
use crate::search::Search;
use crate::state::MuxState;
use crate::uplink::Uplinks;
use crate::waiting::Waiting;

/// What an answer that we wait for is about.
enum Purpose {
    /// A request that was sent to a hub.
    Fetch(RequestId),
    /// A request that was handed to a mid.
    Serve(RequestId),
    /// A `get_or_fill` that was sent to a hub, a `fill`, or what was filled in.
    Fill(RequestId),
    Clean(CleanId),
    Announce(AnnouncementId),
}

/// A stop that is under way.
struct Drain {
    give_up_at: Instant,
    has_exited: bool,
}

/// One server's mux.
pub struct Mux {
    config: Config,
    /// `config.id`, as our requests carry it.
    from: Arc<str>,
    /// `config.customers`, to look up.
    customers: BTreeSet<String>,
    /// Drawn at each start.
    boot: u64,
    out: Outbox,
    references: References<Purpose>,
    mids: Mids,
    uplinks: Uplinks,
    search: Search,
    cache: LeasedCache,
    leases: Leases,
    requests: RequestTable,
    held: Held,
    waiting: Waiting,
    cleans: CleanQueue,
    announcements: Announcements,
    /// When each writer is told that no hub has taken its announcement.
    announce_timers: Table<AnnouncementId>,
    commd: Commd,
    saver: Saver<MuxState>,
    drain: Option<Drain>,
    warnings: Warnings,
    started: Instant,
    setup: Setup,
}

impl Mux {
    /// A mux that starts from the state it `saved`, if any. `seed` must be random.
    pub fn new(config: Config, saved: Option<&[u8]>, seed: u64, now: Now) -> Result<Self, StateError> {
        let saved = saved.map(|bytes| MuxState::load(bytes, &config.id)).transpose()?;
        let mut random = fastrand::Rng::with_seed(seed);
        let waiting = Waiting::new(now.mono, saved.is_some());
        let boot = random.u64(..);
        let commd = Commd::new(config.commd.clone(), &config.id, boot, saved.is_some());
        let (hubs, cleans) =
            saved.map(|state| (LearntHubs::restore(state.hubs, &state.hub_names), state.cleans)).unwrap_or_default();
        let (from, mut pending) = (config.id.to_string(), PendingCleans::new(config.limits.pending_cleans));
        pending.extend(cleans);
        let mut mux = Self {
            cache: LeasedCache::new(&from, config.cache_bytes, config.limits, seed, config.generations.clone()),
            from: from.into(),
            customers: config.customers.iter().cloned().collect(),
            boot,
            out: Outbox::default(),
            references: References::default(),
            mids: Mids::default(),
            uplinks: Uplinks::default(),
            search: Search::new(config.hubs.clone(), hubs, random),
            leases: Leases::default(),
            requests: RequestTable::new(config.limits),
            held: Held::default(),
            waiting,
            cleans: CleanQueue::new(pending),
            announcements: Announcements::default(),
            announce_timers: Table::default(),
            commd,
            saver: Saver::default(),
            drain: None,
            warnings: Warnings::default(),
            started: now.mono,
            setup: Setup::default(),
            config,
        };
        mux.settle(now);
        Ok(mux)
    }

    /// Replaces the hubs that the operator named. The present link stays.
    pub fn set_hubs(&mut self, now: Now, hubs: Vec<Address>) {
        self.search.set_configured(hubs.clone());
        self.config.hubs = hubs;
        self.settle(now);
    }

    /// Replaces the customers, and tells the hub.
    pub fn set_customers(&mut self, now: Now, customers: Vec<String>) {
        self.customers = customers.iter().cloned().collect();
        self.config.customers = customers;
        self.uplinks.links.values_mut().for_each(|uplink| uplink.has_old_customers = true);
        self.mids.mark_changed();
        self.settle(now);
    }

    /// Replaces the aliases of commd's hosts.
    pub fn set_aliases(&mut self, now: Now, aliases: Aliases) {
        self.commd.set_aliases(now.mono, aliases);
        self.settle(now);
    }

    /// Has `reader` called whenever a look-up wants the aliases file read again. It must not block, but see to it that
    /// [`Mux::set_aliases`] is called if the file can be read, and then in any case [`Mux::aliases_read`].
    pub fn on_aliases_wanted(&mut self, reader: impl FnMut(AliasesTicket) + Send + 'static) {
        self.commd.on_aliases_wanted(Box::new(reader));
    }

    /// Lets the look-ups go on that waited for the aliases file.
    pub fn aliases_read(&mut self, now: Now, ticket: AliasesTicket) {
        self.commd.aliases_read(now.mono, ticket);
        self.settle(now);
    }

    fn receive_from_mid(&mut self, now: Now, link: LinkId, message: Message) -> Result<(), Failure> {
        match message.kind {
            Kind::HelloMid => self.handle_mid_hello(now, link, &message)?,
            Kind::Unknown(_) => return Err(Failure::unexpected(&message.kind)),
            _ if !self.mids.is_greeted(link) => {
                return Err(Code::MALFORMED.because(format!("{} came before hello_mid was welcomed", message.kind)));
            }
            Kind::AnnounceClean => self.handle_announcement(now.mono, link, &message)?,
            Kind::Hits => self.handle_local_hits(&message)?,
            Kind::Ping => self.out.send(link, Message::new(Kind::Pong).answering(message.my_ref)),
            Kind::Response | Kind::Error | Kind::Busy => self.handle_answer(now, link, message),
            Kind::CacheClean => self.handle_clean(now.mono, link, &message)?,
            Kind::GetStatus => self.handle_get_status(now, link, &message)?,
            _ if Commd::is_call(&message.kind) => self.commd.handle_call(now.mono, link, message)?,
            _ => return Err(Failure::unexpected(&message.kind)),
        }
        Ok(())
    }

    fn receive_from_hub(&mut self, now: Now, link: LinkId, message: Message) -> Result<(), Failure> {
        match message.kind {
            Kind::Request if Commd::is_request(&message) => self.commd.handle_request(now.mono, link, &message)?,
            Kind::Request => self.handle_hub_request(now.mono, link, &message)?,
            Kind::Response | Kind::Error | Kind::Busy | Kind::Cleaned | Kind::Fill | Kind::Announced => {
                self.handle_answer(now, link, message);
            }
            Kind::LeaseGrant | Kind::LeaseDenied | Kind::CaughtUp => self.handle_lease_answer(now, link, &message)?,
            Kind::CleanBegin | Kind::CleanEnd | Kind::CacheEmpty => {
                if let Err(failure) = leases::obey_round(&mut self.out, &mut self.cache, now.mono, link, &message) {
                    self.close_for_unreadable_round(now.mono, link, &failure);
                }
            }
            Kind::Topology => self.handle_topology(link, &message)?,
            Kind::Reconnect => self.handle_reconnect(link, &message)?,
            Kind::Leaving => self.handle_leaving(now.mono, link),
            Kind::Drained => self.uplinks.handle_drained(link),
            Kind::GetStatus => self.handle_get_status(now, link, &message)?,
            Kind::Ping => self.out.send(link, Message::new(Kind::Pong)),
            _ => return Err(Failure::unexpected(&message.kind)),
        }
        Ok(())
    }

    fn receive(&mut self, now: Now, link: LinkId, message: Message) -> Result<(), Failure> {
        match self.uplinks.links.get_mut(&link) {
            None => self.receive_from_mid(now, link, message),
            Some(uplink) if uplink.is_greeting() => self.receive_before_welcome(now, link, &message),
            Some(uplink) => {
                uplink.heard = now.mono;
                self.receive_from_hub(now, link, message)
            }
        }
    }

    fn handle_answer(&mut self, now: Now, link: LinkId, answer: Message) {
        match self.references.answered(link, answer.answers()) {
            Some(Purpose::Fetch(id)) => self.handle_hub_answer(now, link, id, answer),
            Some(Purpose::Serve(id)) => self.handle_mid_answer(now, link, id, answer),
            Some(Purpose::Clean(id)) => self.cleans.handle_answer(now.mono, id, answer),
            Some(Purpose::Fill(id)) => self.handle_fill_answer(now, link, id, answer),
            Some(Purpose::Announce(id)) => self.handle_announcement_answer(link, id, answer),
            None if answer.kind == Kind::Fill => RequestTable::decline(&mut self.out, link, &answer),
            None if answer.kind == Kind::Error && answer.your_ref.is_none() => {
                if let Some(uplink) = self.uplinks.links.get(&link) {
                    let trouble = format!("the hub reports: {}", Failure::from_message(&answer));
                    self.warnings.raise(now.mono, &uplink.address, &trouble);
                }
            }
            None => self.commd.handle_answer(now.mono, link, &answer),
        }
    }

    /// Skipping a round would break the promise. Without the link, the hub waits our lease out.
    fn close_for_unreadable_round(&mut self, now: Instant, link: LinkId, failure: &Failure) {
        self.close(now, link, &format!("it sent a round that cannot be read: {failure}"));
    }

    fn handle_fault(&mut self, now: Now, link: LinkId, fault: Fault) {
        if fault.may_be_a_round() && self.uplinks.links.contains_key(&link) {
            return self.close_for_unreadable_round(now.mono, link, &fault.failure);
        }
        self.out.refuse(link, fault.my_ref, &fault.failure);
        if fault.your_ref.is_some() {
            self.handle_answer(now, link, fault.failure.to_message().answering(fault.your_ref));
        }
        // The hub's link carries other mids' requests, which one large body must not cut off.
        if fault.fatal || (fault.failure.code == Code::TOO_LARGE && !self.uplinks.links.contains_key(&link)) {
            self.close(now.mono, link, &fault.failure.message);
        }
    }

    fn close(&mut self, now: Instant, link: LinkId, reason: &str) {
        self.out.push(Action::Close(link));
        self.forget_link(now, link, reason);
    }

    /// Lets go of everything that depended on a link, whether a mid's or a hub's.
    fn forget_link(&mut self, now: Instant, link: LinkId, reason: &str) {
        self.mids.remove(now, link);
        self.forget_uplink(now, link, reason);
        for id in self.requests.abandon(&mut self.out, now, link) {
            self.stop_waiting(id);
        }
        self.announcements.close(link).into_iter().for_each(|pattern| self.cleans.add_unattended(pattern));
        self.lose_questions(now, link);
    }

    /// What we asked on a link will never be answered.
    fn lose_questions(&mut self, now: Instant, link: LinkId) {
        self.commd.disconnect(now, link);
        for purpose in self.references.close(link) {
            match purpose {
                Purpose::Fetch(id) => self.requests.lost(&mut self.out, &mut self.cache, now, id, Loss::Hub),
                Purpose::Serve(id) => self.requests.lost(&mut self.out, &mut self.cache, now, id, Loss::Server),
                Purpose::Fill(id) => {
                    let question = self.requests.lose_fill_link(&mut self.out, &mut self.cache, now, id, link);
                    self.ask_about_fill(id, question);
                }
                Purpose::Announce(id) => self.announcements.queue(id),
                Purpose::Clean(id) => self.cleans.send_again(id),
            }
        }
    }

    fn on_timer(&mut self, now: Now) {
        self.review_uplinks(now);
        self.review_mids(now.mono);
        self.expire_requests(now.mono);
        self.review_local_queues(now.mono);
        self.expire_cleans(now.mono);
        self.commd.on_timer(now.mono);
        while let Some((link, purpose)) = self.references.pop_expired(now.mono) {
            match purpose {
                Purpose::Serve(_) => self.mids.put_down(link, &self.requests.in_flight),
                Purpose::Clean(id) => self.cleans.send_again(id),
                Purpose::Announce(id) => self.announcements.queue(id),
                Purpose::Fetch(_) | Purpose::Fill(_) => {}
            }
        }
        self.cache.tidy(now.mono);
    }

    /// Does whatever an event has made possible.
    fn settle(&mut self, now: Now) {
        if self.commd.is_killed() {
            self.begin_drain(now.mono);
        }
        self.commd.settle(now.mono, self.uplinks.current, &mut self.out);
        self.settle_cleans(now.mono);
        // Each of these can end a request, and so free a mid or release the requests that waited on it.
        while self.send_request(now) || self.notice_satisfied_mid(now.mono) || self.serve_freed_type(now.mono) {}
        self.send_offer(now.mono);
        self.continue_drain(now.mono);
        self.retire_uplinks(now.mono);
        self.keep_cleans_if_stopping(now.mono);
        self.dial_if_due(now.mono);
        if self.saver.is_due(now.mono) {
            let state = self.state();
            self.saver.write(&mut self.out, now.mono, state);
        }
        self.exit_if_drained();
    }
}

impl Machine for Mux {
    fn handle(&mut self, now: Now, event: Event) {
        if self.has_exited() {
            return;
        }
        match event {
            Event::Received(link, message) => {
                let (kind, my_ref) = (message.kind.clone(), message.my_ref.clone());
                let result = match self.mids.caller(link).filter(|_| matches!(kind, Kind::Request | Kind::GetOrFill)) {
                    Some(caller) => self.handle_mid_request(now.mono, link, caller, &message),
                    None => self.receive(now, link, message).map(|()| false),
                };
                match result {
                    // A fresh hit changes nothing that would need settling.
                    Ok(true) => return,
                    Ok(false) => {}
                    Err(failure) => self.out.reject(link, &kind, my_ref, &failure),
                }
            }
            Event::Opened { link, peer: Peer::Local { uid, pid }, .. } => self.handle_new_mid(now.mono, link, uid, pid),
            Event::Opened { link, peer: Peer::Remote { identity, address, transport }, dial } => {
                self.handle_new_uplink(now, link, dial, (identity, address, transport));
            }
            Event::DialFailed(dial, error) => self.handle_dial_failure(now.mono, dial, &error),
            Event::Malformed(link, fault) => self.handle_fault(now, link, fault),
            Event::InputEnded(link) => self.handle_end_of_input(now.mono, link),
            Event::Closed(link, reason) => self.forget_link(now.mono, link, &reason),
            Event::Timer => self.on_timer(now),
            Event::Saved(result) => self.handle_saved(now.mono, result),
            Event::CpuLoad(_) => {}
            Event::Terminate => self.begin_drain(now.mono),
        }
        self.settle(now);
    }

    #[inline]
    fn encode_hits(&mut self, now: Instant, link: LinkId, requests: &[UnreadRequest], out: &mut Vec<u8>) -> usize {
        let caller = self.mids.caller(link).filter(|_| self.drain.is_none());
        caller.map_or(0, |caller| self.requests.encode_hits(out, &mut self.cache, now, caller, requests))
    }

    #[inline]
    fn poll_action(&mut self) -> Option<Action> {
        self.out.pop()
    }

    fn deadline(&self) -> Instant {
        let deadlines = [
            self.references.deadline(),
            self.mids.deadline(),
            self.uplinks.deadline(),
            self.search.deadline(),
            self.requests.deadline(),
            self.cache.deadline(),
            self.announcements.deadline(),
            self.announce_timers.deadline(),
            self.held.deadline(),
            self.waiting.deadline(),
            self.cleans.deadline(),
            self.commd.deadline(),
            self.saver.deadline(),
            self.drain.as_ref().map_or(Instant::NEVER, |drain| drain.give_up_at),
        ];
        deadlines.into_iter().min().unwrap_or(Instant::NEVER)
    }

    fn accepts_input(&self, link: LinkId) -> bool {
        !self.is_asking_too_much(link) || self.uplinks.links.contains_key(&link)
    }

    fn accepts_large_request(&self, link: LinkId, bytes: usize) -> bool {
        self.accepts_input(link) && self.has_memory_for(link, bytes)
    }
}
