//! How old a response is, and for how long it may be used (RFC 9111, 4.2; RFC 5861).

use std::time::{Duration, SystemTime};

use hyper::StatusCode;
use hyper::header::{AGE, DATE, EXPIRES, HeaderMap, LAST_MODIFIED};

use super::syntax::{date, seconds, single};
use super::{Directives, Rules};

/// The statuses that may be cached although the response states no lifetime (RFC 9110, 15.1).
const HEURISTICALLY_CACHEABLE: [u16; 11] = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];
/// A lifetime that is guessed from `Last-Modified` is a tenth of the time since then, and at most this.
const MAX_GUESS: Duration = Duration::from_secs(86_400);

/// When the origin was asked, and when the head of its response arrived.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timing {
    /// Before the request was sent.
    pub requested: SystemTime,
    /// After the response's head was read.
    pub received: SystemTime,
}

/// The times that govern the use of one stored response.
#[derive(Clone, Debug, PartialEq)]
pub struct Freshness {
    received: SystemTime,
    initial_age: Duration,
    lifetime: Duration,
    /// Whether the origin allows a client's `max-stale` to be followed.
    may_be_stale: bool,
    stale_while_revalidate: Duration,
    stale_if_error: Duration,
}

impl Freshness {
    /// Computes it for a response with these `directives`.
    pub(crate) fn of(
        status: StatusCode,
        headers: &HeaderMap,
        directives: &Directives,
        timing: Timing,
        rules: &Rules,
    ) -> Self {
        let sent = date(headers, DATE).unwrap_or(timing.received);
        let guessed = || guess(headers, sent, rules).filter(|_| allows_guess(status, directives));
        let lifetime = stated_lifetime(headers, directives, sent).or_else(guessed).unwrap_or_default();
        // `Date` counts whole seconds, so a fraction says nothing about the age.
        let apparent_age = Duration::from_secs(between(sent, timing.received).as_secs());
        // An age that cannot be read may be any age.
        let stated_age =
            if headers.contains_key(AGE) { single(headers, AGE).and_then(seconds) } else { Some(Duration::ZERO) };
        let must_revalidate = directives.no_cache || directives.must_revalidate || directives.proxy_revalidate;
        let must_revalidate = must_revalidate || stated_age.is_none();
        // `s-maxage` forbids stale use too, except within a `stale-*` window that the response itself gives.
        let may_be_stale = !must_revalidate && directives.s_maxage.is_none();
        let allowed = |time: Option<Duration>| time.filter(|_| !must_revalidate);
        // What was never meant to be cached does not stand in for an error either.
        let assumed = if may_be_stale && !lifetime.is_zero() { rules.stale_if_error } else { Duration::ZERO };
        Self {
            received: timing.received,
            initial_age: apparent_age.max(stated_age.unwrap_or_default() + between(timing.requested, timing.received)),
            lifetime: if directives.no_cache || stated_age.is_none() { Duration::ZERO } else { lifetime },
            may_be_stale,
            stale_while_revalidate: allowed(directives.stale_while_revalidate).unwrap_or_default(),
            stale_if_error: allowed(directives.stale_if_error).unwrap_or(assumed),
        }
    }

    /// The time since the origin made or validated the response.
    pub fn age(&self, now: SystemTime) -> Duration {
        self.initial_age + between(self.received, now)
    }

    /// How much longer it is fresh. Zero once it is stale.
    pub fn time_to_live(&self, now: SystemTime) -> Duration {
        self.lifetime.saturating_sub(self.age(now))
    }

    /// Whether it is stale from the start, so that every use of it needs the origin's consent.
    pub(crate) fn is_never_fresh(&self) -> bool {
        self.lifetime.is_zero()
    }

    /// How much longer it can be served at all without the origin's consent, be that as a stale copy.
    pub(crate) fn time_of_use(&self, now: SystemTime) -> Duration {
        (self.lifetime + self.stale_while_revalidate.max(self.stale_if_error)).saturating_sub(self.age(now))
    }

    /// Whether a request with these directives may be answered without asking the origin.
    pub(crate) fn satisfies(&self, request: &Directives, age: Duration) -> bool {
        let tolerance = request.max_stale.filter(|_| self.may_be_stale).unwrap_or_default();
        request.accepts(age) && age + request.min_fresh.unwrap_or_default() < self.lifetime.saturating_add(tolerance)
    }

    /// Whether it may be served while it is revalidated in the background.
    pub(crate) fn serves_while_revalidating(&self, request: &Directives, age: Duration) -> bool {
        let wants_fresh = request.max_age.or(request.min_fresh).is_some();
        !request.no_cache && !wants_fresh && age < self.lifetime + self.stale_while_revalidate
    }

    /// Whether it may stand in for a fetch that has failed.
    pub(crate) fn serves_on_error(&self, age: Duration) -> bool {
        !self.stale_if_error.is_zero() && age < self.lifetime + self.stale_if_error
    }
}

impl Directives {
    /// Whether a request with these directives takes a stored response of this age.
    fn accepts(&self, age: Duration) -> bool {
        !self.no_cache && self.max_age.is_none_or(|most| age < most)
    }
}

/// The lifetime that the origin has given, if it has. An `Expires` that cannot be read lies in the past.
pub(super) fn stated_lifetime(headers: &HeaderMap, directives: &Directives, sent: SystemTime) -> Option<Duration> {
    let until_expiry = || date(headers, EXPIRES).map_or(Duration::ZERO, |expires| between(sent, expires));
    directives.s_maxage.or(directives.max_age).or_else(|| headers.contains_key(EXPIRES).then(until_expiry))
}

pub(super) fn allows_guess(status: StatusCode, directives: &Directives) -> bool {
    directives.public || HEURISTICALLY_CACHEABLE.contains(&status.as_u16())
}

fn guess(headers: &HeaderMap, sent: SystemTime, rules: &Rules) -> Option<Duration> {
    rules.cache_for.or_else(|| date(headers, LAST_MODIFIED).map(|modified| MAX_GUESS.min(between(modified, sent) / 10)))
}

fn between(earlier: SystemTime, later: SystemTime) -> Duration {
    later.duration_since(earlier).unwrap_or_default()
}
