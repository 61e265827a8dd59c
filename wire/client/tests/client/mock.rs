//! A mux whose every move the test makes.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use imip_client::{Client, Options};
use imip_shm::TableWriter;
use imip_wire::generations::GenerationTable;
use imip_wire::{Decoder, Instant, Kind, Limits, Message};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use rustix::time::{ClockId, clock_gettime};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

pub(crate) const MINUTE: Duration = Duration::from_secs(60);

/// The mux's clock.
pub(crate) fn now() -> Instant {
    Instant::ZERO + Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap()
}

/// A response that a cache may keep.
pub(crate) fn response(body: &str) -> Message {
    Message::new(Kind::Response).with("cache_until", 4_000_000_000u64).with_body(body.to_owned())
}

pub(crate) struct Mux {
    pub(crate) socket: PathBuf,
    listener: UnixListener,
    _folder: TempDir,
}

impl Mux {
    pub(crate) fn start() -> Self {
        Self::start_in(tempfile::tempdir().unwrap())
    }

    pub(crate) fn start_in(folder: TempDir) -> Self {
        let socket = folder.path().join("mux.sock");
        Self { listener: UnixListener::bind(&socket).unwrap(), socket, _folder: folder }
    }

    /// A mux, a client, and the mux's end of that client's connection.
    pub(crate) async fn with_client() -> (Self, Client, Line) {
        let mux = Self::start();
        let (client, (line, _)) = tokio::join!(Client::connect(&mux.socket), mux.welcome());
        (mux, client.unwrap(), line)
    }

    /// The same for a mux that shares its table, and a client with these settings.
    pub(crate) async fn with_table(set: impl FnOnce(Options) -> Options) -> (Self, Client, Line, GenerationTable) {
        let mux = Self::start();
        let (client, (line, table)) = tokio::join!(set(Options::new(&mux.socket)).connect(), mux.share_table(now));
        (mux, client.unwrap(), line, table)
    }

    /// Welcomes the next connection with a new table, whose lease never ends.
    pub(crate) async fn share_table(&self, clock: impl FnOnce() -> Instant) -> (Line, GenerationTable) {
        let (mut line, (memory, descriptor)) = (self.accept().await, TableWriter::create(10_000).unwrap());
        let (hello, table) = (line.expect(Kind::HelloMid).await, GenerationTable::new(Arc::new(memory)));
        table.set_lease(Instant::NEVER);
        let (mut bytes, mut space) = (Vec::new(), [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let (mut control, descriptors) = (SendAncillaryBuffer::new(&mut space), [descriptor.as_fd()]);
        let mut welcome = welcome().with("clock", clock().as_nanos());
        if hello.fields.get("table") == Some("yes") {
            welcome = welcome.with("table", table.bytes());
            control.push(SendAncillaryMessage::ScmRights(&descriptors));
        }
        welcome.answering(hello.my_ref).encode(&mut bytes);
        sendmsg(&line.stream, &[IoSlice::new(&bytes)], &mut control, SendFlags::empty()).unwrap();
        (line, table)
    }

    pub(crate) async fn accept(&self) -> Line {
        let stream = self.listener.accept().await.unwrap().0;
        Line { stream, decoder: Decoder::new(Limits::MID), inbox: VecDeque::new() }
    }

    /// The next connection, and its hello.
    pub(crate) async fn welcome(&self) -> (Line, Message) {
        let mut line = self.accept().await;
        let hello = line.welcome().await;
        (line, hello)
    }
}

pub(crate) fn welcome() -> Message {
    Message::new(Kind::Welcome).with("deployment", "vic").with("server", "adm1")
}

pub(crate) struct Line {
    pub(crate) stream: UnixStream,
    decoder: Decoder,
    inbox: VecDeque<Message>,
}

impl Line {
    /// The next message, or `None` at the end of the stream.
    pub(crate) async fn next(&mut self) -> Option<Message> {
        let mut buffer = vec![0; 64 << 10];
        while self.inbox.is_empty() {
            let length = self.stream.read(&mut buffer).await.ok().filter(|length| *length > 0)?;
            let mut input = &buffer[..length];
            self.inbox.extend(std::iter::from_fn(|| self.decoder.decode(&mut input)).map(Result::unwrap));
        }
        self.inbox.pop_front()
    }

    /// The next message, which must be of this kind. What a client sends by the clock is answered and skipped.
    pub(crate) async fn expect(&mut self, kind: Kind) -> Message {
        loop {
            let message = self.next().await.unwrap();
            match message.kind {
                _ if message.kind == kind => return message,
                Kind::Ping => self.answer(&message, Message::new(Kind::Pong)).await,
                Kind::HelloMid => self.answer(&message, welcome()).await,
                Kind::Hits => {}
                _ => panic!("expected {kind}, not {message:?}"),
            }
        }
    }

    /// Answers the next message, which must be of this kind, and returns it.
    pub(crate) async fn reply(&mut self, kind: Kind, answer: Message) -> Message {
        let question = self.expect(kind).await;
        self.answer(&question, answer).await;
        question
    }

    /// Gives the turn to the next message, a `get_or_fill`, and returns that. The turn has the same reference.
    pub(crate) async fn give_turn(&mut self) -> Message {
        let question = self.expect(Kind::GetOrFill).await;
        self.answer(&question, Message { my_ref: question.my_ref.clone(), ..Message::new(Kind::Fill) }).await;
        question
    }

    pub(crate) async fn send(&mut self, message: Message) {
        let mut bytes = Vec::new();
        message.encode(&mut bytes);
        self.stream.write_all(&bytes).await.unwrap();
    }

    pub(crate) async fn answer(&mut self, question: &Message, answer: Message) {
        self.send(answer.answering(question.my_ref.clone())).await;
    }

    /// Answers the next message, a hello, and returns it.
    pub(crate) async fn welcome(&mut self) -> Message {
        let hello = self.expect(Kind::HelloMid).await;
        self.answer(&hello, welcome()).await;
        hello
    }

    /// Answers the next message, a request, with its identifier, and returns that.
    pub(crate) async fn echo(&mut self) -> String {
        let request = self.expect(Kind::Request).await;
        let identifier = request.fields.get("identifier").unwrap().to_owned();
        self.answer(&request, Message::new(Kind::Response).with_body(identifier.clone())).await;
        identifier
    }

    pub(crate) async fn ask(&mut self, my_ref: u64, identifier: &str) {
        self.send(Message::new(Kind::Request).with("type", "object").with("identifier", identifier).asking(my_ref))
            .await;
    }
}
