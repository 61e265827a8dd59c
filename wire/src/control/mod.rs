//! Every message other than `request`, `response`, `error` and `cache_clean`. Those without fields are just their
//! [`crate::Kind`].

mod admin;
mod gossip;
mod link;
mod promise;

pub use admin::{Forget, GetStatus, MoveServer};
pub use gossip::{
    AddServer, Digest, Fingerprint, Generation, HubRecord, Member, Membership, RemoveServer, Roster, Stamp,
    UpdateServer,
};
pub use link::{
    Busy, Free, HelloHub, HelloMid, HelloMux, Hits, KnownHub, Leaving, Offer, Reconnect, Retry, Topology, Welcome,
};
pub use promise::{AnnounceClean, CacheSummary};
pub use promise::{CleanAck, CleanBegin, CleanEnd, Cleaned, LeaseAsk, LeaseDenied, LeaseGrant, NotCaching, RoundId};
