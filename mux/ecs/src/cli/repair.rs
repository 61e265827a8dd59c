//! What an administrator does when messages do not flow by themselves.

use super::node::Node;
use super::state;
use crate::clock;
use crate::error::{Result, fail};
use crate::folder::Lock;
use crate::id::Link;
use crate::message::{Position, Span};
use crate::name::NodeName;
use crate::note::Note;
use crate::packet::MAX_SPANS;
use crate::store::{AdminTask, Damaged, StoredMessage};

/// Queues a task for the daemon. Returns the words that tell the user if it must wait for a start.
fn queue_task(node: &Node, name: &NodeName, admin_task: &AdminTask) -> Result<&'static str> {
    node.store.write(|| node.store.partner(name).and_then(|_| node.store.add_admin_task(name, admin_task)))?;
    Ok(if Lock::daemon(&node.folder.path)?.is_some() { "" } else { " once ECS is started" })
}

pub(super) fn request(node: &mut Node, name: &NodeName, spans: Vec<Span>) -> Result<()> {
    if spans.len() > MAX_SPANS {
        fail!("ask for at most {MAX_SPANS} ranges at a time");
    }
    let list = Span::list(&spans);
    let when = queue_task(node, name, &AdminTask::ReSend(spans))?;
    node.done("RE_SEND", format!("{name} is asked for {list}{when}"))
}

pub(super) fn resync(node: &mut Node, name: &NodeName) -> Result<()> {
    let when = queue_task(node, name, &AdminTask::Resync)?;
    node.done("RE_SYNC", format!("this node and {name} get in step{when}; ecs.err names any message that is given up"))
}

pub(super) fn skip(node: &mut Node, name: &NodeName, seq: Option<u64>) -> Result<()> {
    let skipped = node.store.update(name, |partner| {
        let due = Span { first: partner.counters.processed + 1, last: partner.counters.received.seq };
        let next = match node.store.next_due(name, due)? {
            Ok(Some(StoredMessage { label, .. })) | Err(Damaged(label)) => label.seq,
            Ok(None) => fail!("no message from {name} waits to be processed"),
        };
        if let Some(seq) = seq.filter(|seq| *seq != next) {
            fail!("the next message from {name} is {next}, not {seq}; only that one can be skipped");
        }
        partner.counters.processed = next;
        Ok(next)
    })?;
    node.done("SKIPPED", format!("skipped message {skipped} from {name}; to read it: ecs mbox in {name}:{skipped}"))
}

/// Treats `seq` as a message that arrived, by the same rules, but has no bytes to give to the application.
pub(super) fn register(node: &mut Node, name: &NodeName, seq: Option<u64>) -> Result<()> {
    let text = node.store.revise(name, |partner| {
        let counters = &mut partner.counters;
        counters.progress.last_in = clock::epoch_seconds();
        let next = counters.received.seq + 1;
        Ok(match seq {
            None => format!("registered a sign of life from {name}"),
            Some(seq) if seq < next => format!("message {seq} from {name} is a duplicate; the next is {next}"),
            Some(seq) if seq == next => {
                counters.received = Position { seq, link: Link::ANY };
                node.store.allow_gaps(name, Span::only(seq))?;
                if counters.processed + 1 == seq {
                    counters.processed = seq;
                }
                format!("registered message {seq} from {name}; the application will not get it")
            }
            Some(seq) => {
                counters.progress.announced = counters.progress.announced.max(seq);
                format!("message {seq} from {name} is early; {} count as missing", Span { first: next, last: seq })
            }
        })
    })?;
    node.done("REGISTERED", text)
}

pub(super) fn check(node: &mut Node) -> Result<()> {
    for partner in node.store.partners()? {
        let name = &partner.name;
        queue_task(node, name, &AdminTask::Check)?;
        let heard = format!("last heard: {}", state::time_or_never(partner.counters.progress.last_in));
        let missing = Some(state::missing(node, &partner)?).filter(|spans| !spans.is_empty());
        let missing = missing.map(|spans| format!("; missing {}", Span::list(&spans))).unwrap_or_default();
        let is_silent = state::is_silent(&partner, &node.folder.config);
        let text = format!("{name} is {}; {heard}{missing}", if is_silent { "silent" } else { "not overdue" });
        node.console.say(&text)?;
        node.journal
            .record(&node.store, [if is_silent { Note::incident("SILENT", text) } else { Note::event("CHECK", text) }]);
    }
    Ok(())
}
