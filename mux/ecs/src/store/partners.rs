//! The node table. Each row is stored twice, because one wrong counter would skip or repeat messages unnoticed.

use std::collections::BTreeMap;

use imip_wire::ServerId;
use rusqlite::types::Type;
use rusqlite::{Row, params};

use super::connection::Store;
use crate::error::{Error, Result, fail};
use crate::id::Revision;
use crate::message::Position;
use crate::name::NodeName;
use crate::sequencer::{Counters, PeerProgress};

/// A row of the node table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Partner {
    pub name: NodeName,
    pub addr: ServerId,
    pub addr_r: ServerId,
    /// Its OpenPGP key. If there is one, its packets must be signed, and messages to it are encrypted.
    pub public_key: Option<Vec<u8>>,
    /// Changed by [`Store::revise`], which tells the daemon to drop what it believes about this partner.
    pub revision: Revision,
    pub added_at: u64,
    /// Its messages up to here are in `in_bck`.
    pub copied: u64,
    /// Its messages up to here are processed and in an external archive.
    pub backed_up: u64,
    pub counters: Counters,
    /// Why messages do not flow, as the daemon last saw it.
    pub trouble: Option<String>,
}

/// How a row compares with its copy.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Intact,
    /// It was written by a program that makes no copies.
    Uncopied,
    /// One of the two is damaged, and the other was read.
    Damaged,
}

impl Partner {
    pub(crate) fn new(name: NodeName, addr: ServerId, addr_r: ServerId, now: u64) -> Self {
        Self {
            name,
            addr,
            addr_r,
            public_key: None,
            revision: Revision::random(),
            added_at: now,
            copied: 0,
            backed_up: 0,
            counters: Counters::default(),
            trouble: None,
        }
    }

    /// Covers every column but `trouble`. It is stored, so its recipe must not change.
    fn checksum(&self) -> u32 {
        let Counters { received, processed, acknowledged, sent, progress } = self.counters;
        let PeerProgress { delivered, ack_seq, announced, last_in, last_out, missed_at, resends } = progress;
        let own = [self.revision.0, self.added_at, self.copied, self.backed_up, processed, acknowledged];
        let positions = [received.seq, received.link.0, sent.seq, sent.link.0];
        let learnt = [delivered, ack_seq, announced, last_in, last_out, missed_at, resends];
        let mut crc = crc32fast::Hasher::new();
        own.iter().chain(&positions).chain(&learnt).for_each(|number| crc.update(&number.to_be_bytes()));
        crc.update(format!("{} {} {} ", self.name, self.addr, self.addr_r).as_bytes());
        crc.update(self.public_key.as_deref().unwrap_or_default());
        crc.finalize()
    }

    fn read(row: &Row) -> rusqlite::Result<Self> {
        let address = |column: usize| {
            let unreadable = |error| rusqlite::Error::FromSqlConversionFailure(column, Type::Text, Box::new(error));
            row.get::<_, String>(column)?.parse::<ServerId>().map_err(unreadable)
        };
        Ok(Self {
            name: row.get("node")?,
            addr: address(1)?,
            addr_r: address(2)?,
            public_key: row.get("public_key")?,
            revision: row.get("revision")?,
            added_at: row.get("added_at")?,
            copied: row.get("copied")?,
            backed_up: row.get("backed_up")?,
            counters: Counters {
                received: Position { seq: row.get("in_seq")?, link: row.get("in_link")? },
                processed: row.get("processed")?,
                acknowledged: row.get("acknowledged")?,
                sent: Position { seq: row.get("out_seq")?, link: row.get("out_link")? },
                progress: PeerProgress {
                    delivered: row.get("delivered")?,
                    ack_seq: row.get("ack_seq")?,
                    announced: row.get("announced")?,
                    last_in: row.get("last_in")?,
                    last_out: row.get("last_out")?,
                    missed_at: row.get("missed_at")?,
                    resends: row.get("resends")?,
                },
            },
            trouble: row.get("trouble")?,
        })
    }
}

impl Store {
    /// All partners, in the order of their names.
    pub(crate) fn partners(&self) -> Result<Vec<Partner>> {
        Ok(self.checked_partners()?.into_iter().map(|(partner, _)| partner).collect())
    }

    pub(crate) fn find_partner(&self, name: &NodeName) -> Result<Option<Partner>> {
        Ok(self.partners()?.into_iter().find(|partner| partner.name == *name))
    }

    /// Rewrites the rows that are damaged or have no copy, and returns the names of the damaged ones.
    pub(crate) fn repair_partners(&self) -> Result<Vec<NodeName>> {
        let faulty = || Ok::<_, Error>(self.checked_partners()?.into_iter().filter(|(_, it)| *it != Condition::Intact));
        if !self.has_copies || faulty()?.next().is_none() {
            return Ok(Vec::new());
        }
        let mut damaged = Vec::new();
        // Reading gives the right values even without this repair, so a full disk must not make it a failure.
        let _ = self.write(|| {
            faulty()?.try_for_each(|(partner, condition)| {
                damaged.extend((condition == Condition::Damaged).then(|| partner.name.clone()));
                self.save_partner(&partner)
            })
        });
        Ok(damaged)
    }

    fn checked_partners(&self) -> Result<Vec<(Partner, Condition)>> {
        let rows = self.all("SELECT * FROM partner", (), Partner::read)?;
        let mut partners: BTreeMap<_, _> =
            rows.into_iter().map(|row| (row.name.clone(), (row, Condition::Uncopied))).collect();
        let read_copy = |row: &Row| Ok(Partner::read(row).ok().zip(row.get::<_, u32>("checksum").ok()));
        let copies = if self.has_copies { self.all("SELECT * FROM partner_copy", (), read_copy)? } else { Vec::new() };
        for (copy, stored) in copies.into_iter().flatten() {
            let (name, of_copy) = (copy.name.clone(), copy.checksum());
            match partners.get_mut(&name).map(|(row, condition)| (row.checksum(), condition)) {
                Some((of_row, condition)) if of_row == stored && of_copy == stored => *condition = Condition::Intact,
                _ if of_copy == stored => _ = partners.insert(name, (copy, Condition::Damaged)),
                Some((of_row, condition)) if of_row == stored || of_row == of_copy => *condition = Condition::Damaged,
                Some(_) => {
                    fail!("ecs.db is damaged (both copies of {name}'s numbers); restore the folder from a backup")
                }
                None => {}
            }
        }
        Ok(partners.into_values().collect())
    }

    /// A partner that must exist.
    pub(crate) fn partner(&self, name: &NodeName) -> Result<Partner> {
        let Some(partner) = self.find_partner(name)? else {
            let alike = self.get::<String>("SELECT node FROM partner WHERE node = ? COLLATE NOCASE", [name])?;
            return Err(Error::new(match alike {
                Some(alike) => format!("there is no node {name}; letter case counts, and there is a node {alike}"),
                None => format!("there is no node {name}; add it with: ecstool -a {name} DEPLOYMENT/SERVER"),
            }));
        };
        Ok(partner)
    }

    /// Adds or replaces a row.
    pub(crate) fn save_partner(&self, partner: &Partner) -> Result<()> {
        let Counters { received, processed, acknowledged, sent, progress } = partner.counters;
        let values = params![
            partner.name,
            partner.addr.to_string(),
            partner.addr_r.to_string(),
            partner.public_key,
            partner.revision,
            partner.added_at,
            received.seq,
            received.link,
            partner.copied,
            processed,
            partner.backed_up,
            acknowledged,
            sent.seq,
            sent.link,
            progress.delivered,
            progress.ack_seq,
            progress.announced,
            progress.last_in,
            progress.last_out,
            progress.missed_at,
            progress.resends,
            partner.trouble,
        ];
        self.run(
            "REPLACE INTO partner VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            values,
        )?;
        if self.has_copies {
            let copy = "INSERT INTO partner_copy SELECT *, ? FROM partner WHERE node = ?";
            self.run(copy, (partner.checksum(), &partner.name))?;
        }
        Ok(())
    }

    /// Changes one partner in a transaction of its own. The daemon keeps its own [`PeerProgress`].
    pub(crate) fn update<T>(&self, name: &NodeName, change: impl FnOnce(&mut Partner) -> Result<T>) -> Result<T> {
        self.write(|| {
            let mut partner = self.partner(name)?;
            let outcome = change(&mut partner)?;
            self.save_partner(&partner)?;
            Ok(outcome)
        })
    }

    /// [`update`](Self::update), for a change after which the daemon must start afresh with this partner.
    pub(crate) fn revise<T>(&self, name: &NodeName, change: impl FnOnce(&mut Partner) -> Result<T>) -> Result<T> {
        self.update(name, |partner| {
            partner.revision = Revision::random();
            change(partner)
        })
    }

    /// Removes a partner and its messages.
    pub(crate) fn delete_partner(&self, name: &NodeName) -> Result<()> {
        for table in ["partner", "message", "part", "upload", "receipt", "errand"] {
            self.run(&format!("DELETE FROM {table} WHERE node = ?"), [name])?;
        }
        Ok(())
    }
}
