//! Where a daemon keeps what must outlive it.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::io::Errno;

use crate::durable;
use crate::error::SetupError;

const FILE: &str = "state.json";

/// A daemon's state folder, locked for as long as this value lives. The machine decides what its one file holds.
#[derive(Debug)]
pub struct StateFolder {
    file: PathBuf,
    _lock: File,
}

impl StateFolder {
    /// Creates the folder if need be, and locks it. The kernel lifts the lock however the process ends.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, SetupError> {
        let folder = folder.as_ref();
        let failed = |error| SetupError::State(folder.to_owned(), error);
        // Only the folder itself is closed to others: a socket may come to lie beside it.
        fs::create_dir_all(folder.parent().unwrap_or(folder)).map_err(failed)?;
        DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(failed)?;
        // An old lock file opens even where no save could succeed.
        rustix::fs::access(folder, Access::WRITE_OK).map_err(|error| failed(error.into()))?;
        let mut options = OpenOptions::new();
        let lock =
            options.append(true).create(true).mode(durable::PRIVATE).open(folder.join("lock")).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { file: folder.join(FILE), _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(SetupError::StateInUse(folder.to_owned())),
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }

    /// The state file's path, for messages about its contents.
    pub fn file(&self) -> &Path {
        &self.file
    }

    /// What was last saved, or `None` if nothing ever was.
    pub fn read(&self) -> Result<Option<Vec<u8>>, SetupError> {
        read(&self.file)
    }

    /// The state file's path and contents, without creating or locking the folder: a daemon may be running in it.
    pub fn peek(folder: &Path) -> Result<(PathBuf, Option<Vec<u8>>), SetupError> {
        match rustix::fs::access(folder, Access::WRITE_OK) {
            Ok(()) | Err(Errno::NOENT) => Ok((folder.join(FILE), read(&folder.join(FILE))?)),
            Err(error) => Err(SetupError::State(folder.to_owned(), error.into())),
        }
    }

    /// Blocks until `contents` is on the disk.
    pub fn save(&self, contents: &[u8]) -> io::Result<()> {
        durable::replace(&self.file, contents, durable::PRIVATE)
    }
}

fn read(file: &Path) -> Result<Option<Vec<u8>>, SetupError> {
    match fs::read(file) {
        Ok(contents) => Ok(Some(contents)),
        Err(error) if error.kind() == ErrorKind::NotFound && !file.is_symlink() => Ok(None),
        Err(error) => Err(SetupError::State(file.to_owned(), error)),
    }
}
