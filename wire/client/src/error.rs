//! Why a call failed.

use std::io;
use std::path::PathBuf;

use imip_wire::{Code, Failure, InvalidField};

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// One of the protocol's error codes, or an application's own.
    #[error(transparent)]
    Failed(#[from] Failure),
    /// A clean was carried out wherever it could be, but these hubs may still serve the old object. The cluster
    /// repeats it when they are back.
    #[error("the clean is not confirmed: it did not reach {}", unreached.join(", "))]
    Unconfirmed {
        /// The hubs' names.
        unreached: Vec<String>,
    },
    /// No mux is known to have a clean, so it is not on any disk. The client tries again for as long as this process
    /// runs.
    #[error("the clean was not handed to a mux, and is tried again only while this process runs: {cause}")]
    Undelivered {
        /// Why no mux took it.
        cause: String,
    },
    /// The mux is absent, stopping or frozen, and the call does not wait for it. See [`crate::Options::fail_fast`].
    #[error("{cause}")]
    Away {
        /// What was noticed.
        cause: String,
    },
    /// No mux answered at the socket.
    #[error("cannot reach a mux at {}: {source}; {}", socket.display(), remedy(source))]
    Connect {
        /// The path that was tried.
        socket: PathBuf,
        /// What the system said.
        source: io::Error,
    },
    /// No socket was named.
    #[error("no mux is named: set IMIP_SOCKET to the path of its socket")]
    NoSocket,
    /// The client has one [`crate::Requests`] already.
    #[error("this client is already serving: change its offer with set_offer, or connect another")]
    AlreadyServing,
    /// The client was closed. A call that was in flight may have been carried out.
    #[error("the client is closed")]
    Closed,
    /// The blocking client could not get a thread or an event queue from the system.
    #[error("cannot start the client: {0}")]
    System(#[source] io::Error),
}

impl Error {
    /// The protocol's error code, if the failure has one.
    pub fn code(&self) -> Option<Code> {
        match self {
            Self::Failed(failure) => Some(failure.code),
            _ => None,
        }
    }
}

impl From<InvalidField> for Error {
    fn from(invalid: InvalidField) -> Self {
        Code::MALFORMED.because(invalid.to_string()).into()
    }
}

fn remedy(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::PermissionDenied => "add this user to the socket's group, which mi_mux's --socket-group sets",
        io::ErrorKind::InvalidInput => "use a shorter path",
        io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock => "see that mi_mux is running, and read its log",
        _ => "start mi_mux or imipctl up with that --socket, or name the socket that it has",
    }
}
