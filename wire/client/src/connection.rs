//! One connection to the mux: the hello, batched writes, and reads.

use std::collections::VecDeque;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use imip_shm::TableReader;
use imip_wire::control::Welcome;
use imip_wire::{Code, Decoder, Fault, Instant, Kind, Limits, MAX_TIMEOUT, Message, ServerId, Typed};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, Shutdown, recvmsg, shutdown};
use tokio::io::{AsyncReadExt, Interest};
use tokio::net::UnixStream;

use crate::response::expect;
use crate::{Error, Options, clock};

/// How much is read, and gathered for writing, at a time.
const BATCH_BYTES: usize = 64 << 10;
/// A body of this size is written from where it lies.
const UNCOPIED_BYTES: usize = 16 << 10;
/// A socket that systemd holds takes connections while there is no mux, so a hello waits as long as a request does.
const HELLO_TIMEOUT: Duration = MAX_TIMEOUT;

/// What a mux said in its welcome.
#[derive(Clone, Debug)]
pub(crate) struct Greeting {
    pub(crate) server: ServerId,
    /// The most by which its monotonic clock is ahead of ours. `None` if it does not share our clock, or is too old
    /// to say.
    pub(crate) clock_lead: Option<Duration>,
}

/// The most by which the mux's clock is ahead of ours, from the welcome to a hello that left at `sent`. `None` unless
/// its reading lies between that time and now.
pub(crate) fn clock_lead(welcome: &Welcome, sent: Instant) -> Option<Duration> {
    let theirs = Instant::from_nanos(welcome.clock?);
    (sent..=clock::now()).contains(&theirs).then(|| theirs - sent)
}

fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")
}

pub(crate) struct Connection {
    stream: UnixStream,
    decoder: Decoder,
    input: Vec<u8>,
    /// What has been read and not yet handled.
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
    has_read: bool,
    /// The process that connected.
    process: u32,
}

impl Connection {
    /// Connects, says `hello` and waits for the welcome. Also returns the mux's table, if that came with it.
    pub(crate) async fn open(
        options: &Options,
        hello: Message,
    ) -> Result<(Self, Greeting, Option<TableReader>), Error> {
        let sent = clock::now();
        let greeting = tokio::time::timeout(HELLO_TIMEOUT, Self::greet(options, hello)).await;
        let (connection, answer, descriptor) = greeting
            .unwrap_or_else(|_| Err(io::Error::new(io::ErrorKind::TimedOut, "what listens there does not answer")))
            .map_err(|source| Error::Connect { socket: options.socket.clone(), source })?;
        let welcome = Welcome::from_message(&expect(Kind::Welcome, answer)?)?;
        let clock_lead = clock_lead(&welcome, sent);
        let (Some(deployment), Some(server)) = (welcome.deployment, welcome.server) else {
            return Err(Code::MALFORMED.because("the mux's welcome does not name its deployment and server").into());
        };
        let table = || TableReader::open(descriptor?, welcome.table?.try_into().ok()?).ok();
        Ok((connection, Greeting { server: ServerId { deployment, server }, clock_lead }, table()))
    }

    async fn greet(options: &Options, hello: Message) -> io::Result<(Self, Message, Option<OwnedFd>)> {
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
            has_read: false,
            process: std::process::id(),
        };
        connection.push(hello);
        let mut descriptor = None;
        loop {
            if connection.is_flushed() {
                descriptor = connection.read_with_descriptor().await?.or(descriptor);
            } else {
                connection.transfer(false).await?;
            }
            match connection.inbox.pop_front() {
                Some(Ok(answer)) if answer.kind == Kind::Goodbye => return Err(closed()),
                Some(Ok(answer)) => return Ok((connection, answer, descriptor)),
                Some(Err(_)) => return Err(io::Error::other("what listens there is not a mux")),
                None => {}
            }
        }
    }

    /// Reads once, and returns the descriptor that came with those bytes.
    async fn read_with_descriptor(&mut self) -> io::Result<Option<OwnedFd>> {
        let (mut buffer, mut space) = ([0; 512], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let receive = || {
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let read =
                recvmsg(&self.stream, &mut [IoSliceMut::new(&mut buffer)], &mut control, RecvFlags::CMSG_CLOEXEC)?;
            let descriptor = control.drain().find_map(|message| match message {
                RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
                _ => None,
            });
            Ok((read.bytes, descriptor))
        };
        let (length, descriptor) = self.stream.async_io(Interest::READABLE, receive).await?;
        self.input.extend_from_slice(&buffer[..length]);
        self.decode_input().map(|()| descriptor)
    }

    /// Decodes what one read has brought. A read of nothing is the end of the connection.
    fn decode_input(&mut self) -> io::Result<()> {
        if self.input.is_empty() {
            return Err(closed());
        }
        let mut input = &self.input[..];
        self.inbox.extend(std::iter::from_fn(|| self.decoder.decode(&mut input)));
        self.input.clear();
        self.has_read = true;
        Ok(())
    }

    /// Whether any bytes have come since the last call.
    pub(crate) fn poll_sign_of_life(&mut self) -> bool {
        std::mem::take(&mut self.has_read)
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
                read?;
                self.decode_input()?;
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

impl Drop for Connection {
    /// Closing our descriptor does not end the connection while a forked child holds one too, but a shutdown does. For
    /// the same reason, a child must not shut down the connection that it has inherited.
    fn drop(&mut self) {
        if self.process == std::process::id() {
            // It fails only if the connection has ended already.
            let _ = shutdown(&self.stream, Shutdown::Both);
        }
    }
}
