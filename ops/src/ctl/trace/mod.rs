//! `imipctl trace`: follows the messages that pass a hub or a mux.

mod help;
mod line;
mod message;

use std::io::{self, IsTerminal, Write};

use clap::Args;
use imip_wire::{Failure, Kind, Message};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

pub(super) use self::help::help;
use self::message::{Filter, TracedMessage};
use super::socket::Socket;
use super::style;
use super::survey::SILENCE;
use super::target::{Admin, Target};
use crate::daemon::Lifecycle;
use crate::exit::{Stop, print};

/// Lines that wait for a slow reader. Beyond them we stop reading, and the node drops and counts.
const QUEUED_LINES: usize = 1024;
/// Lines are wrapped at this width, or at that of a wider terminal.
const COLUMNS: u16 = 80;

#[derive(Args, Debug)]
pub(super) struct TraceArgs {
    /// Show only messages whose peer, kind or fields hold all these whole words, in any case, and the answers to them
    #[arg(value_name = "WORD", allow_negative_numbers = true)]
    texts: Vec<String>,
    /// Show only messages of this kind, such as request, error or cache_clean; may be repeated
    #[arg(long, value_name = "KIND", value_delimiter = ',', value_parser = kind)]
    kind: Vec<Kind>,
    /// Show heartbeats, leases and gossip too
    #[arg(long)]
    all: bool,
    /// Stop after this many messages
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

impl TraceArgs {
    pub(super) async fn run(&self, target: &Target) -> Result<(), Stop> {
        // A kind that is named is shown even if it is a heartbeat, which level 1 leaves out.
        let level = if self.all || !self.kind.is_empty() { 2 } else { 1 };
        let mut subscription =
            Subscription::open(target, Message::new(Kind::Trace).with("level", level).asking(1)).await?;
        let mut lifecycle = Lifecycle::new()?;
        // A reader that has stopped must block neither the link's heartbeats nor Ctrl-C.
        let (lines, queue) = mpsc::channel(QUEUED_LINES);
        let printer = tokio::task::spawn_blocking(move || print_lines(queue));
        let traced = async {
            let followed = self.follow(&mut subscription, lines).await;
            printer.await.map_err(Stop::failed)?.and(followed)
        };
        let outcome = tokio::select! {
            outcome = traced => outcome,
            () = lifecycle.interrupted() => Ok(()),
        };
        if let Subscription::Hub(admin) = subscription {
            admin.connection.close().await;
        }
        outcome
    }

    async fn follow(&self, subscription: &mut Subscription, lines: mpsc::Sender<String>) -> Result<(), Stop> {
        let (mut filter, mut shown) = (Filter::new(&self.texts, &self.kind), 0);
        let width = screen_width();
        let mut first_word_due = Some(Instant::now() + SILENCE);
        while self.count != Some(shown) {
            let received = match first_word_due {
                Some(due) => {
                    timeout_at(due, subscription.receive()).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()))
                }
                None => subscription.receive().await,
            };
            let message = received.map_err(|error| Stop::Failed(format!("lost the node: {error}; see its log")))?;
            match message.kind {
                Kind::Error => return Err(Stop::failed(Failure::from_message(&message))),
                Kind::Goodbye => return Err(Stop::failed("the mux is stopping")),
                Kind::Done => {
                    first_word_due = None;
                    remark("tracing; Ctrl-C stops, and trace --help explains the lines");
                }
                Kind::Traced => {
                    if let Some(dropped) = message.fields.get("dropped").and_then(|text| text.parse::<u64>().ok()) {
                        remark(&format!("{dropped} messages came faster than they were read, and are left out"));
                    }
                    let Some(traced) = filter.admit(TracedMessage::read(&message)) else { continue };
                    let line = if self.json { style::json_line(&traced)? } else { line::to_text(&traced, width) };
                    if lines.send(line).await.is_err() {
                        break;
                    }
                    shown += 1;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

fn print_lines(mut queue: mpsc::Receiver<String>) -> Result<(), Stop> {
    let mut lines = Vec::new();
    while queue.blocking_recv_many(&mut lines, QUEUED_LINES) > 0 {
        print(lines.drain(..).collect::<String>())?;
    }
    Ok(())
}

fn screen_width() -> usize {
    let size = io::stdout().is_terminal().then(ratatui::crossterm::terminal::size).and_then(Result::ok);
    size.map_or(COLUMNS, |(columns, _)| columns.max(COLUMNS)).into()
}

fn remark(line: &str) {
    let _ = writeln!(io::stderr(), "imipctl: {line}");
}

fn kind(text: &str) -> Result<Kind, &'static str> {
    match Kind::from_word(&text.to_ascii_lowercase().replace('-', "_")) {
        Kind::Unknown(_) => Err("write a message's first word, such as request, response, error or cache_clean"),
        kind => Ok(kind),
    }
}

/// A connection on which `trace` has been sent.
enum Subscription {
    Hub(Box<Admin>),
    Mux(Box<Socket>),
}

impl Subscription {
    async fn open(target: &Target, trace: Message) -> Result<Self, Stop> {
        match target {
            Target::Hub(hub) => {
                let mut admin = hub.dial().await?;
                admin.connection.queue(&trace);
                Ok(Self::Hub(Box::new(admin)))
            }
            Target::Mux(path) => Ok(Self::Mux(Box::new(Socket::ask(path, &trace).await?))),
        }
    }

    async fn receive(&mut self) -> io::Result<Message> {
        match self {
            Self::Hub(admin) => admin.connection.receive().await,
            Self::Mux(socket) => socket.receive().await,
        }
    }
}
