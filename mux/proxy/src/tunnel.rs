//! WebSockets, and whatever else a connection is upgraded to.

use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::HeaderValue;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::copy_bidirectional;

use crate::body::Body;
use crate::forward::{ask_for_upgrade, fetch, headers_for};
use crate::policy::NoCacheReason;
use crate::proxy::{ClientRequest, Peer, Proxy};
use crate::reply::{Forwarded, Reply};
use crate::stats::Outcome;

/// Asks the origin for `protocol`. If it agrees, bytes are copied both ways until both sides have closed, neither has
/// spoken for the stream timeout, or the proxy stops.
pub(crate) async fn open(
    proxy: &Proxy,
    request: &ClientRequest,
    protocol: HeaderValue,
    client: OnUpgrade,
    peer: Arc<Peer>,
) -> Reply {
    let mut headers = headers_for(proxy, request);
    ask_for_upgrade(&mut headers, protocol);
    let mut fetched = match fetch(proxy, request, headers, Body::default()).await {
        Ok(fetched) => fetched,
        Err(error) => return error.into_reply().forwarded(Forwarded::Bypass),
    };
    if fetched.head.status == StatusCode::SWITCHING_PROTOCOLS
        && let Some(origin) = fetched.head.extensions.remove::<OnUpgrade>()
    {
        let (draining, timeout) = (proxy.shared.draining(), proxy.config.stream_timeout);
        let copy = async move {
            let (client, origin) = tokio::try_join!(client, origin).ok()?;
            copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(origin)).await.ok()
        };
        tokio::spawn(async move {
            tokio::select! {
                _ = copy => {}
                () = peer.activity.silent_for(timeout) => {}
                () = draining => {}
            }
        });
    }
    Reply { not_stored: Some(NoCacheReason::Request), ..fetched.into_reply(Outcome::Pass) }.forwarded(Forwarded::Bypass)
}
