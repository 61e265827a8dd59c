//! Whether a response may be given to anyone but the client that asked for it (RFC 9111, 3).

use std::time::Duration;

use hyper::StatusCode;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, COOKIE, HeaderMap, SET_COOKIE};

use super::freshness::{allows_guess, stated_lifetime};
use super::{Directives, Freshness, Timing, vary};

/// These are about one request, such as its conditions, its range or a rate limit, and not about the resource.
const ABOUT_THE_REQUEST: [u16; 10] = [206, 304, 407, 408, 412, 416, 428, 429, 431, 511];

/// What the operator decides where the RFC leaves a choice.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rules {
    /// The lifetime of a response that states none. With `None` it is guessed from `Last-Modified`.
    pub cache_for: Option<Duration>,
    /// The `stale-if-error` of a response that states none.
    pub stale_if_error: Duration,
    /// What becomes of a response that sets a cookie.
    pub set_cookie: SetCookie,
}

/// What becomes of a response with `Set-Cookie` that could otherwise be cached.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum SetCookie {
    /// It is not cached.
    #[default]
    Bypass,
    /// It is cached without the cookie, which only the first client gets.
    Strip,
    /// It is cached with the cookie, which every client gets.
    Share,
}

/// What a request says about who is asking.
#[derive(Clone, Copy, Debug, Default)]
pub struct Credentials {
    /// It has `Authorization`.
    pub authorization: bool,
    /// It has `Cookie`.
    pub cookie: bool,
}

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $word:literal,)*) => {
        /// Why a response is not stored. Each has one word, for `Cache-Status`, the log and the metrics.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum NoCacheReason { $($(#[$doc])* $variant,)* }

        impl NoCacheReason {
            /// Every reason, in the order of its number.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// Its word.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }
        }
    };
}

reasons! {
    /// The response or the request has `no-store`.
    NoStore = "no-store",
    /// The response has `private`.
    Private = "private",
    /// The response sets a cookie.
    SetCookie = "set-cookie",
    /// The request has `Authorization`, and the response does not say that it may be shared.
    Authorization = "authorization",
    /// The request has a cookie, and the response neither states a lifetime nor is `public`.
    Cookie = "cookie",
    /// The status is never cached, or only with a stated lifetime.
    Status = "status",
    /// It varies with something that no later request can be matched on.
    Vary = "vary",
    /// It is stale on arrival, and cannot be revalidated.
    NoLifetime = "no-lifetime",
    /// It is an event stream.
    Stream = "stream",
    /// Its body or its head is over the limit.
    TooLarge = "too-large",
    /// It has more tags than an entry can have.
    TooManyTags = "too-many-tags",
    /// It is a part of the resource, or only its head.
    Partial = "partial",
    /// The request has a body, or asks for another protocol.
    Request = "request",
    /// The mux is away, or gave no turn.
    NoMux = "no-mux",
    /// The proxy owes a clean that covers the stored copy.
    CleanOwed = "clean-owed",
    /// Too many bodies are being collected at once.
    Memory = "memory",
}

impl Credentials {
    /// Reads them from a request's headers.
    pub fn of(request: &HeaderMap) -> Self {
        Self { authorization: request.contains_key(AUTHORIZATION), cookie: request.contains_key(COOKIE) }
    }
}

impl Rules {
    /// Decides whether a response to a GET may be shared, and if so, for how long. It may be stale already.
    pub fn judge(
        &self,
        credentials: Credentials,
        status: StatusCode,
        headers: &HeaderMap,
        timing: Timing,
    ) -> Result<Freshness, NoCacheReason> {
        let directives = Directives::of(headers);
        let is_stated = stated_lifetime(headers, &directives, timing.received).is_some();
        let is_known = status.canonical_reason().is_some();
        let is_final = (200..600).contains(&status.as_u16()) && !ABOUT_THE_REQUEST.contains(&status.as_u16());
        let shares_cookie = headers.contains_key(SET_COOKIE) && !directives.unshared_headers.contains(&SET_COOKIE);
        let checks = [
            (!is_final || (directives.must_understand && !is_known), NoCacheReason::Status),
            (directives.private, NoCacheReason::Private),
            // Beside `must-understand`, `no-store` is meant for caches that do not know the status.
            (directives.no_store && !directives.must_understand, NoCacheReason::NoStore),
            (shares_cookie && self.set_cookie == SetCookie::Bypass, NoCacheReason::SetCookie),
            (credentials.authorization && !directives.allows_authorized(), NoCacheReason::Authorization),
            (is_event_stream(headers), NoCacheReason::Stream),
            (vary::names(headers).is_none(), NoCacheReason::Vary),
            (!is_stated && !allows_guess(status, &directives), NoCacheReason::Status),
            // An application that says nothing about caching has not promised that its page is the same for everyone.
            (credentials.cookie && !is_stated && !directives.public, NoCacheReason::Cookie),
        ];
        match checks.into_iter().find(|(applies, _)| *applies) {
            Some((_, reason)) => Err(reason),
            None => Ok(Freshness::of(status, headers, &directives, timing, self)),
        }
    }

    /// The headers of a shareable response, less those that are for its first client alone.
    pub(crate) fn shared_headers(&self, headers: &HeaderMap) -> HeaderMap {
        let mut shared = headers.clone();
        for name in Directives::of(headers).unshared_headers {
            shared.remove(name);
        }
        if self.set_cookie != SetCookie::Share {
            shared.remove(SET_COOKIE);
        }
        shared
    }
}

/// Whether the body is one that goes on for as long as the client listens.
pub(crate) fn is_event_stream(headers: &HeaderMap) -> bool {
    let kind = headers.get(CONTENT_TYPE).map(|kind| kind.as_bytes()).unwrap_or_default();
    let starts_with = |prefix: &[u8]| kind.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
    starts_with(b"text/event-stream") || starts_with(b"multipart/x-mixed-replace")
}
