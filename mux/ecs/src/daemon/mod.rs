//! The daemon: one thread that owns the database, and tasks around it for everything that waits.
//!
//! The [`engine`] works in turns. It takes all events that have piled up, handles them in one transaction, and only
//! after the commit lets out the answers. So a sync is shared by as many messages as came during the one before.

mod backup;
mod engine;
mod inbound;
mod mids;
mod msg_proc;
mod mux;
mod peer;
mod run;
mod turn;
mod watch;

use std::sync::mpsc;
use std::time::Duration;

use imip_client::{Client, Failure, Request, Responder, Response, ServerId};
use imip_wire::Instant;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use self::engine::Engine;
use crate::error::{Error, Result, fail};
use crate::folder::{Folder, Lock};
use crate::message::{Label, Tag};
use crate::name::NodeName;
use crate::store::Damaged;

/// How long the last answers may take to reach the mux.
const CLOSING: Duration = Duration::from_secs(2);

/// What the engine is told. The mid's capacity, the windows and one job of each kind for a partner bound their number.
enum Event {
    Called(Call),
    /// The outcome of a packet that was sent to a partner.
    Answered(NodeName, Tag, Result<Response, Failure>),
    /// MSG_PROC has ended.
    Processed(NodeName, Label, run::Outcome),
    /// `in_bck` has a partner's messages up to this one.
    Copied(NodeName, Result<Result<u64, Damaged>>),
    /// The mux is there, on this server, or why it is not.
    Linked(Result<(Client, ServerId), String>),
    /// Something in the folder has changed.
    Touched,
    Ping(oneshot::Sender<()>),
    Stop,
}

/// A request in hand.
struct Call {
    verb: Verb,
    request: Request,
    responder: Responder,
    arrived: Instant,
    /// Set during a turn and sent after its commit. A call without one waits for a later turn.
    answer: Option<Result<Response, Failure>>,
    _memory: OwnedSemaphorePermit,
}

/// The request types. Each is followed by `:MARK:NODE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verb {
    Packet,
    Send,
    Take,
    Read,
    Ack,
}

impl Verb {
    const ALL: [Self; 5] = [Self::Packet, Self::Send, Self::Take, Self::Read, Self::Ack];

    fn request_type(self, folder: &Folder, node: &NodeName) -> String {
        let word = match self {
            Self::Packet => "ecs",
            Self::Send => "ecs_send",
            Self::Take => "ecs_take",
            Self::Read => "ecs_read",
            Self::Ack => "ecs_ack",
        };
        format!("{word}:{}:{node}", folder.config.mail_mrk)
    }
}

/// The way to the engine.
#[derive(Clone, Debug)]
struct EventSender(mpsc::Sender<Event>);

impl EventSender {
    fn post(&self, event: Event) {
        // Once the engine has ended, nothing is left to do about any event.
        let _ = self.0.send(event);
    }
}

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
        let (events, inbox) = mpsc::channel();
        let events_tx = EventSender(events);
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
