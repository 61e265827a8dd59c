//! Why a daemon cannot start.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::PathBuf;

use imip_wire::Identity;

/// Why a listener, a state folder or a driver cannot be set up. Each message is one line with the cause and the fix.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// The port cannot be bound.
    #[error("cannot listen on {0}: {1}{fix}", fix = listen_fix(.1))]
    Listen(SocketAddr, io::Error),
    /// Another process answers on the Unix socket.
    #[error("{0} is in use by a running process; stop that one, or choose another --socket")]
    SocketInUse(PathBuf),
    /// Something else is where the Unix socket should be.
    #[error("{0} exists and is not a socket; move it away, or choose another --socket")]
    NotASocket(PathBuf),
    /// The Unix socket's path does not fit into a socket address.
    #[error("{0} is too long: a socket's path has at most 107 bytes; choose a shorter --socket")]
    SocketPathTooLong(PathBuf),
    /// The Unix socket cannot be made.
    #[error("cannot make the socket {0}: {1}; choose a --socket in a folder that this user may write to")]
    Socket(PathBuf, io::Error),
    /// An inherited descriptor is not what the mux needs.
    #[error("the inherited socket is not a listening Unix stream socket; use ListenStream=PATH with Accept=no")]
    NotAListener,
    /// The socket's group has no number.
    #[error("there is no group {0:?} in /etc/group; create it, or give --socket-group its number")]
    UnknownGroup(String),
    /// The socket cannot be given to its group.
    #[error("cannot give the socket to the group {0}: {1}; make this user a member of that group")]
    Group(String, io::Error),
    /// Another daemon holds the state folder.
    #[error("{0} is in use by a running daemon; stop that one, or give each its own --state-dir")]
    StateInUse(PathBuf),
    /// The state folder or its file cannot be used.
    #[error("cannot use {0}: {1}; --state-dir must be a folder that this user may write to")]
    State(PathBuf, io::Error),
    /// New credentials are another node's.
    #[error("the identity is now that of {new}, but this is {old}; a new name needs a restart")]
    IdentityChanged {
        /// Who we are.
        old: Identity,
        /// Whose the new credentials are.
        new: Identity,
    },
    /// The system refuses threads, descriptors or memory.
    #[error("cannot start: {0}; check the limits on threads and open files")]
    Runtime(io::Error),
}

fn listen_fix(error: &io::Error) -> &'static str {
    match error.kind() {
        ErrorKind::AddrInUse => "; stop what uses that port, or choose another --listen",
        ErrorKind::AddrNotAvailable => "; --listen takes an address of this machine, --advertise the one others dial",
        ErrorKind::PermissionDenied => "; choose a port from 1024 up",
        _ => "",
    }
}
