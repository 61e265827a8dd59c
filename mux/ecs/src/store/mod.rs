//! `ecs.db`: the tables and mailboxes of one node, in SQLite. The daemon and any number of commands use it at once.

mod admin_tasks;
mod dead_letters;
mod file;
mod ledger;
mod messages;
mod partners;
mod space;
#[cfg(test)]
mod tests;

use std::path::Path;

use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, ValueRef};
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row, ToSql};

pub(crate) use self::admin_tasks::AdminTask;
pub(crate) use self::dead_letters::{DeadLetter, DeadLetterBox};
use self::file::DatabaseFile;
pub(crate) use self::file::FILE_NAME;
pub(crate) use self::ledger::StoreLedger;
pub(crate) use self::messages::{Damaged, StoredMessage};
pub(crate) use self::partners::Partner;
use self::space::Space;
use crate::error::{Error, Result, fail};
use crate::message::Tag;
use crate::name::NodeName;
use crate::sequencer::Direction;

/// One connection to the database.
#[derive(Debug)]
pub(crate) struct Store {
    connection: Connection,
    file: DatabaseFile,
    space: Space,
    /// Whether the database has the table `partner_copy`.
    has_copies: bool,
}

impl Store {
    /// Opens the database in `folder`, making it first if there is none.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        let space = Space::new(folder);
        // Even opening the database takes a little space.
        space.release_if_full();
        let (file, connection) = DatabaseFile::open(folder)?;
        let mut store = Self { has_copies: has_copies(&connection)?, connection, file, space };
        if !store.has_copies {
            // On a full disk this fails, and the database must still open so that messages can be deleted.
            let add_table = || Ok(store.connection.execute_batch(include_str!("partner_copy.sql"))?);
            store.has_copies = store.write(add_table).is_ok();
        }
        Ok(store)
    }

    /// A connection for reading large messages beside the daemon's own.
    pub(crate) fn open_reader(folder: &Path) -> Result<Self> {
        let (file, connection) = DatabaseFile::connect(folder, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        Ok(Self { has_copies: has_copies(&connection)?, connection, file, space: Space::new(folder) })
    }

    /// Makes all that `work` changes durable, or none of it. Work that changes nothing costs no sync.
    pub(crate) fn write<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.space.begin(&self.connection);
        self.run("BEGIN IMMEDIATE", ())?;
        let outcome = work().and_then(|value| {
            self.check_in_place()?;
            // A quota can fill up while the disk still reports free space.
            self.run("COMMIT", ()).inspect_err(|error| _ = *error == Error::disk_full() && self.space.release())?;
            Ok(value)
        });
        if !self.connection.is_autocommit() {
            // The cause of the failure says more than a failure to roll back would.
            let _ = self.run("ROLLBACK", ());
        }
        outcome
    }

    /// Call this in a transaction before storing `bytes` of new messages. It fails if the disk is nearly full.
    pub(crate) fn claim_space(&self, bytes: usize) -> Result<()> {
        self.space.claim(&self.connection, bytes)
    }

    /// How many messages one transaction should delete: `most`, or fewer if the disk is nearly full.
    pub(crate) fn removal_step(&self, most: u64) -> u64 {
        self.space.step(most)
    }

    /// Fails if `ecs.db` is no longer the file that this connection has open.
    pub(crate) fn check_in_place(&self) -> Result<()> {
        self.file.check_in_place()
    }

    /// Fails if the messages disagree with their index, which would hide a message as though it had been given up.
    pub(crate) fn check_index(&self) -> Result<()> {
        match self.file.find_fault(&self.connection, "PRAGMA integrity_check(message)") {
            Some(fault) => fail!("ecs.db is damaged ({fault}); restore the folder from a backup"),
            None => Ok(()),
        }
    }

    /// Differs from its last value when another connection has written.
    pub(crate) fn foreign_version(&self) -> Result<i64> {
        Ok(self.get("PRAGMA data_version", ())?.unwrap_or(0))
    }

    /// Grows with every row that this connection changes.
    pub(crate) fn changes(&self) -> u64 {
        self.connection.total_changes()
    }

    /// Gives the space of deleted messages back to the file system, a little at a time so that others can write.
    pub(crate) fn shrink(&self) -> Result<()> {
        while self.write(|| self.space.vacuum(&self.connection))? > 0 {}
        self.get::<bool>("PRAGMA wal_checkpoint(TRUNCATE)", ()).map(drop)
    }

    fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        Ok(self.connection.prepare_cached(sql)?.execute(params)?)
    }

    fn one<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.connection.prepare_cached(sql)?.query_row(params, read).optional()?)
    }

    fn get<T: FromSql>(&self, sql: &str, params: impl Params) -> Result<Option<T>> {
        Ok(self.one(sql, params, |row| row.get(0))?.flatten())
    }

    fn all<T>(&self, sql: &str, params: impl Params, read: impl FnMut(&Row) -> rusqlite::Result<T>) -> Result<Vec<T>> {
        Ok(self.connection.prepare_cached(sql)?.query_map(params, read)?.collect::<Result<_, _>>()?)
    }
}

fn has_copies(connection: &Connection) -> Result<bool> {
    Ok(connection.table_exists(None, "partner_copy")?)
}

impl ToSql for Tag {
    fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
        self.0.cast_signed().to_sql(to)
    }
}

impl FromSql for Tag {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_i64().map(|number| Self(number.cast_unsigned()))
    }
}

impl ToSql for NodeName {
    fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
        self.as_str().to_sql(to)
    }
}

impl FromSql for NodeName {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_str()?.parse().map_err(FromSqlError::other)
    }
}

impl ToSql for Direction {
    fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
        (*self == Self::Out).to_sql(to)
    }
}
