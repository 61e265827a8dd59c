//! A mux whose every move the test makes.

use std::collections::VecDeque;
use std::path::PathBuf;

use imip_client::Client;
use imip_wire::{Decoder, Kind, Limits, Message};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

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

    pub(crate) async fn expect(&mut self, kind: Kind) -> Message {
        let message = self.next().await.unwrap();
        assert_eq!(message.kind, kind, "{message:?}");
        message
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
        self.answer(&hello, Message::new(Kind::Welcome).with("deployment", "vic").with("server", "adm1")).await;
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
