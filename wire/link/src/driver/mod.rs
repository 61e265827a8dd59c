//! Runs a [`Machine`] on tokio.
//!
//! Each link has one task. It reads all that has arrived, gives it to the machine, and queues what the machine sends
//! for the tasks of the other links, which then write all that is queued at once. By default all of this happens on one
//! thread, so a request costs no hand-over, and no task, timer or stream of its own.

mod budget;
mod busy_poll;
mod config;
mod core;
mod link;
mod link_state;
mod reader;
mod send_queue;
mod shared;
mod trace;
mod writer;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use imip_wire::Now;
use imip_wire::machine::{Event, Machine};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;

use self::core::{Core, IoTask};
use crate::clock;
use crate::error::SetupError;
use crate::identity::Credentials;
use crate::network::Dialler;
use crate::state::StateFolder;
use budget::MemoryBudget;
use config::InputRules;
pub use config::{DriverConfig, QueueLimits};
use shared::Shared;

/// The longest sleep. Tokio's timers stop while the computer is suspended and the machine's clock does not, so a
/// deadline could otherwise be missed by the length of a suspend.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);
/// After this many polls of busy tasks, the runtime looks for new input.
const EVENT_INTERVAL: u32 = 16;
/// At exit, the time that QUIC gets to tell peers that their connections are closed.
const LAST_PACKETS: Duration = Duration::from_millis(5);

/// A machine with its sockets, its state folder and a runtime of its own. Make it and run it outside of any other.
pub struct Driver<M> {
    handle: Handle<M>,
    main_loop: MainLoop<M>,
    runtime: Runtime,
}

impl<M: Machine + Send + 'static> Driver<M> {
    /// Sets everything up.
    pub fn new(config: DriverConfig, machine: M) -> Result<Self, SetupError> {
        let threads = config.threads.max(1);
        let mut builder = if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
        builder.worker_threads(threads).event_interval(EVENT_INTERVAL).enable_all();
        let runtime = builder.build().map_err(SetupError::Runtime)?;

        let DriverConfig { mid_limits, daemon_limits, stall_timeout, busy_poll, .. } = config;
        let (rearm, (io_sender, io_tasks)) = (Arc::new(Notify::new()), mpsc::unbounded_channel());
        let (limits, budget) = (config.queue_limits, MemoryBudget::new(config.arriving_bytes));
        let core = Core::new(machine, config.credentials, limits, budget, rearm.clone(), io_sender);
        let rules = InputRules { mid_limits, daemon_limits, stall_timeout, busy_poll };
        let shared = Arc::new(Shared { core: Mutex::new(core), rules, table: config.table.map(Arc::new) });

        let entered = runtime.enter();
        let opened = {
            let shared = shared.clone();
            move |established| link::start(&shared, established, None)
        };
        let mut services: Vec<Service> = vec![Box::pin(keep_time(shared.clone(), rearm))];
        if let Some(listener) = config.network {
            let shared = shared.clone();
            let serving = listener.serve(move || shared.lock().credentials(), opened.clone());
            services.push(Box::pin(serving.map_err(SetupError::Runtime)?));
        }
        if let Some(listener) = config.local {
            services.push(Box::pin(listener.serve(opened).map_err(SetupError::Runtime)?));
        }
        if config.report_cpu_load {
            services.push(Box::pin(report_cpu_load(shared.clone(), threads)));
        }
        drop(entered);

        let (dialler, state) = (Dialler::new(config.transport, config.resolver), Arc::new(config.state));
        let handle = Handle { shared: shared.clone(), runtime: runtime.handle().clone() };
        Ok(Self { handle, main_loop: MainLoop { shared, services, io_tasks, dialler, state }, runtime })
    }

    /// A way to reach the machine while it runs.
    pub fn handle(&self) -> Handle<M> {
        self.handle.clone()
    }

    /// Where the owner can spawn tasks of its own, such as for signals and metrics. They end with [`Self::run`].
    pub fn runtime(&self) -> &tokio::runtime::Handle {
        self.runtime.handle()
    }

    /// Blocks until the machine has exited, its links are closed and its last save is done.
    pub fn run(self) {
        self.runtime.block_on(self.main_loop.run());
        self.runtime.shutdown_timeout(Duration::from_secs(1));
    }
}

type Service = std::pin::Pin<Box<dyn Future<Output = ()> + Send>>;

struct MainLoop<M> {
    shared: Arc<Shared<M>>,
    /// What runs until the machine exits: the listeners and the clocks.
    services: Vec<Service>,
    /// Needs no bound of its own, because the machine limits how many dials and saves it starts.
    io_tasks: mpsc::UnboundedReceiver<IoTask>,
    dialler: Arc<Dialler>,
    state: Arc<StateFolder>,
}

impl<M: Machine + Send + 'static> MainLoop<M> {
    async fn run(mut self) {
        let (mut tasks, mut saving) = (JoinSet::from_iter(self.services), None);
        while let Some(io_task) = self.io_tasks.recv().await {
            while tasks.try_join_next().is_some() {}
            let shared = self.shared.clone();
            match io_task {
                IoTask::Dial(dial, address) => {
                    let (dialler, credentials) = (self.dialler.clone(), shared.lock().credentials());
                    tasks.spawn(async move {
                        match dialler.dial(&address, &credentials).await {
                            Ok(established) => link::start(&shared, established, Some(dial)),
                            Err(error) => shared.lock().tell(Event::DialFailed(dial, error)),
                        }
                    });
                }
                IoTask::Save(contents) => saving = Some(tokio::spawn(save(shared, self.state.clone(), contents))),
                IoTask::Exit => tasks.shutdown().await,
                IoTask::Stop => break,
            }
        }
        if let Some(saving) = saving {
            let _ = saving.await;
        }
        tokio::time::sleep(LAST_PACKETS).await;
    }
}

async fn save<M: Machine>(shared: Arc<Shared<M>>, state: Arc<StateFolder>, contents: Vec<u8>) {
    let saving = tokio::task::spawn_blocking(move || {
        state.save(&contents).map_err(|error| format!("cannot write {}: {error}", state.file().display()))
    });
    let outcome = saving.await.unwrap_or_else(|error| Err(error.to_string()));
    shared.lock().tell(Event::Saved(outcome));
}

async fn keep_time<M: Machine>(shared: Arc<Shared<M>>, rearm: Arc<Notify>) {
    loop {
        let deadline = shared.lock().on_timer();
        let _ = tokio::time::timeout((deadline - clock::now().mono).min(LONGEST_SLEEP), rearm.notified()).await;
        // After this process was paused, links read what arrived meanwhile before the timer can find their peers
        // silent.
        tokio::task::yield_now().await;
    }
}

async fn report_cpu_load<M: Machine>(shared: Arc<Shared<M>>, threads: usize) {
    loop {
        let (start, used_before) = (clock::now().mono, clock::cpu_time());
        tokio::time::sleep(Duration::from_secs(1)).await;
        let share = clock::cpu_time().saturating_sub(used_before).div_duration_f64(clock::now().mono - start);
        shared.lock().tell(Event::CpuLoad(((100.0 * share / threads as f64) as u32).min(100)));
    }
}

/// Reaches a [`Driver`]'s machine from any thread or runtime.
pub struct Handle<M> {
    shared: Arc<Shared<M>>,
    runtime: tokio::runtime::Handle,
}

impl<M> Clone for Handle<M> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone(), runtime: self.runtime.clone() }
    }
}

impl<M: Machine + Send + 'static> Handle<M> {
    /// Runs `work` on the machine, then carries out the actions that it has caused. `None` once the driver has stopped.
    ///
    /// The work waits its turn among the driver's own tasks, so an answer also shows that the driver is alive.
    pub async fn with<R: Send + 'static>(&self, work: impl FnOnce(&mut M, Now) -> R + Send + 'static) -> Option<R> {
        let shared = self.shared.clone();
        self.runtime.spawn(async move { shared.lock().with(work) }).await.ok()
    }

    /// Asks the machine to drain and stop.
    pub fn terminate(&self) {
        self.shared.lock().tell(Event::Terminate);
    }

    /// Uses these credentials for every handshake from now on. Open links stay, unless their peer is now revoked.
    pub fn set_credentials(&self, credentials: Credentials) -> Result<(), SetupError> {
        self.shared.lock().set_credentials(credentials)
    }

    /// The credentials in use.
    pub fn credentials(&self) -> Credentials {
        self.shared.lock().credentials()
    }
}
