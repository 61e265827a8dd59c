//! What an operator does to commd: looking into it, and stopping it.

use std::fmt::{self, Write};
use std::time::Duration;

use imip_wire::machine::ReplyTo;
use imip_wire::{Code, Failure, Instant, Kind, Message};

use super::channel::Stage;
use super::timers::Timer;
use super::{Commd, Phase};

/// How long a stopping mux lets messages that are under way reach their receivers.
const LINGER: Duration = Duration::from_secs(1);
/// A dump is cut off here, and lists this many messages of each mailbox.
const MAX_DUMP_BYTES: usize = 8 << 20;
const MAX_DUMPED_LETTERS: usize = 20;

impl Commd {
    pub(super) fn kill(&mut self, reply_to: ReplyTo) -> Result<(), Failure> {
        self.check_operator(&reply_to, "stop the mux")?;
        tracing::info!("asked to stop by commd_kill");
        self.is_killed = true;
        self.answer(reply_to, Ok(()));
        Ok(())
    }

    /// Whether an operator has asked the mux to stop.
    pub(crate) fn is_killed(&self) -> bool {
        self.is_killed
    }

    pub(crate) fn begin_stop(&mut self, now: Instant, drain_timeout: Duration) {
        self.phase = Phase::Stopping;
        self.timers.set(Timer::Stop, now + LINGER.min(drain_timeout));
    }

    pub(crate) fn has_stopped(&self) -> bool {
        self.phase == Phase::Stopped
    }

    pub(super) fn has_messages_under_way(&self) -> bool {
        self.commprocs.mailbox_bytes > 0
            || self.sendings.values().any(|sending| sending.body.is_some() || sending.reply_to.is_some())
    }

    /// Answers every call, since `goodbye` will tell the mids that those left unanswered were not carried out.
    pub(super) fn stop(&mut self) {
        self.phase = Phase::Stopped;
        self.timers.clear(Timer::Stop);
        self.turn_questions_away();
        // Removing a commproc stops the tracking of its delivered messages, so closing the channels does not log them as lost.
        self.commprocs.iter().map(|(it, _)| it).collect::<Vec<_>>().into_iter().for_each(|it| self.remove_commproc(it));
        for id in self.channels.all.keys().copied().collect::<Vec<_>>() {
            self.close_channel(id, "this host's mux is stopping");
        }
        self.sessions.wake_all();
    }

    pub(super) fn dump(&mut self, now: Instant, reply_to: ReplyTo) -> Result<(), Failure> {
        self.check_operator(&reply_to, "dump commd's state")?;
        let mut text = String::new();
        // Writing to a `String` cannot fail.
        let _ = self.describe(now, &mut text);
        if text.len() > MAX_DUMP_BYTES {
            text.truncate(text.floor_char_boundary(MAX_DUMP_BYTES));
            text.push_str("\n(cut off)\n");
        }
        self.out.answer(reply_to, Message::new(Kind::Done).with_body(text));
        Ok(())
    }

    /// Bodies are the applications' secrets, and are left out.
    fn describe(&self, now: Instant, text: &mut String) -> fmt::Result {
        writeln!(text, "host {}", self.hosts.own())?;
        for (main, aliases) in self.hosts.aliases().hosts() {
            writeln!(text, "alias {main} {}", imip_wire::typed::Words(aliases))?;
        }
        for (alias, main) in self.hosts.aliases().long_aliases() {
            writeln!(text, "alias {main} {alias}")?;
        }
        for (_, commproc) in self.commprocs.iter() {
            let (letters, idle) = (commproc.mailbox.letters(), (now - commproc.active_at).as_secs());
            let state = if commproc.mailbox.is_waiting() { "waiting".to_owned() } else { format!("idle for {idle} s") };
            writeln!(text, "commproc {}, {state}, {} in its mailbox", commproc.label, letters.len())?;
            for letter in letters.take(MAX_DUMPED_LETTERS) {
                writeln!(text, "  message from {}:{}, {} bytes", letter.host, letter.sender, letter.body.len())?;
            }
        }
        for channel in self.channels.all.values() {
            let (state, ids) =
                (if matches!(channel.stage, Stage::Open(..)) { "open" } else { "opening" }, channel.window.ids());
            let trouble = channel.trouble.as_ref().map(|trouble| format!(": {trouble}")).unwrap_or_default();
            writeln!(text, "channel to {}, {state}, {} not yet taken{trouble}", channel.host, ids.len())?;
            for sending in ids.iter().filter_map(|id| self.sendings.get(id)).take(MAX_DUMPED_LETTERS) {
                let state = if sending.body.is_some() { "buffered" } else { "in the mailbox" };
                writeln!(text, "  message from {} to {}, {state}", sending.sender, sending.to)?;
            }
        }
        let mut sessions = self.sessions.iter().map(|(_, session)| session);
        sessions.try_for_each(|session| writeln!(text, "session from {}, {} received", session.from, session.next))
    }

    fn check_operator(&self, reply_to: &ReplyTo, action: &str) -> Result<(), Failure> {
        match self.operators.contains(&reply_to.link) {
            true => Ok(()),
            false => Err(Code::FORBIDDEN.because(format!("only root and the mux's own user may {action}"))),
        }
    }
}
