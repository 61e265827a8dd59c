//! The connections to a web server.

use std::error::Error;
use std::str::FromStr;
use std::time::Duration;
use std::{fmt, io};

use hyper::body::{Body, Incoming};
use hyper::http::uri::{Authority, Scheme};
use hyper::{Request, Response, Uri};
use hyper_rustls::{ConfigBuilderExt, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{self, Client};
use hyper_util::rt::{TokioExecutor, TokioTimer};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_IDLE_CONNECTIONS: usize = 256;
/// Leaves room for a page's tags, each on a line of its own.
const MAX_RESPONSE_HEADERS: usize = 1200;
/// Bounds a response's head, and what one connection buffers of a body.
const MAX_BUFFER_BYTES: usize = 256 << 10;

/// An `http` or `https` URL without a user name.
#[derive(Clone, Debug, PartialEq)]
pub struct WebUrl {
    /// `http` or `https`.
    pub scheme: Scheme,
    /// The host, and the port if one was given.
    pub authority: Authority,
    /// The path, without a slash at its end.
    pub path: String,
    /// What follows the question mark.
    pub query: Option<String>,
}

/// A pool of HTTP/1.1 connections to one web server, which carry requests with bodies of type `B`.
#[derive(Debug)]
pub struct Origin<B>(Client<HttpsConnector<HttpConnector>, B>);

impl<B> Origin<B>
where
    B: Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Default + Send + Unpin + 'static,
{
    /// Connects to nothing yet. With `https` it trusts the system's certificate authorities, or those in
    /// `SSL_CERT_FILE`.
    pub fn new(url: &WebUrl) -> io::Result<Self> {
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but is the one provider that we build")]
        let tls = rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let tls = tls.with_safe_default_protocol_versions().map_err(io::Error::other)?;
        let tls = if url.scheme == Scheme::HTTPS {
            tls.with_native_roots().map_err(|error| {
                io::Error::other(format!("no certificate authority is trusted: {error}; name one in SSL_CERT_FILE"))
            })?
        } else {
            tls.with_root_certificates(rustls::RootCertStore::empty())
        };
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls.with_no_client_auth());
        let connector = connector.https_or_http().enable_http1().wrap_connector(tcp);
        let mut pool = Client::builder(TokioExecutor::new());
        pool.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT).pool_max_idle_per_host(MAX_IDLE_CONNECTIONS);
        pool.http1_max_headers(MAX_RESPONSE_HEADERS).http1_max_buf_size(MAX_BUFFER_BYTES);
        Ok(Self(pool.build(connector)))
    }

    /// Sends a request, and gives the response as soon as its head has come.
    ///
    /// A server may close an idle connection just as it is used. So a request with a safe method and no body is sent
    /// a second time if its connection breaks. No other request is ever repeated.
    pub async fn send(&self, request: Request<B>) -> Result<Response<Incoming>, legacy::Error> {
        let (head, body) = request.into_parts();
        let spare = (head.method.is_safe() && body.is_end_stream()).then(|| head.clone());
        match (self.send_once(Request::from_parts(head, body)).await, spare) {
            (Err(error), Some(head)) if is_broken_connection(&error) => {
                self.send_once(Request::from_parts(head, B::default())).await
            }
            (outcome, _) => outcome,
        }
    }

    /// Sends a request that must not be repeated, whatever its method.
    pub async fn send_once(&self, request: Request<B>) -> Result<Response<Incoming>, legacy::Error> {
        self.0.request(request).await
    }
}

/// A server that is down, or whose response cannot be read, would fail a second request in the same way.
fn is_broken_connection(error: &legacy::Error) -> bool {
    !error.is_connect() && !error.source().and_then(|cause| cause.downcast_ref()).is_some_and(hyper::Error::is_parse)
}

/// The innermost cause of an error, which is the one that says what happened.
pub fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error)
}

impl FromStr for WebUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FIX: &str = "write a URL such as http://127.0.0.1:8080";
        let url: Uri = text.parse().map_err(|_| FIX)?;
        let authority = url.authority().filter(|authority| !authority.host().is_empty()).ok_or(FIX)?;
        if authority.as_str().contains('@') {
            return Err("a user and password in the URL are not sent; leave them out");
        }
        if authority.port().is_none() && authority.as_str() != authority.host() {
            return Err(FIX);
        }
        Ok(Self {
            scheme: url.scheme().filter(|scheme| [Scheme::HTTP, Scheme::HTTPS].contains(scheme)).ok_or(FIX)?.clone(),
            authority: authority.clone(),
            path: url.path().trim_end_matches('/').to_owned(),
            query: url.query().map(str::to_owned),
        })
    }
}

/// The URL up to the end of its path.
impl fmt::Display for WebUrl {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}://{}{}", self.scheme, self.authority, self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_not_a_web_url_is_refused() {
        for text in ["web:80", "/x", "ftp://web", "http://", "http://u:p@web", "http://web:99999", "http://a b"] {
            assert!(text.parse::<WebUrl>().is_err(), "{text}");
        }
    }
}
