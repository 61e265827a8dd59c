//! Runs MSG_PROC on one message: writes its file, starts the command, and cleans up after it.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::Command;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use crate::error::{Error, OnFile, Result, fail};
use crate::folder::Folder;
use crate::message::Label;
use crate::name::NodeName;
use crate::perl_ecs::MAILDROP;
use crate::sequencer::Direction;
use crate::store::{Damaged, Store};

pub(super) type Outcome = Result<Result<(), Damaged>>;

/// One run of MSG_PROC.
pub(super) struct Run {
    pub task: Box<Task>,
    /// Closed when the run is to be killed.
    pub cancelled: oneshot::Receiver<()>,
    /// Dropped when the run has ended.
    pub _alive: std::sync::mpsc::Sender<()>,
}

#[derive(Clone)]
pub(super) struct Task {
    pub folder: Folder,
    pub command: String,
    pub sender: NodeName,
    pub label: Label,
}

impl Run {
    pub(super) async fn perform(self) -> (NodeName, Label, Outcome) {
        let outcome = tokio::select! {
            outcome = self.task.perform() => outcome,
            _ = self.cancelled => Err(Error::new("MSG_PROC was stopped")),
        };
        (self.task.sender, self.task.label, outcome)
    }
}

impl Task {
    async fn perform(&self) -> Outcome {
        let limit = self.folder.config.t_msg_proc;
        let work_dir = WorkDir::claim(self.folder.path.join("tmp").join(self.sender.as_str()), limit).await?;
        let (task, file) = (self.clone(), work_dir.folder.join(format!("{}.{}", self.sender, self.label.seq)));
        let written = tokio::task::spawn_blocking(move || task.write(&file).map(|outcome| outcome.map(|()| file)));
        let file = match written.await.map_err(Error::new)?? {
            Ok(file) => file,
            Err(damaged) => return Ok(Err(damaged)),
        };
        let (program, options) = self.words();
        let output = tempfile::tempfile_in(&work_dir.folder).on("write in", &work_dir.folder)?;
        let started = (|| {
            let mut command = Command::new(&program);
            command.args(options).arg(file).arg(self.sender.as_str()).arg(self.label.seq.to_string());
            command.current_dir(&self.folder.path).env("ECS_DAT_DIR", &self.folder.path).env_remove("NOTIFY_SOCKET");
            if let Some(adapter) = &self.folder.config.adapter_cmd {
                command.env("ADAPTER_CMD", adapter).env("ECS_DRP_DIR", self.folder.path.join(MAILDROP));
            }
            command.stdin(work_dir.lock.try_clone()?).stdout(output.try_clone()?).stderr(output.try_clone()?);
            command.process_group(0).spawn()
        })();
        let mut child = started.on("run MSG_PROC", &program)?;
        let mut group = Group(child.id().and_then(|id| Pid::from_raw(id.cast_signed())));
        let Ok(status) = timeout(limit, child.wait()).await else {
            fail!("MSG_PROC was killed after T_MSG_PROC, {} s", limit.as_secs_f64());
        };
        group.0 = None;
        match status.on("wait for", &program)? {
            status if status.success() => Ok(Ok(())),
            status => fail!("MSG_PROC ended with {status}{}", last_line(&output)),
        }
    }

    fn write(&self, path: &Path) -> Outcome {
        let mut file = File::create(path).on("write", path)?;
        let store = Store::open_reader(&self.folder.path)?;
        store.read_message(&self.sender, Direction::In, self.label, |data| file.write_all(data).on("write", path))
    }

    /// The program and its options. Quotes group words as in a shell, but no shell runs.
    fn words(&self) -> (PathBuf, Vec<String>) {
        let whole = self.folder.path.join(&self.command);
        if whole.is_file() {
            return (whole, Vec::new());
        }
        let mut words = shlex::split(&self.command).unwrap_or_default().into_iter();
        let program = words.next().unwrap_or_default();
        let in_folder = program.contains('/').then(|| self.folder.path.join(&program));
        let in_bin_dir = self.folder.config.ecs_bin_dir.as_ref().map(|folder| folder.join(&program));
        let existing = [in_folder.clone(), in_bin_dir].into_iter().flatten().find(|file| file.is_file());
        (existing.or(in_folder).unwrap_or_else(|| program.into()), words.collect())
    }
}

/// Kills a run's processes unless it has ended by itself.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(leader) = self.0 {
            let _ = kill_process_group(leader, Signal::KILL);
        }
    }
}

/// One sender's folder in `tmp`. MSG_PROC has the lock on it as its standard input, so a run that outlives a killed
/// daemon still holds it, and the next daemon neither overtakes that run nor takes its file away.
struct WorkDir {
    folder: PathBuf,
    lock: File,
}

impl WorkDir {
    async fn claim(folder: PathBuf, limit: Duration) -> Result<Self> {
        let path = folder.join("lock");
        fs::DirBuilder::new().recursive(true).mode(0o770).create(&folder).on("create", &folder)?;
        let lock = File::options().read(true).append(true).create(true).open(&path).on("create", &path)?;
        let locked = async {
            while let Err(TryLockError::WouldBlock) = lock.try_lock() {
                sleep(Duration::from_millis(20)).await;
            }
        };
        if timeout(limit, locked).await.is_err() {
            fs::remove_file(&path).on("remove", &path)?;
            fail!("a MSG_PROC that an earlier daemon started is still running, and is no longer waited for");
        }
        Ok(Self { folder, lock })
    }
}

impl Drop for WorkDir {
    fn drop(&mut self) {
        // What cannot be removed only takes up room.
        for entry in
            fs::read_dir(&self.folder).into_iter().flatten().flatten().filter(|entry| entry.file_name() != "lock")
        {
            let _ = fs::remove_file(entry.path());
        }
        // Closing would not do: a process that MSG_PROC left in the background may still have the file open.
        let _ = self.lock.unlock();
    }
}

/// The last line that a run printed, ready to follow its exit status.
fn last_line(output: &File) -> String {
    let mut tail = [0; 300];
    let start = output.metadata().map_or(0, |metadata| metadata.len()).saturating_sub(tail.len() as u64);
    let length = output.read_at(&mut tail, start).unwrap_or(0);
    let text = String::from_utf8_lossy(&tail[..length]);
    text.trim().lines().next_back().map(|line| format!(" ({line})")).unwrap_or_default()
}
