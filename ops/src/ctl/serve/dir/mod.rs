//! `serve --dir`: answers with files, and cleans them from the caches when they change.

mod folder;
mod owed;
mod served;
mod watch;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use imip_client::{Client, Request, Response};
use imip_wire::{Failure, Pattern};
use tokio::sync::mpsc;
use tokio::sync::watch::{Receiver, Sender, channel};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{Instant, sleep_until};

use self::owed::Owed;
use self::served::Served;
use self::watch::{Part, Watch};
use super::FAILED;
use crate::exit::Stop;

pub(super) struct Dir {
    root: Arc<Path>,
    cache_for: Duration,
    max_body: usize,
    state: Receiver<WatchState>,
    served: Arc<Served>,
}

/// The half of a [`Dir`] that sends its cleans.
pub(super) struct Cleaner {
    watch: Watch,
    state: Sender<WatchState>,
    served: Arc<Served>,
}

#[derive(Default)]
struct WatchState {
    /// Every change seen so far has had its clean confirmed.
    settled: bool,
    unwatched: Vec<Part>,
}

impl Dir {
    pub(super) fn open(root: PathBuf, cache_for: Duration, max_body: usize) -> Result<(Self, Cleaner), Stop> {
        let shown = root.display();
        root.read_dir()
            .map_err(|error| Stop::Failed(format!("cannot serve {shown}: {error}; --dir names a folder")))?;
        let watch = Watch::new(&root).map_err(|error| {
            Stop::Failed(format!("cannot watch {shown}: {error}; raise fs.inotify.max_user_instances"))
        })?;
        let (sender, state) = channel(WatchState { settled: false, unwatched: watch.unwatched().to_vec() });
        let served = Arc::new(Served::new(root.clone()));
        let cleaner = Cleaner { watch, state: sender, served: served.clone() };
        Ok((Self { root: root.into(), cache_for, max_body, state, served }, cleaner))
    }

    pub(super) async fn answer(&self, request: &Request) -> Result<Response, Failure> {
        let (root, identifier, max_body) = (self.root.clone(), request.identifier().to_owned(), self.max_body);
        let contents = spawn_blocking(move || folder::read(&root, &identifier, max_body)).await;
        let contents = contents.map_err(|error| FAILED.because(error.to_string()))??;
        let file: Part = request.identifier().split(' ').skip(1).map(str::to_owned).collect();
        // A file whose change could go unnoticed is not cached.
        let is_watched =
            contents.has_one_name && !self.state.borrow().unwatched.iter().any(|part| file.starts_with(part));
        let is_watched = is_watched && self.served.record(file, contents.stamp, Instant::now() + self.cache_for);
        Ok(super::response(contents.bytes, if is_watched { self.cache_for } else { Duration::ZERO }, &[]))
    }

    /// Waits until no clean is owed.
    pub(super) async fn settled(&self) {
        // Fails only once the cleaner has ended, and then there is nothing to wait for.
        let _ = self.state.clone().wait_for(|state| state.settled).await;
    }
}

impl Cleaner {
    /// Runs until the folder can no longer be watched.
    pub(super) async fn run(mut self, client: Client) -> io::Error {
        let (mut owed, mut cleans) = (Owed::default(), JoinSet::new());
        let (report, mut changed_files) = mpsc::channel(1);
        tokio::spawn(self.served.clone().recheck(report));
        // Nobody knows what changed while this program was not running.
        owed.changed(Part::new(), Instant::now());
        loop {
            while let Some((part, attempt)) = owed.take_due(Instant::now()) {
                self.served.forget(&part);
                let client = client.clone();
                cleans.spawn(async move { (clean(&client, &part).await, part, attempt) });
            }
            let unwatched = self.watch.unwatched().to_vec();
            self.state.send_replace(WatchState { settled: owed.is_settled(), unwatched });
            let next_due = owed.next_due();
            tokio::select! {
                changes = self.watch.changes() => match changes {
                    Ok(parts) => parts.into_iter().for_each(|part| owed.changed(part, Instant::now())),
                    Err(error) => return error,
                },
                Some(file) = changed_files.recv() => owed.changed(file, Instant::now()),
                Some(Ok((confirmed, part, attempt))) = cleans.join_next() => {
                    owed.answered(part, attempt, confirmed, Instant::now());
                }
                () = sleep_until(next_due.unwrap_or_else(Instant::now)), if next_due.is_some() => {}
            }
        }
    }
}

async fn clean(client: &Client, part: &Part) -> bool {
    let pattern = Pattern::new("object", &format!("{} {}", client.server().deployment, part.join(" ")), "");
    let outcome = client.clean(pattern.clone()).await;
    match &outcome {
        Ok(()) => tracing::debug!(%pattern, "cleaned"),
        Err(error) => tracing::warn!(%pattern, %error, "a clean is not confirmed, and will be sent again"),
    }
    outcome.is_ok()
}
