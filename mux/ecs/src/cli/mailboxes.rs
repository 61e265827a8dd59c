//! `ecs mbox`: the mailboxes, which are views of the database.

use super::console;
use super::node::Node;
use super::state::time_or_never;
use crate::error::{Result, excerpt, fail, one_line};
use crate::message::Span;
use crate::name::NodeName;
use crate::sequencer::{Counters, Direction};
use crate::store::{DeadLetter, DeadLetterBox};

/// Where a mailbox's entries are.
struct Mailbox {
    name: String,
    holds: &'static str,
    ranges: Vec<(NodeName, Direction, Span)>,
    letter_box: Option<DeadLetterBox>,
}

fn mailboxes(node: &Node) -> Result<Vec<Mailbox>> {
    let partners = node.store.partners()?;
    let mailbox = |name: &str, holds, ranges, letter_box| Mailbox { name: name.to_owned(), holds, ranges, letter_box };
    let incoming = |span: fn(Counters) -> Span| {
        partners.iter().map(|partner| (partner.name.clone(), Direction::In, span(partner.counters))).collect()
    };
    let accepted = incoming(|it| Span { first: 1, last: it.received.seq });
    let unprocessed = incoming(|it| Span { first: it.processed + 1, last: it.received.seq });
    let early = incoming(|it| Span::above(it.received.seq));
    let mut all = vec![
        mailbox("in", "accepted, and not yet archived", accepted, None),
        mailbox("active", "accepted, and not yet processed", unprocessed, None),
        mailbox("store", "early, or from unknown nodes", early, Some(DeadLetterBox::UnknownNodes)),
        mailbox("trash", "duplicates, and unknown nodes' meta-messages", Vec::new(), Some(DeadLetterBox::Trash)),
        mailbox("out", "notices to the administrator", Vec::new(), Some(DeadLetterBox::Out)),
    ];
    all.extend(partners.iter().map(|partner| {
        let range = (partner.name.clone(), Direction::Out, Span::above(0));
        mailbox(&format!("out_{}", partner.name), "sent, or waiting to be", vec![range], None)
    }));
    Ok(all)
}

pub(super) fn run(node: &mut Node, name: Option<&str>, entry: Option<&str>, empties: bool) -> Result<()> {
    let all = mailboxes(node)?;
    let Some(name) = name else {
        let row =
            |mailbox: &Mailbox| Ok([mailbox.name.clone(), mailbox.count(node)?.to_string(), mailbox.holds.to_owned()]);
        return node
            .console
            .say(console::table(["MAILBOX", "ENTRIES", "HOLDS"], all.iter().map(row).collect::<Result<Vec<_>>>()?));
    };
    let Some(mailbox) = all.iter().find(|mailbox| mailbox.name == name) else {
        let names: Vec<_> = all.iter().map(|mailbox| mailbox.name.as_str()).collect();
        fail!("there is no mailbox {:?}; choose one of {}", excerpt(name), names.join(", "));
    };
    match entry {
        Some(entry) => mailbox.show(node, entry),
        None if empties => mailbox.empty(node),
        None => mailbox.list(node),
    }
}

impl Mailbox {
    fn dead_letters(&self, node: &Node) -> Result<Vec<DeadLetter>> {
        self.letter_box.map_or(Ok(Vec::new()), |letter_box| node.store.dead_letters(letter_box))
    }

    fn count(&self, node: &Node) -> Result<u64> {
        let counts =
            self.ranges.iter().map(|(name, direction, span)| node.store.count_messages(name, *direction, *span));
        Ok(counts.sum::<Result<u64>>()? + self.dead_letters(node)?.len() as u64)
    }

    /// A mailbox may hold millions, so its lines are printed as they are read.
    fn list(&self, node: &Node) -> Result<()> {
        let line = |entry: &str, time: &str, bytes: &str, remark: &str| {
            let line = format!("{entry:<16}  {time:<19}  {bytes:>10}  {}", one_line(remark));
            node.console.write(format!("{}\n", line.trim_end()).as_bytes())
        };
        line("ENTRY", "TIME", "BYTES", "")?;
        for (name, direction, span) in &self.ranges {
            for message in node.store.messages(name, *direction, *span) {
                let message = message?;
                let entry = format!("{name}:{}", message.label.seq);
                line(&entry, &time_or_never(message.time), &message.label.length.to_string(), "")?;
            }
        }
        for DeadLetter { node: name, numbers, remark, slot, time, length } in self.dead_letters(node)? {
            let remark = match (self.letter_box, numbers) {
                (Some(DeadLetterBox::Out), _) => remark,
                (Some(DeadLetterBox::UnknownNodes), Some(numbers)) => {
                    format!("{name}:{numbers}, unopened: unknown node at {remark}")
                }
                (_, Some(numbers)) => format!("{name}:{numbers}: {remark}"),
                (_, None) => format!("meta-message of {name}: {remark}"),
            };
            line(&slot.to_string(), &time_or_never(time), &length.to_string(), &remark)?;
        }
        Ok(())
    }

    fn show(&self, node: &Node, entry: &str) -> Result<()> {
        let letter = self.dead_letters(node)?.into_iter().find(|letter| entry.parse() == Ok(letter.slot));
        if let (Some(letter_box), Some(letter)) = (self.letter_box, letter) {
            return node.console.write_foreign(&node.store.dead_letter_body(letter_box, letter.slot)?);
        }
        for (name, direction, span) in &self.ranges {
            let seq = match entry.split_once(':') {
                Some((sender, seq)) if sender == name.as_str() => seq,
                None if self.ranges.len() == 1 && self.letter_box.is_none() => entry,
                _ => continue,
            };
            let seq = seq.parse().ok().filter(|seq| (span.first..=span.last).contains(seq));
            if let Some(message) = seq.map_or(Ok(None), |seq| node.store.message(name, *direction, seq))? {
                return match node
                    .store
                    .read_message(name, *direction, message.label, |data| node.console.write_foreign(data))?
                {
                    Ok(()) => Ok(()),
                    Err(_) => fail!("{entry} in {} is damaged; {name} may have a good copy", self.name),
                };
            }
        }
        fail!("there is no entry {:?} in {}; list them with: ecs mbox {}", excerpt(entry), self.name, self.name)
    }

    /// What is in `store` comes again, since its senders have not been told that it arrived.
    fn empty(&self, node: &mut Node) -> Result<()> {
        let Some(letter_box) = self.letter_box else {
            fail!("only trash, out and store can be emptied; see ecs archive and ecs clean_outboxes for the others");
        };
        let store = &node.store;
        store.write(|| {
            // The numbers are read again inside the transaction, since the daemon may have accepted more.
            for partner in store.partners()?.iter().filter(|_| letter_box == DeadLetterBox::UnknownNodes) {
                store.remove_messages(&partner.name, Direction::In, Span::above(partner.counters.received.seq))?;
            }
            store
                .dead_letters(letter_box)?
                .iter()
                .try_for_each(|letter| store.remove_dead_letter(letter_box, letter.slot))
        })?;
        store.shrink()?;
        node.done("EMPTIED", format!("emptied {}", self.name))
    }
}
