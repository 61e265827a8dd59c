//! Writes files so that a crash leaves the old contents or the new, never a part.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// The mode of a file that only its owner may read.
pub(crate) const PRIVATE: u32 = 0o600;
/// The mode of a file that holds no secret.
pub(crate) const PUBLIC: u32 = 0o644;

/// Puts `contents` in place of whatever is at `path`. The caller keeps other writers of that path away.
pub(crate) fn replace(path: &Path, contents: &[u8], mode: u32) -> io::Result<()> {
    let draft = draft_path(path);
    // A draft that a crash left behind may have another owner or mode.
    let _ = fs::remove_file(&draft);
    write_new(&draft, contents, mode)?;
    fs::rename(&draft, path)?;
    sync_folder(path)
}

/// Writes a file that must not exist yet.
pub(crate) fn create(path: &Path, contents: &[u8], mode: u32) -> io::Result<()> {
    write_new(path, contents, mode)?;
    sync_folder(path)
}

fn write_new(path: &Path, contents: &[u8], mode: u32) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path)?;
    // The umask may have taken away too much. A file system without modes refuses this, which is no reason to fail.
    let _ = file.set_permissions(fs::Permissions::from_mode(mode));
    file.write_all(contents).and_then(|()| file.sync_all()).inspect_err(|_| {
        let _ = fs::remove_file(path);
    })
}

fn draft_path(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

fn sync_folder(file: &Path) -> io::Result<()> {
    let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty());
    File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
}
