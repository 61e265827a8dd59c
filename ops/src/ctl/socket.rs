//! A bare connection to a mux, for looking at it.
//!
//! The client library takes one answer a question, which rules out a trace. It also gives up on a mux whose clock is
//! wrong, which is when one most wants to look.

use std::collections::VecDeque;
use std::io;
use std::path::Path;

use imip_wire::control::HelloMid;
use imip_wire::{Decoder, Limits, Message, Typed};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::exit::Stop;

const READ_BYTES: usize = 32 << 10;

pub(super) struct Socket {
    stream: UnixStream,
    decoder: Decoder,
    received: VecDeque<Message>,
}

impl Socket {
    /// Joins as a mid that serves nothing, and sends `question`.
    pub(super) async fn ask(path: &Path, question: &Message) -> Result<Self, Stop> {
        let refuse = |error| {
            Stop::Failed(format!("cannot reach a mux at {}: {error}; name a running mux's --socket", path.display()))
        };
        let (mut stream, mut opening) = (UnixStream::connect(path).await.map_err(refuse)?, Vec::new());
        HelloMid { capacity: Some(0), ..HelloMid::default() }.to_message().encode(&mut opening);
        question.encode(&mut opening);
        stream.write_all(&opening).await.map_err(refuse)?;
        Ok(Self { stream, decoder: Decoder::new(Limits::DAEMON), received: VecDeque::new() })
    }

    /// The next message, the `welcome` included. Nothing is lost if this is cancelled.
    pub(super) async fn receive(&mut self) -> io::Result<Message> {
        loop {
            if let Some(message) = self.received.pop_front() {
                return Ok(message);
            }
            let mut buffer = Vec::with_capacity(READ_BYTES);
            if self.stream.read_buf(&mut buffer).await? == 0 {
                return Err(io::Error::other("the mux has closed the connection"));
            }
            let mut input = &buffer[..];
            while let Some(decoded) = self.decoder.decode(&mut input) {
                self.received.push_back(decoded.map_err(|fault| io::Error::other(fault.failure))?);
            }
        }
    }
}
