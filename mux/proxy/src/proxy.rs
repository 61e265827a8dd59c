//! Sorts each request into its path.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use hyper::body::{Body as _, Incoming};
use hyper::header::{CONTENT_LENGTH, HeaderValue, TRANSFER_ENCODING};
use hyper::http::request::Parts;
use hyper::upgrade::OnUpgrade;
use hyper::{Method, Request, Response, StatusCode};
use imip_client::Client;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use crate::activity::Activity;
use crate::body::{Body, TimedBody};
use crate::cleans::{Cleans, Owing};
use crate::config::{Config, is_among};
use crate::origin::Origin;
use crate::policy::syntax::members;
use crate::policy::{Credentials, Directives, NoCacheReason, hop};
use crate::reply::{Forwarded, Reply};
use crate::stats::Stats;
use crate::target::{self, Target};
use crate::{fill, forward, forwarded, read, tunnel, write};

/// The proxy with one set of settings. A reload makes another, and requests under way finish with the old.
#[derive(Debug)]
pub(crate) struct Proxy {
    pub(crate) config: Config,
    pub(crate) origin: Origin<Body>,
    pub(crate) shared: Arc<Shared>,
}

/// What outlasts a reload.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) client: Client,
    pub(crate) cleans: Cleans,
    pub(crate) stats: Stats,
    /// Bounds the requests that wait for the origin, among which are some whose clients have gone.
    pub(crate) origin_requests: Arc<Semaphore>,
    /// Bounds the bodies that are being collected for the cache, in bytes.
    pub(crate) collecting: Arc<Semaphore>,
    /// Each write holds a receiver until its clean is confirmed or owed.
    pub(crate) writes: watch::Sender<()>,
    pub(crate) is_draining: watch::Sender<bool>,
}

/// One client's connection.
#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) address: IpAddr,
    pub(crate) activity: Arc<Activity>,
    /// Counts it against `--max-connections`.
    pub(crate) _permit: OwnedSemaphorePermit,
}

/// A request's head, without what concerned only its connection, and what follows from it.
#[derive(Clone, Debug)]
pub(crate) struct ClientRequest {
    pub(crate) head: Parts,
    pub(crate) target: Target,
    pub(crate) address: IpAddr,
    /// Whether it came through a trusted proxy.
    pub(crate) is_trusted: bool,
    pub(crate) credentials: Credentials,
    /// Its `Cache-Control`.
    pub(crate) cache_control: Directives,
    pub(crate) owing: Option<Owing>,
}

/// A response, or the work that leads to one.
pub(crate) enum Answer {
    Now(Response<Body>),
    Later(Pin<Box<dyn Future<Output = Response<Body>> + Send>>),
}

impl ClientRequest {
    /// The tag that every stored variant of the request's URL has.
    pub(crate) fn tag(&self) -> Vec<u8> {
        self.target.tag(&self.head)
    }
}

impl Shared {
    pub(crate) fn new(client: Client, max_origin_requests: usize) -> Self {
        Self {
            cleans: Cleans::new(client.clone()),
            client,
            stats: Stats::default(),
            origin_requests: Arc::new(Semaphore::new(max_origin_requests)),
            collecting: Arc::new(Semaphore::new(fill::MAX_COLLECTING_BYTES)),
            writes: watch::Sender::new(()),
            is_draining: watch::Sender::new(false),
        }
    }

    /// Returns once the proxy has been told to stop.
    pub(crate) fn draining(&self) -> impl Future<Output = ()> + Send + Sync + use<> {
        let mut is_draining = self.is_draining.subscribe();
        async move { _ = is_draining.wait_for(|is_draining| *is_draining).await }
    }
}

impl Proxy {
    pub(crate) fn new(config: Config, shared: Arc<Shared>) -> io::Result<Self> {
        Ok(Self { origin: Origin::new(&config.origin)?, config, shared })
    }

    /// Answers at once if the page is in this process, or if the request is refused.
    pub(crate) fn handle(self: Arc<Self>, incoming: Request<Incoming>, peer: &Arc<Peer>) -> Answer {
        let (mut head, body) = incoming.into_parts();
        let log = self.config.access_log.then(|| AccessLine::begin(&head, peer.address));
        let upgrade = hop::upgrade(&head.headers).zip(head.extensions.remove::<OnUpgrade>());
        let request = match self.admit(head, peer.address) {
            Ok(request) => request,
            Err((status, line)) => return Answer::Now(self.finish(Reply::refusal(status, line), log)),
        };
        let is_read = matches!(request.head.method, Method::GET | Method::HEAD) && body.is_end_stream();
        if is_read
            && upgrade.is_none()
            && let Some(reply) = read::from_process(&self, &request)
        {
            return Answer::Now(self.finish(reply, log));
        }
        let peer = peer.clone();
        Answer::Later(Box::pin(async move {
            let body = Body::stream(TimedBody::new(body, self.config.client_timeout));
            let reply = self.clone().route(request, body, is_read, upgrade, peer).await;
            self.finish(reply, log)
        }))
    }

    fn admit(&self, mut head: Parts, address: IpAddr) -> Result<ClientRequest, (StatusCode, &'static str)> {
        if head.headers.contains_key(TRANSFER_ENCODING) {
            if !members(&head.headers, TRANSFER_ENCODING).all(|coding| coding.eq_ignore_ascii_case(b"chunked")) {
                return Err((StatusCode::NOT_IMPLEMENTED, "the only Transfer-Encoding is chunked"));
            }
            head.headers.remove(CONTENT_LENGTH);
        }
        if head.method == Method::CONNECT {
            return Err((StatusCode::NOT_IMPLEMENTED, "this is a reverse proxy, which does not take CONNECT"));
        }
        let path = target::path(&head);
        if !path.starts_with('/') && (path, &head.method) != ("*", &Method::OPTIONS) {
            return Err((StatusCode::BAD_REQUEST, "a request's path starts with a slash"));
        }
        // This comes before the key, so that no header which the origin will not see can choose a variant.
        hop::strip(&mut head.headers);
        let (config, is_trusted) = (&self.config, is_among(address, &self.config.trusted_proxies));
        Ok(ClientRequest {
            target: Target::of(&head, config, is_trusted).map_err(|line| (StatusCode::BAD_REQUEST, line))?,
            address,
            is_trusted,
            credentials: Credentials::of(&head.headers),
            cache_control: if config.ignore_client_cache_control {
                Directives::default()
            } else {
                Directives::of(&head.headers)
            },
            owing: self.shared.cleans.owing(),
            head,
        })
    }

    async fn route(
        self: Arc<Self>,
        request: ClientRequest,
        body: Body,
        is_read: bool,
        upgrade: Option<(HeaderValue, OnUpgrade)>,
        peer: Arc<Peer>,
    ) -> Reply {
        if forwarded::is_looping(&request.head.headers) {
            return Reply::refusal(StatusCode::LOOP_DETECTED, "the proxy's origin leads back to the proxy");
        }
        match (&request.head.method, upgrade) {
            (method, _) if method.as_str() == "PURGE" => write::purge(self, request).await,
            (method, _) if !method.is_safe() => write::write(self, request, body).await,
            (&Method::GET, Some((protocol, client))) if is_read => {
                tunnel::open(&self, &request, protocol, client, peer).await
            }
            _ if is_read => read::read(self, request).await,
            (&Method::GET | &Method::HEAD, _) => {
                forward::pass(&self, &request, body, Some(NoCacheReason::Request)).await.forwarded(Forwarded::Bypass)
            }
            _ => forward::pass(&self, &request, body, None).await.forwarded(Forwarded::Method),
        }
    }

    fn finish(&self, reply: Reply, log: Option<AccessLine>) -> Response<Body> {
        self.shared.stats.count_request(reply.outcome);
        if let Some(reason) = reply.not_stored {
            self.shared.stats.count_not_stored(reason);
        }
        if let Some(line) = log {
            line.write(&reply);
        }
        reply.into_response()
    }
}

/// What the access log says of a request.
struct AccessLine {
    client: IpAddr,
    method: Method,
    path: String,
    arrived: Instant,
}

impl AccessLine {
    fn begin(head: &Parts, client: IpAddr) -> Self {
        Self { client, method: head.method.clone(), path: target::path(head).to_owned(), arrived: Instant::now() }
    }

    fn write(self, reply: &Reply) {
        let Self { client, method, path, arrived } = self;
        let (status, cache) = (reply.response.status().as_u16(), reply.cache_status());
        tracing::info!(%client, %method, path, status, cache, micros = arrived.elapsed().as_micros(), "request");
    }
}
