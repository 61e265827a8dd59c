//! The node table.

use imip_wire::ServerId;
use rusqlite::types::Type;
use rusqlite::{Row, params};

use super::Store;
use crate::error::{Error, Result};
use crate::message::{Position, Tag};
use crate::name::NodeName;
use crate::sequencer::{Counters, Hearsay};

/// A row of the node table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Partner {
    pub name: NodeName,
    pub addr: ServerId,
    pub addr_r: ServerId,
    /// Its OpenPGP key. With one, nothing unsigned is taken from it and no message goes to it in clear text.
    pub public_key: Option<Vec<u8>>,
    /// Changed by [`Store::revise`], which tells the daemon to drop what it believes about this partner.
    pub revision: Tag,
    pub added_at: u64,
    /// Its messages up to here are in `in_bck`.
    pub copied: u64,
    /// Its messages up to here are processed and in an external archive.
    pub backed_up: u64,
    pub counters: Counters,
    /// Why messages do not flow, as the daemon last saw it.
    pub trouble: Option<String>,
}

impl Partner {
    pub(crate) fn new(name: NodeName, addr: ServerId, addr_r: ServerId, now: u64) -> Self {
        Self {
            name,
            addr,
            addr_r,
            public_key: None,
            revision: Tag::random(),
            added_at: now,
            copied: 0,
            backed_up: 0,
            counters: Counters::default(),
            trouble: None,
        }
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
                hearsay: Hearsay {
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
    pub(crate) fn partners(&self) -> Result<Vec<Partner>> {
        self.all("SELECT * FROM partner ORDER BY node", (), Partner::read)
    }

    pub(crate) fn find_partner(&self, name: &NodeName) -> Result<Option<Partner>> {
        self.one("SELECT * FROM partner WHERE node = ?", [name], Partner::read)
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
        let Counters { received, processed, acknowledged, sent, hearsay } = partner.counters;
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
            hearsay.delivered,
            hearsay.ack_seq,
            hearsay.announced,
            hearsay.last_in,
            hearsay.last_out,
            hearsay.missed_at,
            hearsay.resends,
            partner.trouble,
        ];
        self.run(
            "REPLACE INTO partner VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            values,
        )?;
        Ok(())
    }

    /// Changes one partner in a transaction of its own. The daemon keeps its own [`Hearsay`].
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
            partner.revision = Tag::random();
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
