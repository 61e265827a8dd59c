//! The requests that the daemon serves.

use imip_client::{Failure, Request, Responder, Response};
use imip_wire::Instant;
use tokio::sync::OwnedSemaphorePermit;

use crate::folder::Folder;
use crate::name::NodeName;

/// A request that has not been answered yet.
pub(super) struct Call {
    pub verb: Verb,
    pub request: Request,
    pub responder: Responder,
    pub arrived: Instant,
    /// Set during a turn and sent after its commit. A call without one waits for a later turn.
    pub answer: Option<Result<Response, Failure>>,
    /// The request's share of the bound on all unanswered bodies.
    pub _memory: OwnedSemaphorePermit,
}

/// The request types. Each is followed by `:MARK:NODE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verb {
    Packet,
    Send,
    Take,
    Read,
    Ack,
}

impl Verb {
    pub(super) const ALL: [Self; 5] = [Self::Packet, Self::Send, Self::Take, Self::Read, Self::Ack];

    pub(super) fn request_type(self, folder: &Folder, node: &NodeName) -> String {
        let word = match self {
            Self::Packet => "ecs",
            Self::Send => "ecs_send",
            Self::Take => "ecs_take",
            Self::Read => "ecs_read",
            Self::Ack => "ecs_ack",
        };
        format!("{word}:{}:{node}", folder.config.mail_mrk)
    }
}
