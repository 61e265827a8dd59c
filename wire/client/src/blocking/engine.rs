//! The runtime behind a blocking client, and the threads that run it when no caller does.

use std::collections::BTreeMap;
use std::mem::MaybeUninit;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use imip_wire::Pattern;
use tokio::runtime::Runtime;
use tokio::time::{sleep, timeout};

use crate::driver::REPORT_INTERVAL;
use crate::{Client, Error, Options};

/// How long the housekeeper runs the client's task before it looks for further work, at first and later.
const FIRST_SLICE: Duration = Duration::from_millis(2);
const LATER_SLICE: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(super) struct Engine {
    client: Client,
    /// `None` only while it is dropped.
    runtime: Option<Arc<Runtime>>,
    threads: Mutex<Threads>,
    /// The process that connected.
    process: u32,
}

#[derive(Debug, Default)]
struct Threads {
    /// Runs the client's task all the time.
    background: Option<JoinHandle<()>>,
    /// Runs it briefly each second, and for as long as a call has left work behind. The rest of the time, callers do
    /// their own I/O.
    housekeeper: Option<JoinHandle<()>>,
}

impl Engine {
    pub(super) fn start(connect: impl FnOnce(&Runtime) -> Result<Client, Error>) -> Result<Self, Error> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::System)?;
        let client = connect(&runtime)?;
        Ok(Self { client, runtime: Some(Arc::new(runtime)), threads: Mutex::default(), process: std::process::id() })
    }

    pub(super) fn start_lazily(options: Options) -> Result<Self, Error> {
        Self::start(|runtime| {
            let _context = runtime.enter();
            options.connect_lazily()
        })
    }

    #[inline]
    pub(super) fn client(&self) -> &Client {
        &self.client
    }

    pub(super) fn block_on<F: Future>(&self, future: F) -> F::Output {
        let output = self.runtime().block_on(future);
        self.delegate_leftovers();
        output
    }

    pub(super) fn run_in_background(&self) -> Result<(), Error> {
        let mut threads = self.threads();
        if threads.background.is_none() {
            threads.background = Some(self.spawn(|runtime, client| runtime.block_on(client.closed()))?);
        }
        Ok(())
    }

    /// Makes sure that some thread reports local hits, and finishes what no caller waits for.
    pub(super) fn delegate_leftovers(&self) {
        let (shared, mut threads) = (self.client.shared(), self.threads());
        if threads.background.is_some() {
            return;
        }
        let has_work = shared.exchange().has_background_work();
        if threads.housekeeper.is_none() && (has_work || shared.local.has_copies()) {
            // Without a thread, the work waits for the next call, which tries again.
            threads.housekeeper = self.spawn(keep_house).ok();
        }
        if let Some(housekeeper) = threads.housekeeper.as_ref().filter(|_| has_work) {
            housekeeper.thread().unpark();
        }
    }

    fn spawn(&self, run: fn(&Runtime, &Client)) -> Result<JoinHandle<()>, Error> {
        let (runtime, client) = (self.runtime().clone(), self.client.clone());
        spawn_without_signals(move || run(&runtime, &client)).map_err(Error::System)
    }

    fn runtime(&self) -> &Arc<Runtime> {
        self.runtime.as_ref().unwrap_or_else(|| unreachable!("the runtime is taken only when the engine is dropped"))
    }

    fn threads(&self) -> MutexGuard<'_, Threads> {
        self.threads.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Starts a thread with all signals blocked. Otherwise it could take one that the program means to `sigwait` for.
#[expect(unsafe_code, reason = "only the C library can set a thread's signal mask")]
fn spawn_without_signals(run: impl FnOnce() + Send + 'static) -> std::io::Result<JoinHandle<()>> {
    let (mut all, mut own) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each call initializes the set that the next reads, and none can fail with these arguments.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), own.as_mut_ptr());
    }
    let thread = thread::Builder::new().name("imip-client".into()).spawn(run);
    // SAFETY: `own` was initialized above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, own.as_ptr(), std::ptr::null_mut()) };
    thread
}

fn keep_house(runtime: &Runtime, client: &Client) {
    let has_work = || client.shared().exchange().has_background_work();
    while !client.shared().exchange().is_closed() {
        thread::park_timeout(REPORT_INTERVAL);
        runtime.block_on(async {
            sleep(FIRST_SLICE).await;
            while has_work() && timeout(LATER_SLICE, client.closed()).await.is_err() {}
        });
    }
    runtime.block_on(client.closed());
}

impl Drop for Engine {
    fn drop(&mut self) {
        let Threads { background, housekeeper } =
            std::mem::take(self.threads.get_mut().unwrap_or_else(PoisonError::into_inner));
        if self.process != std::process::id() {
            // A forked child has none of the threads, and shares its event queue and its socket with the parent.
            return std::mem::forget((self.client.clone(), self.runtime.take(), background, housekeeper));
        }
        self.client.shared().close();
        // Waiting for the threads lets the last answers and the last report out before the process can exit.
        for thread in background.into_iter().chain(housekeeper).filter(|it| it.thread().id() != thread::current().id())
        {
            thread.thread().unpark();
            let _ = thread.join();
        }
        // Unlike dropping the runtime, this is allowed inside an async task.
        if let Some(runtime) = self.runtime.take().and_then(Arc::into_inner) {
            runtime.shutdown_background();
        }
    }
}

/// Goes on trying the cleans of a client that has ended. One client for each socket does that for the whole process.
pub(crate) fn adopt_cleans(options: &Options, cleans: Vec<Pattern>) {
    /// The key has the process's id, since a forked child cannot use its parent's clients.
    static RETRIERS: Mutex<BTreeMap<(u32, PathBuf), Engine>> = Mutex::new(BTreeMap::new());
    let options = options.clone().local_cache_bytes(0);
    let adopt = move || {
        let mut retriers = RETRIERS.lock().unwrap_or_else(PoisonError::into_inner);
        let key = (std::process::id(), options.socket.clone());
        if !retriers.contains_key(&key) {
            match Engine::start_lazily(options) {
                Ok(retrier) => retriers.insert(key.clone(), retrier),
                Err(error) => return tracing::error!("{} cleans are lost: {error}", cleans.len()),
            };
        }
        retriers[&key].client.shared().retry_cleans(cleans);
        retriers[&key].delegate_leftovers();
    };
    // The caller may be a runtime that is shutting down, inside which no other can be started.
    if let Err(error) = spawn_without_signals(adopt) {
        tracing::error!("cleans that no mux has taken are lost, since no thread can be started: {error}");
    }
}
