//! How to connect.

use std::path::PathBuf;
use std::time::Duration;

use imip_wire::Limits;

use crate::{Client, Error, blocking};

/// The environment variable that names the mux's socket.
pub const SOCKET_VARIABLE: &str = "IMIP_SOCKET";

/// How to connect, for when [`Client::connect`] is not enough.
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) socket: PathBuf,
    pub(crate) patience: Duration,
    pub(crate) limits: Limits,
}

impl Options {
    /// For the mux at `socket`.
    pub fn new(socket: impl Into<PathBuf>) -> Self {
        Self { socket: socket.into(), patience: Duration::ZERO, limits: Limits::MID }
    }

    /// For the mux that `IMIP_SOCKET` names.
    pub fn from_env() -> Result<Self, Error> {
        std::env::var_os(SOCKET_VARIABLE).filter(|path| !path.is_empty()).map(Self::new).ok_or(Error::NoSocket)
    }

    /// Keeps trying this long when there is no mux yet, rather than failing at once. [`Duration::MAX`] is for ever.
    pub fn wait_for_mux(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// The mux's size limits, if they are not the defaults. The client refuses a larger message with code 3 before
    /// sending it, since the mux would close the connection that other calls share.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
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
