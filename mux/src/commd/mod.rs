//! commd: addressed messages between the processes that have enrolled on any of the hosts.
//!
//! This file holds the tables and dispatches each event. The handlers join the tables, in the order of a message's way:
//! `enrolling`, `sending`, for another host `outbound` and `inbound`, and `receiving`. `lookup` and `control` handle
//! the remaining calls. All other modules are the tables themselves, and know nothing of `Commd`.

mod address;
mod aliases;
mod channel;
mod commprocs;
mod config;
mod control;
mod enrolling;
mod hosts;
mod ids;
mod inbound;
mod lookup;
mod mailbox;
mod outbound;
mod questions;
mod receiving;
mod relay;
mod send_state;
mod sending;
mod session;
#[cfg(test)]
mod tests;
mod timers;
mod window;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub use aliases::{Aliases, AliasesError};
pub use config::Config;
use imip_wire::commd::REQUEST_TYPE;
use imip_wire::machine::{LinkId, Outbox, ReplyTo};
use imip_wire::typed::Pair;
use imip_wire::{Code, Failure, Instant, Kind, Message, ServerId, Typed};
pub use questions::AliasesTicket;

use self::channel::Channels;
use self::commprocs::Commprocs;
use self::hosts::Hosts;
use self::ids::SendingId;
use self::questions::Lookups;
use self::send_state::Sending;
use self::session::Sessions;
use self::timers::{Timer, Timers};
use crate::not_taken::not_taken;

/// How many requests of type `commd` the hub may have with us. Nearly all are answered at once.
const CAPACITY: u32 = 1 << 16;

const SWEEP_EVERY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Running,
    /// Nothing new is taken, and receivers have a moment to empty their mailboxes.
    Stopping,
    /// Every caller has been answered.
    Stopped,
}

/// One host's commd.
pub(crate) struct Commd {
    config: Config,
    /// Drawn at each start.
    boot: u64,
    phase: Phase,
    out: Outbox,
    timers: Timers,
    last_number: u64,
    hosts: Hosts,
    commprocs: Commprocs,
    /// Our commprocs' messages, from their acceptance to their outcome.
    sendings: BTreeMap<SendingId, Sending>,
    /// The bytes of their bodies that are still here.
    buffered_bytes: usize,
    channels: Channels,
    sessions: Sessions,
    lookups: Lookups,
    /// The link on which requests go out.
    hub: Option<LinkId>,
    /// The mids that run as root or as the mux's own user.
    operators: BTreeSet<LinkId>,
    is_killed: bool,
}

impl Commd {
    pub(crate) fn new(mut config: Config, id: &ServerId, boot: u64, restarted: bool) -> Self {
        Self {
            hosts: Hosts::new(id, std::mem::take(&mut config.aliases), &config.machine_names),
            config,
            boot,
            phase: Phase::Running,
            out: Outbox::default(),
            timers: Timers::default(),
            last_number: 0,
            // After a restart, commprocs come back for the ids that they had.
            commprocs: Commprocs::new(if restarted { boot as u16 } else { 0 }),
            sendings: BTreeMap::new(),
            buffered_bytes: 0,
            channels: Channels::default(),
            sessions: Sessions::default(),
            lookups: Lookups::default(),
            hub: None,
            operators: BTreeSet::new(),
            is_killed: false,
        }
    }

    /// What the mux offers its hub on commd's behalf.
    pub(crate) fn offer() -> Pair<String, u32> {
        Pair(REQUEST_TYPE.to_owned(), CAPACITY)
    }

    /// Whether a mid's message is for [`Commd::handle_call`].
    pub(crate) fn is_call(kind: &Kind) -> bool {
        use Kind::*;
        matches!(kind, Enroll | Leave | SendMessage | ReceiveMessage | TakeMessage | LastAckMessage)
            || matches!(kind, AskCommproc | GetUniqueHostname | CommdKill | CommdDump)
    }

    /// Code 6 if a mid wants to send or serve commd's own request type, with which it could pose as any commproc.
    pub(crate) fn check_type(kind: &str) -> Result<(), Failure> {
        match kind {
            REQUEST_TYPE => {
                Err(Code::FORBIDDEN.because("the type commd is the mux's own; use enroll and send_message"))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn connect(&mut self, link: LinkId, uid: u32) {
        if uid == 0 || uid == self.config.uid {
            self.operators.insert(link);
        }
    }

    /// Nothing more will come from this link, whether a mid's or a hub's.
    pub(crate) fn disconnect(&mut self, now: Instant, link: LinkId) {
        self.operators.remove(&link);
        self.commprocs.of_link(link).into_iter().for_each(|enrollment| self.remove_commproc(enrollment));
        self.lose_calls(now, link);
    }

    pub(crate) fn handle_call(&mut self, now: Instant, link: LinkId, call: Message) -> Result<(), Failure> {
        let reply_to = ReplyTo::required(link, &call)?;
        let starts_work =
            matches!(call.kind, Kind::Enroll | Kind::SendMessage | Kind::AskCommproc | Kind::GetUniqueHostname);
        match call.kind {
            _ if starts_work && self.phase != Phase::Running => self.out.answer(reply_to, not_taken()),
            Kind::Enroll => self.enroll(now, reply_to, Typed::from_message(&call)?)?,
            Kind::Leave => self.leave(now, reply_to, Typed::from_message(&call)?)?,
            Kind::SendMessage => self.send_message(now, reply_to, Typed::from_message(&call)?, call.body)?,
            Kind::ReceiveMessage => self.receive_message(now, reply_to, Typed::from_message(&call)?)?,
            Kind::TakeMessage => self.take_message(now, reply_to, Typed::from_message(&call)?)?,
            Kind::LastAckMessage => self.last_ack_message(now, reply_to, Typed::from_message(&call)?)?,
            Kind::AskCommproc => self.ask_commproc(now, reply_to, Typed::from_message(&call)?)?,
            Kind::GetUniqueHostname => self.get_unique_hostname(now, reply_to, Typed::from_message(&call)?)?,
            Kind::CommdKill => self.kill(reply_to)?,
            Kind::CommdDump => self.dump(now, reply_to)?,
            _ => return Err(Failure::unexpected(&call.kind)),
        }
        Ok(())
    }

    /// Whether a request from a hub is for [`Commd::handle_request`].
    pub(crate) fn is_request(request: &Message) -> bool {
        request.fields.get("type") == Some(REQUEST_TYPE)
    }

    pub(crate) fn on_timer(&mut self, now: Instant) {
        self.expire_calls(now);
        while let Some(timer) = self.timers.pop_expired(now) {
            match timer {
                Timer::Receive(enrollment) => self.end_receive(now, enrollment),
                Timer::LastAck(enrollment) => self.answer_last_ack(enrollment),
                Timer::Letter(enrollment, letter) => self.expire_letter(now, enrollment, letter),
                Timer::Sending(id) => self.expire_sending(now, id),
                Timer::Question(id) => self.expire_question(id),
                Timer::Channel(id) => self.channels.wake(id),
                Timer::Session(id) => self.sessions.wake(id),
                Timer::Aliases => self.give_up_on_aliases(now),
                Timer::Sweep => {
                    self.sweep_commprocs(now);
                    self.sweep_channels(now);
                    self.sweep_sessions(now);
                }
                Timer::Stop => self.stop(),
            }
        }
    }

    /// Does whatever an event has made possible. `hub` is the link that takes requests now.
    pub(crate) fn settle(&mut self, now: Instant, hub: Option<LinkId>, out: &mut Outbox) {
        if std::mem::replace(&mut self.hub, hub) != hub {
            self.hosts.set_has_hub(hub.is_some());
            self.channels.wake_all();
        }
        self.run_channels(now);
        if self.phase == Phase::Stopping && !self.has_messages_under_way() {
            self.stop();
        }
        self.report_news();
        let has_state = !(self.commprocs.is_empty() && self.channels.is_empty() && self.sessions.is_empty());
        if has_state && !self.timers.is_set(Timer::Sweep) {
            self.timers
                .set(Timer::Sweep, now + SWEEP_EVERY.min(self.config.idle_timeout / 4 + Duration::from_millis(1)));
        }
        while let Some(action) = self.out.pop() {
            out.push(action);
        }
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.timers.deadline().min(self.channels.deadline())
    }

    /// A number that nothing else has.
    fn number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// Answers `done`, or with the failure.
    fn answer(&mut self, reply_to: ReplyTo, outcome: Result<(), &Failure>) {
        self.out.answer(reply_to, outcome.map_or_else(Failure::to_message, |()| Message::new(Kind::Done)));
    }
}
