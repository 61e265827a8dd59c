//! The rules of a shared HTTP cache (RFC 9111), as functions of headers and times. No I/O and no clock.
//!
//! `mi_proxy` and `imipctl serve --http` both decide by these. Whatever is unclear in a response counts against
//! caching it.

pub(crate) mod conditional;
mod directives;
mod freshness;
pub mod groups;
pub(crate) mod hop;
pub(crate) mod range;
mod storable;
pub(crate) mod syntax;
#[cfg(test)]
mod tests;
pub mod vary;

pub(crate) use self::directives::Directives;
pub use self::freshness::{Freshness, Timing};
pub(crate) use self::storable::is_event_stream;
pub use self::storable::{Credentials, NoCacheReason, Rules, SetCookie};

/// Headers from lines of `name: value`.
#[cfg(test)]
pub(crate) fn headers(lines: &str) -> hyper::HeaderMap {
    let pairs = lines.lines().map(|line| line.split_once(':').unwrap());
    pairs.map(|(name, value)| (name.parse().unwrap(), value.trim().parse().unwrap())).collect()
}
