//! A socket with its two buffers. Every protocol gets the same treatment: read all that is there, write once.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{RecvFlags, SendFlags};

use crate::interrupt;
use crate::object::MAX_BODY_BYTES;
use crate::protocol::{Event, Session};

const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

/// The input buffer starts small, for the sake of idle connections, and doubles whenever a read fills it.
const FIRST_INPUT_BYTES: usize = 1 << 10;
/// Beyond this size the input buffer grows only to hold a single message.
const AMPLE_INPUT_BYTES: usize = 1 << 20;
const MAX_INPUT_BYTES: usize = 2 * MAX_BODY_BYTES;

/// Where a server listens.
#[derive(Clone, Debug)]
pub enum Endpoint {
    /// A Unix socket.
    Unix(PathBuf),
    /// A TCP port.
    Tcp(SocketAddr),
}

impl Endpoint {
    fn connect(&self) -> io::Result<OwnedFd> {
        match self {
            Self::Unix(path) => Ok(UnixStream::connect(path)?.into()),
            Self::Tcp(address) => {
                let stream = TcpStream::connect_timeout(address, GREETING_TIMEOUT)?;
                stream.set_nodelay(true)?;
                Ok(stream.into())
            }
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => path.display().fmt(f),
            Self::Tcp(address) => address.fmt(f),
        }
    }
}

/// Whether a read or write may wait. One that does gives up after [`interrupt::CHECK_EVERY`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// It may.
    Briefly,
    /// It returns at once.
    No,
}

/// A connection, and the session of its protocol.
pub struct Connection<S: ?Sized> {
    socket: OwnedFd,
    /// Speaks the protocol.
    pub session: Box<S>,
    /// What the next [`Self::flush`] sends, from `sent` on.
    pub output: Vec<u8>,
    sent: usize,
    input: Vec<u8>,
    unparsed: std::ops::Range<usize>,
}

impl<S: Session + ?Sized> Connection<S> {
    /// Connects, and waits until the server has accepted the session's greeting.
    pub fn open(endpoint: &Endpoint, session: Box<S>) -> Result<Self> {
        let socket = endpoint.connect().map_err(|error| anyhow!("cannot connect to {endpoint}: {error}"))?;
        for direction in [Timeout::Recv, Timeout::Send] {
            set_socket_timeout(&socket, direction, Some(interrupt::CHECK_EVERY))?;
        }
        let input = vec![0; FIRST_INPUT_BYTES];
        let mut connection = Self { socket, session, output: Vec::new(), sent: 0, input, unparsed: 0..0 };
        connection.session.greet(&mut connection.output);
        let greeted = connection.wait_for(GREETING_TIMEOUT, |event| *event == Event::Greeted);
        greeted.with_context(|| format!("greeting {endpoint}"))?;
        Ok(connection)
    }

    /// Sends the output, and reads until an event is the `awaited` one.
    pub fn wait_for(&mut self, timeout: Duration, awaited: impl Fn(&Event<'_>) -> bool) -> Result<()> {
        let (started, mut has_arrived) = (Instant::now(), false);
        while !has_arrived {
            interrupt::check()?;
            ensure!(started.elapsed() < timeout, "no answer within {} s", timeout.as_secs());
            self.flush(Wait::Briefly)?;
            self.read(Wait::Briefly)?;
            self.handle_input(&mut |event| has_arrived |= awaited(&event))?;
        }
        Ok(())
    }

    /// Reads what has arrived, with one system call.
    pub fn read(&mut self, wait: Wait) -> Result<()> {
        self.make_room()?;
        let flags = if wait == Wait::No { RecvFlags::DONTWAIT } else { RecvFlags::empty() };
        match transferred(rustix::net::recv(&self.socket, &mut self.input[self.unparsed.end..], flags).map(|n| n.0))? {
            Some(0) => bail!("the server closed the connection"),
            count => self.unparsed.end += count.unwrap_or(0),
        }
        Ok(())
    }

    fn make_room(&mut self) -> Result<()> {
        let size = self.input.len();
        if self.unparsed.end == size && (size < AMPLE_INPUT_BYTES || self.unparsed.len() == size) {
            ensure!(size < MAX_INPUT_BYTES, "the server sent a message of more than {size} bytes");
            self.input.resize(2 * size, 0);
        }
        if self.unparsed.start > 0 {
            self.input.copy_within(self.unparsed.clone(), 0);
            self.unparsed = 0..self.unparsed.len();
        }
        Ok(())
    }

    /// Hands what has been read to the session. Returns whether it stopped partway and should be called again.
    pub fn handle_input(&mut self, listener: &mut dyn FnMut(Event<'_>)) -> Result<bool> {
        let taken = self.session.handle_input(&self.input[self.unparsed.clone()], &mut self.output, listener)?;
        self.unparsed.start += taken;
        Ok(taken > 0 && !self.unparsed.is_empty())
    }

    /// Sends the output, with one system call. Returns whether all of it has gone.
    pub fn flush(&mut self, wait: Wait) -> Result<bool> {
        if self.sent < self.output.len() {
            let flags = SendFlags::NOSIGNAL | if wait == Wait::No { SendFlags::DONTWAIT } else { SendFlags::empty() };
            self.sent += transferred(rustix::net::send(&self.socket, &self.output[self.sent..], flags))?.unwrap_or(0);
        }
        if self.sent >= self.output.len() / 2 {
            self.output.drain(..std::mem::take(&mut self.sent));
        }
        Ok(self.output.is_empty())
    }
}

impl<S: ?Sized> AsFd for Connection<S> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// `None` if the call should simply be made again later.
fn transferred(result: rustix::io::Result<usize>) -> Result<Option<usize>> {
    match result {
        Ok(count) => Ok(Some(count)),
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(None),
        Err(error) => bail!("the connection to the server broke: {error}"),
    }
}
