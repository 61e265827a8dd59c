//! `ecstool -I`: takes in the files that `ecstool -E` wrote and a person edited, whole or not at all.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io::ErrorKind;
use std::path::Path;
use std::str::FromStr;

use super::node::Node;
use super::tables::{MESSAGE_COLUMNS, MESSAGE_FILE, NODE_COLUMNS, NODE_FILE};
use crate::clock;
use crate::config::columns;
use crate::error::{Error, OnFile, Result, excerpt, fail};
use crate::folder::Lock;
use crate::id::{Link, Revision};
use crate::message::{MAX_SEQ, Position, Span};
use crate::name::NodeName;
use crate::sequencer::Direction;
use crate::store::{Partner, Store};

/// One line of a table's file.
struct Row<'a> {
    header: &'a [&'a str],
    cells: Vec<String>,
}

impl Row<'_> {
    fn cell<T: FromStr<Err: Display>>(&self, at: usize) -> Result<T> {
        let unreadable =
            |error| Error::new(format!("{} cannot be {:?}: {error}", self.header[at], excerpt(&self.cells[at])));
        self.cells[at].parse().map_err(unreadable)
    }

    fn number(&self, at: usize) -> Result<u64> {
        match self.cells[at].parse() {
            Ok(number @ ..=MAX_SEQ) => Ok(number),
            _ => {
                fail!("{} cannot be {:?}: expected a whole number from 0 up", self.header[at], excerpt(&self.cells[at]))
            }
        }
    }
}

/// Gives each row of a file to `take`. Returns false if there is no such file.
fn read_rows(path: &Path, header: &[&str], mut take: impl FnMut(Row) -> Result<()>) -> Result<bool> {
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
        bytes => bytes.on("read", path)?,
    };
    let text = imip_wire::text::decode(&bytes).map_err(|error| Error::new(format!("{}: {error}", path.display())))?;
    for (number, line) in (1..).zip(text.lines()) {
        let mut cells = columns(line);
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        let taken = match cells.len() {
            0 => Ok(()),
            count if count == header.len() => take(Row { header, cells }),
            _ => Err(Error::new(format!("expected {}", header.join("|")))),
        };
        taken
            .map_err(|error| Error::new(format!("{}: line {number}: {error}; nothing was imported", path.display())))?;
    }
    Ok(true)
}

pub(super) fn run(node: &mut Node) -> Result<()> {
    let _lock = Lock::while_stopped(&node.folder.path)?;
    let (store, folder) = (&node.store, &node.folder.path);
    let mut changes = Vec::new();
    store.write(|| {
        let (before, mut seen) = (store.partners()?, BTreeSet::new());
        let path = folder.join(NODE_FILE);
        let import_row = |row: Row| match row.cell::<NodeName>(0)? {
            name if seen.insert(name.clone()) => import_partner(store, name, &row, &mut changes),
            name => fail!("{name} is listed twice"),
        };
        if !read_rows(&path, &NODE_COLUMNS, import_row)? {
            fail!("there is no {}; write it with: ecstool -E", path.display());
        }
        for Partner { name, .. } in before.iter().filter(|partner| !seen.contains(&partner.name)) {
            changes.push(format!("{name} is not in the file and stays as it is; to delete it: ecstool -d {name}"));
        }
        import_messages(store, &folder.join(MESSAGE_FILE), &mut changes)
    })?;
    changes.push("imported the tables".to_owned());
    changes.into_iter().try_for_each(|text| node.done("IMPORTED", text))
}

fn import_partner(store: &Store, name: NodeName, row: &Row, changes: &mut Vec<String>) -> Result<()> {
    let (addr, addr_r) = (row.cell(1)?, row.cell(2)?);
    let mut partner = match store.find_partner(&name)? {
        Some(partner) => Partner { addr, addr_r, revision: Revision::random(), ..partner },
        None => {
            changes.push(format!("added {name}"));
            Partner::new(name.clone(), addr, addr_r, clock::epoch_seconds())
        }
    };
    let (in_seq, out_seq, ack_seq) = (row.number(3)?, row.number(5)?, row.number(7)?);
    if ack_seq > out_seq {
        fail!("ack_seq is above out_seq");
    }
    let counters = &mut partner.counters;
    if in_seq != counters.received.seq {
        changes.push(format!("in_seq of {name} goes from {} to {in_seq}", counters.received.seq));
        if in_seq < counters.received.seq {
            store.remove_messages(&name, Direction::In, Span::above(in_seq))?;
        } else if counters.processed == counters.received.seq
            && store.message_from(&name, Direction::In, counters.processed + 1)?.is_none()
        {
            counters.processed = in_seq;
        }
        store.allow_gaps(&name, Span { first: counters.received.seq + 1, last: in_seq })?;
        counters.received = Position { seq: in_seq, link: store.received_link(&name, in_seq)?.unwrap_or(Link::ANY) };
        counters.progress.announced = in_seq;
        for follower in
            [&mut counters.processed, &mut counters.acknowledged, &mut partner.copied, &mut partner.backed_up]
        {
            *follower = in_seq.min(*follower);
        }
    }
    if out_seq != counters.sent.seq {
        changes.push(format!("out_seq of {name} goes from {} to {out_seq}", counters.sent.seq));
        if let Some(lost) = store.message_from(&name, Direction::Out, out_seq.max(counters.progress.delivered) + 1)? {
            fail!("message {} for {name} is not delivered yet, so out_seq cannot be below it", lost.label.seq);
        }
        store.remove_messages(&name, Direction::Out, Span::above(out_seq))?;
        let last = store.message(&name, Direction::Out, out_seq)?;
        counters.sent = last.map_or(Position { seq: out_seq, link: Link::ANY }, |last| last.label.position());
    }
    let progress = &mut counters.progress;
    (progress.last_in, progress.last_out, progress.ack_seq) = (row.number(4)?, row.number(6)?, ack_seq);
    progress.delivered = progress.delivered.clamp(ack_seq, out_seq);
    store.save_partner(&partner)
}

/// A missing message's line sets what is known of it. An early message whose line is gone is dropped, and comes again.
fn import_messages(store: &Store, path: &Path, changes: &mut Vec<String>) -> Result<()> {
    let mut listed: BTreeMap<NodeName, BTreeSet<u64>> = BTreeMap::new();
    let is_there = read_rows(path, &MESSAGE_COLUMNS, |row| {
        let (mut partner, seq) = (store.partner(&row.cell(0)?)?, row.cell::<i64>(1)?);
        let (detected, resends, progress) = (row.number(2)?, row.number(3)?, &mut partner.counters.progress);
        if seq < 0 {
            progress.announced = progress.announced.max(seq.unsigned_abs().min(MAX_SEQ));
            (progress.missed_at, progress.resends) = (detected, resends.min(u32::MAX.into()));
            return store.save_partner(&partner);
        }
        listed.entry(partner.name).or_default().insert(seq.unsigned_abs());
        Ok(())
    })?;
    for partner in store.partners()?.iter().filter(|_| is_there) {
        for message in store.messages(&partner.name, Direction::In, Span::above(partner.counters.received.seq)) {
            let seq = message?.label.seq;
            if !listed.get(&partner.name).is_some_and(|listed| listed.contains(&seq)) {
                store.remove_messages(&partner.name, Direction::In, Span::only(seq))?;
                changes.push(format!("dropped the early message {seq} from {}", partner.name));
            }
        }
    }
    Ok(())
}
