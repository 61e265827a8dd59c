//! What an operator asks of a hub. An admin's link needs no hello, and may also send `cache_clean`.
//!
//! The bare `get_topology` and [`GetStatus`] are answered `done`, with a [`crate::report`] in JSON as the body.

use crate::typed::messages;
use crate::{Address, Decoder, Failure, Key, Limits, Message, Name, NodeId, Request, ServerId};

messages! {
    /// Ask for a node's [`crate::report::Status`]. A mid may also ask its own mux. If the body is a whole
    /// `request`, the status also says whether its answer is cached.
    #[derive(Default)]
    GetStatus {
        /// Any hub or mux of the cluster. Without it, the node that is asked.
        node: Option<NodeId>,
        /// Between hubs: how many more may pass this on toward the node.
        relays: Option<u32>,
    }

    /// Move a mux to another hub. Answered `done` once it is there, or `error` if it stays.
    MoveServer {
        /// The mux.
        server: ServerId,
        /// The hub that it should move to.
        to: Address,
        /// Between hubs: how many more may pass this on toward the mux's hub.
        relays: Option<u32>,
    }

    /// Strike a stopped hub off the roster. Answered `done` once that is in effect, perhaps with a `note`, or `error`.
    Forget {
        /// The hub.
        hub: Name,
    }
}

impl GetStatus {
    /// The key that a `get_status` asks about, if it does.
    pub fn key_in(message: &Message) -> Result<Option<Key>, Failure> {
        let request = Decoder::new(Limits::MID).decode(&mut &message.body[..]).transpose().map_err(|it| it.failure)?;
        request.map(|request| Ok(Request::from_message(&request)?.key)).transpose()
    }
}
