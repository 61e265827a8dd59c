//! One connection to the mux: the hello, batched writes, and reads.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{Buf, Bytes, BytesMut};
use imip_wire::control::Welcome;
use imip_wire::{Code, Decoder, Fault, Kind, Limits, MAX_TIMEOUT, Message, ServerId, Typed, WallTime};
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;

use crate::response::expect;
use crate::{Error, Options};

/// How much is read, and gathered for writing, at a time.
const BATCH_BYTES: usize = 64 << 10;
/// A body of this size is written from where it lies.
const UNCOPIED_BYTES: usize = 16 << 10;
/// A socket that systemd holds takes connections while there is no mux, which is worth as long a wait as a request is.
const HELLO_TIMEOUT: Duration = MAX_TIMEOUT;

pub(crate) fn wall_time() -> WallTime {
    WallTime::new(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}

fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")
}

pub(crate) struct Connection {
    stream: UnixStream,
    decoder: Decoder,
    input: Vec<u8>,
    /// What has been read and not yet taken.
    pub(crate) inbox: VecDeque<Result<Message, Fault>>,
    /// What is to be written: `output`, then `tail`.
    output: BytesMut,
    tail: Bytes,
    /// For each message that is not yet written in full, the value of `bytes_written` at which it will be.
    ends: VecDeque<u64>,
    bytes_written: u64,
    messages_written: u64,
    /// A write has failed. What the mux sent before it closed is still worth reading.
    broken: bool,
}

impl Connection {
    /// Connects, says `hello` and waits for the welcome.
    pub(crate) async fn open(options: &Options, hello: Message) -> Result<(Self, ServerId), Error> {
        let greeting = tokio::time::timeout(HELLO_TIMEOUT, Self::greet(options, hello)).await;
        let (connection, answer) = greeting
            .unwrap_or_else(|_| Err(io::Error::new(io::ErrorKind::TimedOut, "what listens there does not answer")))
            .map_err(|source| Error::Connect { socket: options.socket.clone(), source })?;
        match Welcome::from_message(&expect(Kind::Welcome, answer)?)? {
            Welcome { deployment: Some(deployment), server: Some(server), .. } => {
                Ok((connection, ServerId { deployment, server }))
            }
            _ => Err(Code::MALFORMED.because("the mux's welcome does not name its deployment and server").into()),
        }
    }

    async fn greet(options: &Options, hello: Message) -> io::Result<(Self, Message)> {
        let mut connection = Self {
            stream: UnixStream::connect(&options.socket).await?,
            decoder: Decoder::new(Limits {
                header_bytes: options.limits.header_bytes.max(Limits::DAEMON.header_bytes),
                body_bytes: options.limits.body_bytes.max(Limits::DAEMON.body_bytes),
            }),
            input: Vec::with_capacity(BATCH_BYTES),
            inbox: VecDeque::new(),
            output: BytesMut::new(),
            tail: Bytes::new(),
            ends: VecDeque::new(),
            bytes_written: 0,
            messages_written: 0,
            broken: false,
        };
        connection.push(hello);
        loop {
            connection.transfer(true).await?;
            match connection.inbox.pop_front() {
                Some(Ok(answer)) if answer.kind == Kind::Goodbye => return Err(closed()),
                Some(Ok(answer)) => return Ok((connection, answer)),
                Some(Err(_)) => return Err(io::Error::other("what listens there is not a mux")),
                None => {}
            }
        }
    }

    /// Whether the batch takes another message.
    pub(crate) fn has_room(&self) -> bool {
        self.tail.is_empty() && self.output.len() < BATCH_BYTES && !self.broken
    }

    /// Adds a message to the batch, which must have room.
    pub(crate) fn push(&mut self, message: Message) {
        message.encode_header(&mut self.output);
        if message.body.len() < UNCOPIED_BYTES {
            self.output.extend_from_slice(&message.body);
        } else {
            self.tail = message.body;
        }
        self.ends.push_back(self.bytes_written + (self.output.len() + self.tail.len()) as u64);
    }

    pub(crate) fn messages_pushed(&self) -> u64 {
        self.messages_written + self.ends.len() as u64
    }

    pub(crate) fn messages_written(&self) -> u64 {
        self.messages_written
    }

    pub(crate) fn is_flushed(&self) -> bool {
        self.ends.is_empty()
    }

    /// Waits until something was written or, if `reading`, read. Fails when the connection has ended. Nothing is lost
    /// when it is cancelled.
    pub(crate) async fn transfer(&mut self, reading: bool) -> io::Result<()> {
        let writing = !self.is_flushed() && !self.broken;
        let (mut reader, writer) = self.stream.split();
        tokio::select! {
            read = reader.read_buf(&mut self.input), if reading || self.broken => {
                if read? == 0 {
                    return Err(closed());
                }
                let mut input = &self.input[..];
                self.inbox.extend(std::iter::from_fn(|| self.decoder.decode(&mut input)));
                self.input.clear();
            }
            ready = writer.writable(), if writing => {
                ready?;
                self.write();
            }
            else => std::future::pending().await,
        }
        Ok(())
    }

    fn write(&mut self) {
        // A vectored write could raise SIGPIPE, which ends a host program that is not written in Rust.
        match self.stream.try_write(if self.output.is_empty() { &self.tail } else { &self.output }) {
            Ok(bytes) => {
                (&mut self.output).chain(&mut self.tail).advance(bytes);
                self.bytes_written += bytes as u64;
                while self.ends.pop_front_if(|end| *end <= self.bytes_written).is_some() {
                    self.messages_written += 1;
                }
                if self.tail.is_empty() {
                    // An empty slice would still keep the body alive.
                    self.tail = Bytes::new();
                }
            }
            Err(error) => self.broken = error.kind() != io::ErrorKind::WouldBlock,
        }
    }
}
