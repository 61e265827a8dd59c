//! Gives messages to MSG_PROC, first come first served, and each sender's in order.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use imip_wire::Instant;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::Command;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::engine::{Job, Peers, Turn};
use super::peer::Peer;
use super::{Event, Mailslot};
use crate::error::{Error, OnFile, Result, fail};
use crate::folder::Folder;
use crate::message::Label;
use crate::name::NodeName;
use crate::note::Note;
use crate::sequencer::Way;
use crate::store::{Damaged, Store};

/// One run at a time is the rule, but a run that has taken this long no longer holds up other senders.
const HEAD_START: Duration = Duration::from_secs(1);
/// The pause after the first failure. It doubles up to T_SCN.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// How long a stopping daemon waits for a run that it has killed.
const KILL_PATIENCE: Duration = Duration::from_secs(1);

type Outcome = Result<Result<(), Damaged>>;

/// How the processing of one sender's messages stands.
#[derive(Default)]
pub(super) struct Processing {
    running: Option<Running>,
    /// Kept until it is on disk, so that a full disk does not make a message run twice.
    ended: Option<(Label, Outcome)>,
    failed: Option<Failed>,
}

struct Running {
    seq: u64,
    since: Instant,
    is_committed: bool,
    /// Dropping it kills the run.
    leash: Option<oneshot::Sender<()>>,
    /// Closed when the run has ended.
    ending: std::sync::mpsc::Receiver<()>,
}

struct Failed {
    seq: u64,
    count: u32,
    retry_at: Instant,
    cause: String,
}

impl Processing {
    pub(super) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub(super) fn trouble(&self) -> Option<&str> {
        self.failed.as_ref().map(|failed| failed.cause.as_str())
    }

    pub(super) fn end(&mut self, label: Label, outcome: Outcome) {
        if self.running.take_if(|running| running.seq == label.seq).is_some() {
            self.ended = Some((label, outcome));
        }
    }

    pub(super) fn kill(&mut self) {
        if let Some(Running { leash, ending, .. }) = self.running.take() {
            drop(leash);
            let _ = ending.recv_timeout(KILL_PATIENCE);
        }
    }

    pub(super) fn committed(&mut self) {
        self.running.iter_mut().for_each(|running| running.is_committed = true);
        self.ended = None;
    }

    pub(super) fn rolled_back(&mut self) {
        self.running.take_if(|running| !running.is_committed);
    }
}

/// Takes in the runs that have ended, and starts the next if it `may_start`.
pub(super) fn advance(turn: &mut Turn, peers: &mut Peers, may_start: bool) -> Result<()> {
    let (config, now) = (&turn.folder.config, turn.now.mono);
    let Some(command) = &config.msg_proc else { return Ok(()) };
    let (mut waiting, mut free_at) = (Vec::new(), Instant::ZERO);
    for peer in peers.values_mut() {
        conclude(turn, peer)?;
        let due = peer.due(config);
        let Processing { running, failed, .. } = &mut peer.processing;
        failed.take_if(|failed| failed.seq < due.first);
        match (running, failed) {
            (Some(running), _) => {
                free_at = free_at.max(running.since + HEAD_START);
                // It was skipped.
                running.leash.take_if(|_| running.seq < due.first);
            }
            (None, Some(failed)) if now < failed.retry_at => turn.wake_at(failed.retry_at),
            (None, _) => {
                let head = turn.store.first_message(&peer.row.name, Way::In, due)?;
                waiting.extend(head.map(|head| (head, peer)));
            }
        }
    }
    let others_wait = waiting.len() > 1;
    let Some((head, peer)) = waiting.into_iter().min_by_key(|(head, _)| head.arrival).filter(|_| may_start) else {
        return Ok(());
    };
    if now < free_at {
        turn.wake_at(free_at);
        return Ok(());
    }
    if others_wait {
        turn.wake_at(now + HEAD_START);
    }
    let ((leash, cut), (_alive, ending)) = (oneshot::channel(), std::sync::mpsc::channel());
    let running = Running { seq: head.label.seq, since: now, is_committed: false, leash: Some(leash), ending };
    peer.processing.running = Some(running);
    let task = Task {
        folder: turn.folder.clone(),
        command: command.clone(),
        sender: peer.row.name.clone(),
        label: head.label,
    };
    turn.jobs.push(Job::Process(Run { task: Box::new(task), cut, _alive }));
    Ok(())
}

fn conclude(turn: &mut Turn, peer: &mut Peer) -> Result<()> {
    let Some((label, outcome)) = peer.processing.ended.clone() else { return Ok(()) };
    let (name, seq) = (&peer.row.name, label.seq);
    // A command may have skipped it, or changed the tables, while it ran.
    let head = turn.store.first_message(name, Way::In, peer.due(&turn.folder.config))?;
    match outcome {
        _ if head.is_none_or(|head| head.label != label) => {}
        Ok(Ok(())) => {
            peer.row.counters.processed = seq;
            turn.notes.push(Note::event("PROCESSED", format!("{seq} from {name}")));
        }
        Ok(Err(damaged)) => peer.replace(turn, damaged)?,
        Err(error) => {
            let count = peer.processing.failed.as_ref().map_or(0, |failed| failed.count);
            let pause = (FIRST_PAUSE * (1 << count.min(24))).min(turn.folder.config.t_scn);
            let cause = format!(
                "message {seq} from {name}: {error}; it is tried again, or passed over with: ecs skip {name} {seq}"
            );
            turn.notes.push(Note::problem("MSG_PROC", &cause));
            turn.notes.push(Note::event("RETRY", format!("{seq} from {name} in {:.1} s", pause.as_secs_f64())));
            peer.processing.failed = Some(Failed { seq, count: count + 1, retry_at: turn.now.mono + pause, cause });
        }
    }
    Ok(())
}

/// One run of MSG_PROC.
pub(super) struct Run {
    task: Box<Task>,
    cut: oneshot::Receiver<()>,
    _alive: std::sync::mpsc::Sender<()>,
}

#[derive(Clone)]
struct Task {
    folder: Folder,
    command: String,
    sender: NodeName,
    label: Label,
}

impl Run {
    pub(super) async fn perform(self, engine: Mailslot) {
        let outcome = tokio::select! {
            outcome = self.task.perform() => outcome,
            _ = self.cut => Err(Error::new("MSG_PROC was stopped")),
        };
        engine.post(Event::Processed(self.task.sender, self.task.label, outcome));
    }
}

impl Task {
    async fn perform(&self) -> Outcome {
        let limit = self.folder.config.t_msg_proc;
        let desk = Desk::claim(self.folder.path.join("tmp").join(self.sender.as_str()), limit).await?;
        let (task, file) = (self.clone(), desk.folder.join(format!("{}.{}", self.sender, self.label.seq)));
        let written = tokio::task::spawn_blocking(move || task.write(&file).map(|outcome| outcome.map(|()| file)));
        let file = match written.await.map_err(Error::new)?? {
            Ok(file) => file,
            Err(damaged) => return Ok(Err(damaged)),
        };
        let (program, options) = self.words();
        let output = tempfile::tempfile_in(&desk.folder).on("write in", &desk.folder)?;
        let started = (|| {
            let mut command = Command::new(&program);
            command.args(options).arg(file).arg(self.sender.as_str()).arg(self.label.seq.to_string());
            command.current_dir(&self.folder.path).env("ECS_DAT_DIR", &self.folder.path).env_remove("NOTIFY_SOCKET");
            command.stdin(desk.lock.try_clone()?).stdout(output.try_clone()?).stderr(output.try_clone()?);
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
            status => fail!("MSG_PROC ended with {status}{}", last_words(&output)),
        }
    }

    fn write(&self, path: &Path) -> Outcome {
        let mut file = File::create(path).on("write", path)?;
        let store = Store::open_reader(&self.folder.path)?;
        store.read_message(&self.sender, Way::In, self.label, |data| file.write_all(data).on("write", path))
    }

    /// The program and its options. Quotes group words as in a shell, but no shell runs.
    fn words(&self) -> (PathBuf, Vec<String>) {
        let whole = self.folder.path.join(&self.command);
        if whole.is_file() {
            return (whole, Vec::new());
        }
        let mut words = shlex::split(&self.command).unwrap_or_default().into_iter();
        let program = words.next().unwrap_or_default();
        (if program.contains('/') { self.folder.path.join(program) } else { program.into() }, words.collect())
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
struct Desk {
    folder: PathBuf,
    lock: File,
}

impl Desk {
    async fn claim(folder: PathBuf, patience: Duration) -> Result<Self> {
        let path = folder.join("lock");
        fs::DirBuilder::new().recursive(true).mode(0o770).create(&folder).on("create", &folder)?;
        let lock = File::options().read(true).append(true).create(true).open(&path).on("create", &path)?;
        let locked = async {
            while let Err(TryLockError::WouldBlock) = lock.try_lock() {
                sleep(Duration::from_millis(20)).await;
            }
        };
        if timeout(patience, locked).await.is_err() {
            fs::remove_file(&path).on("remove", &path)?;
            fail!("a MSG_PROC that an earlier daemon started is still running, and is no longer waited for");
        }
        Ok(Self { folder, lock })
    }
}

impl Drop for Desk {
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
fn last_words(output: &File) -> String {
    let mut tail = [0; 300];
    let start = output.metadata().map_or(0, |metadata| metadata.len()).saturating_sub(tail.len() as u64);
    let length = output.read_at(&mut tail, start).unwrap_or(0);
    let text = String::from_utf8_lossy(&tail[..length]);
    text.trim().lines().next_back().map(|line| format!(" ({line})")).unwrap_or_default()
}
