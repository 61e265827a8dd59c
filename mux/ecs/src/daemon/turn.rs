//! One turn of the engine, which is one transaction: what it reads, and what it leaves to be done after the commit.

use imip_client::{Failure, Request, ecs};
use imip_wire::{Instant, Now};

use super::backup::BackupCopy;
use super::run::Run;
use crate::error::Result;
use crate::folder::Folder;
use crate::id::Nonce;
use crate::name::NodeName;
use crate::note::Note;
use crate::openpgp::SecretKey;
use crate::store::Store;

/// The context that each step of a turn is given.
pub(super) struct Turn<'a> {
    pub now: Now,
    pub folder: &'a Folder,
    pub store: &'a Store,
    /// This node's key, or why it has none.
    pub secret: &'a Result<SecretKey>,
    pub notes: Vec<Note>,
    /// To be started after the commit.
    pub jobs: Vec<Job>,
    /// When the next turn is due at the latest.
    pub deadline: Instant,
}

impl Turn<'_> {
    /// Refuses one request's messages if the disk is nearly full. The rest of the turn, which may free space, goes on.
    pub(super) fn claim_space(&mut self, bytes: usize) -> Result<(), Failure> {
        self.store.claim_space(bytes).map_err(|error| {
            self.notes.push(Note::problem("STORE", error.to_string()));
            ecs::STORE_FAILED.because(error.to_string())
        })
    }

    pub(super) fn wake_at(&mut self, time: Instant) {
        self.deadline = self.deadline.min(time);
    }
}

/// Work that waits, and so is done outside the engine. Each ends in an event.
pub(super) enum Job {
    Send(NodeName, Nonce, Request),
    Process(Run),
    Copy(BackupCopy),
}
