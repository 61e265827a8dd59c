//! The command line of `ecstool`.

use std::ffi::OsString;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use clap::{ArgAction, ArgGroup, Parser};
use imip_wire::ServerId;

use super::console::Console;
use super::node::{Node, Place, messages};
use super::{import, keys, repair, state, tables};
use crate::clock;
use crate::error::{Error, Result, fail};
use crate::folder::Folder;
use crate::message::{MAX_SEQ, Span};
use crate::name::NodeName;
use crate::sequencer::Direction;
use crate::store::Partner;

const EXAMPLES: &str = "\
Examples:
  ecstool -a BB vic/adm1 vic/adm2
  ecstool -s letter.txt BB";

/// Send ECS messages, and keep the table of partner nodes
#[derive(Parser, Debug)]
#[command(name = "ecstool", version, after_help = EXAMPLES)]
#[command(group = ArgGroup::new("task").args(["send", "add", "modify", "delete", "view", "register", "check", "export", "import"]))]
pub struct Ecstool {
    /// Send a file (- for standard input); exit 0 once it is on disk. FLAGS are ignored
    #[arg(short, long, num_args = 2..=3, value_names = ["FILE", "NODE", "FLAGS"], action = ArgAction::Set)]
    send: Option<Vec<OsString>>,
    /// Add a partner at DEPLOYMENT/SERVER; ADDR_R is tried when ADDR fails
    #[arg(short, long, num_args = 2..=3, value_names = ["NODE", "ADDR", "ADDR_R"], action = ArgAction::Set)]
    add: Option<Vec<OsString>>,
    /// Change a partner's addresses, and keep its numbers
    #[arg(short, long, num_args = 2..=3, value_names = ["NODE", "ADDR", "ADDR_R"], action = ArgAction::Set)]
    modify: Option<Vec<OsString>>,
    /// Delete a partner, with its numbers and messages
    #[arg(short, long, value_name = "NODE")]
    delete: Option<NodeName>,
    /// List the node table and the message table (the default)
    #[arg(short, long)]
    view: bool,
    /// Register a message, or without SEQ a sign of life, that came by other means
    #[arg(short, long, num_args = 1..=2, value_names = ["NODE", "SEQ"], action = ArgAction::Set)]
    register: Option<Vec<OsString>>,
    /// Check the connections now: report silent partners, send READY, ask for missing messages
    #[arg(short, long)]
    check: bool,
    /// Export the tables to ecs_node_tbl.asc and ecs_msg_tbl.asc
    #[arg(short = 'E', long)]
    export: bool,
    /// Import the tables from those files; the daemon must be stopped
    #[arg(short = 'I', long)]
    import: bool,
    /// With -a: the partner's public key, so that nothing ever passes in clear text
    #[arg(long, value_name = "FILE", requires = "add")]
    key: Option<PathBuf>,
    /// With -d: delete even messages that are not yet delivered or processed
    #[arg(long, requires = "delete")]
    force: bool,
    #[command(flatten)]
    place: Place,
}

/// An `ecstool` whose words have been read.
#[derive(Debug)]
pub struct Task {
    place: Place,
    verb: Verb,
}

#[derive(Debug)]
enum Verb {
    Send(PathBuf, NodeName),
    Add(NodeName, [ServerId; 2], Option<PathBuf>),
    Modify(NodeName, [ServerId; 2]),
    Delete(NodeName, bool),
    Register(NodeName, Option<u64>),
    View,
    Check,
    Export,
    Import,
}

fn word<T: FromStr<Err: Display>>(word: &OsString) -> Result<T> {
    word.to_string_lossy().parse().map_err(Error::new)
}

fn addresses(words: &[OsString]) -> Result<[ServerId; 2]> {
    Ok([word(&words[1])?, word(words.get(2).unwrap_or(&words[1]))?])
}

impl Ecstool {
    /// Reads the words after the flag. A failure is wrong usage.
    pub fn task(self) -> Result<Task, Error> {
        let verb = match self {
            Self { send: Some(ref words), .. } => Verb::Send(words[0].clone().into(), word(&words[1])?),
            Self { add: Some(ref words), .. } => Verb::Add(word(&words[0])?, addresses(words)?, self.key),
            Self { modify: Some(ref words), .. } => Verb::Modify(word(&words[0])?, addresses(words)?),
            Self { delete: Some(name), .. } => Verb::Delete(name, self.force),
            Self { register: Some(ref words), .. } => match words.get(1).map(word::<u64>) {
                Some(Err(_) | Ok(0)) => fail!("SEQ is a sequence number from 1 up"),
                seq => Verb::Register(word(&words[0])?, seq.transpose()?.map(|seq| seq.min(MAX_SEQ))),
            },
            Self { check: true, .. } => Verb::Check,
            Self { export: true, .. } => Verb::Export,
            Self { import: true, .. } => Verb::Import,
            _ => Verb::View,
        };
        Ok(Task { place: self.place, verb })
    }
}

impl Task {
    /// Carries it out.
    pub fn execute(self) -> Result<(), Error> {
        let (console, folder) = (Console::new("ecstool", false), Folder::open(&self.place.path())?);
        if !matches!(self.verb, Verb::Send(..)) {
            console.warn_of_config(&folder);
        }
        Node::open(folder, "ecstool", &console)?.logged(|node| match self.verb {
            Verb::Send(file, to) => node.send(&file, &to),
            Verb::Add(name, addresses, key) => add(node, name, addresses, key.as_deref()),
            Verb::Modify(name, [addr, addr_r]) => {
                let text = format!("{name} is now at {}", state::addresses(&addr, &addr_r));
                node.store.revise(&name, |partner| {
                    (partner.addr, partner.addr_r) = (addr, addr_r);
                    Ok(())
                })?;
                node.done("MODIFIED", text)
            }
            Verb::Delete(name, force) => delete(node, &name, force),
            Verb::Register(name, seq) => repair::register(node, &name, seq),
            Verb::View => tables::view(node),
            Verb::Check => repair::check(node),
            Verb::Export => tables::export(node),
            Verb::Import => import::run(node),
        })
    }
}

fn add(node: &mut Node, name: NodeName, [addr, addr_r]: [ServerId; 2], key: Option<&Path>) -> Result<()> {
    let text = format!("added {name} at {}", state::addresses(&addr, &addr_r));
    let mut partner = Partner::new(name.clone(), addr, addr_r, clock::epoch_seconds());
    let key = key.map(|file| keys::read_partner_key(node, file, None)).transpose()?;
    partner.public_key = key.as_ref().map(|key| key.to_bytes()).transpose()?;
    node.store.write(|| match node.store.find_partner(&name)? {
        Some(_) => fail!("there already is a node {name}; change its addresses with: ecstool -m"),
        None => node.store.save_partner(&partner),
    })?;
    node.done("ADDED", text + &key.map(|key| format!(", with the key {}", key.fingerprint())).unwrap_or_default())
}

fn delete(node: &mut Node, name: &NodeName, force: bool) -> Result<()> {
    let store = &node.store;
    store.write(|| {
        let counters = store.partner(name)?.counters;
        let after = |direction, seq: u64| store.count_messages(name, direction, Span::above(seq));
        let (unsent, unprocessed) =
            (after(Direction::Out, counters.progress.delivered)?, after(Direction::In, counters.processed)?);
        if unsent + unprocessed > 0 && !force {
            let (unsent, unprocessed) = (messages(unsent), messages(unprocessed));
            fail!("{name} has {unsent} undelivered and {unprocessed} unprocessed; to lose them, add --force");
        }
        store.delete_partner(name)
    })?;
    node.done("DELETED", format!("deleted {name}"))
}
