//! A caching HTTP reverse proxy whose invalidations are confirmed on every server. It is an ordinary mid: its pages are
//! `get_or_fill` entries, and its invalidations are cleans by tag.
//!
//! [`Server`] takes connections and sorts each request into one of three paths:
//!
//! - `read` looks a GET or HEAD up, and on a miss `fill` asks the origin and stores the response.
//! - `write` passes on an unsafe method, and holds its response until `cleans` has the invalidation confirmed.
//! - `forward` passes on everything else.
//!
//! Two rules keep a cleaned page from coming back. A response is stored only under a turn that was taken before the
//! origin was asked. And a stale copy is revalidated, or stands in for an error, only if the cache still has it after
//! that turn was taken.
//!
//! [`policy`] has the rules of HTTP caching, and does no I/O.

mod activity;
mod body;
mod cleans;
mod config;
mod entry;
mod fill;
mod forward;
mod forwarded;
#[doc(hidden)]
pub mod fuzzing;
pub mod origin;
mod page;
pub mod policy;
mod proxy;
mod read;
mod reply;
mod server;
mod stats;
mod target;
mod tunnel;
mod write;

pub use config::Config;
pub use server::{Control, Server};
pub use stats::{Outcome, Report};
pub use target::{page_key, url_tag};

/// A poisoned lock is taken all the same: no value here is ever left half changed.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
