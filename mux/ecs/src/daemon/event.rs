//! What the daemon's tasks and threads tell its engine.

use std::sync::mpsc;

use imip_client::{Client, Failure, Response, ServerId};
use tokio::sync::oneshot;

use super::call::Call;
use super::{backup, run};
use crate::id::Nonce;
use crate::message::Label;
use crate::name::NodeName;

/// The queue of these is bounded by the mid's capacity, the send windows, and one job of each kind for each partner.
pub(super) enum Event {
    Called(Call),
    /// A packet that was sent to a partner has been answered, or has failed.
    Answered(NodeName, Nonce, Result<Response, Failure>),
    /// MSG_PROC has ended.
    Processed(NodeName, Label, run::Outcome),
    /// A copy to `in_bck` has ended.
    Copied(NodeName, backup::Outcome),
    /// The connection to the mux has come up, or is down for this reason.
    Linked(Result<(Client, ServerId), String>),
    /// A command has closed the database, or a lock file has changed.
    FolderChanged,
    Ping(oneshot::Sender<()>),
    Stop,
}

#[derive(Clone, Debug)]
pub(super) struct EventSender(mpsc::Sender<Event>);

impl EventSender {
    pub(super) fn channel() -> (Self, mpsc::Receiver<Event>) {
        let (sender, receiver) = mpsc::channel();
        (Self(sender), receiver)
    }

    pub(super) fn post(&self, event: Event) {
        // This fails only when the engine has ended, and then no event matters.
        let _ = self.0.send(event);
    }
}
