//! What a machine keeps on disk: JSON with a version, saved one write at a time.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Instant;
use crate::machine::{Action, Outbox};

const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The contents of a state file. It has a field `owner` that names the node, such as `hub h1`.
pub trait State: Serialize + DeserializeOwned {
    /// The version of the format.
    const VERSION: u32;
}

/// Why a state file cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StateError {
    /// It is not what we wrote.
    #[error("it is damaged ({0}); remove it, start this node with the addresses of its hubs, then run imipctl flush")]
    Damaged(String),
    /// A later release wrote it.
    #[error("it has format version {0}, which this release does not know; run the release that wrote it")]
    Version(u32),
    /// Another node wrote it.
    #[error("it belongs to {0}; give each node a --state-dir of its own")]
    Owner(String),
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    state: T,
}

#[derive(Deserialize)]
struct Owned {
    owner: String,
}

/// Reads the state file of `owner`.
pub fn load<T: State>(bytes: &[u8], owner: &str) -> Result<T, StateError> {
    let damaged = |error: serde_json::Error| StateError::Damaged(error.to_string());
    // The version and the owner come first, since each explains why the rest would not parse.
    let Versioned { version, state: () } = serde_json::from_slice(bytes).map_err(damaged)?;
    if version != T::VERSION {
        return Err(StateError::Version(version));
    }
    match serde_json::from_slice(bytes).map_err(damaged)? {
        Owned { owner: found } if found != owner => Err(StateError::Owner(found)),
        _ => serde_json::from_slice(bytes).map_err(damaged),
    }
}

/// Names a change to the state, so that a machine can tell when it has reached the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Change(u64);

/// Saves a machine's state whenever it has changed. Changes made during a write share the next one.
#[derive(Debug)]
pub struct Saver<T> {
    latest: Change,
    writing: Option<(Change, T)>,
    stored: Option<(Change, T)>,
    retry_at: Instant,
    failure: Option<String>,
}

impl<T> Default for Saver<T> {
    fn default() -> Self {
        Self { latest: Change(0), writing: None, stored: None, retry_at: Instant::ZERO, failure: None }
    }
}

impl<T: State> Saver<T> {
    /// Notes that the state has changed.
    pub fn touch(&mut self) -> Change {
        self.latest.0 += 1;
        self.latest
    }

    /// Whether [`Saver::write`] should be called now.
    pub fn is_due(&self, now: Instant) -> bool {
        self.deadline() <= now
    }

    /// When the next write should start.
    pub fn deadline(&self) -> Instant {
        if self.writing.is_some() || self.has_stored(self.latest) { Instant::NEVER } else { self.retry_at }
    }

    /// Starts a write of the present `state`.
    pub fn write(&mut self, out: &mut Outbox, now: Instant, state: T) {
        let encoded = serde_json::to_vec_pretty(&Versioned { version: T::VERSION, state: &state });
        self.writing = Some((self.latest, state));
        match encoded {
            Ok(bytes) => out.push(Action::Save(bytes)),
            Err(error) => self.written(now, Err(error.to_string())),
        }
    }

    /// Takes in how the write ended. A failed one is tried again.
    pub fn written(&mut self, now: Instant, result: Result<(), String>) {
        let written = self.writing.take();
        self.failure = result.err();
        match self.failure {
            None => self.stored = written.or(self.stored.take()),
            Some(_) => self.retry_at = now + RETRY_AFTER,
        }
    }

    /// Whether `change` is on disk.
    pub fn has_stored(&self, change: Change) -> bool {
        change <= self.stored.as_ref().map_or(Change(0), |(stored, _)| *stored)
    }

    /// Whether there is nothing to wait for before exiting: all is on disk, or the disk is failing.
    pub fn is_settled(&self) -> bool {
        self.has_stored(self.latest) || self.failure.is_some()
    }

    /// What this process last wrote.
    pub fn stored(&self) -> Option<&T> {
        self.stored.as_ref().map(|(_, state)| state)
    }

    /// Why the last write failed, if it did.
    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }
}
