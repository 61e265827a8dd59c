//! Carries `$receive` requests to the remote servers.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use imip_client::its::ReplyCode;
use imip_client::{Incoming, Response};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use crate::config::Config;
use crate::frame::announced_length;
use crate::hosts::Hosts;
use crate::remote::{Refused, destination};

/// How much sooner than its caller a request gives up, so that the caller learns why.
const MARGIN: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(super) struct Receiver {
    pub(super) hosts: Option<Hosts>,
    /// Where this `its` listens.
    own: SocketAddr,
    max_message_bytes: usize,
    places: Arc<Semaphore>,
}

impl Receiver {
    pub(super) fn new(hosts: Option<Hosts>, own: SocketAddr, config: &Config) -> Self {
        let places = Arc::new(Semaphore::new(config.max_receives.min(Semaphore::MAX_PERMITS)));
        Self { hosts, own, max_message_bytes: config.max_message_bytes, places }
    }

    pub(super) fn handle(&self, incoming: Incoming) {
        let Some(hosts) = &self.hosts else { return incoming.busy() };
        let destination = destination(incoming.body(), hosts, self.own.port());
        let place = self.places.clone().try_acquire_owned().map_err(|_| Refused::from(ReplyCode::TooManyReceives));
        let deadline = Instant::now() + (incoming.timeout() - MARGIN.min(incoming.timeout() / 10));
        let (own, max_bytes) = (self.own, self.max_message_bytes);
        tokio::spawn(async move {
            let outcome = async {
                let (destination, _place) = (destination?, place?);
                send(destination, own, incoming.body(), max_bytes, deadline).await
            };
            let response = outcome.await.unwrap_or_else(|refused| {
                tracing::debug!(code = refused.code as u16, cause = refused.cause, "a $receive request failed");
                refused.into_response(incoming.body())
            });
            incoming.respond(response);
        });
    }
}

async fn send(
    to: (String, u16),
    own: SocketAddr,
    message: &[u8],
    max_bytes: usize,
    deadline: Instant,
) -> Result<Response, Refused> {
    let (address, port) = &to;
    let refused =
        |code, cause: String| Refused::new(code, format!("the remote server {address}, port {port}, {cause}"));
    let mut stream = by(deadline, TcpStream::connect(&to))
        .await
        .map_err(|error| refused(ReplyCode::NoServer, format!("cannot be reached: {error}")))?;
    if stream.local_addr().is_ok_and(|local| stream.peer_addr().is_ok_and(|peer| is_this_switch(own, local, peer))) {
        let cause = "is this its itself; put the server's port in its_ip_port, or its address in the hosts file";
        return Err(refused(ReplyCode::NoServer, cause.to_owned()));
    }
    let no_reply =
        |error| refused(ReplyCode::UndefinedState, format!("may have the message but did not reply: {error}"));
    let mut reply = vec![0; 6];
    by(deadline, stream.write_all(message)).await.map_err(no_reply)?;
    by(deadline, stream.read_exact(&mut reply)).await.map_err(no_reply)?;
    let length = match announced_length(&reply) {
        Ok(Some(length)) if length <= max_bytes => Ok(length),
        Ok(_) => Err(ReplyCode::BufferTooSmall),
        Err(code) => Err(code),
    };
    reply.resize(length.map_err(|code| refused(code, format!("sent a bad reply: {code}")))?, 0);
    by(deadline, stream.read_exact(&mut reply[6..])).await.map_err(no_reply)?;
    Ok(Response::new(reply))
}

/// Whether a connection from `local` to `peer` has reached the listener at `own`, which would take the structure for a
/// Pathway message.
fn is_this_switch(own: SocketAddr, local: SocketAddr, peer: SocketAddr) -> bool {
    let [own_ip, local_ip, peer_ip] = [own, local, peer].map(|address| address.ip().to_canonical());
    let is_this_machine = peer_ip.is_loopback() || peer_ip == local_ip;
    let listens_everywhere = own_ip.is_unspecified() && (own_ip.is_ipv6() || peer_ip.is_ipv4());
    peer.port() == own.port() && (peer_ip == own_ip || (listens_everywhere && is_this_machine))
}

async fn by<T>(deadline: Instant, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout_at(deadline, step).await?
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_switch_knows_itself_under_any_of_its_addresses() {
        for (own, local, peer, expected) in [
            ("127.0.0.1:1", "127.0.0.1:9", "127.0.0.1:1", true),
            ("127.0.0.1:1", "127.0.0.1:9", "127.0.0.2:1", false),
            ("127.0.0.1:1", "127.0.0.1:9", "127.0.0.1:2", false),
            ("0.0.0.0:1", "127.0.0.1:9", "127.0.0.2:1", true),
            ("0.0.0.0:1", "[::1]:9", "[::1]:1", false),
            ("[::]:1", "192.0.2.1:9", "192.0.2.1:1", true),
            ("[::]:1", "192.0.2.1:9", "192.0.2.2:1", false),
        ] {
            let [own, local, peer] = [own, local, peer].map(|address| address.parse().unwrap());
            assert_eq!(super::is_this_switch(own, local, peer), expected, "{own} {peer}");
        }
    }
}
