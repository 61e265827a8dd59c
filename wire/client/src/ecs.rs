//! Sends and takes ECS messages through the ECS node on this server. `docs/ecs.md` has the request types.
//!
//! ```no_run
//! # async fn example() -> Result<(), imip_client::Error> {
//! let client = imip_client::Client::from_env().await?;
//! let node = imip_client::ecs::Node::new(&client, "AA");
//! node.send("BB", "hello").await?; // on disk now, and BB will get it
//!
//! let mut inbox = node.inbox();
//! loop {
//!     for message in inbox.take(100).await? {
//!         println!("{} {}: {:?}", message.sender, message.seq_num, inbox.body(&message).await?);
//!         inbox.ack(&message).await?;
//!     }
//! }
//! # }
//! ```
//!
//! Without `async`, pass these calls to [`blocking::Client::block_on`](crate::blocking::Client::block_on).

use std::collections::{BTreeMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::pin::pin;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};

use crate::{Client, Code, Error, Pending, Request, Response};

/// The `MAIL_MRK` of a node that sets none.
pub const DEFAULT_MARK: &str = "EMDIS";
/// A larger message is handed in and read in pieces of this size.
pub const PIECE_BYTES: usize = 512 << 10;

/// The node has no such partner.
pub const UNKNOWN_NODE: Code = Code(100);
/// The node cannot write or read its disk. Nothing was done.
pub const STORE_FAILED: Code = Code(101);
/// The request builds on a message or piece that the node does not have, or that is damaged.
pub const NOT_THERE: Code = Code(102);

/// How much an [`Outbox`] has in flight at most.
const WINDOW: usize = 128;
const WINDOW_BYTES: usize = 8 << 20;

/// An ECS node on this mid's own server.
#[derive(Clone, Debug)]
pub struct Node {
    client: Client,
    name: String,
    mark: String,
}

impl Node {
    /// The node whose `THIS_NODE` is `name`.
    pub fn new(client: &Client, name: &str) -> Self {
        Self { client: client.clone(), name: name.to_owned(), mark: DEFAULT_MARK.to_owned() }
    }

    /// The node of that name whose `MAIL_MRK` is `mark`.
    #[must_use]
    pub fn with_mark(self, mark: &str) -> Self {
        Self { mark: mark.to_owned(), ..self }
    }

    /// Hands in a message for the node `to`, and returns its sequence number once it is on disk.
    pub async fn send(&self, to: &str, body: impl Into<Bytes>) -> Result<u64, Error> {
        self.send_with_id(to, &fresh_id(), body).await
    }

    /// The same, under an id of the caller's. After an error it is safe to call again with that id: the message is
    /// sent once.
    pub async fn send_with_id(&self, to: &str, id: &str, body: impl Into<Bytes>) -> Result<u64, Error> {
        let request = self.upload_with_id(to, id).all_but_last_piece(body.into()).await?;
        seq_num(&self.client.request(request).await?)
    }

    /// For sending many messages in order without waiting for each.
    pub fn outbox(&self, to: &str) -> Outbox {
        Outbox { node: self.clone(), to: to.to_owned(), in_flight: VecDeque::new() }
    }

    /// For sending a message that is too large to hold in memory.
    pub fn upload(&self, to: &str) -> Upload {
        self.upload_with_id(to, &fresh_id())
    }

    /// For taking messages. The node must have no `MSG_PROC`.
    pub fn inbox(&self) -> Inbox {
        Inbox { node: self.clone(), sender: None, taken: BTreeMap::new(), unread: BTreeMap::new() }
    }

    /// Says that every message from `sender` up to `seq_num` is processed, and returns once that is on disk.
    pub async fn ack(&self, sender: &str, seq_num: u64) -> Result<(), Error> {
        self.client
            .request(self.request("ack").with_field("sender", sender).with_field("seq_num", seq_num))
            .await
            .map(drop)
    }

    fn upload_with_id(&self, to: &str, id: &str) -> Upload {
        let request = self.request("send").with_field("to", to).with_field("id", id);
        Upload { client: self.client.clone(), request, offset: 0, held: BytesMut::new() }
    }

    fn request(&self, verb: &str) -> Request {
        let (kind, server) = (format!("ecs_{verb}:{}:{}", self.mark, self.name), self.client.server());
        Request::new(&kind, server.deployment.as_str()).with_server(server.server.as_str()).idempotent()
    }
}

/// Messages on their way to one partner, numbered in the order of [`push`](Self::push). When one fails, none of those
/// that were in flight behind it is sent without it.
#[derive(Debug)]
pub struct Outbox {
    node: Node,
    to: String,
    /// Each message's id, size and answer.
    in_flight: VecDeque<(String, usize, Pending<Response>)>,
}

impl Outbox {
    /// Queues a message, waiting only while 128 or 8 MiB are in flight. It is sure to be on disk only after
    /// [`flush`](Self::flush). An error may be that of an earlier message.
    pub async fn push(&mut self, body: impl Into<Bytes>) -> Result<(), Error> {
        self.settle_answered()?;
        while self.in_flight.len() >= WINDOW || self.in_flight.iter().map(|it| it.1).sum::<usize>() >= WINDOW_BYTES {
            self.settle_oldest().await?;
        }
        let id = fresh_id();
        let mut request = self.node.upload_with_id(&self.to, &id).all_but_last_piece(body.into()).await?;
        if let Some((previous, ..)) = self.in_flight.back() {
            request = request.with_field("after", previous);
        }
        let bytes = request.body().len();
        self.in_flight.push_back((id, bytes, self.node.client.begin_request(request).await?));
        Ok(())
    }

    /// Waits until every message is on disk. Returns the sequence number of the last, if any was in flight.
    pub async fn flush(&mut self) -> Result<Option<u64>, Error> {
        let mut last = None;
        while let Some(seq_num) = self.settle_oldest().await? {
            last = Some(seq_num);
        }
        Ok(last)
    }

    /// The next message must not name one that is long answered: the node may have cleaned it away since.
    fn settle_answered(&mut self) -> Result<(), Error> {
        let mut context = Context::from_waker(Waker::noop());
        while let Poll::Ready(Some(_)) = pin!(self.settle_oldest()).poll(&mut context)? {}
        Ok(())
    }

    async fn settle_oldest(&mut self) -> Result<Option<u64>, Error> {
        let Some((.., answer)) = self.in_flight.front_mut() else { return Ok(None) };
        let answer = answer.await;
        self.in_flight.pop_front();
        seq_num(&answer.inspect_err(|_| self.in_flight.clear())?).map(Some)
    }
}

/// One large message being handed in. Nothing is sent to the partner before [`finish`](Self::finish).
#[derive(Debug)]
pub struct Upload {
    client: Client,
    request: Request,
    offset: u64,
    held: BytesMut,
}

impl Upload {
    /// Adds bytes to the message, which may have up to 1 GiB. After an error, start a new upload.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        for chunk in bytes.chunks(PIECE_BYTES) {
            self.held.extend_from_slice(chunk);
            if self.held.len() > PIECE_BYTES {
                let piece = self.held.split_to(PIECE_BYTES).freeze();
                self.put(piece).await?;
            }
        }
        Ok(())
    }

    /// Ends the message, and returns its sequence number once it is on disk.
    pub async fn finish(self) -> Result<u64, Error> {
        seq_num(&self.client.request(self.request.with_field("offset", self.offset).with_body(self.held)).await?)
    }

    /// Hands in `body` up to its last piece, and returns the request that ends the message.
    async fn all_but_last_piece(mut self, mut body: Bytes) -> Result<Request, Error> {
        while body.len() > PIECE_BYTES {
            self.put(body.split_to(PIECE_BYTES)).await?;
        }
        let request = self.request.with_body(body);
        Ok(if self.offset == 0 { request } else { request.with_field("offset", self.offset) })
    }

    async fn put(&mut self, piece: Bytes) -> Result<(), Error> {
        let request = self.request.clone().with_field("offset", self.offset).with_field("more", "yes");
        self.offset += piece.len() as u64;
        self.client.request(request.with_body(piece)).await.map(drop)
    }
}

/// A message that was taken.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The node that sent it.
    pub sender: String,
    /// Its number among that sender's. One that was seen before marks a repeat.
    pub seq_num: u64,
    /// Its size in bytes.
    pub length: u64,
    /// Its bytes, up to [`PIECE_BYTES`] of them. See [`Inbox::body`] and [`Inbox::read`] for the rest.
    pub first_piece: Bytes,
}

/// Takes each sender's messages in order. A new inbox starts at the first that is not acknowledged, so have one at a
/// time for each sender.
///
/// An acknowledgement covers all earlier messages. So when `ack` or `read` fails or is cancelled, the inbox assumes that
/// the caller drops the rest of its batch, and starts again at the first unacknowledged message of every sender.
#[derive(Debug)]
pub struct Inbox {
    node: Node,
    sender: Option<String>,
    /// The last message taken from each sender, while it is unacknowledged.
    taken: BTreeMap<String, u64>,
    /// For each sender, the first message that could not be read and has not been taken again.
    unread: BTreeMap<String, u64>,
}

impl Inbox {
    /// Takes this sender's messages alone.
    #[must_use]
    pub fn only_from(self, sender: &str) -> Self {
        Self { sender: Some(sender.to_owned()), ..self }
    }

    /// Waits for messages that this inbox has not had, and returns at least one and at most `most`. Nothing is lost
    /// when this fails or is cancelled.
    pub async fn take(&mut self, most: usize) -> Result<Vec<Message>, Error> {
        let after: Vec<_> = self.taken.iter().map(|(sender, seq_num)| format!("{sender}={seq_num}")).collect();
        let mut request = self.node.request("take").with_field("max", most).with_field("after", after.join(" "));
        if let Some(sender) = &self.sender {
            request = request.with_field("sender", sender);
        }
        loop {
            let body = self.node.client.request(request.clone()).await?.into_body();
            if !body.is_empty() {
                let messages =
                    split(body).ok_or_else(|| Code::MALFORMED.because("the ECS node's answer is cut short"))?;
                self.taken.extend(messages.iter().map(|message| (message.sender.clone(), message.seq_num)));
                // A failed read has rewound the inbox, so a take that reaches that number has left nothing out.
                self.unread.retain(|sender, unread| self.taken.get(sender).is_none_or(|last| last < unread));
                return Ok(messages);
            }
        }
    }

    /// Makes `take` start again at the first unacknowledged messages. Call it when you give up part of a batch.
    pub fn rewind(&mut self) {
        self.taken.clear();
    }

    /// The piece of a message that starts at `offset`, a multiple of [`PIECE_BYTES`]. After an error, `take` gives
    /// the unacknowledged messages again; one that was damaged comes once the sender has replaced it.
    pub async fn read(&mut self, message: &Message, offset: u64) -> Result<Bytes, Error> {
        let request = self.node.request("read").with_field("sender", &message.sender);
        let request = request.with_field("seq_num", message.seq_num).with_field("offset", offset);
        let first_unread = self.unread.entry(message.sender.clone()).or_insert(message.seq_num);
        *first_unread = message.seq_num.min(*first_unread);
        let taken = std::mem::take(&mut self.taken);
        let piece = self.node.client.request(request).await?.into_body();
        self.taken = taken;
        self.forget_unread(message);
        Ok(piece)
    }

    /// All of a message's bytes.
    pub async fn body(&mut self, message: &Message) -> Result<Bytes, Error> {
        if message.length <= PIECE_BYTES as u64 {
            return Ok(message.first_piece.clone());
        }
        let mut body = message.first_piece.to_vec();
        for offset in (0..message.length).step_by(PIECE_BYTES).skip(1) {
            body.extend_from_slice(&self.read(message, offset).await?);
        }
        Ok(body.into())
    }

    /// Acknowledges this message and all before it from its sender, as [`Node::ack`] does. It fails with
    /// [`NOT_THERE`] if that would cover an earlier message that could not be read.
    pub async fn ack(&mut self, message: &Message) -> Result<(), Error> {
        let Message { sender, seq_num, .. } = message;
        // They are put back only on success, so that cancelling this call rewinds too.
        let mut taken = std::mem::take(&mut self.taken);
        if let Some(unread) = self.unread.get(sender).filter(|unread| *unread < seq_num) {
            let cause = format!("message {unread} from {sender} could not be read; take it again before acknowledging");
            return Err(NOT_THERE.because(cause).into());
        }
        self.node.ack(sender, *seq_num).await?;
        taken.retain(|other, last| other != sender || *last > *seq_num);
        self.taken = taken;
        self.forget_unread(message);
        Ok(())
    }

    fn forget_unread(&mut self, message: &Message) {
        self.unread.retain(|sender, unread| *sender != message.sender || *unread != message.seq_num);
    }
}

fn split(mut body: Bytes) -> Option<Vec<Message>> {
    let mut messages = Vec::new();
    while !body.is_empty() {
        let line = body.split_to(body.iter().position(|byte| *byte == b'\n')? + 1);
        let mut words = str::from_utf8(&line).ok()?.split_ascii_whitespace();
        let (sender, seq_num) = (words.next()?.to_owned(), words.next()?.parse().ok()?);
        let length: u64 = words.next()?.parse().ok()?;
        let included = Some(length.min(PIECE_BYTES as u64) as usize).filter(|included| *included <= body.len())?;
        messages.push(Message { sender, seq_num, length, first_piece: body.split_to(included) });
    }
    Some(messages)
}

fn seq_num(response: &Response) -> Result<u64, Error> {
    let seq_num = response.field("seq_num").and_then(|text| text.parse().ok());
    seq_num.ok_or_else(|| Code::MALFORMED.because("the ECS node's answer lacks seq_num").into())
}

/// The ids of one process ascend, which keeps the node's index of them compact.
fn fresh_id() -> String {
    // The standard hasher's keys come from the system's random source.
    static PROCESS: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(0));
    static COUNT: AtomicU64 = AtomicU64::new(0);
    format!("{:016x}{:010x}", *PROCESS, COUNT.fetch_add(1, Ordering::Relaxed))
}
