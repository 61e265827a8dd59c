//! A node's folder, `$ECS_DAT_DIR`, and the locks in it.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use crate::config::Config;
use crate::error::{Error, OnFile, Result, fail};

pub(crate) const CONFIG_FILE: &str = "ecs.cfg";
pub(crate) const OFF_FILE: &str = "ecs_off.lck";
const SEMAPHORE_PREFIX: &str = "ecs_scan_mail_";
/// The daemon's main loop updates its semaphore's modification time each second. After this long without, it hangs.
const HANG_TIMEOUT: Duration = Duration::from_secs(10);
/// How long an old modification time is watched, since the clock may just have been set.
const HANG_CONFIRMATION: Duration = Duration::from_secs(2);

/// A node's folder and its settings.
#[derive(Clone, Debug)]
pub(crate) struct Folder {
    /// Absolute.
    pub path: PathBuf,
    pub config: Config,
}

impl Folder {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).on("use", path)?;
        let file = path.join(CONFIG_FILE);
        let bytes = match fs::read(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                fail!("there is no {}; set ECS_DAT_DIR to a node's folder, or make one with: ecs init", file.display())
            }
            bytes => bytes.on("read", &file)?,
        };
        let mut config =
            Config::parse_in(&path, &bytes).map_err(|error| Error::new(format!("{}: {error}", file.display())))?;
        config.resolve_paths(&path);
        Ok(Self { path, config })
    }

    /// A folder inside this one, made if need be.
    pub(crate) fn subfolder(&self, name: &str) -> Result<PathBuf> {
        let path = self.path.join(name);
        fs::create_dir_all(&path).on("create", &path)?;
        Ok(path)
    }

    pub(crate) fn secret_key_file(&self) -> PathBuf {
        self.path.join("ecs.key")
    }

    pub(crate) fn backup_file(&self) -> Option<PathBuf> {
        self.config.bck_dir.as_ref().map(|folder| folder.join("in_bck"))
    }

    pub(crate) fn is_off(&self) -> bool {
        self.path.join(OFF_FILE).exists()
    }

    pub(crate) fn refuse_if_off(&self) -> Result<()> {
        if self.is_off() {
            fail!("ECS is switched off; to switch it on, remove {}", self.path.join(OFF_FILE).display());
        }
        Ok(())
    }
}

/// The sole right to run a daemon on a folder, or to change it in ways that a daemon must not see. The kernel holds
/// it on the folder itself, so that it ends with its process and cannot be deleted.
#[derive(Debug)]
pub(crate) struct Lock {
    _folder: File,
    semaphore: Option<(PathBuf, File)>,
}

impl Lock {
    /// `None` if another process has it.
    pub(crate) fn acquire(folder: &Path) -> Result<Option<Self>> {
        let file = File::open(folder).on("open", folder)?;
        // `is_held` takes the lock for an instant, so a single attempt could fail although no daemon runs.
        for _ in 0..25 {
            match file.try_lock() {
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
                outcome => {
                    outcome.on("lock", folder)?;
                    semaphores(folder)?.iter().try_for_each(|it| fs::remove_file(&it.path).on("remove", &it.path))?;
                    return Ok(Some(Self { _folder: file, semaphore: None }));
                }
            }
        }
        Ok(None)
    }

    /// For a command that needs the daemon stopped.
    pub(crate) fn while_stopped(folder: &Path) -> Result<Self> {
        Self::acquire(folder)?.ok_or_else(|| Error::new("ECS is running; stop it first with: ecs stop"))
    }

    /// Makes the file that names this process as the daemon.
    pub(crate) fn raise_semaphore(&mut self, folder: &Path) -> Result<()> {
        let path = folder.join(format!("{SEMAPHORE_PREFIX}{}.lck", std::process::id()));
        // The length says that this daemon has a heartbeat, which earlier releases lack. It takes no disk space.
        let file = File::create(&path).and_then(|file| file.set_len(1).map(|()| file)).on("create", &path)?;
        self.semaphore = Some((path, file));
        Ok(())
    }

    /// Whether someone has removed the semaphore, which asks the daemon to stop.
    pub(crate) fn is_semaphore_removed(&self) -> bool {
        self.semaphore.as_ref().is_some_and(|(path, _)| matches!(path.try_exists(), Ok(false)))
    }

    /// Shows that the daemon's main loop is alive.
    pub(crate) fn heartbeat(&self) {
        if let Some((_, file)) = &self.semaphore {
            // If this fails, `ecs state` reports a daemon that is not well, which is true.
            let _ = file.set_modified(SystemTime::now());
        }
    }

    pub(crate) fn is_held(folder: &Path) -> Result<bool> {
        match File::open(folder).on("open", folder)?.try_lock_shared() {
            Err(TryLockError::WouldBlock) => Ok(true),
            outcome => outcome.on("lock", folder).map(|()| false),
        }
    }

    /// The semaphore of the daemon that runs on `folder`, if one does.
    pub(crate) fn daemon(folder: &Path) -> Result<Option<Semaphore>> {
        Ok(if Self::is_held(folder)? { semaphores(folder)?.pop() } else { None })
    }
}

/// The file `ecs_scan_mail_PID.lck`, as other processes see it.
#[derive(Debug)]
pub(crate) struct Semaphore {
    pub path: PathBuf,
    pub pid: u32,
}

impl Semaphore {
    /// Whether the daemon's main loop has stood still for a while. If it seems so, this takes two seconds.
    pub(crate) fn hangs(&self) -> bool {
        let last_beat = || fs::metadata(&self.path).ok().filter(|file| file.len() > 0)?.modified().ok();
        let is_recent = |beat: &SystemTime| beat.elapsed().is_ok_and(|age| age < HANG_TIMEOUT);
        let Some(old_beat) = last_beat().filter(|beat| !is_recent(beat)) else { return false };
        let began = Instant::now();
        while last_beat() == Some(old_beat) {
            if began.elapsed() >= HANG_CONFIRMATION {
                return true;
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        false
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Some((semaphore, _)) = &self.semaphore {
            // Removing it is one way to stop the daemon, so it may be gone.
            let _ = fs::remove_file(semaphore);
        }
    }
}

fn semaphores(folder: &Path) -> Result<Vec<Semaphore>> {
    let pid = |name: &str| name.strip_prefix(SEMAPHORE_PREFIX)?.strip_suffix(".lck")?.parse().ok();
    let entries = fs::read_dir(folder).on("read", folder)?.flatten();
    Ok(entries
        .filter_map(|entry| Some(Semaphore { pid: pid(entry.file_name().to_str()?)?, path: entry.path() }))
        .collect())
}

/// Writes a file whole or not at all, and syncs it.
pub(crate) fn write_file(path: &Path, mode: u32, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let draft = tempfile::Builder::new().prefix(".ecs").permissions(Permissions::from_mode(mode)).tempfile_in(folder);
    let draft = draft.on("write", path)?;
    let mut buffered = std::io::BufWriter::new(draft.as_file());
    fill(&mut buffered)?;
    buffered.into_inner().on("write", path)?.sync_all().on("write", path)?;
    draft.persist(path).on("write", path)?;
    File::open(folder).and_then(|folder| folder.sync_all()).on("sync", folder)
}
