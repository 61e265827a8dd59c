//! Unsafe methods and `PURGE`, whose responses are held until their invalidations are confirmed.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::body::Body;
use crate::forward::{FetchError, Fetched, Progress, headers_for, send};
use crate::forwarded;
use crate::policy::groups;
use crate::proxy::{ClientRequest, Proxy};
use crate::reply::{Forwarded, Reply};
use crate::stats::Outcome;

/// How long after its timeout a write's response is still waited for, since only that names the tags to clean.
const LATE_RESPONSE: Duration = Duration::from_secs(600);

/// Passes a write on, once, and cleans what it has changed.
pub(crate) async fn write(proxy: Arc<Proxy>, request: ClientRequest, body: Body) -> Reply {
    let reply = detached(proxy.clone(), async move |client| {
        let (progress, limit) = (Progress::new(), proxy.config.origin_timeout);
        let mut response = pin!(send(&proxy, &request, headers_for(&proxy, &request), body, progress.clone()));
        let (outcome, is_late) = tokio::select! {
            outcome = &mut response => (outcome, false),
            () = progress.stalled_for(limit) => (Err(FetchError::TimedOut(limit)), true),
        };
        // The client may be gone.
        let _ = client.send(conclude(&proxy, &request, outcome).await);
        if is_late && let Ok(outcome) = timeout(LATE_RESPONSE, response).await {
            conclude(&proxy, &request, outcome).await;
        }
    });
    reply.await.forwarded(Forwarded::Method)
}

/// Cleans the request's URL, and the tags in its `Cache-Group-Invalidation`.
pub(crate) async fn purge(proxy: Arc<Proxy>, request: ClientRequest) -> Reply {
    if !forwarded::comes_from(&request.head.headers, request.address, &proxy.config.purge_from) {
        return Reply::refusal(StatusCode::FORBIDDEN, "PURGE is only for the addresses in the proxy's --purge-from");
    }
    let reply = detached(proxy.clone(), async move |client| {
        let mut tags = groups::invalidated(&request.head.headers);
        tags.push(request.tag());
        let is_confirmed = invalidate(&proxy, tags).await;
        let (status, line) = if is_confirmed {
            (StatusCode::OK, "purged from every cache")
        } else {
            (StatusCode::SERVICE_UNAVAILABLE, "the purge is not confirmed; the proxy will send it until it is")
        };
        let _ = client.send(Reply::text(Outcome::Purge, status, line).with_detail(detail(is_confirmed)));
    });
    reply.await
}

/// Runs `work` in a task of its own, so that its clean is sent although the client hangs up. A drain waits for it.
async fn detached<F>(proxy: Arc<Proxy>, work: impl FnOnce(oneshot::Sender<Reply>) -> F) -> Reply
where
    F: Future<Output = ()> + Send + 'static,
{
    let (client, reply) = oneshot::channel();
    let (work, under_way) = (work(client), proxy.shared.writes.subscribe());
    tokio::spawn(async move {
        work.await;
        drop(under_way);
    });
    reply.await.unwrap_or_else(|_| Reply::stopping())
}

async fn conclude(proxy: &Proxy, request: &ClientRequest, outcome: Result<Fetched, FetchError>) -> Reply {
    let tags = changed_tags(proxy, request, &outcome);
    let reply = match outcome {
        Ok(fetched) => fetched.into_reply(Outcome::Write),
        Err(error) => {
            error.log(request);
            error.into_reply()
        }
    };
    if tags.is_empty() { reply } else { reply.with_detail(detail(invalidate(proxy, tags).await)) }
}

fn changed_tags(proxy: &Proxy, request: &ClientRequest, outcome: &Result<Fetched, FetchError>) -> Vec<Vec<u8>> {
    let response = match outcome {
        Ok(fetched) => &fetched.head,
        Err(error) => return Vec::from_iter(error.may_have_arrived().then(|| request.tag())),
    };
    // A write that failed halfway may still name what it has changed.
    let mut tags = groups::invalidated(&response.headers);
    if response.status.as_u16() < 400 {
        tags.push(request.tag());
        tags.extend(request.target.named_tags(&request.head, &response.headers, &proxy.config));
    }
    tags
}

async fn invalidate(proxy: &Proxy, tags: Vec<Vec<u8>>) -> bool {
    let is_confirmed = proxy.shared.cleans.invalidate(tags, proxy.config.clean_timeout).await;
    proxy.shared.stats.count_clean(is_confirmed);
    is_confirmed
}

fn detail(is_confirmed: bool) -> &'static str {
    if is_confirmed { "invalidated" } else { "invalidation-unconfirmed" }
}
