//! The daemon: one thread that owns the database, and tasks around it for everything that waits.
//!
//! The [`engine`] works in turns. It handles all waiting events in one transaction, and sends the answers only after
//! the commit. So all messages that arrive during one sync share the next.
//!
//! Each module uses only those in the rows below it:
//!
//! | modules | what they do |
//! |---|---|
//! | `engine`, `mux`, `watch` | run the main loop, and feed it with each `event` |
//! | `state` | holds what lasts from turn to turn, and runs a turn's steps in order |
//! | `inbound`, `mids`, `schedule` | are those steps: partners' packets, mids' requests, and the start of jobs |
//! | `peer` | holds one partner's row, sequencer and keys |
//! | `turn` | collects a turn's log entries, jobs and deadline |
//! | `processing`, `run`, `backup`, `call` | are the jobs and the requests themselves |

mod backup;
mod call;
mod engine;
mod event;
mod inbound;
mod mids;
mod mux;
mod peer;
mod processing;
mod run;
mod schedule;
mod state;
mod turn;
mod watch;

use std::time::Duration;

use tokio::sync::oneshot;

use self::engine::Engine;
use self::event::{Event, EventSender};
use crate::error::{Error, Result, fail};
use crate::folder::{Folder, Lock};

/// How long the last answers may take to reach the mux.
const CLOSING: Duration = Duration::from_secs(2);

/// A daemon that is yet to be started.
#[derive(Debug)]
pub struct Launch {
    pub(crate) folder: Folder,
    /// `ecs start` ran it, so nobody reads its standard error.
    pub(crate) is_detached: bool,
}

/// A running daemon.
#[derive(Debug)]
pub struct Daemon {
    engine: EventSender,
    ending: oneshot::Receiver<Result<()>>,
}

impl Launch {
    /// Starts the daemon on the current tokio runtime. It needs no mux yet.
    pub fn start(self) -> Result<Daemon> {
        let Self { folder, is_detached } = self;
        folder.refuse_if_off()?;
        let Some(lock) = Lock::acquire(&folder.path)? else {
            fail!("another ecs is running on {}; see: ecs state", folder.path.display());
        };
        if is_detached {
            rustix::process::setsid().map_err(|error| Error::new(format!("cannot leave the terminal: {error}")))?;
        }
        let (events_tx, inbox) = EventSender::channel();
        let mut engine = Engine::new(folder.clone(), lock, events_tx.clone(), !is_detached)?;
        if let Err(error) = watch::start(&folder.path, events_tx.clone()) {
            engine.warn("WATCH", &format!("{error}; commands take effect within a second rather than at once"));
        }
        tokio::spawn(mux::serve(folder, events_tx.clone()));
        let (ended, ending) = oneshot::channel();
        let runtime = tokio::runtime::Handle::current();
        let thread = std::thread::Builder::new().name("ecs-engine".to_owned()).spawn(move || {
            let (outcome, client) = engine.run(&inbox);
            if let Some(client) = client {
                runtime.block_on(client.drain(CLOSING));
            }
            // The lock goes last, so that `ecs stop` returns only when the mux has lost this mid.
            drop(engine);
            let _ = ended.send(outcome);
        });
        thread.map_err(|error| Error::new(format!("cannot start a thread: {error}")))?;
        Ok(Daemon { engine: events_tx, ending })
    }
}

impl Daemon {
    /// Asks it to stop. A running MSG_PROC gets 10 s to end.
    pub fn stop(&self) {
        self.engine.post(Event::Stop);
    }

    /// Returns once the main loop has come round, or has ended.
    pub async fn ping(&self) {
        let (pong, answer) = oneshot::channel();
        self.engine.post(Event::Ping(pong));
        let _ = answer.await;
    }

    /// Waits until it has stopped. Safe to cancel, but not to call again once it has returned.
    pub async fn ended(&mut self) -> Result<()> {
        (&mut self.ending).await.unwrap_or_else(|_| Err(Error::new("the main loop has crashed")))
    }
}
