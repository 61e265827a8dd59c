//! `--metrics`: Prometheus metrics, health and readiness over HTTP.
//!
//! All of it runs on a thread of its own. Whatever HTTP clients do, the daemon's thread sees only the sampler, which
//! asks for one status at a time and pauses between them.

pub(crate) mod exposition;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus_client::encoding::prometheus_text;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::exit::Stop;

/// A further connection closes the oldest, so idle ones cannot keep a health check out.
const MAX_CONNECTIONS: usize = 64;
const CONNECTION_LIFE: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 16 << 10;
/// A main loop that takes longer than this to give its status is unhealthy.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
const SAMPLE_PAUSE: Duration = Duration::from_millis(50);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A daemon's status at one moment.
pub(crate) trait Sample: fmt::Debug + Send + Sync + 'static {
    /// Why the daemon should be sent no work, if that is so.
    fn why_not_ready(&self) -> Option<&'static str>;

    /// Writes the daemon's own metrics.
    fn write(&self, page: &mut exposition::Page) -> fmt::Result;
}

/// Starts serving at `address`, until the process ends. `status` gives `None` once the daemon has stopped.
pub(crate) fn start<S: Sample, F: Future<Output = Option<S>>>(
    address: SocketAddr,
    status: impl Fn() -> F + Send + 'static,
) -> Result<SocketAddr, Stop> {
    let refuse = |error| Stop::Failed(format!("cannot serve metrics on {address}: {error}; choose another --metrics"));
    let listener = std::net::TcpListener::bind(address).map_err(refuse)?;
    listener.set_nonblocking(true).map_err(refuse)?;
    let bound = listener.local_addr().map_err(refuse)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(refuse)?;
    let listener = {
        let _inside = runtime.enter();
        TcpListener::from_std(listener).map_err(refuse)?
    };
    let (demand, demands) = mpsc::channel(MAX_CONNECTIONS);
    runtime.spawn(accept(listener, Pages { demand }));
    let thread = std::thread::Builder::new().name("metrics".to_owned());
    thread.spawn(move || runtime.block_on(sample(demands, status))).map_err(refuse)?;
    Ok(bound)
}

type Demand = oneshot::Sender<Arc<dyn Sample>>;

/// Gives all who wait one status, which is taken after they asked.
async fn sample<S: Sample, F: Future<Output = Option<S>>>(mut demands: mpsc::Receiver<Demand>, status: impl Fn() -> F) {
    let mut waiting = Vec::new();
    while demands.recv_many(&mut waiting, MAX_CONNECTIONS).await > 0 {
        let Some(status) = status().await.map(Arc::new) else { return };
        waiting.drain(..).for_each(|demand| drop(demand.send(status.clone())));
        sleep(SAMPLE_PAUSE).await;
    }
}

async fn accept(listener: TcpListener, pages: Pages) {
    let mut open: VecDeque<JoinHandle<()>> = VecDeque::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely the process is out of descriptors.
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        open.retain(|connection| !connection.is_finished());
        if open.len() == MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        open.push_back(tokio::spawn(pages.clone().serve(stream)));
    }
}

#[derive(Clone)]
struct Pages {
    demand: mpsc::Sender<Demand>,
}

impl Pages {
    async fn serve(self, stream: TcpStream) {
        let service = service_fn(|request: hyper::Request<_>| {
            let (pages, (head, _)) = (self.clone(), request.into_parts());
            async move { Ok::<_, Infallible>(pages.answer(&head.method, head.uri.path()).await) }
        });
        let mut http = http1::Builder::new();
        http.keep_alive(false).half_close(true).max_buf_size(MAX_HEAD_BYTES).header_read_timeout(None);
        let _ = timeout(CONNECTION_LIFE, http.serve_connection(TokioIo::new(stream), service)).await;
    }

    async fn answer(&self, method: &Method, path: &str) -> Response<Full<Bytes>> {
        let page: fn(Arc<dyn Sample>) -> _ = match path {
            "/metrics" => metrics,
            "/healthz" => |_| text(StatusCode::OK, "alive"),
            "/readyz" => readiness,
            _ => return text(StatusCode::NOT_FOUND, "there are /metrics, /healthz and /readyz"),
        };
        if ![Method::GET, Method::HEAD].contains(method) {
            let mut refusal = text(StatusCode::METHOD_NOT_ALLOWED, "use GET");
            refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return refusal;
        }
        match timeout(STATUS_TIMEOUT, self.status()).await {
            Ok(Some(status)) => page(status),
            _ => text(StatusCode::SERVICE_UNAVAILABLE, "the main loop does not answer"),
        }
    }

    async fn status(&self) -> Option<Arc<dyn Sample>> {
        let (demand, status) = oneshot::channel();
        self.demand.send(demand).await.ok()?;
        status.await.ok()
    }
}

fn metrics(status: Arc<dyn Sample>) -> Response<Full<Bytes>> {
    match exposition::render(status) {
        Ok(page) => respond(StatusCode::OK, prometheus_text::CONTENT_TYPE, page),
        Err(_) => text(StatusCode::INTERNAL_SERVER_ERROR, "cannot write the metrics"),
    }
}

fn readiness(status: Arc<dyn Sample>) -> Response<Full<Bytes>> {
    match status.why_not_ready() {
        None => text(StatusCode::OK, "ready"),
        Some(reason) => text(StatusCode::SERVICE_UNAVAILABLE, &format!("not ready: {reason}")),
    }
}

fn text(code: StatusCode, line: &str) -> Response<Full<Bytes>> {
    respond(code, "text/plain; charset=utf-8", format!("{line}\n"))
}

fn respond(code: StatusCode, content_type: &'static str, body: String) -> Response<Full<Bytes>> {
    let mut response = Response::new(body.into());
    *response.status_mut() = code;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{Ipv4Addr, TcpStream};

    use super::*;

    #[test]
    fn a_main_loop_that_is_stuck_is_reported_as_unhealthy() {
        let address =
            start((Ipv4Addr::LOCALHOST, 0).into(), std::future::pending::<Option<imip_proxy::Report>>).unwrap();
        let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
        stream.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.0 503") && answer.ends_with("the main loop does not answer\n"), "{answer}");
    }
}
