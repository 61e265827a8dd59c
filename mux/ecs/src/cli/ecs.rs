//! The command line of `ecs`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{CommandFactory, Parser, Subcommand};

use super::console::Console;
use super::init::Init;
use super::keys::KeyCommand;
use super::node::{Node, Place};
use super::{archive, control, mailboxes, repair, state};
use crate::daemon::Launch;
use crate::error::{Error, Result};
use crate::folder::Folder;
use crate::message::Span;
use crate::name::NodeName;

const EXAMPLE: &str = "\
Example:
  export ECS_DAT_DIR=/var/lib/ecs
  ecs init AA --socket /run/imip/mux.sock
  ecstool -a BB vic/adm1
  ecs start
  ecstool -s letter.txt BB";

/// Run and look after an ECS node, which exchanges durable, ordered, encrypted messages with other nodes
#[derive(Parser, Debug)]
#[command(name = "ecs", version, after_help = EXAMPLE)]
pub struct Ecs {
    /// Print nothing but errors; for scripts, which read the exit status
    #[arg(short, long, global = true)]
    silent: bool,
    #[command(flatten)]
    place: Place,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand, Debug)]
#[command(rename_all = "snake_case")]
enum Command {
    /// Write a first ecs.cfg
    #[command(after_help = "Example:\n  ecs init AA --socket /run/imip/mux.sock --msg-proc /opt/app/process")]
    Init(Init),
    /// Start the daemon in the background
    #[command(visible_alias = "b")]
    #[command(after_help = "Example:\n  ecs start --dat-dir /var/lib/ecs")]
    Start,
    /// Stop the daemon, and wait until it has ended
    #[command(visible_alias = "e")]
    #[command(after_help = "Example:\n  ecs -s stop")]
    Stop,
    /// Show the daemon and the partners; exit 0 only if the daemon runs and does not hang
    #[command(visible_alias = "s")]
    #[command(after_help = "Example:\n  ecs -s state || ecs start")]
    State {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show the state, anew each second
    #[command(visible_alias = "m")]
    #[command(after_help = "Example:\n  ecs mon")]
    Mon,
    /// Run the daemon in the foreground, as systemd does
    #[command(after_help = "Example:\n  ecs run --dat-dir /var/lib/ecs")]
    Run {
        /// Leave the terminal, as ecs start asks
        #[arg(long, hide = true)]
        detached: bool,
    },
    /// Send a file; exit 0 once it is on disk, whether or not the daemon runs
    #[command(aliases = ["ecs_send_msg", "send-msg", "send"])]
    #[command(after_help = "Example:\n  ecs send_msg letter.txt BB")]
    SendMsg {
        /// The message, up to 1 GiB; - for standard input
        file: PathBuf,
        /// The partner
        node: NodeName,
        /// Accepted and ignored
        flags: Vec<String>,
    },
    /// Ask a partner to send messages again
    #[command(aliases = ["ecs_resend_req", "resend-req"])]
    #[command(after_help = "Example:\n  ecs resend_req BB 7-12")]
    ResendReq {
        /// The partner
        node: NodeName,
        /// Numbers and ranges, such as 7 or 7-12,15
        #[arg(value_name = "SEQ", required = true, value_delimiter = ',')]
        spans: Vec<Span>,
    },
    /// Move the logs and the processed messages into archive/; the daemon must be stopped
    #[command(alias = "ecs_archive")]
    #[command(after_help = "Example:\n  ecs archive -X /second_disk/ecs_arc.tar")]
    Archive {
        /// Then write all of archive/ to this tar file or device, and count the messages as backed up
        #[arg(short = 'X', long = "external", value_name = "FILE")]
        external: Option<PathBuf>,
        /// Count the messages as backed up, since that was done by other means
        #[arg(short = 'Y', long = "backed-up", conflicts_with = "external")]
        backed_up: bool,
    },
    /// Send MSG_ACK for the messages that are processed and backed up
    #[command(aliases = ["ecs_ack_all", "ack-all"])]
    #[command(after_help = "Example:\n  ecs archive -Y && ecs ack_all")]
    AckAll,
    /// Remove acknowledged messages from the out-mailboxes, all but the last ACK_THRES
    #[command(aliases = ["ecs_clean_outboxes", "clean-outboxes"])]
    #[command(after_help = "Example:\n  ecs clean_outboxes")]
    CleanOutboxes,
    /// List the mailboxes, list one, or show one of its entries
    #[command(alias = "mailbox")]
    #[command(after_help = "Example:\n  ecs mbox in BB:17")]
    Mbox {
        /// in, active, store, trash, out or out_NODE
        mailbox: Option<String>,
        /// As the mailbox's list has it in the first column
        entry: Option<String>,
        /// Delete all that is in trash, out or store
        #[arg(long, requires = "mailbox", conflicts_with = "entry")]
        empty: bool,
    },
    /// Pass over a message that the application cannot process
    #[command(after_help = "Example:\n  ecs skip BB 17")]
    Skip {
        /// Its sender
        node: NodeName,
        /// Its number, which must be the next to be processed [default: that one]
        seq: Option<u64>,
    },
    /// Get in step with a partner again, giving up messages that one side waits for and the other has lost
    #[command(after_help = "Example:\n  ecs resync BB")]
    Resync {
        /// The partner
        node: NodeName,
    },
    /// Make, import, export and list OpenPGP keys
    #[command(subcommand)]
    #[command(after_help = "Example:\n  ecs key new && ecs key export > AA.asc")]
    Key(KeyCommand),
}

/// How a command of `ecs` that did not fail ends.
#[derive(Debug)]
pub enum Ending {
    /// Exit 0.
    Done,
    /// `ecs state` found no daemon or one that hangs, and has said so: exit 1.
    NotRunning,
    /// `ecs run`: the caller, which owns the signals, starts the daemon.
    Run(Box<Launch>),
}

impl Ecs {
    /// This process's arguments. When it is called through a link such as `ecs_archive`, that is its command.
    pub fn arguments() -> Vec<OsString> {
        let mut arguments: Vec<OsString> = std::env::args_os().collect();
        let name = arguments.first().and_then(|path| Path::new(path).file_name()?.to_str());
        if let Some(name) =
            name.filter(|name| name.starts_with("ecs_") && Self::command().find_subcommand(name).is_some())
        {
            let command = name.into();
            arguments.splice(..1, ["ecs".into(), command]);
        }
        arguments
    }

    /// Carries out the command.
    pub fn execute(self) -> Result<Ending, Error> {
        let console = Console::new("ecs", self.silent);
        self.dispatch(&console).or_else(|error| if console.is_closed() { Ok(Ending::Done) } else { Err(error) })
    }

    fn dispatch(self, console: &Console) -> Result<Ending> {
        let path = self.place.path();
        let folder = || Folder::open(&path).inspect(|folder| console.warn_of_config(folder));
        let node = |origin| Node::open(folder()?, origin, console);
        match self.command {
            Command::Run { detached } => {
                return Ok(Ending::Run(Box::new(Launch { folder: Folder::open(&path)?, is_detached: detached })));
            }
            Command::State { json } => {
                return Ok(if state::show(&node("ecs")?, json)? { Ending::Done } else { Ending::NotRunning });
            }
            Command::Init(init) => init.run(&path, console),
            Command::Start => control::start(&folder()?, console),
            Command::Stop => control::stop(&path, console),
            Command::Mon => state::monitor(&node("ecs")?),
            Command::SendMsg { file, node, .. } => {
                Node::open(Folder::open(&path)?, "ecs_send_msg", console)?.logged(|it| it.send(&file, &node))
            }
            Command::ResendReq { node: name, spans } => {
                node("ecs_resend_req")?.logged(|it| repair::request(it, &name, spans))
            }
            Command::Archive { external, backed_up } => {
                node("ecs_archive")?.logged(|it| archive::archive(it, external.as_deref(), backed_up))
            }
            Command::AckAll => node("ecs_ack_all")?.logged(archive::ack_all),
            Command::CleanOutboxes => node("ecs_clean_outboxes")?.logged(archive::clean_outboxes),
            Command::Mbox { mailbox, entry, empty } => {
                mailboxes::run(&mut node("ecs")?, mailbox.as_deref(), entry.as_deref(), empty)
            }
            Command::Skip { node: name, seq } => node("ecs")?.logged(|it| repair::skip(it, &name, seq)),
            Command::Resync { node: name } => node("ecs")?.logged(|it| repair::resync(it, &name)),
            Command::Key(command) => command.run(&mut node("ecs")?),
        }
        .map(|()| Ending::Done)
    }
}
