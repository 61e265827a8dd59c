//! Why a node did not keep an answer, or did not share one. Each word is a metric's label and shows in traces.

use std::fmt;

use crate::typed::word_enum;

word_enum! {
    /// Why an answer was not stored.
    NotStored {
        /// The request has a body.
        HasBody = "has_body",
        /// The response has no `cache_until`.
        NoTtl = "no_ttl",
        /// It is an error without `cache_until`, or with a code below 100.
        Error = "error",
        /// Its `cache_until` has passed.
        Expired = "expired",
        /// It has too many tags, or one that no clean could name.
        BadTags = "bad_tags",
        /// It came over a link whose wall clocks are too far apart.
        Clock = "clock",
        /// The node had no lease when it sent the fetch.
        NoLease = "no_lease",
        /// A matching clean was under way while it was fetched.
        Fenced = "fenced",
        /// The mux's hub would not know to send it the cleans of this answer.
        HubUnaware = "hub_unaware",
        /// It does not fit into the cache.
        TooLarge = "too_large",
    }
}

impl NotStored {
    /// The reason, for a developer.
    pub fn explain(self) -> &'static str {
        match self {
            Self::HasBody => "the request has a body",
            Self::NoTtl => "the response has no cache_until",
            Self::Error => "the answer was an error without cache_until, or with a code below 100",
            Self::Expired => "its cache_until had passed",
            Self::BadTags => "it has more than 1,024 tags, or a tag with a star",
            Self::Clock => "the clocks of two nodes on its way are more than 5 s apart",
            Self::NoLease => "the node had no lease",
            Self::Fenced => "a matching clean was under way while it was fetched",
            Self::HubUnaware => "it did not come through the hub that grants this mux's lease; the next one is kept",
            Self::TooLarge => "it is too large for --cache-size",
        }
    }
}

word_enum! {
    /// Why a request did not get the answer of an equal request's fetch.
    NotShared {
        /// That answer, or a recent one, could not be cached.
        Uncacheable = "uncacheable",
        /// The request came after a clean had overtaken that fetch.
        AfterClean = "after_clean",
        /// The request came while the node had no lease, and that fetch was already on its way.
        NoLease = "no_lease",
        /// That fetch was too slow to wait for.
        SlowFetch = "slow_fetch",
    }
}

/// What a node has decided about one request, where it was not the best that could be had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Why {
    /// Why its answer was not stored.
    pub not_stored: Option<NotStored>,
    /// Why it did not share an earlier fetch.
    pub not_shared: Option<NotShared>,
}

impl fmt::Display for Why {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.not_stored, self.not_shared) {
            (Some(stored), Some(shared)) => write!(f, "not_stored={stored} not_shared={shared}"),
            (Some(stored), None) => write!(f, "not_stored={stored}"),
            (None, Some(shared)) => write!(f, "not_shared={shared}"),
            (None, None) => Ok(()),
        }
    }
}
