//! A mid's connection.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::descriptors::watch;
use crate::pipe::{Pipe, write_slices};

/// A Unix stream that is polled for writability only after a write has blocked.
///
/// Tokio's stream is polled for it from the start. The kernel then wakes the mux each time a mid reads an answer, which
/// doubles the wake-ups of a cache hit.
pub(super) struct LocalPipe {
    socket: Arc<UnixStream>,
    /// Absent only if the runtime has refused to watch the socket.
    watch: Option<AsyncFd<Arc<UnixStream>>>,
    watches_writes: bool,
    /// A descriptor that goes with the next bytes.
    attachment: Option<Arc<OwnedFd>>,
}

impl LocalPipe {
    /// `socket` must not block.
    pub(super) fn new(socket: UnixStream) -> io::Result<Self> {
        let socket = Arc::new(socket);
        Ok(Self {
            watch: Some(watch(socket.clone(), Interest::READABLE)?),
            socket,
            watches_writes: false,
            attachment: None,
        })
    }

    fn send(&mut self, slices: &[IoSlice]) -> Result<usize, Errno> {
        if let Some(descriptor) = &self.attachment {
            let (descriptors, mut space) =
                ([descriptor.as_fd()], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(&descriptors));
            let sent = rustix::net::sendmsg(&*self.socket, slices, &mut control, SendFlags::NOSIGNAL);
            if sent != Err(Errno::AGAIN) {
                self.attachment = None;
            }
            match sent {
                Ok(_) | Err(Errno::AGAIN) => return sent,
                // Too many descriptors may be in flight, or the mid may be set to refuse them. It can do without.
                Err(error) => tracing::debug!(%error, "cannot pass the shared table to a mid"),
            }
        }
        rustix::net::sendmsg(&*self.socket, slices, &mut SendAncillaryBuffer::default(), SendFlags::NOSIGNAL)
    }

    /// Ready when the socket may have become writable since this was last ready. The value is true if the mid has
    /// stopped reading for good.
    fn poll_write_event(&mut self, cx: &mut Context) -> Poll<io::Result<bool>> {
        if !self.watches_writes {
            self.watches_writes = true;
            self.watch = None;
            self.watch = Some(watch(self.socket.clone(), Interest::READABLE | Interest::WRITABLE)?);
            // Dropping the old registration has dropped the reader's waker too.
            cx.waker().wake_by_ref();
        }
        let mut event = ready!(self.watch.as_ref().ok_or(ErrorKind::NotConnected)?.poll_write_ready(cx))?;
        event.clear_ready();
        Poll::Ready(Ok(event.ready().is_write_closed()))
    }
}

impl Pipe for LocalPipe {
    fn poll_read(&mut self, cx: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        loop {
            let mut event = ready!(self.watch.as_ref().ok_or(ErrorKind::NotConnected)?.poll_read_ready(cx))?;
            match (&*self.socket).read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => event.clear_ready(),
                // The mid closed without reading all its answers, which is not an error.
                Err(error) if error.kind() == ErrorKind::ConnectionReset => return Poll::Ready(Ok(0)),
                // A short read has emptied the socket, which saves asking again.
                Ok(read) if read < buffer.len() => {
                    event.clear_ready();
                    return Poll::Ready(Ok(read));
                }
                result => return Poll::Ready(result),
            }
        }
    }

    fn poll_write(&mut self, cx: &mut Context, chunks: &mut [Bytes]) -> Poll<io::Result<usize>> {
        write_slices(chunks, |slices| {
            let error = loop {
                match self.send(slices) {
                    Ok(written) => return Poll::Ready(Ok(written)),
                    Err(Errno::AGAIN) => match ready!(self.poll_write_event(cx)) {
                        Ok(false) => {}
                        Ok(true) => break ErrorKind::BrokenPipe.into(),
                        Err(error) => break error,
                    },
                    Err(error) => break error.into(),
                }
            };
            // What the mid has sent can still be read, and the end of the input now follows it.
            let _ = self.socket.shutdown(Shutdown::Both);
            Poll::Ready(Err(error))
        })
    }

    fn attach(&mut self, descriptor: Arc<OwnedFd>) {
        self.attachment = Some(descriptor);
    }

    fn poll_finish(&mut self, _: &mut Context) -> Poll<()> {
        let _ = self.socket.shutdown(Shutdown::Write);
        Poll::Ready(())
    }

    fn poll_hangup(&mut self, cx: &mut Context) -> Poll<()> {
        let mut state = [PollFd::new(&*self.socket, PollFlags::empty())];
        if rustix::event::poll(&mut state, Some(&Timespec::default())).is_ok_and(|troubled| troubled > 0) {
            return Poll::Ready(());
        }
        while let Ok(false) = ready!(self.poll_write_event(cx)) {}
        Poll::Ready(())
    }
}
