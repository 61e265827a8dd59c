//! The hub, as a state machine without I/O.
//!
//! To follow a request, read `requests.rs`; to follow a clean, `cleans/` and `leases.rs`. This file holds the state
//! and hands each event to the module whose business it is.

mod announced;
mod cleans;
mod closing;
mod cluster;
mod config;
mod drain;
mod fills;
mod hello;
mod leases;
mod links;
mod membership;
mod muxes;
mod overload;
mod own_lease;
mod report;
mod requests;
mod saving;
mod shedding;
mod state;
mod waiting;

use std::collections::BTreeSet;
use std::time::Duration;

pub use config::Config;
use imip_cache::{AnnouncementId, Announcements, Grantor, LeaseTiming, LeasedCache, RequestTable};
use imip_topology::{Choice, Gossip, Warnings};
use imip_wire::machine::{Action, Event, LinkId, Machine, Outbox, ReplyTo, RequestId};
use imip_wire::report::Setup;
use imip_wire::state::{Saver, StateError};
use imip_wire::{Address, Code, Failure, Fault, Instant, Kind, Message, Now, PendingCleans, References};

use crate::cleans::Cleans;
use crate::hello::Greetings;
use crate::links::Links;
use crate::membership::Membership;
use crate::overload::Overload;
use crate::own_lease::OwnLease;
use crate::state::HubState;
use crate::waiting::Waiting;

/// How often whatever waits on a condition, rather than on a message or a set time, is looked at.
const REVIEW_EVERY: Duration = Duration::from_millis(20);

/// Changes to our record's head that come faster than this are published together.
const PUBLISH_HEAD_EVERY: Duration = Duration::from_millis(10);

/// What an answer that we wait for is about.
enum Purpose {
    Request(Forward),
    /// A `get_or_fill` that was sent to its home hub, a `fill`, or what was filled in.
    Fill(RequestId),
    /// An announcement that was passed to another hub.
    Announce(AnnouncementId),
    /// A `reconnect` or `move_server` that was sent for this asker.
    Move(ReplyTo),
    /// A `get_status` that was passed on for this asker.
    Status(ReplyTo),
}

/// A request that has been sent on.
struct Forward {
    request: RequestId,
    /// Absent when we only relay it between two other hubs.
    choice: Option<Choice>,
}

/// A stop that is under way.
struct Drain {
    started: Instant,
    has_exited: bool,
}

/// One hub.
pub struct Hub {
    config: Config,
    timing: LeaseTiming,
    /// Drawn at each start.
    boot: u64,
    started: Instant,
    out: Outbox,
    links: Links,
    greetings: Greetings,
    references: References<Purpose>,
    /// Links that have said `leaving`, and get `drained` once they have answered all that we asked.
    owed_drained: BTreeSet<LinkId>,

    membership: Membership,
    gossip: Gossip,
    saver: Saver<HubState>,

    cache: LeasedCache,
    requests: RequestTable,
    waiting: Waiting,
    own_lease: OwnLease,
    grantor: Grantor,
    cleans: Cleans,
    announcements: Announcements,

    overload: Overload,
    drain: Option<Drain>,
    warnings: Warnings,
    setup: Setup,
    next_heartbeat: Instant,
    next_review: Instant,
    head_published: Instant,
    head_due: Instant,
}

impl Hub {
    /// A hub that starts from the state it `saved`, if any. `seed` must be random.
    pub fn new(config: Config, saved: Option<&[u8]>, seed: u64, now: Now) -> Result<Self, StateError> {
        let saved = saved.map(|bytes| HubState::load(bytes, &config.name)).transpose()?;
        let (timing, mut random) = (LeaseTiming { lease: config.lease }, fastrand::Rng::with_seed(seed));
        let members = saved.as_ref().map_or(&[][..], |state| &state.hubs);
        let incarnation =
            saved.as_ref().map_or(0, |state| state.incarnation.saturating_add(1)).max(now.wall.as_micros());
        let (boot, mut unconfirmed) = (random.u64(..), PendingCleans::new(config.limits.pending_cleans));
        unconfirmed.extend(saved.iter().flat_map(|state| state.unconfirmed.iter().cloned()));
        let mut hub = Self {
            timing,
            boot,
            started: now.mono,
            out: Outbox::default(),
            links: Links::default(),
            greetings: Greetings::default(),
            references: References::default(),
            owed_drained: BTreeSet::new(),
            membership: Membership::new(&config, members, now, random),
            gossip: Gossip::new(config.name.clone(), config.address.clone(), incarnation),
            saver: Saver::default(),
            cache: LeasedCache::new(config.name.as_str(), config.cache_bytes, config.limits, seed, None),
            requests: RequestTable::new(config.limits),
            waiting: Waiting::new(now.mono, saved.is_some()),
            own_lease: OwnLease::default(),
            grantor: Grantor::new(config.name.clone(), timing),
            cleans: Cleans::new(now.mono, unconfirmed),
            announcements: Announcements::default(),
            overload: Overload::default(),
            drain: None,
            warnings: Warnings::default(),
            setup: Setup::default(),
            next_heartbeat: now.mono,
            next_review: Instant::NEVER,
            head_published: Instant::ZERO,
            head_due: now.mono,
            config,
        };
        if let Some(state) = saved {
            hub.distrust_own_memory(now.mono, timing.lease.max(Duration::from_millis(state.lease_ms)));
        }
        hub.grantor.set_admitted(hub.membership.is_admitted());
        hub.saver.touch();
        hub.handle(now, Event::Timer);
        Ok(hub)
    }

    /// Replaces the addresses to join through, and the number of hubs to expect. Hubs that are known stay known.
    pub fn set_peers(&mut self, now: Now, peers: Vec<Address>, expect_hubs: Option<u32>) {
        self.membership.configure(&peers, expect_hubs);
        (self.config.peers, self.config.expect_hubs) = (peers, expect_hubs);
        self.review_membership(now);
        self.settle(now);
    }

    fn receive(&mut self, now: Now, link: LinkId, message: Message) -> Result<(), Failure> {
        if let Some(mux) = self.links.muxes.get_mut(&link) {
            mux.connection.heard = now.mono;
            self.receive_from_mux(now, link, message)
        } else if let Some(peer) = self.links.hubs.get_mut(&link) {
            peer.connection.heard = now.mono;
            self.receive_from_hub(now, link, message)
        } else if self.links.admins.contains_key(&link) {
            self.receive_from_admin(now, link, &message)
        } else {
            self.receive_before_welcome(now, link, &message)
        }
    }

    fn receive_from_mux(&mut self, now: Now, link: LinkId, message: Message) -> Result<(), Failure> {
        match message.kind {
            Kind::Request | Kind::GetOrFill => self.handle_mux_request(now.mono, link, &message),
            Kind::CacheSummary => self.handle_summary(now.mono, link, message),
            Kind::CacheClean => self.handle_clean(now.mono, link, &message),
            Kind::HelloMux => self.handle_further_hello(now, link, &message),
            Kind::Offer => self.handle_offer(now.mono, link, &message),
            Kind::Free => self.handle_free(link, &message),
            Kind::Pong => self.refuse_rivals(now.mono, link),
            Kind::HelloHub | Kind::GetTopology | Kind::GetStatus | Kind::MoveServer | Kind::Forget => {
                Err(Code::FORBIDDEN.because(format!("a mux's certificate does not allow {}", message.kind)))
            }
            _ => self.receive_from_daemon(now, link, message),
        }
    }

    fn receive_from_hub(&mut self, now: Now, link: LinkId, message: Message) -> Result<(), Failure> {
        match message.kind {
            Kind::Request | Kind::GetOrFill => self.handle_hub_request(now.mono, link, &message),
            Kind::LeaseGrant | Kind::LeaseDenied | Kind::CaughtUp => self.handle_lease_answer(now, link, &message),
            Kind::CleanBegin | Kind::CleanEnd => {
                self.handle_round_message(now.mono, link, &message).inspect_err(|failure| {
                    self.close_for_unreadable_round(now.mono, link, failure);
                })
            }
            Kind::Roster => self.handle_roster(now, &message),
            Kind::Digest | Kind::HubRecord | Kind::AddServer | Kind::UpdateServer | Kind::RemoveServer => {
                self.gossip.receive(&mut self.out, now.mono, link, &message)
            }
            Kind::MoveServer => self.move_server(now.mono, link, &message),
            Kind::GetStatus => self.handle_get_status(now, link, &message),
            Kind::Drained => {
                self.handle_drained(link);
                Ok(())
            }
            _ => self.receive_from_daemon(now, link, message),
        }
    }

    /// What muxes and hubs may both send.
    fn receive_from_daemon(&mut self, now: Now, link: LinkId, message: Message) -> Result<(), Failure> {
        match message.kind {
            Kind::Response | Kind::Error | Kind::Busy | Kind::Done | Kind::Fill | Kind::Announced => {
                self.handle_answer(now, link, message);
            }
            Kind::AnnounceClean | Kind::SettleClean => self.handle_announcement(now.mono, link, &message)?,
            Kind::LeaseAsk => self.handle_lease_ask(now, link, &message)?,
            Kind::LeaseRelease => self.grantor.release(&mut self.out, now.mono, link),
            Kind::CleanAck => self.handle_round_message(now.mono, link, &message)?,
            Kind::Leaving => self.handle_leaving(now.mono, link, &message)?,
            _ => return Err(Failure::unexpected(&message.kind)),
        }
        Ok(())
    }

    fn receive_from_admin(&mut self, now: Now, link: LinkId, message: &Message) -> Result<(), Failure> {
        let report = match message.kind {
            Kind::GetTopology => self.topology().to_message(),
            Kind::GetStatus => return self.handle_get_status(now, link, message),
            Kind::CacheClean => return self.handle_clean(now.mono, link, message),
            Kind::MoveServer => return self.move_server(now.mono, link, message),
            Kind::Forget => return self.handle_forget(now, link, message),
            Kind::HelloHub | Kind::HelloMux | Kind::Request => {
                return Err(Code::FORBIDDEN.because(format!("an admin's certificate does not allow {}", message.kind)));
            }
            _ => return Err(Failure::unexpected(&message.kind)),
        };
        self.out.answer(ReplyTo::required(link, message)?, report);
        Ok(())
    }

    fn handle_answer(&mut self, now: Now, link: LinkId, answer: Message) {
        match self.references.answered(link, answer.answers()) {
            Some(Purpose::Request(forward)) => self.handle_request_answer(now, link, forward, answer),
            Some(Purpose::Fill(id)) => {
                let from = (link, self.links.source(link));
                let question = self.requests.handle_fill_answer(&mut self.out, &mut self.cache, now, id, from, answer);
                self.ask_about_fill(id, question);
            }
            Some(Purpose::Announce(id)) => {
                self.confirm_announcement(id, (answer.kind == Kind::Announced).then_some(link))
            }
            Some(Purpose::Move(reply_to) | Purpose::Status(reply_to)) => self.out.answer(reply_to, answer),
            None if answer.kind == Kind::Error && answer.your_ref.is_none() => {
                if let Some(connection) = self.links.connection(link) {
                    let trouble = format!("it reports: {}", Failure::from_message(&answer));
                    self.warnings.raise(now.mono, &connection.identity, &trouble);
                }
            }
            None if self.links.is_versioned(link) => RequestTable::decline(&mut self.out, link, &answer),
            None => {}
        }
    }

    /// Skipping a round would break the promise. On a new link, the rounds that are open are repeated.
    fn close_for_unreadable_round(&mut self, now: Instant, link: LinkId, failure: &Failure) {
        if let Some(identity) = self.links.identity(link) {
            self.warnings.raise(now, identity, &format!("sent a round that cannot be read: {failure}"));
        }
        self.close(now, link, "it sent a round that cannot be read");
    }

    fn handle_fault(&mut self, now: Now, link: LinkId, fault: Fault) {
        if fault.may_be_a_round() && self.links.hubs.contains_key(&link) {
            return self.close_for_unreadable_round(now.mono, link, &fault.failure);
        }
        self.out.refuse(link, fault.my_ref, &fault.failure);
        if fault.your_ref.is_some() {
            self.handle_answer(now, link, fault.failure.to_message().answering(fault.your_ref));
        }
        // One of our own daemons carries other mids' requests, which one large body must not cut off.
        if fault.fatal || (fault.failure.code == Code::TOO_LARGE && !self.links.is_versioned(link)) {
            self.close(now.mono, link, &fault.failure.message);
        }
    }

    fn on_timer(&mut self, now: Now) {
        self.close_silent_links(now.mono);
        self.expire_requests(now.mono);
        self.grantor.review(&mut self.out, now.mono);
        self.cache.tidy(now.mono);
        self.expire_announcements(now.mono);
        if self.next_heartbeat <= now.mono {
            self.next_heartbeat = now.mono + self.timing.renewal();
            self.ask_for_leases(now);
            self.review_membership(now);
            self.grantor.pop_departed(now.mono).into_iter().for_each(|link| self.requests.filters.remove(link));
            self.gossip.repair(&mut self.out, now.mono);
            self.gossip.directory.tidy(now.mono);
            self.publish_held_hellos(now.mono);
            self.review_muxes(now.mono);
            self.warn_of_duplicates(now.mono);
            self.publish_head_soon(now.mono);
        }
        if self.next_review <= now.mono {
            self.next_review = Instant::NEVER;
            self.review_queues(now.mono);
            self.review_forgettings(now);
        }
        self.review_greetings(now);
        self.review_cleans(now.mono);
        self.review_lease(now);
    }

    /// Does whatever an event has made possible.
    fn settle(&mut self, now: Now) {
        if self.head_due <= now.mono {
            self.publish_head(now.mono);
        }
        if self.gossip.pop_changed() {
            self.review_membership(now);
            self.review_lease(now);
            self.notice_returned_hubs(now.mono);
            self.send_topologies();
        }
        if self.gossip.directory.pop_grown() {
            self.serve_all_queues(now.mono);
        }
        self.send_requests(now.mono);
        self.settle_cleans(now.mono);
        self.back_up_announcements(now.mono);
        while self.requests.in_flight.pop_satisfied().is_some() {}
        while let Some(pattern) = self.grantor.pop_finished() {
            self.clean_spec_only_muxes(&pattern);
        }
        for link in self.owed_drained.extract_if(.., |link| self.references.open_on(*link) == 0) {
            self.out.send(link, Message::new(Kind::Drained));
        }
        if self.saver.is_due(now.mono) {
            let state = self.state();
            self.saver.write(&mut self.out, now.mono, state);
        }
        self.membership.dial_if_due(&mut self.out, now.mono);
        self.exit_if_drained(now.mono);
        if self.next_review == Instant::NEVER && (!self.waiting.is_empty() || self.membership.is_forgetting()) {
            self.next_review = now.mono + REVIEW_EVERY;
        }
    }

    /// Something in our record's head may have changed.
    fn publish_head_soon(&mut self, now: Instant) {
        self.head_due = self.head_due.min(now.max(self.head_published + PUBLISH_HEAD_EVERY));
    }

    fn publish_head(&mut self, now: Instant) {
        (self.head_published, self.head_due) = (now, Instant::NEVER);
        let (stored, room, loads) =
            (self.membership.stored_fingerprint(now), self.room(), self.gossip.directory.own_loads());
        self.gossip.update_head(&mut self.out, |head| {
            (head.stored, head.room, head.loads) = (stored, room, loads);
            head.not_caching = self.own_lease.not_caching();
            head.draining = self.drain.is_some();
            head.cpu_percent = self.overload.cpu_percent();
        });
    }
}

impl Machine for Hub {
    fn handle(&mut self, now: Now, event: Event) {
        if self.has_exited() {
            return;
        }
        match event {
            Event::Received(link, message) => {
                let (kind, my_ref) = (message.kind.clone(), message.my_ref.clone());
                if let Err(failure) = self.receive(now, link, message) {
                    self.out.reject(link, &kind, my_ref, &failure);
                }
            }
            Event::Opened { link, peer, dial } => self.handle_new_link(now, link, peer, dial),
            Event::DialFailed(dial, error) => self.handle_dial_failure(now, dial, &error),
            Event::Malformed(link, fault) => self.handle_fault(now, link, fault),
            Event::InputEnded(link) => self.close(now.mono, link, "it stopped sending"),
            Event::Closed(link, reason) => self.forget_link(now.mono, link, &reason),
            Event::Timer => self.on_timer(now),
            Event::Saved(result) => self.handle_saved(now, result),
            Event::CpuLoad(percent) => self.handle_cpu_load(now.mono, percent),
            Event::Terminate => self.begin_drain(now.mono),
        }
        self.settle(now);
    }

    #[inline]
    fn poll_action(&mut self) -> Option<Action> {
        self.out.pop()
    }

    fn deadline(&self) -> Instant {
        let deadlines = [
            self.next_heartbeat,
            self.next_review,
            self.head_due,
            self.links.deadline(),
            self.greetings.deadline(),
            self.membership.deadline(),
            self.references.deadline(),
            self.saver.deadline(),
            self.requests.deadline(),
            self.cache.deadline(),
            self.announcements.deadline(),
            self.waiting.deadline(),
            self.own_lease.deadline(),
            self.grantor.deadline(),
            self.cleans.deadline(),
        ];
        deadlines.into_iter().min().unwrap_or(Instant::NEVER)
    }

    fn accepts_input(&self, link: LinkId) -> bool {
        // Our own daemons are told `busy` instead, so that their answers and leases still get through.
        self.links.is_versioned(link) || !self.is_asking_too_much(link)
    }
}
