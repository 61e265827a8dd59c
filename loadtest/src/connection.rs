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
use crate::protocol::{Heard, Speaker};

const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

/// The input buffer starts small, for the sake of idle connections, and doubles whenever a read fills it.
const FIRST_INPUT_BYTES: usize = 1 << 10;
/// Beyond this it grows only to hold a single message.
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

/// A connection, and the speaker of its protocol.
pub struct Connection<S: ?Sized> {
    socket: OwnedFd,
    /// Speaks the protocol.
    pub speaker: Box<S>,
    /// What the next [`Self::flush`] sends, from `sent` on.
    pub output: Vec<u8>,
    sent: usize,
    input: Vec<u8>,
    unheard: std::ops::Range<usize>,
}

impl<S: Speaker + ?Sized> Connection<S> {
    /// Connects, and waits until the server has accepted the speaker's greeting.
    pub fn open(endpoint: &Endpoint, speaker: Box<S>) -> Result<Self> {
        let socket = endpoint.connect().map_err(|error| anyhow!("cannot connect to {endpoint}: {error}"))?;
        for direction in [Timeout::Recv, Timeout::Send] {
            set_socket_timeout(&socket, direction, Some(interrupt::CHECK_EVERY))?;
        }
        let input = vec![0; FIRST_INPUT_BYTES];
        let mut connection = Self { socket, speaker, output: Vec::new(), sent: 0, input, unheard: 0..0 };
        connection.speaker.greet(&mut connection.output);
        let greeted = connection.wait_for(GREETING_TIMEOUT, |heard| *heard == Heard::Greeted);
        greeted.with_context(|| format!("greeting {endpoint}"))?;
        Ok(connection)
    }

    /// Sends the output, and reads until what is `awaited` has been heard.
    pub fn wait_for(&mut self, patience: Duration, awaited: impl Fn(&Heard<'_>) -> bool) -> Result<()> {
        let (started, mut has_come) = (Instant::now(), false);
        while !has_come {
            interrupt::check()?;
            ensure!(started.elapsed() < patience, "no answer within {} s", patience.as_secs());
            self.flush(Wait::Briefly)?;
            self.read(Wait::Briefly)?;
            self.hear(&mut |heard| has_come |= awaited(&heard))?;
        }
        Ok(())
    }

    /// Reads what has arrived, with one system call.
    pub fn read(&mut self, wait: Wait) -> Result<()> {
        self.make_room()?;
        let flags = if wait == Wait::No { RecvFlags::DONTWAIT } else { RecvFlags::empty() };
        match transferred(rustix::net::recv(&self.socket, &mut self.input[self.unheard.end..], flags).map(|n| n.0))? {
            Some(0) => bail!("the server closed the connection"),
            count => self.unheard.end += count.unwrap_or(0),
        }
        Ok(())
    }

    fn make_room(&mut self) -> Result<()> {
        let size = self.input.len();
        if self.unheard.end == size && (size < AMPLE_INPUT_BYTES || self.unheard.len() == size) {
            ensure!(size < MAX_INPUT_BYTES, "the server sent a message of more than {size} bytes");
            self.input.resize(2 * size, 0);
        }
        if self.unheard.start > 0 {
            self.input.copy_within(self.unheard.clone(), 0);
            self.unheard = 0..self.unheard.len();
        }
        Ok(())
    }

    /// Hands what has been read to the speaker. Returns whether it took some and left some.
    pub fn hear(&mut self, listener: &mut dyn FnMut(Heard<'_>)) -> Result<bool> {
        let taken = self.speaker.hear(&self.input[self.unheard.clone()], &mut self.output, listener)?;
        self.unheard.start += taken;
        Ok(taken > 0 && !self.unheard.is_empty())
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
