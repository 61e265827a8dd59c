//! Takes clients' connections, and drains them when the proxy stops.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper::Response;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use imip_client::{Client, Link};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::activity::{Activity, WatchedSocket};
use crate::body::Body;
use crate::config::Config;
use crate::lock;
use crate::proxy::{Answer, Peer, Proxy, Shared};
use crate::stats::Report;

/// A request's head that is larger is refused with status 431.
const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_STREAMS: u32 = 128;
const BACKLOG: u32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How long a stopping proxy waits for a mux, to hand it the cleans that it owes.
const OWED_CLEANS_GRACE: Duration = Duration::from_secs(3);
/// The time that a connection which has timed out gets to close in order, as with the GOAWAY of HTTP/2.
const CLOSE_GRACE: Duration = Duration::from_millis(250);

/// The proxy, listening.
#[derive(Debug)]
pub struct Server {
    listener: TcpListener,
    control: Control,
}

/// Steers a [`Server`] while it runs.
#[derive(Clone, Debug)]
pub struct Control {
    current: Arc<Mutex<Arc<Proxy>>>,
    shared: Arc<Shared>,
    connection_permits: Arc<Semaphore>,
    max_connections: u32,
}

impl Server {
    /// Listens at `address`.
    pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    }

    /// A proxy that takes up to `max_connections` from `listener`. `client` should fail fast when its mux is away.
    pub fn new(listener: TcpListener, client: Client, config: Config, max_connections: u32) -> io::Result<Self> {
        let shared = Arc::new(Shared::new(client, max_connections as usize));
        let current = Arc::new(Mutex::new(Arc::new(Proxy::new(config, shared.clone())?)));
        let connection_permits = Arc::new(Semaphore::new(max_connections as usize));
        Ok(Self { listener, control: Control { current, shared, connection_permits, max_connections } })
    }

    /// The handle to steer it with.
    pub fn control(&self) -> Control {
        self.control.clone()
    }

    /// Serves until [`Control::stop`], and then for up to `drain_timeout` finishes what it has in hand. Returns whether
    /// the clean of every write has been confirmed.
    pub async fn run(self, drain_timeout: Duration) -> bool {
        let Self { listener, control } = self;
        let shared = &control.shared;
        let serving = async {
            tokio::select! {
                () = control.accept(&listener) => {}
                () = shared.draining() => {}
            }
            drop(listener);
            let deadline = Instant::now() + drain_timeout;
            if timeout_at(deadline, control.connection_permits.acquire_many(control.max_connections)).await.is_err() {
                tracing::warn!("the drain timeout has passed, so the responses under way are cut off");
            }
            timeout_at(deadline, shared.writes.closed()).await.is_ok()
                && timeout(OWED_CLEANS_GRACE, shared.cleans.settled()).await.is_ok()
        };
        tokio::select! {
            is_settled = serving => is_settled,
            _ = async { tokio::join!(shared.cleans.retry(), log_link(&shared.client)) } => false,
        }
    }
}

impl Control {
    /// Stops taking connections, and begins the drain.
    pub fn stop(&self) {
        self.shared.is_draining.send_replace(true);
    }

    /// Gives new requests these settings.
    pub fn reload(&self, config: Config) -> io::Result<()> {
        *lock(&self.current) = Arc::new(Proxy::new(config, self.shared.clone())?);
        Ok(())
    }

    /// Has the deployment's whole cache cleaned, and serves nothing from it until that is confirmed. This is for a
    /// proxy that cannot know which cleans it owed when it last stopped.
    pub fn owe_everything(&self) {
        self.shared.cleans.owe_everything();
    }

    /// The state and the counters.
    pub fn report(&self) -> Report {
        let shared = &self.shared;
        Report {
            draining: *shared.is_draining.borrow(),
            has_mux: !shared.client.is_away(),
            connections: u64::from(self.max_connections)
                .saturating_sub(self.connection_permits.available_permits() as u64),
            cleans_owed: shared.cleans.owed_count(),
            ..shared.stats.report()
        }
    }

    fn proxy(&self) -> Arc<Proxy> {
        lock(&self.current).clone()
    }

    /// At the limit, further clients wait in the kernel's queue.
    async fn accept(&self, listener: &TcpListener) {
        let mut http = auto::Builder::new(TokioExecutor::new());
        http.http1().header_read_timeout(None).max_buf_size(MAX_HEAD_BYTES);
        http.http2().max_header_list_size(MAX_HEAD_BYTES as u32).max_concurrent_streams(MAX_STREAMS);
        let http = Arc::new(http);
        loop {
            let (socket, address) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot take a connection; raise the limit on open files");
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let Ok(permit) = self.connection_permits.clone().acquire_owned().await else { return };
            tokio::spawn(self.clone().serve(http.clone(), socket, address, permit));
        }
    }

    async fn serve(
        self,
        http: Arc<auto::Builder<TokioExecutor>>,
        socket: TcpStream,
        address: SocketAddr,
        permit: OwnedSemaphorePermit,
    ) {
        // It fails only for a connection that is already closed.
        let _ = socket.set_nodelay(true);
        let activity = Arc::new(Activity::new());
        let peer = Arc::new(Peer { address: address.ip().to_canonical(), activity: activity.clone(), _permit: permit });
        self.answer_requests(&http, WatchedSocket { socket, activity: activity.clone() }, &peer).await;
        // An error only means that the client has stopped sending.
        let _ = activity.linger().await;
    }

    /// Answers requests until the connection ends, times out, is upgraded or has been drained.
    async fn answer_requests(&self, http: &auto::Builder<TokioExecutor>, socket: WatchedSocket, peer: &Arc<Peer>) {
        let activity = &peer.activity;
        let (stall, idle) = (self.proxy().config.client_timeout, self.proxy().config.keepalive_timeout);
        let service = service_fn(|request| {
            let answer = self.proxy().handle(request, peer);
            let activity = matches!(answer, Answer::Later(_)).then(|| peer.activity.clone());
            deliver(answer, activity)
        });
        let mut connection = pin!(http.serve_connection_with_upgrades(TokioIo::new(socket), service));
        // The timer has a task of its own, so that it is not polled with each request.
        let (draining, watched) = (self.shared.draining(), activity.clone());
        let mut watchdog = tokio::spawn(async move {
            tokio::select! {
                () = watched.timed_out(stall, idle) => false,
                () = draining => true,
            }
        });
        let is_draining = tokio::select! {
            biased;
            _ = &mut connection => return watchdog.abort(),
            is_draining = &mut watchdog => is_draining.unwrap_or_default(),
        };
        connection.as_mut().graceful_shutdown();
        tokio::select! {
            _ = connection => {}
            () = activity.timed_out(stall, idle), if is_draining => {}
            () = sleep(CLOSE_GRACE), if !is_draining => {}
        }
    }
}

/// Gives hyper the response. While it or its body waits for the origin, the connection is exempt from its timeouts.
async fn deliver(answer: Answer, activity: Option<Arc<Activity>>) -> Result<Response<Body>, Infallible> {
    let mut suspension = activity.as_ref().map(Activity::suspend_timeouts);
    let response = match answer {
        Answer::Now(response) => return Ok(response),
        Answer::Later(response) => response.await,
    };
    suspension.take();
    let observer = move |has_moved: bool| {
        suspension =
            suspension.take().or_else(|| activity.as_ref().map(Activity::suspend_timeouts)).filter(|_| !has_moved);
    };
    Ok(response.map(|body| body.observed(observer)))
}

async fn log_link(client: &Client) {
    // A mux that is there answers well within this time.
    let mut link = timeout(Duration::from_secs(1), client.link_change(&Link::Down)).await.unwrap_or(Link::Down);
    loop {
        match &link {
            Link::Up { server, .. } => tracing::info!(%server, "connected to the mux"),
            Link::Down => {
                tracing::warn!("no mux answers, so requests go to the origin; start mi_mux with this --socket")
            }
            Link::Closed => return,
        }
        link = client.link_change(&link).await;
    }
}
