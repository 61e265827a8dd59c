//! Decides when a client has kept its connection waiting for too long.
//!
//! The socket records the times of its traffic, and one timer for each connection checks them. So a hit sets no timer.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use crate::lock;

/// A client that has sent nothing for this long is taken to have finished sending.
const SENDING_PAUSE: Duration = Duration::from_millis(500);
const MAX_LINGER: Duration = Duration::from_secs(3);

/// What has lately happened on one connection. Times are milliseconds since it was opened.
#[derive(Debug)]
pub(crate) struct Activity {
    opened: Instant,
    /// Since when the proxy has been waiting for the client. Reading does not advance it, so that a head which is sent
    /// a byte at a time runs out of time too.
    waiting_since: AtomicU64,
    last_read: AtomicU64,
    /// Everything has been answered, and no further request has begun.
    is_idle: AtomicBool,
    /// How many requests are waiting for the origin or the cache, which is not the client's fault.
    suspensions: AtomicU32,
    has_client_closed: AtomicBool,
    /// The socket, if hyper has let go of it while the client may still be sending.
    unfinished: Mutex<Option<OwnedFd>>,
}

/// While this lives, the connection does not time out.
#[derive(Debug)]
pub(crate) struct Suspension(Arc<Activity>);

/// A client's socket, which notes its traffic.
#[derive(Debug)]
pub(crate) struct WatchedSocket {
    pub(crate) socket: TcpStream,
    pub(crate) activity: Arc<Activity>,
}

impl Activity {
    pub(crate) fn new() -> Self {
        let (waiting_since, last_read, is_idle, suspensions, has_client_closed, unfinished) = Default::default();
        Self { opened: Instant::now(), waiting_since, last_read, is_idle, suspensions, has_client_closed, unfinished }
    }

    pub(crate) fn suspend_timeouts(self: &Arc<Self>) -> Suspension {
        self.suspensions.fetch_add(1, Relaxed);
        Suspension(self.clone())
    }

    /// Returns once the client has stalled a request for `stall`, or has had no request for `idle`.
    pub(crate) async fn timed_out(&self, stall: Duration, idle: Duration) {
        loop {
            let allowed = if self.is_idle.load(Relaxed) { idle } else { stall };
            let is_suspended = self.suspensions.load(Relaxed) > 0;
            let left = if is_suspended { allowed } else { allowed.saturating_sub(self.since(&self.waiting_since)) };
            if left.is_zero() {
                return;
            }
            sleep(left.min(stall).min(idle)).await;
        }
    }

    /// Returns once nothing has passed in either direction for `time`.
    pub(crate) async fn silent_for(&self, time: Duration) {
        while let Some(left) = time.checked_sub(self.since(&self.waiting_since).min(self.since(&self.last_read))) {
            sleep(left).await;
        }
    }

    /// Discards for a moment what the client is still sending. Closing at once would reset the connection, and a client
    /// whose upload was refused early would never read why.
    pub(crate) async fn linger(&self) -> io::Result<()> {
        let Some(socket) = lock(&self.unfinished).take().map(std::net::TcpStream::from) else { return Ok(()) };
        // It fails if hyper has done so already and the client has closed its side too.
        let _ = socket.shutdown(Shutdown::Write);
        let (mut socket, mut buffer) = (TcpStream::from_std(socket)?, vec![0; 16 << 10]);
        let discard = async {
            while timeout(SENDING_PAUSE, socket.read(&mut buffer)).await?? > 0 {}
            Ok(())
        };
        timeout(MAX_LINGER, discard).await?
    }

    fn note_read(&self) {
        let now = self.now();
        self.last_read.store(now, Relaxed);
        if self.is_idle.load(Relaxed) {
            self.is_idle.store(false, Relaxed);
            self.waiting_since.store(now, Relaxed);
        }
    }

    fn note_write(&self, outcome: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.is_idle.store(outcome.is_ready(), Relaxed);
        if outcome.is_ready() {
            self.waiting_since.store(self.now(), Relaxed);
        }
        outcome
    }

    fn now(&self) -> u64 {
        self.opened.elapsed().as_millis() as u64
    }

    fn since(&self, moment: &AtomicU64) -> Duration {
        Duration::from_millis(self.now().saturating_sub(moment.load(Relaxed)))
    }
}

impl Drop for Suspension {
    fn drop(&mut self) {
        self.0.waiting_since.store(self.0.now(), Relaxed);
        self.0.suspensions.fetch_sub(1, Relaxed);
    }
}

impl Drop for WatchedSocket {
    fn drop(&mut self) {
        let activity = &self.activity;
        if !activity.has_client_closed.load(Relaxed) && activity.since(&activity.last_read) < SENDING_PAUSE {
            *lock(&activity.unfinished) = self.socket.as_fd().try_clone_to_owned().ok();
        }
    }
}

impl AsyncRead for WatchedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.socket).poll_read(context, buffer);
        if outcome.is_ready() {
            self.activity.note_read();
            self.activity.has_client_closed.store(buffer.filled().is_empty(), Relaxed);
        }
        outcome
    }
}

impl AsyncWrite for WatchedSocket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.socket).poll_write_vectored(context, slices);
        self.activity.note_write(outcome)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
