//! The UDP socket under QUIC.
//!
//! Quinn's own socket is woken by the kernel after every packet that it sends, and reads until it is told that nothing
//! is left. That takes five system calls to forward a message, and this one takes three.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use quinn::udp::{RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};
use rustix::net::sockopt;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::Sleep;

use crate::descriptors::watch;

/// Packets grow to this size where the path allows. Quinn sends ten in one call, which must stay below 64 KiB.
pub(super) const MAX_PACKET_BYTES: u16 = 6500;
/// The most that the kernel joins into one read.
const MAX_READ_BYTES: usize = 64 << 10;
const BUFFER_BYTES: usize = 4 << 20;
/// How long a connection waits after the send buffer was full. That only happens when the network is slower than the
/// sender.
const FULL_PAUSE: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(super) struct Socket {
    socket: AsyncFd<UdpSocket>,
    state: UdpSocketState,
    was_full: AtomicBool,
}

impl Socket {
    pub(super) fn new(socket: UdpSocket) -> io::Result<Self> {
        // The kernel grants what `net.core.rmem_max` and `wmem_max` allow.
        sockopt::set_socket_recv_buffer_size(&socket, BUFFER_BYTES)?;
        sockopt::set_socket_send_buffer_size(&socket, BUFFER_BYTES)?;
        let state = UdpSocketState::new((&socket).into())?;
        Ok(Self { socket: watch(socket, Interest::READABLE)?, state, was_full: AtomicBool::new(false) })
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Pause { socket: self, sleep: None })
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        // Quinn takes every other failure for a lost packet.
        self.state
            .send(self.socket.get_ref().into(), transmit)
            .inspect_err(|_| self.was_full.store(true, Ordering::Relaxed))
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut event = ready!(self.socket.poll_read_ready(cx))?;
            match self.state.recv(self.socket.get_ref().into(), buffers, meta) {
                Ok(filled) => {
                    if filled < buffers.len() {
                        event.clear_ready();
                    }
                    return Poll::Ready(Ok(filled));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => event.clear_ready(),
                // Such an error is about one packet. Passing it on would end the endpoint.
                Err(error) => tracing::debug!("cannot receive a packet: {error}"),
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.get_ref().local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.state.max_gso_segments()
    }

    /// Quinn allots this many of the largest packets to each read.
    fn max_receive_segments(&self) -> usize {
        self.state.gro_segments().min(MAX_READ_BYTES.div_ceil(MAX_PACKET_BYTES.into()))
    }

    fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }
}

/// Quinn asks this before each send.
#[derive(Debug)]
struct Pause {
    socket: Arc<Socket>,
    sleep: Option<Pin<Box<Sleep>>>,
}

impl UdpPoller for Pause {
    fn poll_writable(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        if self.sleep.is_none() && self.socket.was_full.swap(false, Ordering::Relaxed) {
            self.sleep = Some(Box::pin(tokio::time::sleep(FULL_PAUSE)));
        }
        if let Some(sleep) = &mut self.sleep {
            ready!(sleep.as_mut().poll(cx));
            self.sleep = None;
        }
        Poll::Ready(Ok(()))
    }
}
