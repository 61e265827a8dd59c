//! How to connect.

use std::path::PathBuf;
use std::time::Duration;

use imip_wire::{Code, Limits};

use crate::{Client, Error, blocking};

/// The environment variable that names the mux's socket.
pub const SOCKET_VARIABLE: &str = "IMIP_SOCKET";

/// The environment variable that bounds the copies inside a process, unless [`Options::local_cache_bytes`] does.
pub const LOCAL_CACHE_VARIABLE: &str = "IMIP_LOCAL_CACHE_BYTES";

const DEFAULT_LOCAL_CACHE_BYTES: usize = 16 << 20;

/// How to connect, for when [`Client::connect`] is not enough.
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) socket: PathBuf,
    pub(crate) connect_timeout: Duration,
    pub(crate) limits: Limits,
    pub(crate) fails_fast: bool,
    local_cache_bytes: Option<usize>,
}

impl Options {
    /// For the mux at `socket`.
    pub fn new(socket: impl Into<PathBuf>) -> Self {
        Self {
            socket: socket.into(),
            connect_timeout: Duration::ZERO,
            limits: Limits::MID,
            fails_fast: false,
            local_cache_bytes: None,
        }
    }

    /// For the mux that `IMIP_SOCKET` names.
    pub fn from_env() -> Result<Self, Error> {
        std::env::var_os(SOCKET_VARIABLE).filter(|path| !path.is_empty()).map(Self::new).ok_or(Error::NoSocket)
    }

    /// Keeps trying this long when there is no mux yet, rather than failing at once. [`Duration::MAX`] is for ever.
    pub fn wait_for_mux(self, timeout: Duration) -> Self {
        Self { connect_timeout: timeout, ..self }
    }

    /// The mux's size limits, if they are not the defaults. The client refuses a larger message with code 3 before
    /// sending it, since the mux would close the connection that other calls share.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// Has calls fail with [`Error::Away`] while the mux is away, in place of waiting for it. A clean then fails with
    /// [`Error::Undelivered`]. A call that finds no connection makes one attempt to connect first. A mux that has been
    /// silent for 2 s counts as away until it is heard from.
    pub fn fail_fast(self) -> Self {
        Self { fails_fast: true, ..self }
    }

    /// Bounds the copies that the client keeps, to answer hits without asking the mux. With 0 it keeps none. The
    /// default is the value of `IMIP_LOCAL_CACHE_BYTES`, or else 16 MiB.
    pub fn local_cache_bytes(self, bytes: usize) -> Self {
        Self { local_cache_bytes: Some(bytes), ..self }
    }

    pub(crate) fn local_cache_limit(&self) -> Result<usize, Error> {
        let variable = std::env::var_os(LOCAL_CACHE_VARIABLE).unwrap_or_default();
        match (self.local_cache_bytes, variable.to_string_lossy().trim()) {
            (Some(bytes), _) => Ok(bytes),
            (None, "") => Ok(DEFAULT_LOCAL_CACHE_BYTES),
            (None, text) => text.parse().map_err(|_| {
                let fix = "give a number of bytes, such as 16777216, or 0 for no copies";
                Code::MALFORMED.because(format!("{LOCAL_CACHE_VARIABLE} cannot be {text:?}: {fix}")).into()
            }),
        }
    }

    /// Returns a client at once, which connects in the background whenever there is a mux.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn connect_lazily(self) -> Result<Client, Error> {
        Client::open_lazily(self)
    }

    /// The same, without `async`. The client connects during its first call.
    pub fn connect_lazily_blocking(self) -> Result<blocking::Client, Error> {
        blocking::Client::open_lazily(self)
    }

    /// Connects, and returns once the mux has said `welcome`. If the socket takes the connection, as one that systemd
    /// holds does while the mux restarts, that is waited for for up to 30 s.
    pub async fn connect(self) -> Result<Client, Error> {
        Client::open(self).await
    }

    /// The same, without `async`.
    pub fn connect_blocking(self) -> Result<blocking::Client, Error> {
        blocking::Client::open(self)
    }
}
