//! IMIP's cache, and the rules that keep it from serving what was cleaned. Nothing here does I/O or reads a clock.
//!
//! Hub and mux both take their requests in at a [`Desk`], which answers from the store, joins equal requests to one
//! fetch, and hands the rest back to be sent on. The desk uses its store only under a [`Lease`]. A hub grants leases
//! and passes cleans on through its [`Grantor`], and asks a [`Quorum`] when it holds a lease and when a round is
//! confirmed. `docs/promise.md` explains why these rules suffice.

mod ask;
mod backlog;
mod bars;
mod desk;
mod grantor;
mod hot;
mod index;
mod intake;
mod lease;
mod quorum;
mod round;
mod store;

pub use ask::{Ask, AskId, Caller, Place};
pub use backlog::{Backlog, Mark};
pub use desk::Desk;
pub use grantor::Grantor;
pub use intake::{Intake, Usage};
pub use lease::{Lease, Terms};
pub use quorum::{Acks, Quorum};
