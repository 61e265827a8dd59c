//! Finds the stored response for a GET or a HEAD, or else the turn to fetch one.
//!
//! A URL's first response is stored under the URL's own key. If its `Vary` rules it out for a request, the headers that
//! it names give that request a longer key. So the key is always known before the origin is asked.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use hyper::body::Body as _;
use hyper::header::{IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, RANGE};
use hyper::{Method, StatusCode};
use imip_client::{Found, Lookup, Turn};

use crate::body::Body;
use crate::entry::Entry;
use crate::fill::{Fill, Miss};
use crate::forward::{fetch, headers_for};
use crate::page::{Fitness, Page};
use crate::policy::{Directives, NoCacheReason, range};
use crate::proxy::{ClientRequest, Proxy};
use crate::reply::{Forwarded, Reply};
use crate::stats::Outcome;
use crate::target::KIND;

/// A variant that is stale takes three lookups. More are needed only while others keep replacing the entry.
const MAX_LOOKUPS: usize = 6;

/// How a search of the cache ends.
enum Search {
    Answered(Reply),
    Turn(Turn, Miss),
    /// The origin is to be asked, and its response not stored.
    Pass(NoCacheReason, Miss),
}

/// Answers from the copies in this process, if one of them is fresh and suits the request.
pub(crate) fn from_process(proxy: &Proxy, request: &ClientRequest) -> Option<Reply> {
    let peek = |key: &str| proxy.shared.client.peek(KIND, key, |response| Entry::of(response, &proxy.config.rules));
    let (mut entry, now) = (peek(&request.target.key)?, SystemTime::now());
    let mut fitness = request.fitness(entry.page.as_ref()?, now);
    if let Fitness::OtherVariant(variant) = &fitness {
        entry = peek(&request.variant_key(variant))?;
        fitness = request.fitness(entry.page.as_ref()?, now);
    }
    let is_usable = matches!(fitness, Fitness::Usable) && !request.owes_clean_of(proxy, &entry);
    let page = entry.page.as_ref().filter(|_| is_usable && !request.has_origin_condition())?;
    Some(Reply::new(Outcome::Hit, page.answer(&request.head, now)))
}

pub(crate) async fn read(proxy: Arc<Proxy>, request: ClientRequest) -> Reply {
    match search(&proxy, &request).await {
        Search::Answered(reply) => reply,
        _ if request.cache_control.only_if_cached => {
            Reply::refusal(StatusCode::GATEWAY_TIMEOUT, "the page is not in the cache")
        }
        Search::Turn(turn, miss) => Fill::new(proxy, request, turn, miss).answer().await,
        Search::Pass(reason, miss) => pass(proxy, request, reason, miss).await,
    }
}

async fn search(proxy: &Arc<Proxy>, request: &ClientRequest) -> Search {
    let cannot_fill = request.cannot_fill();
    // A response to a request with `Authorization` is seldom shared, so nobody waits for one.
    let coalesces =
        cannot_fill.is_none() && !request.credentials.authorization && !request.cache_control.only_if_cached;
    let mut miss = Miss { key: request.target.key.clone(), previous: None, coalesces, why: Forwarded::UriMiss };
    if request.has_origin_condition() {
        return Search::Pass(NoCacheReason::Request, Miss { why: Forwarded::Bypass, ..miss });
    }
    for _ in 0..MAX_LOOKUPS {
        let lookup = miss.lookup().with_timeout(proxy.config.coalesce_timeout);
        let response = match (proxy.shared.client.get_or_fill(lookup).await, cannot_fill) {
            (Ok(Found::Response(response)), _) => response,
            (Ok(Found::Turn(turn)), None) => return Search::Turn(turn, miss),
            (Ok(Found::Turn(_)), Some(reason)) => return Search::Pass(reason, miss),
            _ => return Search::Pass(NoCacheReason::NoMux, Miss { why: Forwarded::Bypass, ..miss }),
        };
        let (entry, now) = (Entry::of(&response, &proxy.config.rules), SystemTime::now());
        let Some(page) = &entry.page else {
            miss = Miss { previous: Some(entry), coalesces: false, ..miss };
            continue;
        };
        match request.fitness(page, now) {
            Fitness::OtherVariant(variant) => {
                miss = Miss { key: request.variant_key(&variant), previous: None, coalesces, why: Forwarded::VaryMiss };
            }
            _ if request.owes_clean_of(proxy, &entry) => {
                return Search::Pass(NoCacheReason::CleanOwed, Miss { previous: None, why: Forwarded::Bypass, ..miss });
            }
            Fitness::Anonymous => {
                return Search::Pass(
                    NoCacheReason::Authorization,
                    Miss { previous: None, why: Forwarded::Request, ..miss },
                );
            }
            Fitness::Usable => {
                let forwarded = response.cache_hit().is_none().then_some(miss.why);
                return Search::Answered(Reply {
                    forwarded,
                    ..Reply::new(Outcome::Hit, page.answer(&request.head, now))
                });
            }
            Fitness::UsableWhileRevalidating => {
                let reply = Reply::new(Outcome::Stale, page.answer(&request.head, now));
                refresh(proxy, request, Miss { previous: Some(entry), ..miss });
                return Search::Answered(reply.with_detail("stale-while-revalidate"));
            }
            Fitness::NeedsRevalidation => {
                let is_fresh = !page.freshness.time_to_live(now).is_zero();
                // Another request's fetch is not worth waiting for if its response will need revalidating in turn.
                miss.coalesces &= !is_fresh && !page.freshness.is_never_fresh() && response.cache_hit().is_some();
                miss.why = if is_fresh { Forwarded::Request } else { Forwarded::Stale };
                miss.previous = Some(entry);
            }
        }
    }
    Search::Pass(NoCacheReason::NoMux, miss)
}

/// Passes the request on with its own range and conditions, and stores nothing.
async fn pass(proxy: Arc<Proxy>, request: ClientRequest, reason: NoCacheReason, miss: Miss) -> Reply {
    let (outcome, why) = (fetch(&proxy, &request, headers_for(&proxy, &request), Body::default()).await, miss.why);
    if let Some(reply) = miss.stand_in(&proxy, &request, &outcome).await {
        return reply;
    }
    let fetched = match outcome {
        Ok(fetched) => fetched,
        Err(error) => return error.into_reply().forwarded(why),
    };
    // Players and download managers ask only for ranges, so what they ask for would otherwise never be cached.
    let (headers, config) = (&fetched.head.headers, &proxy.config);
    let length = match fetched.head.status {
        StatusCode::PARTIAL_CONTENT => range::complete_length(headers),
        // Many applications ignore `Range`.
        StatusCode::OK if request.head.headers.contains_key(RANGE) => fetched.body.size_hint().exact(),
        _ => None,
    };
    if reason == NoCacheReason::Partial
        && length.is_some_and(|length| length < config.max_page_bytes as u64)
        && miss.previous.as_ref().is_none_or(|entry| entry.page.is_some())
        && let Ok(freshness) = config.rules.judge(request.credentials, StatusCode::OK, headers, fetched.timing)
        && !freshness.is_never_fresh()
    {
        refresh(&proxy, &request, miss);
    }
    Reply { not_stored: Some(reason), ..fetched.into_reply(Outcome::Pass) }.forwarded(why)
}

/// Fetches the whole page in the background, unless someone in the deployment is doing so already.
fn refresh(proxy: &Arc<Proxy>, request: &ClientRequest, miss: Miss) {
    let previous = miss.previous.clone();
    if request.cache_control.no_store
        || previous.as_ref().is_some_and(|it| it.is_refreshing.swap(true, Ordering::Relaxed))
    {
        return;
    }
    let (proxy, mut request, miss) = (proxy.clone(), request.clone(), Miss { coalesces: true, ..miss });
    request.head.method = Method::GET;
    for name in [RANGE, IF_RANGE, IF_NONE_MATCH, IF_MODIFIED_SINCE] {
        request.head.headers.remove(name);
    }
    tokio::spawn(async move {
        if let Ok(Found::Turn(turn)) = proxy.shared.client.get_or_fill(miss.lookup().without_waiting()).await {
            Fill::new(proxy, request, turn, miss).run(None).await;
        }
        if let Some(previous) = previous {
            previous.is_refreshing.store(false, Ordering::Relaxed);
        }
    });
}

impl Miss {
    fn lookup(&self) -> Lookup {
        let lookup = Lookup::new(KIND, &self.key);
        let lookup = if self.coalesces { lookup } else { lookup.uncoalesced() };
        match &self.previous {
            Some(entry) => lookup.replacing(&entry.version),
            None => lookup,
        }
    }
}

impl ClientRequest {
    fn fitness(&self, page: &Page, now: SystemTime) -> Fitness {
        page.fitness(&self.head.headers, &self.cache_control, self.credentials.authorization, now)
    }

    /// Whether a write that was answered before this request arrived may have outdated `entry` without cleaning it.
    fn owes_clean_of(&self, proxy: &Proxy, entry: &Entry) -> bool {
        proxy.shared.cleans.covers(self.owing, &entry.tags, entry.checkpoint)
    }

    fn variant_key(&self, variant: &str) -> String {
        [&self.target.key, variant].join(" ")
    }

    /// These two conditions are for the origin alone to judge (RFC 9111, 4.3.2).
    fn has_origin_condition(&self) -> bool {
        self.head.headers.contains_key(IF_MATCH) || self.head.headers.contains_key(IF_UNMODIFIED_SINCE)
    }

    /// Why the origin's response to this request will not be one to store.
    fn cannot_fill(&self) -> Option<NoCacheReason> {
        let is_partial = self.head.method == Method::HEAD || self.head.headers.contains_key(RANGE);
        match self.cache_control {
            Directives { no_store: true, .. } => Some(NoCacheReason::NoStore),
            _ => is_partial.then_some(NoCacheReason::Partial),
        }
    }
}
