//! The state of MSG_PROC for one sender: its current run, and the backoff after a failure.

use std::time::Duration;

use imip_wire::Instant;
use tokio::sync::oneshot;

use super::run::{Outcome, Run, Task};
use crate::message::Label;

/// The pause after the first failure. It doubles up to T_SCN.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// How long a stopping daemon waits for a run that it has killed.
const KILL_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) enum Status {
    Idle,
    Running {
        since: Instant,
    },
    /// The last run failed, and the message is not tried again yet.
    Paused {
        until: Instant,
    },
}

#[derive(Default)]
pub(super) struct Processing {
    running: Option<Running>,
    /// Kept until it is on disk, so that a full disk does not make a message run twice.
    ended: Option<(Label, Outcome)>,
    failed: Option<Failed>,
}

struct Running {
    seq: u64,
    since: Instant,
    is_committed: bool,
    /// Dropping it kills the run.
    cancel: Option<oneshot::Sender<()>>,
    /// Closed when the run has ended.
    ending: std::sync::mpsc::Receiver<()>,
}

struct Failed {
    seq: u64,
    count: u32,
    retry_at: Instant,
    cause: String,
}

impl Processing {
    pub(super) fn status(&self, now: Instant) -> Status {
        match (&self.running, &self.failed) {
            (Some(running), _) => Status::Running { since: running.since },
            (None, Some(failed)) if now < failed.retry_at => Status::Paused { until: failed.retry_at },
            (None, _) => Status::Idle,
        }
    }

    /// Returns the job, which is to be performed once the turn has committed.
    pub(super) fn start(&mut self, task: Task, now: Instant) -> Run {
        debug_assert!(self.running.is_none(), "a sender has one run at a time");
        let ((cancel, cancelled), (_alive, ending)) = (oneshot::channel(), std::sync::mpsc::channel());
        self.running =
            Some(Running { seq: task.label.seq, since: now, is_committed: false, cancel: Some(cancel), ending });
        Run { task: Box::new(task), cancelled, _alive }
    }

    /// Kills the run, and forgets the failures, of any message before `first`.
    pub(super) fn skip_to(&mut self, first: u64) {
        self.failed.take_if(|failed| failed.seq < first);
        if let Some(running) = self.running.as_mut().filter(|running| running.seq < first) {
            running.cancel = None;
        }
    }

    /// The outcome of the run that has ended.
    pub(super) fn outcome(&self) -> Option<(Label, Outcome)> {
        self.ended.clone()
    }

    /// Records a failure, and returns the pause before the next attempt.
    pub(super) fn failed(&mut self, seq: u64, cause: String, now: Instant, longest: Duration) -> Duration {
        let count = self.failed.as_ref().map_or(0, |failed| failed.count);
        let pause = (FIRST_PAUSE * (1 << count.min(24))).min(longest);
        self.failed = Some(Failed { seq, count: count + 1, retry_at: now + pause, cause });
        pause
    }

    pub(super) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub(super) fn trouble(&self) -> Option<&str> {
        self.failed.as_ref().map(|failed| failed.cause.as_str())
    }

    pub(super) fn end(&mut self, label: Label, outcome: Outcome) {
        if self.running.take_if(|running| running.seq == label.seq).is_some() {
            self.ended = Some((label, outcome));
        }
    }

    pub(super) fn kill(&mut self) {
        if let Some(Running { cancel, ending, .. }) = self.running.take() {
            drop(cancel);
            let _ = ending.recv_timeout(KILL_TIMEOUT);
        }
    }

    pub(super) fn committed(&mut self) {
        self.running.iter_mut().for_each(|running| running.is_committed = true);
        self.ended = None;
    }

    pub(super) fn rolled_back(&mut self) {
        self.running.take_if(|running| !running.is_committed);
    }
}
