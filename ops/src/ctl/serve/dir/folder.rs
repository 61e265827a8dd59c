//! Finds the file that an identifier names, and never one outside the folder.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use imip_wire::{Code, Failure};
use rustix::fs::{AtFlags, FileType, Mode, OFlags, open, openat, statat};
use rustix::io::Errno;

use crate::ctl::serve::{FAILED, NOT_FOUND, too_large};

/// A file's contents.
#[derive(Debug, PartialEq)]
pub(super) struct Contents {
    pub(super) bytes: Vec<u8>,
    /// The file has no other name, so every change to it is announced under this one.
    pub(super) has_one_name: bool,
    /// Taken before the bytes were read.
    pub(super) stamp: Stamp,
}

/// What the file system says of a file. It differs once the file has been written, replaced or given another name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Stamp {
    device: u64,
    inode: u64,
    names: u64,
    bytes: u64,
    changed: (i64, i64),
}

impl Stamp {
    pub(super) fn of(file: &Metadata) -> Self {
        let changed = (file.ctime(), file.ctime_nsec());
        Self { device: file.dev(), inode: file.ino(), names: file.nlink(), bytes: file.len(), changed }
    }
}

/// Reads `root/CUSTOMER/MODULE/INSTANCE` for the identifier `DEPLOYMENT CUSTOMER MODULE INSTANCE`.
pub(super) fn read(root: &Path, identifier: &str, max_bytes: usize) -> Result<Contents, Failure> {
    let words: Vec<&str> = identifier.split(' ').skip(1).collect();
    if words.len() != 3 {
        return Err(Code::MALFORMED.because("an object's identifier is DEPLOYMENT CUSTOMER MODULE INSTANCE"));
    }
    if words.iter().any(|word| [".", ".."].contains(word) || word.contains('/')) {
        return Err(Code::FORBIDDEN.because("a word of the identifier may not be . or .., nor hold a slash"));
    }
    let name: PathBuf = words.iter().collect();
    let explain = |error: io::Error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename => {
            NOT_FOUND.because(format!("the served folder has no file {}", name.display()))
        }
        ErrorKind::PermissionDenied => Code::FORBIDDEN.because(format!("cannot read {}: {error}", name.display())),
        _ => FAILED.because(format!("cannot read {}: {error}", name.display())),
    };

    let (file, is_direct) = match open_without_links(root, &name) {
        Err(Errno::LOOP | Errno::NOTDIR) => (open_through_links(root, &name).map_err(explain)?, false),
        direct => (direct.map_err(io::Error::from).map_err(explain)?, true),
    };
    let metadata = file.metadata().map_err(explain)?;
    let mut bytes = Vec::new();
    if metadata.len() <= max_bytes as u64 {
        file.take(max_bytes as u64 + 1).read_to_end(&mut bytes).map_err(explain)?;
    }
    if metadata.len().max(bytes.len() as u64) > max_bytes as u64 {
        return Err(too_large(name.display(), max_bytes));
    }
    Ok(Contents { bytes, has_one_name: is_direct && metadata.nlink() == 1, stamp: Stamp::of(&metadata) })
}

/// Opens one part of `name` at a time, so that a link put in place meanwhile is met and not followed.
fn open_without_links(root: &Path, name: &Path) -> Result<File, Errno> {
    const FOLDER: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
    let mut folder: OwnedFd = open(root, FOLDER, Mode::empty())?;
    for part in name.parent().into_iter().flatten() {
        folder = openat(&folder, part, FOLDER | OFlags::NOFOLLOW, Mode::empty())?;
    }
    let last = name.file_name().ok_or(Errno::NOENT)?;
    // Merely opening a pipe or a device can block or have an effect.
    match FileType::from_raw_mode(statat(&folder, last, AtFlags::SYMLINK_NOFOLLOW)?.st_mode) {
        FileType::RegularFile => {}
        FileType::Symlink => return Err(Errno::LOOP),
        _ => return Err(Errno::NOENT),
    }
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    Ok(openat(&folder, last, flags, Mode::empty())?.into())
}

/// A link that leads out of the folder is taken for a missing file, so that the answer tells nothing of what is there.
fn open_through_links(root: &Path, name: &Path) -> io::Result<File> {
    let root = root.canonicalize()?;
    let target = root.join(name).canonicalize().map_err(|_| ErrorKind::NotFound)?;
    Ok(open_without_links(&root, target.strip_prefix(&root).map_err(|_| ErrorKind::NotFound)?)?)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use tempfile::TempDir;

    use super::*;

    /// A served folder `site`, with a file `secret` and a folder `outside` beside it.
    fn site() -> (TempDir, PathBuf) {
        let top = TempDir::new().unwrap();
        for (file, text) in [("site/c/m/page", "page"), ("secret", "secret"), ("outside/m/page", "secret")] {
            let file = top.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, text).unwrap();
        }
        let site = top.path().join("site");
        (top, site)
    }

    #[test]
    fn no_word_and_no_link_leads_out_of_the_folder() {
        let (top, site) = site();
        symlink("../../../secret", site.join("c/m/relative")).unwrap();
        symlink(top.path().join("secret"), site.join("c/m/absolute")).unwrap();
        symlink("../outside", site.join("away")).unwrap();
        symlink("circle", site.join("c/m/circle")).unwrap();
        let code = |words: &str| read(&site, &format!("vic {words}"), 100).unwrap_err().code;
        for words in [".. . secret", "c m ../../../secret", &format!("c m {}/secret", top.path().display())] {
            assert_eq!(code(words), Code::FORBIDDEN, "{words}");
        }
        for words in ["c m relative", "c m absolute", "away m page", "away m nothing", "c m circle"] {
            assert_eq!(code(words), NOT_FOUND, "{words}");
        }
    }

    #[test]
    fn a_second_name_inside_the_folder_is_served_and_marked() {
        let (_top, site) = site();
        let page = |has_one_name| Ok((b"page".to_vec(), has_one_name));
        let read = |site, identifier, limit| read(site, identifier, limit).map(|it| (it.bytes, it.has_one_name));
        symlink(site.join("c"), site.join("alias")).unwrap();
        assert_eq!(read(&site, "vic c m page", 100), page(true));
        assert_eq!(read(&site, "vic alias m page", 100), page(false));
        fs::hard_link(site.join("c/m/page"), site.join("c/m/twin")).unwrap();
        assert_eq!(read(&site, "vic c m page", 100), page(false));
    }

    #[test]
    fn only_a_regular_file_within_the_limit_is_served() {
        let (_top, site) = site();
        fs::create_dir(site.join("c/m/folder")).unwrap();
        rustix::fs::mknodat(rustix::fs::CWD, site.join("c/m/pipe"), FileType::Fifo, Mode::RWXU, 0).unwrap();
        for instance in ["folder", "pipe", "nothing", &"long".repeat(100)] {
            assert_eq!(read(&site, &format!("vic c m {instance}"), 100).unwrap_err().code, NOT_FOUND);
        }
        assert_eq!(read(&site, "vic c m", 100).unwrap_err().code, Code::MALFORMED);
        assert_eq!(read(&site, "vic c m page", 3).unwrap_err().code, Code::TOO_LARGE);
        assert!(read(&site, "vic c m page", 4).is_ok());
    }
}
