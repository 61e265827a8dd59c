//! The node table and message table: on the screen, and as files that can be edited.

use super::console::table;
use super::node::Node;
use super::state::{self, time_or_never};
use crate::error::{OnFile, Result};
use crate::folder::write_file;
use crate::message::Span;
use crate::sequencer::Direction;
use crate::store::Partner;

pub(super) const NODE_FILE: &str = "ecs_node_tbl.asc";
pub(super) const MESSAGE_FILE: &str = "ecs_msg_tbl.asc";
pub(super) const NODE_COLUMNS: [&str; 8] =
    ["node", "addr", "addr_r", "in_seq", "last_in", "out_seq", "last_out", "ack_seq"];
pub(super) const MESSAGE_COLUMNS: [&str; 5] = ["node", "seq_num", "d_detected", "re-send", "cycle_number"];
/// So many missing numbers of each partner are listed.
const MAX_MISSING_ROWS: usize = 10_000;

fn node_rows(node: &Node, time: fn(u64) -> String) -> Result<Vec<[String; 8]>> {
    let row = |Partner { name, addr, addr_r, counters, .. }| {
        [
            name.to_string(),
            addr.to_string(),
            addr_r.to_string(),
            counters.received.seq.to_string(),
            time(counters.progress.last_in),
            counters.sent.seq.to_string(),
            time(counters.progress.last_out),
            counters.progress.ack_seq.to_string(),
        ]
    };
    Ok(node.store.partners()?.into_iter().map(row).collect())
}

/// Missing messages, as negative numbers, and early ones.
fn message_rows(node: &Node, time: fn(u64) -> String) -> Result<Vec<[String; 5]>> {
    let mut rows = Vec::new();
    for partner in node.store.partners()? {
        let (name, progress) = (partner.name.to_string(), partner.counters.progress);
        // A RE_SEND goes out every 3.3 checks.
        let counts = [progress.resends, progress.resends.saturating_sub(1) * 33 / 10].map(|count| count.to_string());
        for seq in state::missing(node, &partner)?.iter().flat_map(|span| span.first..=span.last).take(MAX_MISSING_ROWS)
        {
            let [resends, cycles] = counts.clone();
            rows.push([name.clone(), format!("-{seq}"), time(progress.missed_at), resends, cycles]);
        }
        for message in node.store.messages(&partner.name, Direction::In, Span::above(partner.counters.received.seq)) {
            let message = message?;
            rows.push([name.clone(), message.label.seq.to_string(), time(message.time), "0".into(), "0".into()]);
        }
    }
    Ok(rows)
}

pub(super) fn view(node: &Node) -> Result<()> {
    node.console.say(table(NODE_COLUMNS, node_rows(node, time_or_never)?))?;
    match message_rows(node, time_or_never)? {
        rows if rows.is_empty() => node.console.say("\nNo message is missing or early."),
        rows => node.console.say(format_args!("\n{}", table(MESSAGE_COLUMNS, rows))),
    }
}

/// Each table's file name and text.
pub(super) fn dump(node: &Node) -> Result<[(&'static str, String); 2]> {
    fn text<const N: usize>(header: [&str; N], rows: Vec<[String; N]>) -> String {
        // A backslash in a name must escape neither the bar nor a `#`.
        let line = |row: &[String; N]| row.join("|").replace("\\|", "\\ |").replace("\\#", "\\\\#") + "\n";
        let lines: String = rows.iter().map(line).collect();
        format!("# {}\n{lines}", header.join("|"))
    }
    let seconds = |time: u64| time.to_string();
    Ok([
        (NODE_FILE, text(NODE_COLUMNS, node_rows(node, seconds)?)),
        (MESSAGE_FILE, text(MESSAGE_COLUMNS, message_rows(node, seconds)?)),
    ])
}

pub(super) fn export(node: &mut Node) -> Result<()> {
    for (name, text) in dump(node)? {
        let path = node.folder.path.join(name);
        write_file(&path, 0o666, |out| out.write_all(text.as_bytes()).on("write", &path))?;
        node.done("EXPORTED", format!("wrote {}", path.display()))?;
    }
    Ok(())
}
