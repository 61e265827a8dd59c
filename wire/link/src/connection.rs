//! A link to a hub for programs that have no machine.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::task::{Context, Poll};
use std::time::Duration;

use imip_wire::machine::{DialError, Peer, Transport};
use imip_wire::{Address, Decoder, Limits, Message};

use crate::identity::Credentials;
use crate::network::{Dialler, Resolver};
use crate::pipe::{CLOSED_BY_PEER, Outgoing, Pipe, Written};

/// A hub has applied its own limits to what it sends. These only keep a broken one from using up our memory.
const LIMITS: Limits = Limits { header_bytes: 16 << 20, body_bytes: 1 << 30 };
const READ_BYTES: usize = 32 << 10;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// A link to a hub. Each message takes its [`imip_wire::Lane`], so only those of one lane stay in order.
///
/// ```no_run
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// use imip_link::{Connection, Credentials};
/// use imip_wire::{Kind, Message};
///
/// let mut hub = Connection::dial(&"localhost:2345".parse()?, &Credentials::load("admin")?, None).await?;
/// hub.send(&Message::new(Kind::GetTopology).asking(1)).await?;
/// println!("{:?}", hub.receive().await?.body);
/// hub.close().await;
/// # Ok(()) }
/// ```
pub struct Connection {
    peer: Peer,
    lanes: Vec<Lane>,
    buffer: Vec<u8>,
    received: VecDeque<io::Result<Message>>,
    /// Why the first lane to end did.
    ending: Option<String>,
}

struct Lane {
    pipe: Box<dyn Pipe>,
    /// Gone once the input has ended.
    decoder: Option<Decoder>,
    outgoing: Outgoing,
}

impl Connection {
    /// Connects within about three seconds of resolving the name. With no `transport`, QUIC is tried first and then TLS.
    pub async fn dial(
        hub: &Address,
        credentials: &Credentials,
        transport: Option<Transport>,
    ) -> Result<Self, DialError> {
        let link = Dialler::new(transport, Resolver::default()).dial(hub, credentials).await?;
        let lane = |pipe| Lane { pipe, decoder: Some(Decoder::new(LIMITS)), outgoing: Outgoing::default() };
        let lanes = link.pipes.into_iter().map(lane).collect();
        Ok(Self { peer: link.peer, lanes, buffer: vec![0; READ_BYTES], received: VecDeque::new(), ending: None })
    }

    /// The hub's name and address, and the transport.
    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// Sends a message, after any that are queued. If this is cancelled, the message stays queued.
    pub async fn send(&mut self, message: &Message) -> io::Result<()> {
        self.queue(message);
        poll_fn(|cx| self.poll_write(cx)).await
    }

    /// Adds a message to those that go out together when the connection next waits. The caller bounds their number.
    pub fn queue(&mut self, message: &Message) {
        let lane = (message.lane() as usize).min(self.lanes.len() - 1);
        self.lanes[lane].outgoing.push(message);
    }

    /// The next message. Nothing is lost if this is cancelled. The end of the link is [`ErrorKind::UnexpectedEof`].
    pub async fn receive(&mut self) -> io::Result<Message> {
        poll_fn(|cx| {
            if let Some(received) = self.received.pop_front() {
                return Poll::Ready(received);
            }
            // After a failed write, what the hub sent last may say why.
            let _ = self.poll_write(cx);
            while self.read(cx) {
                if let Some(received) = self.received.pop_front() {
                    return Poll::Ready(received);
                }
            }
            if self.lanes.iter().any(|lane| lane.decoder.is_some()) {
                return Poll::Pending;
            }
            Poll::Ready(Err(io::Error::new(ErrorKind::UnexpectedEof, self.ending.as_deref().unwrap_or(CLOSED_BY_PEER))))
        })
        .await
    }

    /// Closes the link, and waits a second at most for the hub to have read all that was sent.
    pub async fn close(mut self) {
        let closing = async {
            let _ = poll_fn(|cx| self.poll_write(cx)).await;
            for lane in &mut self.lanes {
                poll_fn(|cx| lane.pipe.poll_finish(cx)).await;
            }
            while self.receive().await.is_ok() {}
        };
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, closing).await;
    }

    fn poll_write(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        let mut outcome = Poll::Ready(Ok(()));
        for lane in &mut self.lanes {
            match lane.outgoing.write(cx, &mut *lane.pipe)? {
                Written::All => continue,
                Written::Enough => cx.waker().wake_by_ref(),
                Written::Blocked(_) => {}
            }
            outcome = Poll::Pending;
        }
        outcome
    }

    /// Reads once from each lane. False if all of them will wake the task, or have ended.
    fn read(&mut self, cx: &mut Context) -> bool {
        let mut progress = false;
        for lane in &mut self.lanes {
            let Some(decoder) = &mut lane.decoder else { continue };
            let Poll::Ready(read) = lane.pipe.poll_read(cx, &mut self.buffer) else { continue };
            progress = true;
            let Ok(length @ 1..) = read else {
                self.ending.get_or_insert(read.map_or_else(|error| error.to_string(), |_| CLOSED_BY_PEER.to_owned()));
                lane.decoder = None;
                continue;
            };
            let mut input = &self.buffer[..length];
            while let Some(decoded) = decoder.decode(&mut input) {
                self.received.push_back(decoded.map_err(|fault| io::Error::new(ErrorKind::InvalidData, fault.failure)));
            }
        }
        progress
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Connection").field("peer", &self.peer).finish_non_exhaustive()
    }
}
