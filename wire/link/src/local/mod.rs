//! The mux's Unix socket.

mod stream;

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use imip_wire::Code;
use imip_wire::machine::Peer;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};

use crate::descriptors;
use crate::error::SetupError;
use crate::pipe::Established;
use crate::throttle::Throttle;
use stream::LocalPipe;

/// Only the mux's own user may connect.
pub const DEFAULT_SOCKET_MODE: u32 = 0o600;

/// The size of `sun_path` without its closing zero, which most clients need in order to connect.
const MAX_PATH_BYTES: usize = 107;
/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// A Unix socket on which mids can already connect. They are served once a [`crate::Driver`] runs.
#[derive(Debug)]
pub struct LocalListener {
    socket: UnixListener,
    file: Option<SocketFile>,
}

impl LocalListener {
    /// Makes a socket at `path` with this mode and group (a name or a number), and its folder if need be. A socket file
    /// that nobody listens on is replaced; anything else is left alone. The file is removed with the listener.
    pub fn bind(path: impl AsRef<Path>, mode: u32, group: Option<&str>) -> Result<Self, SetupError> {
        let path = path.as_ref();
        let failed = |error| SetupError::Socket(path.to_owned(), error);
        let group = group.zip(Self::check(path, group)?);
        let address = SocketAddrUnix::new(path).map_err(|error| failed(error.into()))?;
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        fs::create_dir_all(folder).map_err(failed)?;

        let _lock = lock_folder(folder);
        remove_stale(path, &address)?;
        let socket = new_socket().map_err(failed)?;
        rustix::net::bind(&socket, &address).map_err(|error| failed(error.into()))?;
        let file = SocketFile::new(path).map_err(failed)?;
        // Nobody can connect before `listen`, so the socket is never more open than was asked.
        if let Some((name, id)) = group {
            std::os::unix::fs::lchown(path, None, Some(id)).map_err(|error| SetupError::Group(name.into(), error))?;
        }
        fs::set_permissions(path, Permissions::from_mode(mode)).map_err(failed)?;
        rustix::net::listen(&socket, BACKLOG).map_err(|error| failed(error.into()))?;
        Ok(Self { socket: socket.into(), file: Some(file) })
    }

    /// Finds what [`Self::bind`] would refuse in the path's length or the group, and makes nothing. Returns the
    /// group's number.
    pub fn check(path: &Path, group: Option<&str>) -> Result<Option<u32>, SetupError> {
        if path.as_os_str().len() > MAX_PATH_BYTES {
            return Err(SetupError::SocketPathTooLong(path.to_owned()));
        }
        group.map(group_id).transpose()
    }

    /// Takes over a socket that another process made, as under socket activation. Its file is never removed.
    pub fn inherit(socket: UnixListener) -> Result<Self, SetupError> {
        let suitable = sockopt::socket_domain(&socket) == Ok(AddressFamily::UNIX)
            && sockopt::socket_type(&socket) == Ok(SocketType::STREAM)
            && sockopt::socket_acceptconn(&socket) == Ok(true);
        if !suitable {
            return Err(SetupError::NotAListener);
        }
        socket.set_nonblocking(true).map_err(SetupError::Runtime)?;
        Ok(Self { socket, file: None })
    }

    /// Registers the socket with the current runtime. The future hands each mid to `opened`, and never ends.
    pub(crate) fn serve<F: Fn(Established)>(self, opened: F) -> io::Result<impl Future<Output = ()> + use<F>> {
        let (listener, file) = (tokio::net::UnixListener::from_std(self.socket)?, self.file);
        Ok(async move {
            let (_file, mut log) = (file, Throttle::default());
            loop {
                match listener.accept().await {
                    Ok((stream, _)) if descriptors::is_reserved(&stream) => {
                        log.warn(format!("turned a mid away: {}", descriptors::EXHAUSTED));
                        let _ = stream.into_std().and_then(turn_away);
                    }
                    Ok((stream, _)) => match establish(stream) {
                        Ok(established) => opened(established),
                        Err(error) => log.warn(format!("cannot serve a mid: {error}")),
                    },
                    Err(error) => descriptors::pause_after(error, &mut log).await,
                }
            }
        })
    }
}

fn establish(stream: tokio::net::UnixStream) -> io::Result<Established> {
    let credentials = stream.peer_cred()?;
    // A process in another PID namespace shows as 0.
    let peer = Peer::Local { uid: credentials.uid(), pid: credentials.pid().filter(|pid| *pid != 0) };
    Ok(Established { peer, certificate: None, pipes: vec![Box::new(LocalPipe::new(stream.into_std()?)?)] })
}

fn turn_away(mut stream: UnixStream) -> io::Result<()> {
    let mut bytes = Vec::new();
    Code::OVERLOADED.because(format!("the mux is {}", descriptors::EXHAUSTED)).to_message().encode(&mut bytes);
    stream.write_all(&bytes)
}

fn new_socket() -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    Ok(rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?)
}

/// Locks the folder, so that when two muxes start at once, neither mistakes the other's new socket for a stale one. Any
/// process can hold that lock, so this waits half a second at most.
fn lock_folder(folder: &Path) -> Option<File> {
    let folder = File::open(folder).ok()?;
    for _ in 0..50 {
        match folder.try_lock() {
            Err(fs::TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
            _ => break,
        }
    }
    Some(folder)
}

fn remove_stale(path: &Path, address: &SocketAddrUnix) -> Result<(), SetupError> {
    let failed = |error| SetupError::Socket(path.to_owned(), error);
    match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(failed(error)),
        Ok(metadata) if !metadata.file_type().is_socket() => return Err(SetupError::NotASocket(path.to_owned())),
        Ok(_) => {}
    }
    match rustix::net::connect(new_socket().map_err(failed)?, address) {
        Err(Errno::CONNREFUSED) => fs::remove_file(path).map_err(failed),
        Err(Errno::NOENT) => Ok(()),
        Ok(()) | Err(Errno::AGAIN | Errno::PROTOTYPE) => Err(SetupError::SocketInUse(path.to_owned())),
        Err(error) => Err(failed(error.into())),
    }
}

fn group_id(group: &str) -> Result<u32, SetupError> {
    let table = fs::read("/etc/group").unwrap_or_default();
    let listed = String::from_utf8_lossy(&table).lines().find_map(|line| {
        let mut columns = line.split(':');
        (columns.next()? == group).then(|| columns.nth(1)?.parse().ok())?
    });
    listed.or_else(|| group.parse().ok()).ok_or_else(|| SetupError::UnknownGroup(group.to_owned()))
}

/// A socket file that we made. It is removed when this value is dropped, unless another file has replaced it.
#[derive(Debug)]
struct SocketFile {
    path: PathBuf,
    fingerprint: (u64, u64, i64, i64),
}

impl SocketFile {
    fn new(path: &Path) -> io::Result<Self> {
        Ok(Self { path: std::path::absolute(path)?, fingerprint: Self::fingerprint(path)? })
    }

    /// Identifies the file. Inode numbers are soon reused, so its creation time is included.
    fn fingerprint(path: &Path) -> io::Result<(u64, u64, i64, i64)> {
        path.symlink_metadata().map(|file| (file.dev(), file.ino(), file.mtime(), file.mtime_nsec()))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if Self::fingerprint(&self.path).is_ok_and(|fingerprint| fingerprint == self.fingerprint) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
