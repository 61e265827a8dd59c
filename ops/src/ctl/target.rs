//! Whom a command talks to: the mux on this server, or a hub.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use imip_client::{Client, Options};
use imip_link::{Connection, Credentials, Role};
use imip_wire::{Address, Failure, Kind, Message};
use tokio::time::timeout;

use crate::exit::Stop;
use crate::settings::value;

// These flags may stand before a command or after it. They are not clap's global flags, because `ca` has a `--hub` of
// its own, and because a command's help should list only the flags that it uses.

#[derive(Args, Clone, Debug)]
pub(super) struct MuxTarget {
    /// The mux's Unix socket [env: IMIP_SOCKET]
    #[arg(long, value_name = "PATH")]
    pub(super) socket: Option<PathBuf>,
}

#[derive(Args, Clone, Debug)]
pub(super) struct HubTarget {
    /// A hub's address; of several, the first that answers is used [env: IMIP_HUB]
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = value::dial_address)]
    pub(super) hub: Vec<Address>,
    /// The folder that `imipctl ca issue --admin` made [env: IMIP_IDENTITY]
    #[arg(long, value_name = "DIR")]
    pub(super) identity: Option<PathBuf>,
}

/// An operator's link to a hub.
pub(super) struct Admin {
    pub(super) connection: Connection,
    pub(super) credentials: Credentials,
    pub(super) address: Address,
    pub(super) last_ref: u64,
}

/// For a command that works through either.
pub(super) enum Target {
    Mux(PathBuf),
    Hub(HubTarget),
}

impl MuxTarget {
    pub(super) fn or(self, outer: Self) -> Self {
        Self { socket: self.socket.or(outer.socket) }
    }

    pub(super) fn socket(&self) -> Result<&Path, Stop> {
        self.socket.as_deref().ok_or_else(|| Stop::usage("no mux is named; add --socket PATH or set IMIP_SOCKET"))
    }
}

/// Connects as a mid. A mux that is frozen still takes connections, hence the `limit`.
pub(super) async fn connect(options: Options, limit: Duration) -> Result<Client, Stop> {
    let connected = timeout(limit, options.connect()).await;
    connected
        .map_err(|_| Stop::Failed(format!("the mux has not answered in {limit:?}; see its log")))?
        .map_err(Stop::failed)
}

impl HubTarget {
    pub(super) fn or(self, outer: Self) -> Self {
        Self { hub: if self.hub.is_empty() { outer.hub } else { self.hub }, identity: self.identity.or(outer.identity) }
    }

    pub(super) async fn dial(&self) -> Result<Admin, Stop> {
        if self.hub.is_empty() {
            return Err(Stop::usage(
                "no hub is named; add --hub ADDR and --identity DIR, or set IMIP_HUB and IMIP_IDENTITY",
            ));
        }
        let identity = self.identity.as_ref().ok_or_else(|| {
            Stop::usage("a hub needs an admin identity; add --identity DIR, made by imipctl ca issue --admin")
        })?;
        let credentials = Credentials::load_as(identity, Role::Admin).map_err(Stop::failed)?;
        let mut failures = Vec::new();
        for address in &self.hub {
            match Connection::dial(address, &credentials, None).await {
                Ok(connection) => return Ok(Admin { connection, credentials, address: address.clone(), last_ref: 0 }),
                Err(error) => failures.push(format!("cannot reach a hub at {address}: {error}")),
            }
        }
        Err(Stop::Failed(failures.join("; ")))
    }

    /// Dials, asks one thing, and hangs up.
    pub(super) async fn call(&self, question: Message, limit: Duration) -> Result<Message, Stop> {
        let mut admin = self.dial().await?;
        let answer = admin.call(question, limit).await;
        admin.connection.close().await;
        answer
    }
}

impl Admin {
    /// The answer to `question`, unless that is an `error`.
    pub(super) async fn call(&mut self, question: Message, limit: Duration) -> Result<Message, Stop> {
        self.last_ref += 1;
        let exchange = async {
            self.connection.send(&question.asking(self.last_ref)).await?;
            loop {
                let message = self.connection.receive().await?;
                // An error that answers nothing is about the link itself.
                if message.answers().map_or(message.kind == Kind::Error, |number| number == self.last_ref) {
                    return Ok::<_, std::io::Error>(message);
                }
            }
        };
        let address = &self.address;
        match timeout(limit, exchange).await {
            Ok(Ok(answer)) if answer.kind == Kind::Error => Err(Stop::failed(Failure::from_message(&answer))),
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(error)) => Err(Stop::Failed(format!("lost the hub at {address}: {error}"))),
            Err(_) => Err(Stop::Failed(format!("the hub at {address} has not answered in {limit:?}; see its log"))),
        }
    }
}
