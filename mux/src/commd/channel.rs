//! The table of channels. A channel holds what this host has for one other host.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use imip_wire::machine::LinkId;
use imip_wire::{Code, Failure, Instant, ServerId, Table};

use super::ids::{ChannelId, QuestionId, SessionId};
use super::questions::AliasesTicket;
use super::relay::Progress;
use super::window::Window;

const MAX_CHANNELS: usize = 1 << 14;
/// How long an asynchronous call waits for the other host. It is above the second that a hub takes to report no such host.
pub(super) const CONFIRM_TIMEOUT: Duration = Duration::from_millis(1500);
/// How long a host that does not answer is tried, and how long an unused channel is kept.
pub(super) const GIVE_UP_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Stage {
    /// Looking for a mux with the host's main name.
    Seeking,
    /// No mux has the main name, and the aliases file is being checked for changes.
    Rereading(AliasesTicket),
    /// Looking for a mux with one of the host's aliases.
    SeekingAliases,
    Open(ServerId, SessionId),
    /// The session is gone. The answers still to come will show which messages surely never arrived.
    Ending,
}

pub(super) struct Channel {
    /// The main name.
    pub(super) host: ServerId,
    pub(super) stage: Stage,
    pub(super) window: Window,
    /// The questions that have not been put to the host yet.
    pub(super) questions: BTreeSet<QuestionId>,
    /// Counts the sessions that have ended.
    pub(super) opening: u64,
    /// How many outcomes the host has reported in this session.
    pub(super) heard: u64,
    /// How many requests await their answers.
    pub(super) in_flight: usize,
    /// How many of those the host holds until it has news.
    pub(super) listening: usize,
    /// When the host last answered, or when there was last nothing to ask it.
    pub(super) answered_at: Instant,
    /// Why the last request failed.
    pub(super) trouble: Option<Failure>,
}

/// What a request is for.
pub(super) enum CallPurpose {
    Open(ServerId),
    Message { seq: u64, listens: bool },
    Poll,
    Ask(QuestionId),
}

#[derive(Default)]
pub(super) struct Channels {
    pub(super) all: BTreeMap<ChannelId, Channel>,
    by_host: BTreeMap<ServerId, ChannelId>,
    /// Those that may have something to send.
    awake: BTreeSet<ChannelId>,
    pub(super) calls: Table<(LinkId, ChannelId, CallPurpose)>,
    pub(super) calls_made: u64,
}

impl Channel {
    fn new(host: ServerId, now: Instant) -> Self {
        Self {
            host,
            stage: Stage::Seeking,
            window: Window::default(),
            questions: BTreeSet::new(),
            opening: 0,
            heard: 0,
            in_flight: 0,
            listening: 0,
            answered_at: now,
            trouble: None,
        }
    }

    pub(super) fn is_seeking(&self) -> bool {
        matches!(self.stage, Stage::Seeking | Stage::Rereading(_) | Stage::SeekingAliases)
    }

    pub(super) fn has_work(&self) -> bool {
        !self.window.is_empty() || !self.questions.is_empty()
    }

    pub(super) fn progress(&self, session: SessionId) -> Progress {
        Progress { session, floor: self.window.floor(), heard: self.heard }
    }
}

impl CallPurpose {
    pub(super) fn listens(&self) -> bool {
        matches!(self, Self::Poll | Self::Message { listens: true, .. })
    }
}

impl Channels {
    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// A channel to change. It is woken, to act on the change.
    pub(super) fn get(&mut self, id: ChannelId) -> Option<&mut Channel> {
        self.wake(id);
        self.all.get_mut(&id)
    }

    /// The channel to `host`. If there is none, one is made under `new_id`.
    pub(super) fn open(&mut self, now: Instant, host: ServerId, new_id: ChannelId) -> Result<ChannelId, Failure> {
        if let Some(id) = self.by_host.get(&host).copied() {
            if let Some(channel) = self.all.get_mut(&id).filter(|channel| !channel.has_work()) {
                channel.answered_at = now;
            }
            return Ok(id);
        }
        if self.all.len() >= MAX_CHANNELS {
            return Err(
                Code::OVERLOADED.because(format!("this host talks to {MAX_CHANNELS} others, which is the most"))
            );
        }
        self.by_host.insert(host.clone(), new_id);
        self.all.insert(new_id, Channel::new(host, now));
        debug_assert_eq!(self.by_host.len(), self.all.len());
        Ok(new_id)
    }

    /// The next channel that may have something to send.
    pub(super) fn pop_awake(&mut self) -> Option<ChannelId> {
        self.awake.pop_first()
    }

    pub(super) fn wake(&mut self, id: ChannelId) {
        self.awake.insert(id);
    }

    pub(super) fn wake_all(&mut self) {
        self.awake.extend(self.all.keys());
    }

    pub(super) fn remove(&mut self, id: ChannelId) -> Option<Channel> {
        self.all.remove(&id).inspect(|channel| _ = self.by_host.remove(&channel.host))
    }

    pub(super) fn deadline(&self) -> Instant {
        self.calls.deadline()
    }
}
