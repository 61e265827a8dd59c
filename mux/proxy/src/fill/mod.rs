//! Asks the origin under a turn, and stores the response if it may be shared.

mod collect;

use std::sync::Arc;
use std::time::SystemTime;

use hyper::body::Body as _;
use hyper::header::HeaderMap;
use hyper::{Response, StatusCode};
use imip_client::{Found, Lookup, Turn};
use tokio::sync::oneshot;

use self::collect::Collector;
pub(crate) use self::collect::MAX_COLLECTING_BYTES;
use crate::body::Body;
use crate::cleans::Checkpoint;
use crate::entry::{Draft, Entry, pass_marker};
use crate::forward::{FetchError, Fetched, fetch, headers_for};
use crate::page::{self, Page};
use crate::policy::{NoCacheReason, Timing, conditional, groups};
use crate::proxy::{ClientRequest, Proxy};
use crate::reply::{Forwarded, Reply};
use crate::stats::Outcome;
use crate::target::KIND;

/// The statuses for which `stale-if-error` applies (RFC 5861, 4).
const ORIGIN_ERRORS: [u16; 4] = [500, 502, 503, 504];

/// What a search of the cache has found in place of a usable page.
#[derive(Debug)]
pub(crate) struct Miss {
    pub(crate) key: String,
    /// The stale page or the pass marker that is under the key.
    pub(crate) previous: Option<Arc<Entry>>,
    /// Whether requests for the key wait for each other.
    pub(crate) coalesces: bool,
    pub(crate) why: Forwarded,
}

/// One request that has the turn to fill a key.
pub(crate) struct Fill {
    proxy: Arc<Proxy>,
    request: ClientRequest,
    turn: Turn,
    miss: Miss,
    checkpoint: Option<Checkpoint>,
}

impl Fill {
    pub(crate) fn new(proxy: Arc<Proxy>, request: ClientRequest, turn: Turn, miss: Miss) -> Self {
        Self { checkpoint: proxy.shared.cleans.checkpoint(), proxy, request, turn, miss }
    }

    /// Answers the client. The fetch has a task of its own, so those who wait for it do not depend on this client.
    pub(crate) async fn answer(self) -> Reply {
        let (client, reply) = oneshot::channel();
        tokio::spawn(self.run(Some(client)));
        reply.await.unwrap_or_else(|_| Reply::stopping())
    }

    /// Sends `client` its reply as soon as the response's head has come, and returns once the body is stored.
    pub(crate) async fn run(self, client: Option<oneshot::Sender<Reply>>) {
        let why = self.miss.why;
        let (reply, collector) = self.fetch().await;
        if let Some(client) = client {
            // The client may be gone.
            let _ = client.send(reply.forwarded(why));
        }
        if let Some(collector) = collector {
            collector.run().await;
        }
    }

    async fn fetch(self) -> (Reply, Option<Collector>) {
        let (proxy, request, previous) = (&self.proxy, &self.request, self.miss.previous.clone());
        // The stale page was read before the turn was taken. A clean in between would not void the turn, so a 304
        // would store the cleaned page again.
        let stale = match previous.as_ref().and_then(|entry| entry.page.as_ref()) {
            Some(page) if conditional::has_validator(&page.headers) && self.miss.is_still_stored(proxy).await => {
                Some(page)
            }
            _ => None,
        };
        let spare_turn = if self.miss.coalesces && previous.is_none() { self.spare_turn().await } else { None };
        let mut headers = headers_for(proxy, request);
        // Under a pass marker the response is unlikely to be stored, so the client's own validators are passed on.
        if previous.as_ref().is_none_or(|entry| entry.page.is_some()) {
            conditional::set_validators(&mut headers, stale.map(|page| &page.headers));
        }
        let outcome = fetch(proxy, request, headers, Body::default()).await;
        if let Some(reply) = self.miss.stand_in(proxy, request, &outcome).await {
            self.end_unfilled();
            return (reply, None);
        }
        match (outcome, stale) {
            (Ok(fetched), Some(page)) if fetched.head.status == StatusCode::NOT_MODIFIED => {
                (self.renew(page, &fetched), None)
            }
            (Ok(fetched), _) => self.store(fetched, spare_turn),
            (Err(error), _) => {
                self.end_unfilled();
                (error.into_reply(), None)
            }
        }
    }

    /// A second turn, for which nobody waits. If the body turns out to be slow, the first is ended to release the
    /// waiters, and the page is stored under this one. Like any turn, it must be taken before the origin is asked.
    async fn spare_turn(&self) -> Option<Turn> {
        match self.miss.look_again(&self.proxy).await? {
            Found::Turn(turn) => Some(turn),
            _ => None,
        }
    }

    /// Answers with the stale `page`, which the origin has confirmed, and stores it with its new headers.
    fn renew(self, page: &Page, not_modified: &Fetched) -> Reply {
        let headers = conditional::freshened(&page.headers, &not_modified.head.headers);
        // A clean of one of its old tags that is under way must void this fill too.
        let draft =
            self.draft(page.status, &headers, not_modified.timing, groups::tags(&page.headers), page.body.len());
        let not_stored = draft.as_ref().err().copied();
        let response = page::respond(&self.request.head, page.status, headers, page.body.clone());
        match draft {
            // Storing it again would gain nothing, since the next request must revalidate it anyway.
            Ok(draft) if draft.is_only_for_revalidation && page.freshness.is_never_fresh() => self.turn.give_up(),
            Ok(mut draft) => {
                draft.append(&page.body);
                drop(self.turn.respond(draft.finish()));
            }
            Err(reason) => self.decline(page.status, reason),
        }
        let origin_status = Some(StatusCode::NOT_MODIFIED);
        Reply { origin_status, not_stored, ..Reply::new(Outcome::Revalidated, response) }
    }

    fn store(self, fetched: Fetched, spare_turn: Option<Turn>) -> (Reply, Option<Collector>) {
        let Fetched { mut head, body, timing } = fetched;
        let (status, length) = (head.status, body.size_hint().lower().try_into().unwrap_or(usize::MAX));
        let draft = self.draft(status, &head.headers, timing, Vec::new(), length);
        let not_stored = draft.as_ref().err().copied();
        // The client's own validators were kept from the origin, so they are judged here.
        let is_not_modified = conditional::is_not_modified(&self.request.head.headers, status, &head.headers);
        let (mut body, collector) = match draft {
            Ok(draft) => {
                let url_tag = self.request.tag();
                let (body, collector) = Collector::new(self.proxy, body, draft, self.turn, spare_turn, url_tag);
                (body, Some(collector))
            }
            Err(reason) => {
                self.decline(status, reason);
                (body, None)
            }
        };
        if is_not_modified {
            conditional::strip_for_not_modified(&mut head.headers);
            head.extensions.clear();
            (head.status, body) = (StatusCode::NOT_MODIFIED, Body::default());
        }
        let outcome = if collector.is_some() { Outcome::Miss } else { Outcome::Pass };
        let reply = Reply::new(outcome, Response::from_parts(head, body));
        (Reply { origin_status: is_not_modified.then_some(status), not_stored, ..reply }, collector)
    }

    /// Begins the entry for a response whose body has at least `length` bytes.
    fn draft(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        timing: Timing,
        mut tags: Vec<Vec<u8>>,
        length: usize,
    ) -> Result<Draft, NoCacheReason> {
        let (config, request) = (&self.proxy.config, &self.request);
        tags.push(request.tag());
        let draft = Draft::new(config, &request.head.headers, status, headers, timing, tags)?;
        let draft = draft.with_checkpoint(self.checkpoint);
        if draft.len().saturating_add(length) > config.max_page_bytes {
            return Err(NoCacheReason::TooLarge);
        }
        self.turn.check(&draft.preview()).map_err(|_| NoCacheReason::TooManyTags)?;
        Ok(draft)
    }

    /// Ends the turn for a response that is not stored. A pass marker then replaces whatever is under the key, unless
    /// the cause is transient or lies in this one request.
    fn decline(self, status: StatusCode, reason: NoCacheReason) {
        let is_transient = status.is_server_error() || matches!(status.as_u16(), 304 | 408 | 429);
        let is_marked = self.miss.previous.as_ref().is_some_and(|it| it.is_recent_pass_marker(SystemTime::now()));
        if is_transient || is_marked || reason == NoCacheReason::Authorization {
            self.end_unfilled();
        } else {
            drop(self.turn.respond(pass_marker(self.request.tag())));
        }
    }

    /// Ends the turn with nothing to store. An uncacheable answer sends all who wait to the origin at once, but it also
    /// drops a stale page, which they may need as a stand-in. So if there is one, the turn is dropped unanswered, and
    /// passes to the next waiter.
    fn end_unfilled(self) {
        if self.miss.coalesces && self.miss.previous.is_none() {
            drop(self.turn.respond(imip_client::Response::default()));
        }
    }
}

impl Miss {
    /// The stale page, if the fetch has failed and the page may stand in for it.
    pub(crate) async fn stand_in(
        &self,
        proxy: &Proxy,
        request: &ClientRequest,
        outcome: &Result<Fetched, FetchError>,
    ) -> Option<Reply> {
        let origin_status = outcome.as_ref().ok().map(|fetched| fetched.head.status);
        let has_failed = origin_status.is_none_or(|status| ORIGIN_ERRORS.contains(&status.as_u16()));
        let (page, now) = (self.previous.as_ref()?.page.as_ref()?, SystemTime::now());
        if !has_failed || !page.freshness.serves_on_error(page.freshness.age(now)) || !self.is_still_stored(proxy).await
        {
            return None;
        }
        let reply = Reply::new(Outcome::Stale, page.answer(&request.head, now));
        Some(Reply { origin_status, ..reply }.forwarded(self.why).with_detail("stale-if-error"))
    }

    /// Whether no clean has dropped the previous entry since it was read.
    async fn is_still_stored(&self, proxy: &Proxy) -> bool {
        let (Some(previous), Some(Found::Response(response))) = (&self.previous, self.look_again(proxy).await) else {
            return false;
        };
        let cleans = &proxy.shared.cleans;
        response.field("version") == Some(&previous.version)
            && !cleans.covers(cleans.owing(), &previous.tags, previous.checkpoint)
    }

    /// Asks for the key without waiting for anyone's fetch, which may be our own.
    fn look_again<'a>(&self, proxy: &'a Proxy) -> impl Future<Output = Option<Found>> + use<'a> {
        let lookup = Lookup::new(KIND, &self.key).uncoalesced().with_timeout(proxy.config.coalesce_timeout);
        async { proxy.shared.client.get_or_fill(lookup).await.ok() }
    }
}
