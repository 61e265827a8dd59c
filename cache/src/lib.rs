//! IMIP's cache, and the rules that keep it from serving what was cleaned. Nothing here does I/O or reads a clock.
//!
//! Hub and mux each have a [`LeasedCache`], which alone returns a hit and alone permits an answer to be stored, and a
//! [`RequestTable`], which sees that each request gets one answer and that equal requests share a fetch. A hub also
//! grants leases and passes cleans on through its [`Grantor`], and asks a [`Quorum`] when it holds a lease and when a
//! round is confirmed. `docs/algorithm.md` explains why these rules suffice.

mod announcements;
mod fences;
mod filter;
mod grantor;
mod in_flight;
mod lease;
mod leased_cache;
mod limits;
mod mux_leases;
mod probation;
mod quorum;
mod requests;
mod round;
mod store;
mod terms;

pub use announcements::{AnnouncementId, Announcements, Settlement};
pub use fences::Permit;
pub use filter::MuxFilters;
pub use grantor::Grantor;
pub use in_flight::{InFlight, Usage};
pub use lease::{Lease, LeaseTiming};
pub use leased_cache::{LeasedCache, Source};
pub use limits::Limits;
pub use quorum::{Acks, Quorum};
pub use requests::{Caller, PendingRequest, Place, Question, RequestTable};
pub use round::RoundReport;
