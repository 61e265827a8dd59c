//! `ecs mbox`: the specification's mailboxes, as views of the database.

use super::state::time_or_never;
use super::{Node, console};
use crate::error::{Result, excerpt, fail, one_line};
use crate::message::Span;
use crate::name::NodeName;
use crate::sequencer::{Counters, Way};
use crate::store::{Aside, Shelf};

/// Where a mailbox's entries are.
struct Mailbox {
    name: String,
    holds: &'static str,
    ranges: Vec<(NodeName, Way, Span)>,
    shelf: Option<Shelf>,
}

fn mailboxes(node: &Node) -> Result<Vec<Mailbox>> {
    let partners = node.store.partners()?;
    let mailbox = |name: &str, holds, ranges, shelf| Mailbox { name: name.to_owned(), holds, ranges, shelf };
    let incoming = |span: fn(Counters) -> Span| {
        partners.iter().map(|partner| (partner.name.clone(), Way::In, span(partner.counters))).collect()
    };
    let accepted = incoming(|it| Span { first: 1, last: it.received.seq });
    let unprocessed = incoming(|it| Span { first: it.processed + 1, last: it.received.seq });
    let early = incoming(|it| Span::above(it.received.seq));
    let mut all = vec![
        mailbox("in", "accepted, and not yet archived", accepted, None),
        mailbox("active", "accepted, and not yet processed", unprocessed, None),
        mailbox("store", "early, or from unknown nodes", early, Some(Shelf::Strangers)),
        mailbox("trash", "duplicates, and unknown nodes' meta-messages", Vec::new(), Some(Shelf::Trash)),
        mailbox("out", "notices to the administrator", Vec::new(), Some(Shelf::Out)),
    ];
    all.extend(partners.iter().map(|partner| {
        let range = (partner.name.clone(), Way::Out, Span::above(0));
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
    fn asides(&self, node: &Node) -> Result<Vec<Aside>> {
        self.shelf.map_or(Ok(Vec::new()), |shelf| node.store.shelf(shelf))
    }

    fn count(&self, node: &Node) -> Result<u64> {
        let counts = self.ranges.iter().map(|(name, way, span)| node.store.count_messages(name, *way, *span));
        Ok(counts.sum::<Result<u64>>()? + self.asides(node)?.len() as u64)
    }

    /// A mailbox may hold millions, so its lines are printed as they are read.
    fn list(&self, node: &Node) -> Result<()> {
        let line = |entry: &str, time: &str, bytes: &str, remark: &str| {
            let line = format!("{entry:<16}  {time:<19}  {bytes:>10}  {}", one_line(remark));
            node.console.write(format!("{}\n", line.trim_end()).as_bytes())
        };
        line("ENTRY", "TIME", "BYTES", "")?;
        for (name, way, span) in &self.ranges {
            for message in node.store.messages(name, *way, *span) {
                let message = message?;
                let entry = format!("{name}:{}", message.label.seq);
                line(&entry, &time_or_never(message.time), &message.label.length.to_string(), "")?;
            }
        }
        for Aside { node: name, numbers, remark, slot, time, length } in self.asides(node)? {
            let remark = match (self.shelf, numbers) {
                (Some(Shelf::Out), _) => remark,
                (Some(Shelf::Strangers), Some(numbers)) => {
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
        let aside = self.asides(node)?.into_iter().find(|aside| entry.parse() == Ok(aside.slot));
        if let (Some(shelf), Some(aside)) = (self.shelf, aside) {
            return node.console.write_foreign(&node.store.aside_body(shelf, aside.slot)?);
        }
        for (name, way, span) in &self.ranges {
            let seq = match entry.split_once(':') {
                Some((sender, seq)) if sender == name.as_str() => seq,
                None if self.ranges.len() == 1 && self.shelf.is_none() => entry,
                _ => continue,
            };
            let seq = seq.parse().ok().filter(|seq| (span.first..=span.last).contains(seq));
            if let Some(message) = seq.map_or(Ok(None), |seq| node.store.message(name, *way, seq))? {
                return match node
                    .store
                    .read_message(name, *way, message.label, |data| node.console.write_foreign(data))?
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
        let Some(shelf) = self.shelf else {
            fail!("only trash, out and store can be emptied; see ecs archive and ecs clean_outboxes for the others");
        };
        let store = &node.store;
        store.write(|| {
            // The numbers are read again inside the transaction, since the daemon may have accepted more.
            for partner in store.partners()?.iter().filter(|_| shelf == Shelf::Strangers) {
                store.remove_messages(&partner.name, Way::In, Span::above(partner.counters.received.seq))?;
            }
            store.shelf(shelf)?.iter().try_for_each(|aside| store.remove_aside(shelf, aside.slot))
        })?;
        store.shrink()?;
        node.done("EMPTIED", format!("emptied {}", self.name))
    }
}
