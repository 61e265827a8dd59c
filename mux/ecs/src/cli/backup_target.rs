//! Where `ecs archive -X` writes. Partners delete their copies on the strength of it, so it must keep what it is given.

use std::fs::{self, File};
use std::io::{BufWriter, ErrorKind, IsTerminal, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::error::{OnFile, Result, fail};
use crate::folder::{CONFIG_FILE, Folder, OFF_FILE, write_file};

/// The major number of `/dev/null`, `/dev/zero`, `/dev/random` and their like.
const MEMORY_DEVICES: u32 = 1;
/// The files in a node's folder that ECS itself needs, rewrites or deletes.
const OWN_FILES: [&str; 7] = [CONFIG_FILE, OFF_FILE, "ecs.key", "ecs.db", "ecs.db-wal", "ecs.db-shm", "ecs.reserve"];
const MAX_LINKS: usize = 40;
/// The size of tar's records, which a tape takes whole.
const RECORD_BYTES: usize = 10_240;

pub(super) enum BackupTarget {
    /// A regular file, which is replaced whole or not at all.
    File(PathBuf),
    /// A device or a pipe.
    Stream(PathBuf),
}

impl BackupTarget {
    pub(super) fn new(path: &Path, node: &Folder) -> Result<Self> {
        let name = path.display();
        match fs::metadata(path) {
            Ok(it) if it.file_type().is_char_device() && rustix::fs::major(it.rdev()) == MEMORY_DEVICES => {
                fail!("{name} keeps nothing; if a backup was made by other means, use -Y")
            }
            Ok(it) if it.is_dir() => fail!("{name} is a folder; name a tar file in it"),
            Ok(it) if !it.is_file() => return Ok(Self::Stream(path.to_owned())),
            _ if path == Path::new("-") => {
                fail!("to write the archive to standard output: ecs -s archive -X /dev/stdout")
            }
            _ if path.as_os_str().as_encoded_bytes().ends_with(b"/") => {
                fail!("there is no folder {name}; mount or make it, and name a tar file in it")
            }
            _ => {}
        }
        let file = resolve(path).on("write", path)?;
        if file.starts_with("/dev") && !file.starts_with("/dev/shm") {
            fail!("there is no device {}; check its name, and that it is attached", file.display());
        }
        let logs = [node.config.log_file.clone(), node.config.err_file.clone()];
        let mut own_files = OWN_FILES.iter().map(|name| node.path.join(name)).chain(logs).chain(node.backup_file());
        if own_files.any(|own| resolve(&own).is_ok_and(|own| own == file)) {
            fail!("{name} is one of the node's own files; name a tar file on another disk");
        }
        Ok(Self::File(file))
    }

    pub(super) fn path(&self) -> &Path {
        let (Self::File(path) | Self::Stream(path)) = self;
        path
    }

    /// Whether it is a file that would be lost together with `folder`, as when the second disk is not mounted.
    pub(super) fn shares_disk_with(&self, folder: &Path) -> bool {
        let disk = |path: &Path| fs::metadata(path).map(|it| it.dev()).ok();
        matches!(self, Self::File(file) if disk(file) == disk(folder))
    }

    /// Whether it is the pipe that this command prints its reports to.
    pub(super) fn is_standard_output(&self) -> bool {
        let identity = |path: &Path| fs::metadata(path).map(|it| (it.dev(), it.ino())).ok();
        matches!(self, Self::Stream(path) if identity(path) == identity(Path::new("/dev/stdout")))
    }

    pub(super) fn write(&self, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
        let Self::Stream(path) = self else { return write_file(self.path(), 0o660, fill) };
        let device = File::options().write(true).open(path).on("write", path)?;
        if device.is_terminal() {
            fail!("{} is a terminal; name a tar file or a tape", path.display());
        }
        let mut device = BufWriter::with_capacity(RECORD_BYTES, device);
        fill(&mut device)?;
        match device.into_inner().on("write", path)?.sync_all() {
            // A tape or a pipe cannot be synced.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
            synced => synced.on("write", path),
        }
    }
}

/// The absolute path without symbolic links. The file need not exist, but its folder must.
fn resolve(path: &Path) -> std::io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        let folder = fs::canonicalize(path.parent().unwrap_or(&path))?;
        match fs::read_link(&path) {
            Ok(target) => path = folder.join(target),
            Err(_) => return Ok(folder.join(path.file_name().unwrap_or_default())),
        }
    }
    Err(rustix::io::Errno::LOOP.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_that_is_missing_or_keeps_nothing_is_refused_before_anything_is_written() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("ecs.cfg"), "THIS_NODE | AA\nMUX_SOCKET | none").unwrap();
        std::os::unix::fs::symlink("/dev/no-such-tape", folder.path().join("tape")).unwrap();
        let node = Folder::open(folder.path()).unwrap();
        let refusal = |path: &Path| BackupTarget::new(path, &node).err().unwrap().to_string();
        assert!(refusal(Path::new("/dev/no-such-tape")).starts_with("there is no device"));
        assert!(refusal(&folder.path().join("tape")).starts_with("there is no device /dev/no-such-tape"));
        assert!(refusal(Path::new("/dev/null")).contains("keeps nothing"));
        assert!(refusal(&folder.path().join("unmounted/")).starts_with("there is no folder"));
        for own in ["ecs.db-wal", "ecs.reserve", "ecs.log"] {
            assert!(refusal(&folder.path().join(own)).contains("the node's own files"), "{own}");
        }
    }
}
