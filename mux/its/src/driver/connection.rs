//! The I/O of one socket.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::switch::{Event, SocketId};

/// How long a socket that is being closed may go without taking any of what is left for it.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);
/// How long its input is then discarded. Closing with input unread would reset the connection, and the peer could
/// lose the last reply.
const LINGER: Duration = Duration::from_secs(1);
const READ_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub(super) enum Order {
    Write(Bytes),
    SetReading(bool),
}

pub(super) struct Connection {
    id: SocketId,
    stream: TcpStream,
    events: mpsc::Sender<Event>,
    output: VecDeque<Bytes>,
}

impl Connection {
    pub(super) fn new(id: SocketId, stream: TcpStream, events: mpsc::Sender<Event>) -> Self {
        Self { id, stream, events, output: VecDeque::new() }
    }

    /// Runs until the socket fails or the sender of `orders` is dropped. The switch bounds what it orders written.
    pub(super) async fn run(mut self, orders: mpsc::UnboundedReceiver<Order>) {
        let outcome = match self.read_and_write(orders).await {
            Ok(()) => self.close().await,
            Err(error) => Err(error),
        };
        if let Err(error) = outcome {
            tracing::debug!(socket = self.id.0, %error, "a socket failed");
            // What it sent before it failed can still be read.
            while let Ok(Some(bytes)) = self.read()
                && !bytes.is_empty()
                && self.events.send(Event::Read(self.id, bytes)).await.is_ok()
            {}
        }
        let _ = self.events.send(Event::Closed(self.id)).await;
    }

    async fn read_and_write(&mut self, mut orders: mpsc::UnboundedReceiver<Order>) -> io::Result<()> {
        let (mut reading, mut input_ended) = (true, false);
        loop {
            let event = tokio::select! {
                biased;
                order = orders.recv() => {
                    match order {
                        Some(Order::Write(bytes)) => self.output.push_back(bytes),
                        Some(Order::SetReading(wanted)) => reading = wanted,
                        None => return Ok(()),
                    }
                    None
                }
                ready = self.stream.writable(), if !self.output.is_empty() => {
                    ready?;
                    self.write()?.map(|bytes| Event::Written(self.id, bytes))
                }
                ready = self.stream.readable(), if reading && !input_ended => {
                    ready?;
                    self.read()?.map(|bytes| {
                        input_ended = bytes.is_empty();
                        if input_ended { Event::InputEnded(self.id) } else { Event::Read(self.id, bytes) }
                    })
                }
            };
            let is_much = matches!(&event, Some(Event::Read(_, bytes)) if bytes.len() == READ_BYTES);
            if let Some(event) = event {
                self.events.send(event).await.map_err(io::Error::other)?;
            }
            if is_much {
                // Lets the switch run, so that it can stop the reading before more piles up.
                tokio::task::yield_now().await;
            }
        }
    }

    async fn close(&mut self) -> io::Result<()> {
        while !self.output.is_empty() {
            timeout(FLUSH_TIMEOUT, self.stream.writable()).await??;
            self.write()?;
        }
        self.stream.shutdown().await?;
        let _ = timeout(LINGER, tokio::io::copy(&mut self.stream, &mut tokio::io::sink())).await;
        Ok(())
    }

    /// Empty at the end of the input, and `None` when nothing is there.
    fn read(&self) -> io::Result<Option<Bytes>> {
        let mut buffer = Vec::with_capacity(READ_BYTES);
        Ok(unless_blocked(self.stream.try_read_buf(&mut buffer))?.map(|_| Bytes::copy_from_slice(&buffer)))
    }

    fn write(&mut self) -> io::Result<Option<usize>> {
        let slices: Vec<IoSlice> = self.output.iter().take(256).map(|bytes| IoSlice::new(bytes)).collect();
        let written = unless_blocked(self.stream.try_write_vectored(&slices))?;
        let mut left = written.unwrap_or(0);
        while let Some(whole) = self.output.pop_front_if(|bytes| bytes.len() <= left) {
            left -= whole.len();
        }
        if let Some(part) = self.output.front_mut() {
            part.advance(left);
        }
        Ok(written)
    }
}

fn unless_blocked(outcome: io::Result<usize>) -> io::Result<Option<usize>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        outcome => outcome.map(Some),
    }
}
