//! Looks again at the files that caches may hold, for the changes that inotify does not announce: a write through a
//! hard link that was made later, a mount, or another machine's write to a network file system.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Bound::{Excluded, Unbounded};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::mpsc::Sender;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::folder::Stamp;
use super::watch::Part;

/// Further files are served uncached.
const MAX_FILES: usize = 250_000;
/// With [`PAUSE`], this keeps the looking to a few per cent of a core.
const FILES_AT_ONCE: usize = 2_500;
const PAUSE: Duration = Duration::from_millis(500);

pub(super) struct Served {
    root: PathBuf,
    /// Each file as it was when it was first served, and when its last copy expires.
    files: Mutex<BTreeMap<Part, (Stamp, Instant)>>,
}

impl Served {
    pub(super) fn new(root: PathBuf) -> Self {
        Self { root, files: Mutex::default() }
    }

    /// Notes that caches may hold `file` until then. Returns false if there is no room to note it.
    pub(super) fn record(&self, file: Part, stamp: Stamp, until: Instant) -> bool {
        let mut files = self.files();
        let has_room = files.len() < MAX_FILES || files.contains_key(&file);
        if has_room {
            // An earlier stamp stays, since a cache may still hold what was read under it.
            files.entry(file).or_insert((stamp, until)).1 = until;
        }
        has_room
    }

    /// Drops the files of a part whose clean is about to be sent.
    pub(super) fn forget(&self, part: &Part) {
        let mut files = self.files();
        let within = files.range(part.clone()..).map(|(file, _)| file).take_while(|file| file.starts_with(part));
        for file in within.cloned().collect::<Vec<_>>() {
            files.remove(&file);
        }
    }

    /// Goes through the files over and over, a batch at a time, and reports each that has changed.
    pub(super) async fn recheck(self: Arc<Self>, changes: Sender<Part>) {
        let mut last = Part::new();
        loop {
            sleep(PAUSE).await;
            let batch = self.batch_after(&last, Instant::now());
            let is_last = batch.len() < FILES_AT_ONCE;
            last = batch.last().filter(|_| !is_last).map(|(file, _)| file.clone()).unwrap_or_default();
            let served = self.clone();
            let look = move || batch.into_iter().filter(|(file, stamp)| served.stamp(file) != Some(*stamp)).collect();
            let changed: Vec<_> = spawn_blocking(look).await.unwrap_or_default();
            for (file, _) in changed {
                if changes.send(file).await.is_err() {
                    return;
                }
            }
        }
    }

    /// The next files to look at. Those whose copies have expired are looked at for the last time.
    fn batch_after(&self, last: &Part, now: Instant) -> Vec<(Part, Stamp)> {
        let mut files = self.files();
        let next = files.range::<Part, _>((Excluded(last), Unbounded)).take(FILES_AT_ONCE);
        let batch: Vec<_> = next.map(|(file, (stamp, _))| (file.clone(), *stamp)).collect();
        for (file, _) in &batch {
            if files.get(file).is_some_and(|(_, until)| *until < now) {
                files.remove(file);
            }
        }
        batch
    }

    fn stamp(&self, file: &Part) -> Option<Stamp> {
        let path = file.iter().fold(self.root.clone(), |path, word| path.join(word));
        fs::symlink_metadata(path).ok().as_ref().map(Stamp::of)
    }

    fn files(&self) -> MutexGuard<'_, BTreeMap<Part, (Stamp, Instant)>> {
        self.files.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
