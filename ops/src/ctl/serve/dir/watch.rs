//! Learns from inotify which parts of the folder have changed.
//!
//! A change is reported only after the folders that it brought are watched. Whatever was read before that is covered
//! by the change's own clean, and whatever is written after it is a change of its own.

use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;
use tokio::io::unix::AsyncFd;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval, sleep_until};

use crate::settings::value;

/// Folders lie this deep: customers, then modules.
const FOLDER_DEPTH: usize = 2;
/// Nothing announces that the served path has come to mean another folder, so it is looked at this often.
const ROOT_CHECK: Duration = Duration::from_millis(250);
/// A file that is being written changes with each write. This makes one clean of many, and delays no first change.
const PAUSE_BETWEEN_READS: Duration = Duration::from_millis(10);
/// How many events are read before requests get their turn.
const EVENTS_AT_ONCE: usize = 4096;

/// A customer, a module and an instance, or the first few of them. None at all is the whole folder.
pub(super) type Part = Vec<String>;

pub(super) struct Watch {
    root: PathBuf,
    /// The device and inode of the folder that is watched; `None` while there is none.
    root_inode: Option<(u64, u64)>,
    root_check: Interval,
    inotify: AsyncFd<OwnedFd>,
    next_read: Instant,
    folders: HashMap<i32, Part>,
    /// Folders that exist and could not be watched.
    unwatched: Vec<Part>,
}

impl Watch {
    pub(super) fn new(root: &Path) -> io::Result<Self> {
        #[expect(
            deprecated,
            reason = "it is unsound only for a type that can swap its descriptor, which OwnedFd cannot"
        )]
        let inotify = AsyncFd::new(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?)?;
        let mut root_check = interval(ROOT_CHECK);
        root_check.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut watch = Self {
            root: root.to_owned(),
            root_inode: None,
            root_check,
            inotify,
            next_read: Instant::now(),
            folders: HashMap::new(),
            unwatched: Vec::new(),
        };
        watch.renew(&Part::new());
        Ok(watch)
    }

    /// The parts in which a change would go unnoticed.
    pub(super) fn unwatched(&self) -> &[Part] {
        &self.unwatched
    }

    /// Waits for changes. It is safe to cancel.
    pub(super) async fn changes(&mut self) -> io::Result<Vec<Part>> {
        loop {
            sleep_until(self.next_read).await;
            let changes = tokio::select! {
                ready = self.inotify.readable() => {
                    match ready?.try_io(|inotify| read_events(inotify.get_ref(), &self.folders)) {
                        Ok(changes) => changes?,
                        Err(_would_block) => continue,
                    }
                }
                _ = self.root_check.tick() => {
                    if inode(&self.root) == self.root_inode { continue }
                    vec![Part::new()]
                }
            };
            self.next_read = Instant::now() + PAUSE_BETWEEN_READS;
            changes.iter().filter(|part| part.len() <= FOLDER_DEPTH).for_each(|part| self.renew(part));
            if !changes.is_empty() {
                return Ok(changes);
            }
        }
    }

    /// Watches the folders that are in `part` now, in place of those that were.
    fn renew(&mut self, part: &Part) {
        if part.is_empty() {
            self.root_inode = inode(&self.root);
        }
        let former: Vec<_> = self.folders.extract_if(|_, folder| folder.starts_with(part)).collect();
        self.unwatched.retain(|folder| !folder.starts_with(part));
        self.add(part.clone());
        for (watch, _) in former.into_iter().filter(|(watch, _)| !self.folders.contains_key(watch)) {
            // Fails if the folder was deleted, which has removed the watch already.
            let _ = inotify::remove_watch(&self.inotify, watch);
        }
    }

    fn add(&mut self, part: Part) {
        let path = part.iter().fold(self.root.clone(), |path, word| path.join(word));
        let mut flags = WatchFlags::ONLYDIR | WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
        flags |= WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE | WatchFlags::ATTRIB | WatchFlags::DELETE_SELF;
        flags.set(WatchFlags::DONT_FOLLOW, !part.is_empty());
        let watched = inotify::add_watch(&self.inotify, &path, flags).map_err(io::Error::from).and_then(|watch| {
            self.folders.insert(watch, part.clone());
            if part.len() < FOLDER_DEPTH { fs::read_dir(&path)?.collect() } else { Ok(Vec::new()) }
        });
        match watched {
            Ok(entries) => {
                let words = entries.iter().filter_map(|entry| value::word(entry.file_name().to_str()?).ok());
                words.for_each(|word| self.add([part.as_slice(), &[word]].concat()));
            }
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {}
            Err(error) => {
                let is_limit = error.kind() == io::ErrorKind::StorageFull;
                let fix = if is_limit { "raise fs.inotify.max_user_watches" } else { "check its permissions" };
                tracing::warn!(folder = %path.display(), %error, "cannot watch a folder, so it is served uncached; {fix}");
                self.unwatched.push(part);
            }
        }
    }
}

fn read_events(inotify: &OwnedFd, folders: &HashMap<i32, Part>) -> io::Result<Vec<Part>> {
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut events = inotify::Reader::new(inotify, &mut buffer);
    let mut changes = Vec::new();
    for count in 0.. {
        if count >= EVENTS_AT_ONCE && events.is_buffer_empty() {
            break;
        }
        let event = match events.next() {
            Err(Errno::AGAIN) if count > 0 => break,
            event => event?,
        };
        if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
            return Ok(vec![Part::new()]);
        }
        let Some(folder) = folders.get(&event.wd()) else { continue };
        match event.file_name().map(|name| value::word(name.to_str().ok()?).ok()) {
            Some(Some(word)) => changes.push([folder.as_slice(), &[word]].concat()),
            // No identifier can name this file.
            Some(None) => {}
            None => changes.push(folder.clone()),
        }
    }
    changes.sort();
    changes.dedup_by(|later, earlier| later.starts_with(earlier));
    Ok(changes)
}

fn inode(folder: &Path) -> Option<(u64, u64)> {
    fs::metadata(folder).ok().map(|metadata| (metadata.dev(), metadata.ino()))
}
