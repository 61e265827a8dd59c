//! How other commands find the cluster of a running `imipctl up`.
//!
//! It describes itself in a file in its temporary folder, and holds a lock on that file for as long as it runs.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use imip_wire::Address;
use serde::{Deserialize, Serialize};

use super::cluster::{FOLDER_PREFIX, temp_dir};
use crate::ctl::target::HubTarget;

const FILE_NAME: &str = "up.json";
const MAX_FILE_BYTES: u64 = 64 << 10;

#[derive(Serialize, Deserialize)]
pub(in crate::ctl) struct RunningCluster {
    pub(in crate::ctl) socket: PathBuf,
    pub(super) hub: Address,
    pub(super) admin: PathBuf,
}

impl RunningCluster {
    /// Makes it known until the returned file is dropped.
    pub(super) fn publish(&self, folder: &Path) -> io::Result<File> {
        let mut file = File::create_new(folder.join(FILE_NAME))?;
        file.lock()?;
        file.write_all(&serde_json::to_vec(self)?)?;
        Ok(file)
    }

    /// This user's cluster that has `socket`, or without one the cluster that was started last.
    pub(in crate::ctl) fn find(socket: Option<&Path>) -> Option<Self> {
        let socket = socket.map(fs::canonicalize).transpose().ok()?;
        let entries = fs::read_dir(temp_dir()).into_iter().flatten().flatten();
        let folders = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(FOLDER_PREFIX));
        // The socket usually lies in the cluster's folder, which finds it even if TMPDIR is different here.
        let folders = folders.map(|entry| entry.path()).chain(socket.as_deref().and_then(Path::parent).map(Into::into));
        let running = folders.filter_map(|folder| Self::read(&folder));
        let matching = running.filter(|(_, found)| socket.is_none() || fs::canonicalize(&found.socket).ok() == socket);
        matching.max_by_key(|(started, _)| *started).map(|(_, found)| found)
    }

    pub(in crate::ctl) fn hub(&self) -> HubTarget {
        HubTarget { hub: vec![self.hub.clone()], identity: Some(self.admin.clone()) }
    }

    fn read(folder: &Path) -> Option<(SystemTime, Self)> {
        // Anyone can make folders beside ours, so only one that is private to this user is believed.
        let about = fs::symlink_metadata(folder).ok()?;
        if !about.is_dir() || about.uid() != rustix::process::geteuid().as_raw() || about.mode() & 0o077 != 0 {
            return None;
        }
        let file = File::open(folder.join(FILE_NAME)).ok()?;
        let Err(TryLockError::WouldBlock) = file.try_lock_shared() else { return None };
        let started = file.metadata().ok()?.modified().ok()?;
        Some((started, serde_json::from_reader(io::BufReader::new(file.take(MAX_FILE_BYTES))).ok()?))
    }
}
