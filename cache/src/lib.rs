//! IMIP's cache, and the rules that keep it from serving what was cleaned. Nothing here does I/O or reads a clock.
//!
//! Hub and mux both take their requests in at a [`Desk`], which answers from the store, joins equal requests to one
//! fetch, and hands the rest back to be sent on. The desk uses its store only under a [`Lease`]. A hub grants leases
//! and passes cleans on through its [`Grantor`], and asks a [`Quorum`] when it holds a lease and when a round is
//! confirmed. `docs/promise.md` explains why these rules suffice.

mod ask;
mod bars;
mod desk;
mod grantor;
mod hot;
mod in_flight;
mod index;
mod lease;
mod pending_cleans;
mod quorum;
mod round;
mod store;

pub use ask::{Ask, Caller, Place, RequestId};
pub use desk::Desk;
pub use grantor::Grantor;
pub use in_flight::{InFlight, Usage};
pub use lease::{Lease, LeaseTiming};
pub use pending_cleans::{Mark, PendingCleans};
pub use quorum::{Acks, Quorum};
