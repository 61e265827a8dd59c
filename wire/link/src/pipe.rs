//! One stream of bytes, whatever carries it, and the messages on their way into it.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use imip_wire::Message;
use imip_wire::machine::Peer;

use crate::identity::Certificate;

/// From this size a body is handed to the transport as it is, instead of being copied behind its header.
const UNCOPIED_BODY_BYTES: usize = 4 << 10;
/// An estimate of a header's first line, its `body_length` and its end.
const FRAMING_BYTES: usize = 64;
/// The most that one call writes, so that encrypting a large body does not keep other links waiting.
const WRITE_BYTES: usize = 256 << 10;
const MAX_SLICES: usize = 64;

/// Why a link ended when nothing went wrong.
pub(crate) const CLOSED_BY_PEER: &str = "the peer closed the connection";

/// A Unix connection, a TLS connection or a QUIC stream.
pub(crate) trait Pipe: Send {
    /// Reads into `buffer`, which is not empty. 0 is the end of the input.
    fn poll_read(&mut self, cx: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>>;

    /// Writes from the front of `chunks`, and shortens them by what was written.
    fn poll_write(&mut self, cx: &mut Context, chunks: &mut [Bytes]) -> Poll<io::Result<usize>>;

    /// Passes a descriptor with the next bytes that are written. Only a Unix connection can.
    fn attach(&mut self, _: Arc<OwnedFd>) {}

    /// Ready once all that was written will go out without further calls.
    fn poll_flush(&mut self, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Ends the output.
    fn poll_finish(&mut self, cx: &mut Context) -> Poll<()>;

    /// Called after the end of the input. Ready once the peer has stopped reading too. Only a mid may go on reading
    /// after it has stopped writing.
    fn poll_hangup(&mut self, _: &mut Context) -> Poll<()> {
        Poll::Ready(())
    }
}

/// A link whose peer is known and on which no message has passed yet.
pub(crate) struct Established {
    pub(crate) peer: Peer,
    /// What a remote peer presented.
    pub(crate) certificate: Option<Box<Certificate>>,
    /// One for each [`imip_wire::Lane`], or one for everything.
    pub(crate) pipes: Vec<Box<dyn Pipe>>,
}

/// Implements [`Pipe::poll_write`] for a transport that copies from slices.
pub(crate) fn write_slices(
    chunks: &mut [Bytes],
    write: impl FnOnce(&[IoSlice]) -> Poll<io::Result<usize>>,
) -> Poll<io::Result<usize>> {
    let mut slices = [IoSlice::new(&[]); MAX_SLICES];
    for (slice, chunk) in slices.iter_mut().zip(&*chunks) {
        *slice = IoSlice::new(chunk);
    }
    let written = ready!(write(&slices[..chunks.len().min(MAX_SLICES)]))?;
    let mut left = written;
    for chunk in chunks {
        let taken = left.min(chunk.len());
        chunk.advance(taken);
        left -= taken;
    }
    Poll::Ready(Ok(written))
}

/// Encoded messages that a pipe has yet to take. It holds no memory once they are gone.
#[derive(Debug, Default)]
pub(crate) struct Outgoing {
    chunks: Vec<Bytes>,
    /// Headers and small bodies that follow `chunks`, side by side.
    tail: Vec<u8>,
    /// A descriptor to pass, and the number of chunks that go out before it.
    attachment: Option<(Arc<OwnedFd>, usize)>,
    unflushed: bool,
}

/// How far [`Outgoing::write`] came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Written {
    /// Nothing is left.
    All,
    /// The pipe would take more, but others should have a turn first.
    Enough,
    /// The pipe is full after taking this many bytes, and will wake the task.
    Blocked(usize),
}

impl Outgoing {
    /// Roughly how many bytes `message` has on the wire.
    pub(crate) fn size_of(message: &Message) -> usize {
        FRAMING_BYTES + message.fields.as_str().len() + message.body.len()
    }

    /// Makes room for these messages in one allocation.
    pub(crate) fn reserve<'a>(&mut self, messages: impl Iterator<Item = &'a Message>) {
        let copied = messages.take_while(|message| message.body.len() < UNCOPIED_BODY_BYTES);
        self.tail.reserve(copied.map(Self::size_of).sum());
    }

    pub(crate) fn push(&mut self, message: &Message) {
        self.unflushed = true;
        if message.body.len() < UNCOPIED_BODY_BYTES {
            return message.encode(&mut self.tail);
        }
        self.tail.reserve(FRAMING_BYTES + message.fields.as_str().len());
        message.encode_header(&mut self.tail);
        self.seal_tail();
        self.chunks.push(message.body.clone());
    }

    /// Adds whole messages that are encoded already.
    pub(crate) fn push_encoded(&mut self, messages: Vec<u8>) {
        if !messages.is_empty() {
            self.seal_tail();
            (self.tail, self.unflushed) = (messages, true);
        }
    }

    /// Has this descriptor go with the first bytes of the next message that is pushed. Only one can wait at a time.
    pub(crate) fn attach(&mut self, descriptor: Arc<OwnedFd>) {
        debug_assert!(self.attachment.is_none());
        self.seal_tail();
        self.attachment = Some((descriptor, self.chunks.len()));
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.unflushed
    }

    pub(crate) fn write(&mut self, cx: &mut Context, pipe: &mut dyn Pipe) -> io::Result<Written> {
        if self.is_empty() {
            return Ok(Written::All);
        }
        self.seal_tail();
        let mut total = 0;
        while !self.chunks.is_empty() {
            if total >= WRITE_BYTES {
                return Ok(Written::Enough);
            }
            if let Some((descriptor, _)) = self.attachment.take_if(|(_, before)| *before == 0) {
                pipe.attach(descriptor);
            }
            let end = self.attachment.as_ref().map_or(self.chunks.len(), |(_, before)| *before);
            match pipe.poll_write(cx, &mut self.chunks[..end])? {
                Poll::Ready(0) => return Err(ErrorKind::WriteZero.into()),
                Poll::Ready(written) => total += written,
                Poll::Pending => return Ok(Written::Blocked(total)),
            }
            let done = self.chunks[..end].iter().take_while(|chunk| chunk.is_empty()).count();
            self.chunks.drain(..done);
            if let Some((_, before)) = &mut self.attachment {
                *before -= done;
            }
        }
        if pipe.poll_flush(cx)?.is_pending() {
            return Ok(Written::Blocked(total));
        }
        *self = Self::default();
        Ok(Written::All)
    }

    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            self.chunks.push(std::mem::take(&mut self.tail).into());
        }
    }
}
